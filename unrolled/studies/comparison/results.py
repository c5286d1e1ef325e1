"""The network beside the reference on the same channels."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
from torch import Tensor

from unrolled import progress
from unrolled.reference.alternation import Schedule
from unrolled.reference.methods import cost, solve_by_name
from unrolled.studies import output, statistics
from unrolled.system.bounds import upper_bound
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Report, evaluate

UNITS = {
    "sum_rate": "weighted sum rate (bit/s/Hz)",
    "energy_efficiency": "energy efficiency (bit/s/Hz per unit power)",
    "proportional_fair": "weighted geometric mean of the rates (bit/s/Hz)",
    "max_min": "least rate over weight (bit/s/Hz)",
}
CONTINUED = "network, then reference"


@dataclass(frozen=True)
class Result:
    """One method's design, what it achieves, and the seconds that it took for each instance."""

    design: Design
    report: Report
    seconds: float

    @property
    def objective(self) -> np.ndarray:
        return as_numpy(self.report.objective)


def as_numpy(tensor: Tensor) -> np.ndarray:
    """A tensor from any device."""
    return tensor.detach().cpu().numpy()


def timed(problem: Problem, solve: Callable[[Problem], Design]) -> Result:
    """Solve the whole batch once."""
    start = time.perf_counter()
    design = solve(problem)
    design.digital.cpu()  # waits for an accelerator
    seconds = (time.perf_counter() - start) / len(problem)
    return Result(design, evaluate(problem, design), seconds)


def beside_network(
    problem: Problem, network: Result, methods: Sequence[str], schedule: Schedule, seed: int
) -> list[Result]:
    """The reference, the baselines among `methods`, and last the reference from the network's design.

    The last one's time includes the network's. Fully digital gets all the other designs to reach.
    """
    run = partial(solve_by_name, schedule=schedule, seed=seed)
    names = list(dict.fromkeys(["reference", *(name for name in methods if name != "network")]))
    forecasts = [cost(problem, name, schedule) for name in ("reference", *names)]
    total = progress.Cost(sum(seconds for seconds, _ in forecasts), max(peak for _, peak in forecasts))
    progress.announce("the comparison", total, "fewer instances or rounds shorten it")
    found = {name: timed(problem, partial(run, method=name)) for name in names if name != "fully_digital"}
    more = timed(problem, partial(run, method="reference", start=network.design))
    found[CONTINUED] = Result(replace(more.design, method=CONTINUED), more.report, network.seconds + more.seconds)
    if "fully_digital" in names:
        hybrids = [result.design for result in found.values()]
        found["fully_digital"] = timed(problem, partial(run, method="fully_digital", hybrids=hybrids))
    return [found[name] for name in (*names, CONTINUED)]


def remaining_gain(network: Result, continued: Result) -> str:
    """A sentence on what the reference adds to the network's design."""
    value, low, high = (100 * (x - 1) for x in statistics.ratio(continued.objective, network.objective))
    return f"From the network's design, the reference adds {value:.2f}% ({low:.2f}, {high:.2f})."


def percent_columns(values: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """The ratio of the means with its 95% confidence interval."""
    names = ("percent_of_reference", "percent_low", "percent_high")
    return {name: 100 * value for name, value in zip(names, statistics.ratio(values, reference), strict=True)}


def _ratios(values: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """In percent; an instance that neither can serve counts as 100."""
    return 100 * (values + 1e-300) / (reference + 1e-300)


def _columns(problem: Problem, result: Result, truth: Any) -> dict[str, np.ndarray]:
    """Each instance's fair objective, sum rate and energy efficiency, under names that say which rate they use."""
    reports = {"" if problem.error is None else "_bound": result.report}
    if truth is not None:
        reports["_true_channel"] = evaluate(problem, result.design, true_channel=truth)
    fields = {problem.objective: "objective"} if problem.fair else {}
    fields |= {name: name for name in ("sum_rate", "energy_efficiency")}
    return {
        name + suffix: as_numpy(getattr(report, field))
        for suffix, report in reports.items()
        for name, field in fields.items()
    }


def _table(rows: Sequence[dict[str, Any]], columns: Sequence[str]) -> str:
    def cell(row: dict[str, Any], name: str, form: str) -> str:
        return format(row[name], form) if name in row else ""

    header = ["", *(name.replace("energy_efficiency", "EE").replace("_", " ") for name in columns)]
    header += ["% of reference (95% CI)", "5th pct", "worst excess", "ms/instance"]
    lines = [
        [
            row["method"],
            *(cell(row, name, ".4f") for name in columns),
            "{percent_of_reference:.2f} ({percent_low:.2f}, {percent_high:.2f})".format(**row),
            cell(row, "percent_5th_percentile", ".2f"),
            cell(row, "worst_excess", ".1e"),
            cell(row, "milliseconds_per_instance", ".3f"),
        ]
        for row in rows
    ]
    return output.text_table(header, lines)


def _plot(problem: Problem, results: Sequence[Result], reference: Result, bound: np.ndarray, stem: Path) -> None:
    figure, (left, right) = output.new_figure(2, sharey=True)
    for result, color in zip(results, cycle(output.COLORS)):
        style = {"color": color, "linestyle": "--" if result.design.method == CONTINUED else "-"}
        left.ecdf(result.objective, label=result.design.label, **style)
        if result is not reference:
            right.ecdf(_ratios(result.objective, reference.objective), **style)
    left.ecdf(bound, color="black", linestyle=":", label="upper bound")
    right.axvline(100, color=output.COLORS[1], linewidth=1)
    left.set(xlabel="bound on " * (problem.error is not None) + UNITS[problem.objective], ylabel="share of instances")
    right.set(xlabel="percent of the reference on the same instance")
    left.legend(frameon=False, loc="upper left")
    output.save_figure(figure, stem, ("png", "pdf"))


def compare(problem: Problem, results: Sequence[Result], reference: Result, truth: Any, folder: Path) -> str:
    """Write `summary.csv`, `instances.csv` and `comparison.png`, and return the table. `truth` is any true channel."""
    bound, rows, instances = as_numpy(upper_bound(problem)), list[dict[str, Any]](), []
    for result in results:
        columns = _columns(problem, result, truth)
        excess = np.max([as_numpy(value) for value in result.report.excess.values()], axis=0)
        ratios = _ratios(result.objective, reference.objective)
        rows.append(
            {"method": result.design.label}
            | {name: float(values.mean()) for name, values in columns.items()}
            | percent_columns(result.objective, reference.objective)
            | {
                "percent_5th_percentile": float(np.percentile(ratios, 5)),
                "percent_1st_percentile": float(np.percentile(ratios, 1)),
            }
            | {"worst_excess": float(excess.max()), "milliseconds_per_instance": 1e3 * result.seconds}
        )
        each = columns | {"percent_of_reference": ratios, "excess": excess, "upper_bound": bound}
        instances += [
            {"method": result.design.label, "instance": n} | {name: float(values[n]) for name, values in each.items()}
            for n in range(len(problem))
        ]
    name = problem.objective + "_bound" * (problem.error is not None)
    rows.append({"method": "upper bound", name: float(bound.mean())} | percent_columns(bound, reference.objective))
    output.write_csv(folder / "summary.csv", rows)
    output.write_csv(folder / "instances.csv", instances)
    _plot(problem, results, reference, bound, folder / "comparison")
    return _table(rows, list(columns))
