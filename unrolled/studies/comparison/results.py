"""The network beside the reference on the same channels."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.reference.alternation import Schedule
from unrolled.reference.baselines import refusal
from unrolled.reference.methods import cost, solve_by_name
from unrolled.studies import lettering, output, statistics
from unrolled.studies.comparison import user_rates
from unrolled.studies.scoring import MEAN_POWER, met_columns, scored, shortfall
from unrolled.system.bounds import upper_bound
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Report, evaluate

CONTINUED = "network, then reference"
_LEGEND = {
    "network": "unrolled, the network",
    "reference": "the paper's algorithm (reference)",
    CONTINUED: "the paper's algorithm from the network's design",
    "fully_digital": "fully digital",
    "reduced_rank": "analog stage with free amplitudes",
    "random_rf": "random analog stage",
    "zero_forcing": "the paper's zero forcing",
    "min_estimation_error": "analog stage of least estimation error",
    "mrt": "MRT",
    "rzf": "RZF",
    "local_mmse": "local MMSE",
    "wmmse": "WMMSE",
}
_TRUE = "_true_channel"
_DROPPED = {"unit_modulus": "$|F_{mn}| = 1$", "rf_chains": "the limit of $N$ RF chains"}


@dataclass(frozen=True)
class Result:
    """One method's design, what it achieves, its seconds for each instance, and its `scored` objective `[B]`."""

    design: Design
    report: Report
    seconds: float
    objective: np.ndarray


def as_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor from any device."""
    return tensor.detach().cpu().numpy()


def timed(problem: Problem, solve: Callable[[Problem], Design]) -> Result:
    """Solve the whole batch once."""
    start = time.perf_counter()
    design = solve(problem)
    design.digital.cpu()  # waits for an accelerator
    seconds = (time.perf_counter() - start) / len(problem)
    report = evaluate(problem, design)
    return Result(design, report, seconds, scored(problem, report))


def beside_network(
    problem: Problem, network: Result, methods: Sequence[str], schedule: Schedule, seed: int
) -> list[Result]:
    """The reference, the baselines among `methods`, and last the reference from the network's design.

    The last one's time includes the network's. Fully digital gets all the other designs to reach.
    """
    run = partial(solve_by_name, schedule=schedule, seed=seed)
    names = list(dict.fromkeys(["reference", *(name for name in methods if name != "network")]))
    for name in names:
        if reason := refusal(problem, name):
            raise InputError(reason)
    forecasts = [cost(problem, name, schedule) for name in ("reference", *names)]
    total = progress.Cost(sum(seconds for seconds, _ in forecasts), max(peak for _, peak in forecasts))
    if problem.h.is_cpu:
        progress.announce("the comparison", total, "fewer instances or rounds shorten it")
    found = {name: timed(problem, partial(run, method=name)) for name in names if name != "fully_digital"}
    more = timed(problem, partial(run, method="reference", start=network.design))
    found[CONTINUED] = replace(
        more, design=replace(more.design, method=CONTINUED), seconds=network.seconds + more.seconds
    )
    if "fully_digital" in names:
        hybrids = [result.design for result in found.values()]
        found["fully_digital"] = timed(problem, partial(run, method="fully_digital", hybrids=hybrids))
    return [found[name] for name in (*names, CONTINUED)]


def lead(ahead: Result, behind: Result) -> str:
    """How far one mean objective is above another, with the 95% confidence interval."""
    value, low, high = (100 * (x - 1) for x in statistics.ratio(ahead.objective, behind.objective))
    return f"{value:.2f}% ({low:.2f}, {high:.2f})"


def remaining_gain(network: Result, continued: Result) -> str:
    """A sentence on what the reference adds to the network's design."""
    return f"From the network's design, the reference adds {lead(continued, network)}."


