"""What learning and effort buy, and what few phase bits cost."""

import copy
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled import progress
from unrolled.network.module import UnrolledWMMSE
from unrolled.solving import solve
from unrolled.studies import lettering, output, statistics
from unrolled.studies.comparison.results import Result, lead, percent_columns, timed
from unrolled.studies.scoring import met_columns, misses, scored, shortfall
from unrolled.system.advice import Shortfall
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_TRAINED, _UNTRAINED = "network, trained", "network, untrained"
_PARTS, _CUT_SHORT, _EXPORTED = "network at effort=fast, parts left out", "reference cut short", "network, exported"
_LAYERS, _ONE_START = "one start, no L-BFGS", "one start"
_TRAINED_LAYERS, _UNTRAINED_LAYERS = "trained", "untrained"
_ROUNDED = "reference, rounded and refined"
_SLICE = 128
_TIME = "milliseconds_per_instance"
_LEGEND = {
    _TRAINED: ("unrolled in PyTorch, at each effort", output.COLORS[0]),
    _UNTRAINED: ("unrolled with untrained weights", output.COLORS[6]),
    _PARTS: ("effort=fast with parts left out", output.COLORS[2]),
    _CUT_SHORT: ("the paper's algorithm (reference), by rounds", output.COLORS[1]),
    _EXPORTED: ("unrolled, as exported", output.COLORS[3]),
    _TRAINED_LAYERS: ("trained start and layers", output.COLORS[0]),
    _UNTRAINED_LAYERS: ("untrained: WMMSE steps with fixed momentum", output.COLORS[6]),
    "network": ("unrolled, the network", output.COLORS[0]),
    _ROUNDED: ("the paper's algorithm (reference), rounded and refined", output.COLORS[1]),
}
Key = tuple[str, str]
"""A curve, and a point on it."""


def _draw(rows: Sequence[dict[str, Any]], x: str, title: str, stem: Path, **axes: Any) -> None:
    """Write the rows, and draw their percentages with the intervals. A row's `point` is written beside it."""
    output.write_csv(stem.with_suffix(".csv"), rows)
    figure, (panel,) = output.new_figure(height=6)
    points = []
    for curve in dict.fromkeys(row["curve"] for row in rows):
        label, color = _LEGEND[curve]
        own = [row for row in rows if row["curve"] == curve]
        at, value, low, high = (
            [row[name] for row in own] for name in (x, "percent_of_reference", "percent_low", "percent_high")
        )
        if x == _TIME:
            panel.plot([at, at], [low, high], color=color, linewidth=1)
        else:  # the curves share their x, where one's bars would hide the other's
            panel.fill_between(at, low, high, color=color, alpha=0.15, linewidth=0)
        panel.plot(at, value, "o-", markersize=4, linewidth=1.2, color=color, label=label)
        points += [
            lettering.Point(row[x], row["percent_of_reference"], row["point"].removeprefix("effort="), color)
            for row in own
            if "point" in row
        ]
    panel.axhline(100, color="black", linewidth=0.8, linestyle=":")
    panel.set(**axes)
    panel.margins(0.1)
    if x == _TIME:
        lettering.time_axis(panel, 1e-3)
    note = {"title": f"{'vertical bars' if x == _TIME else 'bands'}: 95% confidence intervals", "title_fontsize": 8}
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9, **note)
    lettering.entitle(figure, title)
    lettering.name_points(panel, points)
    output.save_figure(figure, stem, ("png", "pdf"))


def _timed_runs(problem: Problem, runs: Mapping[Key, Callable[[Problem], Design]], label: str) -> dict[Key, Result]:
    results = {}
    with progress.steps(len(runs), label) as advance:
        for key, run in runs.items():
            results[key] = timed(problem, run)
            advance()
    return results


def _rows(problem: Problem, results: Mapping[Key, Result], reference: Result) -> list[dict[str, Any]]:
    return [
        {"curve": curve, "point": name, _TIME: 1e3 * result.seconds}
        | {problem.objective: statistics.known_mean(result.objective)}
        | met_columns(problem, shortfall(result.report))
        | percent_columns(result.objective, reference.objective)
        for (curve, name), result in results.items()
    ]


def _with_misses(text: str, results: Mapping[Key, Result]) -> str:
    """`text` about `results`, and a line for each of them that misses minimum rates."""
    return "\n".join([text, *misses({", ".join(key): shortfall(result.report) for key, result in results.items()})])


def with_and_without_training(problem: Problem, network: UnrolledWMMSE, efforts: Sequence[str]) -> dict[Key, Result]:
    """Each effort with the network's parameters, and at the same cost with wholly untrained ones."""
    models = {_TRAINED: network, _UNTRAINED: UnrolledWMMSE(network.depth)}
    runs = {
        (curve, f"effort={effort}"): partial(model.solve, effort=effort)
        for curve, model in models.items()
        for effort in efforts
    }
    return _timed_runs(problem, runs, "trained and untrained")


def training_gain(problem: Problem, results: Mapping[Key, Result], reference: Result, folder: Path) -> str:
    """Write the results of `with_and_without_training` to `training.csv`, and return them as a table."""
    output.write_csv(folder / "training.csv", _rows(problem, results, reference))
    lines = []
    for name in (name for curve, name in results if curve == _TRAINED):
        pair = results[_TRAINED, name], results[_UNTRAINED, name]
        percents = [percent_columns(each.objective, reference.objective)["percent_of_reference"] for each in pair]
        lines.append([name, *(f"{percent:.2f}" for percent in percents), lead(*pair)])
    header = ["% of reference at equal cost", "trained", "untrained", "training adds (95% CI)"]
    return _with_misses(output.text_table(header, lines), results)


