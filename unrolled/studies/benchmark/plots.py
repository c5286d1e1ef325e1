"""The report as pictures."""

from collections.abc import Mapping
from pathlib import Path
from textwrap import fill
from typing import Any, NamedTuple

from matplotlib.patches import Patch

from unrolled.studies import lettering, output
from unrolled.studies.benchmark import tables
from unrolled.studies.benchmark.sizing import instances
from unrolled.studies.benchmark.timing import Measured
from unrolled.studies.benchmark.trials import PEERS, TEXTBOOK
from unrolled.studies.lettering import duration

_FORMATS = ("png", "pdf")


class _Family(NamedTuple):
    label: str
    color: str
    marker: str


_COMPILED = _Family("unrolled, compiled to C, at each effort", output.COLORS[0], "o")
_GRAPHS = _Family("unrolled, in PyTorch or exported as a graph", output.COLORS[5], "o")
_PAPER = _Family("the paper's algorithm (Kim et al.)", output.COLORS[1], "s")
_TEXTBOOK = _Family("textbook precoders in PyTorch, made feasible", output.COLORS[2], "^")
_DIGITAL = _Family("textbook, fully digital: too many RF chains", output.COLORS[6], "v")


def _family(found: Measured) -> _Family:
    if found["solver"] in TEXTBOOK:
        return _DIGITAL if found["relaxed"] else _TEXTBOOK
    return _PAPER if found["solver"] in PEERS else _COMPILED if found["solver"] == "c" else _GRAPHS


def _label(family: _Family, report: Mapping[str, Any]) -> str:
    """A report of an earlier release names no analog stage."""
    stage = report.get("textbook_analog_stage") if family == _TEXTBOOK else None
    return f"{family.label}\n{fill(f'analog stage: {stage}', 46)}" if stage else family.label


def _point_name(found: Measured) -> str:
    name = found["effort"] if found["solver"] == "c" else found["name"].partition(" (")[0]
    return f"{name}{tables.missed(found)}\n{found['scored_objective']:#.4g} in {duration(found['one_core_s'])}"


def rate_against_time(report: Mapping[str, Any], title: str, stem: Path) -> bool:
    """Draw C and its rivals on the instances that all of them solved. Returns whether there were any."""
    count = report["scored_instances"]
    shown = [found for found in report["solvers"].values() if found["batch"] >= count and _family(found) != _GRAPHS]
    shown = [found for found in shown if found["scored_objective"] is not None]
    if not shown:
        return False
    figure, (panel,) = output.new_figure(height=5.4)
    points = []
    for family in (_COMPILED, _PAPER, _TEXTBOOK, _DIGITAL):
        members = sorted((found for found in shown if _family(found) == family), key=lambda x: x["one_core_s"])
        places = [(found["one_core_s"], found["scored_objective"]) for found in members]
        if members:
            style = {"color": family.color, "marker": family.marker, "markersize": 7, "linestyle": "none"}
            panel.plot(*zip(*places, strict=True), label=_label(family, report), **style)
        # A line joins what is one algorithm: the network's efforts, the paper's two forms, or WMMSE's steps.
        joined = [at for at, x in zip(places, members, strict=True) if x["solver"] in ("c", "wmmse", *PEERS)]
        if joined:
            panel.plot(*zip(*joined, strict=True), color=family.color, linewidth=1.2)
        points += [
            lettering.Point(*at, _point_name(found), family.color) for at, found in zip(places, members, strict=True)
        ]
    panel.set(xscale="log", xlabel="time per instance, in a batch on one core")
    objective = report["problem"]["objective"]
    where = ", where the rates are met" * (objective == "min_power")
    panel.set_ylabel(f"{lettering.UNITS[objective]}\nmean of the same {instances(count)}{where}")
    panel.margins(0.14, 0.2)
    lettering.time_axis(panel)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    lettering.entitle(figure, title)
    lettering.name_points(panel, points)
    output.save_figure(figure, stem, _FORMATS)
    return True


def time_bars(report: Mapping[str, Any], title: str, stem: Path) -> None:
    """Draw each solver's time for one instance and in a batch."""
    results = list(report["solvers"].values())
    figure, panels = output.new_figure(2, height=2.4 + 0.42 * len(results), sharey=True)
    families = [_family(found) for found in results]
    labels = [
        f"{found['name']}{tables.missed(found)}\n{tables.quantity(report)} {tables.headline(found, 3)}"
        + (f" over {instances(found['batch'])}" if found["batch"] < report["scored_instances"] else "")
        for found in results
    ]
    names = {"latency_median_s": "time for one instance, median", "one_core_s": "time per instance in a batch"}
    for panel, (key, name) in zip(panels, names.items(), strict=True):
        values = [found[key] for found in results]
        bars = panel.barh(range(len(values)), values, 0.6, color=[each.color for each in families], tick_label=labels)
        panel.bar_label(bars, [duration(value) for value in values], padding=4)
        panel.set(xscale="log", xlim=(min(values) / 10, max(values) * 10), xlabel=f"{name}, on one core")
        panel.grid(False, axis="y")
        panel.tick_params(labelsize=8.5)
        lettering.time_axis(panel)
    panels[0].invert_yaxis()
    patches = [Patch(color=family.color, label=_label(family, report)) for family in dict.fromkeys(families)]
    figure.legend(handles=patches, loc="outside lower center", ncols=3, frameon=False, fontsize=9)
    lettering.entitle(figure, title)
    output.save_figure(figure, stem, _FORMATS)