def percent_columns(values: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The ratio of the means with its 95% confidence interval."""
    names = ("percent_of_reference", "percent_low", "percent_high")
    return {name: 100 * value for name, value in zip(names, statistics.ratio(values, reference), strict=True)}


def _ratios(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """In percent; an instance that neither can serve counts as 100."""
    return 100 * (values + 1e-300) / (reference + 1e-300)


def _reports(problem: Problem, result: Result, truth: Any) -> dict[str, Report]:
    """By the suffix that says which rate they use."""
    reports = {"" if problem.error is None else "_bound": result.report}
    if truth is not None:
        reports[_TRUE] = evaluate(problem, result.design, true_channel=truth)
    return reports


def _user_columns(problem: Problem, reports: dict[str, Report]) -> dict[str, np.ndarray]:
    """Each user's mean rate over the subcarriers `[B, K]`."""
    shape = (len(problem), -1, problem.users)
    return {f"rate{suffix}": as_numpy(report.rates).reshape(shape).mean(1) for suffix, report in reports.items()}


def _columns(problem: Problem, reports: dict[str, Report]) -> dict[str, np.ndarray]:
    """Each instance's fair objective or least power, sum rate and energy efficiency."""
    columns = {}
    for suffix, report in reports.items():
        if problem.fair or problem.objective == "min_power":
            name, values = _headline(problem, scored(problem, report))
            columns[name + suffix] = values
        columns |= {name + suffix: as_numpy(getattr(report, name)) for name in ("sum_rate", "energy_efficiency")}
    return columns


def _headline(problem: Problem, objective: np.ndarray) -> tuple[str, np.ndarray]:
    """The name and values under which the tables show an objective: for `min_power`, the power itself."""
    if problem.objective != "min_power":
        return problem.objective, objective
    with np.errstate(divide="ignore"):
        return "total_power", 1 / objective


def _percentile(values: np.ndarray, percent: float) -> float:
    return float(np.percentile(counted, percent)) if len(counted := statistics.known(values)) else np.nan


def _about_min_rates(problem: Problem, lines: list[str]) -> list[str]:
    """`lines` on the methods' minimum rates if there are any, and what the means make of misses."""
    if problem.min_rates is None:
        return []
    if problem.objective != "min_power":
        return lines
    return [
        *lines,
        f"{MEAN_POWER} Percentages compare one over the power, where both designs meet them; "
        "nan says that too few instances do.",
    ]


def _table(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> str:
    def cell(row: dict[str, Any], name: str, form: str) -> str:
        return format(row[name], form) if name in row else ""

    header = ["", *(name.replace("energy_efficiency", "EE").replace("_", " ") for name in columns)]
    header += ["% of reference (95% CI)", "5th pct", "5th pct user rate", "worst excess", "ms/instance"]
    lines = [
        [
            row["method"],
            *(cell(row, name, ".5g" if name.startswith("total_power") else ".4f") for name in columns),
            "{percent_of_reference:.2f} ({percent_low:.2f}, {percent_high:.2f})".format(**row),
            cell(row, "percent_5th_percentile", ".2f"),
            cell(row, "user_rate_5th_percentile", ".3f"),
            cell(row, "worst_excess", ".1e"),
            cell(row, "milliseconds_per_instance", ".3f"),
        ]
        for row in rows
    ]
    return output.text_table(header, lines)


def _legend(design: Design) -> str:
    dropped = " and ".join(_DROPPED[name] for name in design.relaxed)
    return _LEGEND[design.method] + (f" (drops {dropped})" if dropped else "")


def _style(place: int, design: Design) -> dict[str, Any]:
    """A method's line in every plot. There can be more methods than colours."""
    lap, color = divmod(place, len(output.COLORS))
    return {"color": output.COLORS[color], "linestyle": "--" if design.method == CONTINUED else "-." if lap else "-"}


def _distribution(panel: Any, values: np.ndarray, **style: Any) -> None:
    """The share of instances below each value. Those that do not count lie below all."""
    counted = np.sort(statistics.known(values))
    below = np.arange(len(values) - len(counted), len(values) + 1) / len(values)
    panel.step(np.concatenate([counted[:1], counted]), below if len(counted) else [], where="post", **style)
    panel.set_ylim(0, 1)


def _plot(
    problem: Problem, results: Sequence[Result], reference: Result, bound: np.ndarray, title: str, stem: Path
) -> None:
    figure, (left, right) = output.new_figure(2, height=5.2, sharey=True)
    for place, result in enumerate(results):
        style = _style(place, result.design)
        _distribution(left, result.objective, label=_legend(result.design), **style)
        if result is not reference:
            _distribution(right, _ratios(result.objective, reference.objective), **style)
    _distribution(left, bound, color="black", linestyle=":", label="upper bound on any design")
    right.axvline(100, color=output.COLORS[1], linewidth=1)
    prefix = "" if problem.error is None else "lower bound on the "
    left.set(xlabel=prefix + lettering.UNITS[problem.objective], ylabel=f"share of the {len(problem)} instances below")
    right.set(xlabel="percent of the reference on the same instance")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    lettering.entitle(figure, title)
    output.save_figure(figure, stem, ("png", "pdf"))


def compare(
    problem: Problem, results: Sequence[Result], reference: Result, truth: Any, title: str, folder: Path
) -> str:
    """Write the tables and plots of the instances and the users, and return a summary. `truth` is any true channel."""
    bound, rows, instances = as_numpy(upper_bound(problem)), list[dict[str, Any]](), []
    users, rates_met = [], []
    for place, result in enumerate(results):
        design, reports = result.design, _reports(problem, result, truth)
        columns, rates = _columns(problem, reports), _user_columns(problem, reports)
        users.append(user_rates.Rates(design.label, _legend(design), _style(place, design), rates))
        for suffix, report in reports.items():
            rates_met.append(f"{design.label}{', on the true channel' * (suffix == _TRUE)}: {shortfall(report)}")
        excess = np.max([as_numpy(value) for value in result.report.excess.values()], axis=0)
        ratios = _ratios(result.objective, reference.objective)
        rows.append(
            {"method": result.design.label}
            | {name: statistics.known_mean(values) for name, values in columns.items()}
            | percent_columns(result.objective, reference.objective)
            | {"percent_5th_percentile": _percentile(ratios, 5), "percent_1st_percentile": _percentile(ratios, 1)}
            | met_columns(problem, shortfall(result.report))
            | {"worst_excess": float(excess.max()), "milliseconds_per_instance": 1e3 * result.seconds}
            | {"user_rate_5th_percentile": users[-1].percentile}
        )
        each = columns | {"percent_of_reference": ratios, "excess": excess, "upper_bound": bound}
        if problem.min_rates is not None:
            each |= {name: as_numpy(getattr(result.report, name)) for name in ("satisfied", "rate_share")}
        instances += [
            {"method": result.design.label, "instance": n} | {name: float(values[n]) for name, values in each.items()}
            for n in range(len(problem))
        ]
    bound = np.where(np.isnan([result.objective for result in results]).all(0), np.nan, bound)
    name, values = _headline(problem, bound)
    mean = {name + "_bound" * (problem.error is not None): statistics.known_mean(values)}
    rows.append({"method": "upper bound"} | mean | percent_columns(bound, reference.objective))
    output.write_csv(folder / "summary.csv", rows)
    output.write_csv(folder / "instances.csv", instances)
    _plot(problem, results, reference, bound, title, folder / "comparison")
    user_rates.write_table(folder / "users.csv", users, as_numpy(problem.stacked().weights[:, 0]))
    quantity = "a user's rate" if problem.error is None else "lower bound on a user's rate"
    user_rates.draw(folder / "users", users, quantity, title)
    return "\n".join([_table(rows, list(columns)), *_about_min_rates(problem, rates_met)])