def objective_against_layers(
    problem: Problem, network: UnrolledWMMSE, reference: Result, title: str, folder: Path
) -> str:
    """Write `layers.csv` and its plot, for one start and no search, and return a sentence on what the layers add."""
    rows, ends, missed = [], [], []
    for curve, model in {_TRAINED_LAYERS: network, _UNTRAINED_LAYERS: UnrolledWMMSE(network.depth)}.items():
        model, parts = copy.deepcopy(model).to(problem.h.device), []
        met = [Shortfall() for _ in range(model.depth + 1)]
        with torch.no_grad():
            for part in (problem[first : first + _SLICE] for first in range(0, len(problem), _SLICE)):
                reports = [evaluate(part, design) for design in model.trajectory(part)]
                parts.append([scored(part, report) for report in reports])
                for each, report in zip(met, reports, strict=True):
                    each.add(report.satisfied, report.rate_share, each.count + np.arange(len(part)))
        own = [
            {"curve": curve, "layers": count, problem.objective: statistics.known_mean(values)}
            | met_columns(problem, each)
            | percent_columns(values, reference.objective)
            for count, (values, each) in enumerate(zip(np.concatenate(parts, 1), met, strict=True))
        ]
        rows += own
        missed += misses({f"{curve}, the start": met[0], f"{curve}, after the layers": met[-1]})
        span = f"from {own[0]['percent_of_reference']:.2f} to {own[-1]['percent_of_reference']:.2f}% {curve}"
        ends.append(span if problem.min_rates is None else re.sub("nan%?", "missed rates", span))
    ylabel = f"{problem.objective.replace('_', ' ')}, percent of the reference"
    xlabel = "layers (0 is the start); one start, no L-BFGS"
    _draw(rows, "layers", title, folder / "layers", xlabel=xlabel, ylabel=ylabel, xticks=range(len(own)))
    return "\n".join([f"The {network.depth} layers alone take one start {' and '.join(ends)}.", *missed])


def objective_against_time(
    problem: Problem,
    network: UnrolledWMMSE,
    efforts: Mapping[Key, Result],
    reference: Result,
    rounds: int,
    exported: Mapping[str, Result],
    title: str,
    folder: Path,
) -> str:
    """Write `tradeoff.csv` and its plot, and return a sentence on what L-BFGS and the starts add.

    Args:
        efforts: From `with_and_without_training`, for every effort.
        exported: The results of an export, by effort.
    """
    fast = network.budget(problem)
    narrow = replace(fast, starts=1, survivors=1)
    layers = replace(narrow, steps=0)
    # A budget with one start has fewer parts to leave out.
    keys = {narrow: (_PARTS, _ONE_START), layers: (_PARTS, _LAYERS), fast: (_TRAINED, "effort=fast")}
    runs: dict[Key, Callable[[Problem], Design]] = {
        keys[budget]: partial(network.solve, effort=budget) for budget in (layers, narrow) if budget != fast
    }
    for n in (n for n in (1, 2, 4, 10) if n < rounds):
        runs[_CUT_SHORT, f"{n} round{'s' * (n > 1)}"] = partial(solve, method="reference", rounds=n)
    results = {**efforts, **_timed_runs(problem, runs, "objective against time")}
    results[_CUT_SHORT, f"{rounds} round{'s' * (rounds > 1)}"] = reference
    results |= {(_EXPORTED, f"effort={effort}"): result for effort, result in exported.items()}
    labels = {
        "xlabel": f"time per instance in a batch of {len(problem)}",
        "ylabel": f"{problem.objective.replace('_', ' ')}, percent of the reference",
    }
    rows = _rows(problem, results, reference)
    _draw(rows, _TIME, title, folder / "tradeoff", xscale="log", **labels)
    parts = (("L-BFGS adds", narrow, layers), ("further starts add", fast, narrow))
    gains = [f"{part} {lead(results[keys[a]], results[keys[b]])}" for part, a, b in parts if a != b]
    further = {key: result for key, result in results.items() if key in runs}
    return _with_misses(f"To the layers of one start at effort=fast, {' and '.join(gains)}.", further)


def phase_bit_loss(
    problem: Problem,
    network: UnrolledWMMSE,
    effort: str,
    reference: Result,
    rounds: int,
    bits: Sequence[int],
    title: str,
    folder: Path,
) -> str:
    """Write `phase_bits.csv` and its plot, and return them as a table. `reference` has unlimited resolution."""
    solvers = {
        "network": partial(network.solve, effort=effort),
        _ROUNDED: partial(solve, method="reference", rounds=rounds),
    }
    rows, results = [], {}
    with progress.steps(len(bits) * len(solvers), "phase bits") as advance:
        for count in sorted(bits):
            for curve, run in solvers.items():
                results[curve, f"phase_bits={count}"] = result = timed(problem.replace(phase_bits=count), run)
                rows.append(
                    {"curve": curve, "phase_bits": count, problem.objective: statistics.known_mean(result.objective)}
                    | met_columns(problem, shortfall(result.report))
                    | percent_columns(result.objective, reference.objective)
                )
                advance()
    labels = {
        "xlabel": "bits of each phase shifter",
        "ylabel": f"{problem.objective.replace('_', ' ')}, percent of the reference with unlimited resolution",
        "xticks": bits,
    }
    _draw(rows, "phase_bits", title, folder / "phase_bits", **labels)
    lines = [
        [curve, *(f"{row['percent_of_reference']:.2f}" for row in rows if row["curve"] == curve)] for curve in solvers
    ]
    header = ["% of the unrounded reference at bits:", *map(str, sorted(bits))]
    return _with_misses(output.text_table(header, lines), results)
