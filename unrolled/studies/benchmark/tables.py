"""The report as text."""

from collections.abc import Mapping
from typing import Any

from unrolled.studies import output
from unrolled.studies.benchmark.trials import SOLVERS
from unrolled.studies.lettering import duration

_TIMES = ("latency_median_s", "latency_p99_s", "one_core_s", "all_cores_s")
_ALONE = ("alone_one_core_s", "alone_all_cores_s")


def _mib(value: float | None, digits: int = 0) -> str:
    return "-" if value is None else f"{value:.{digits}f}"


def _alone(found: Mapping[str, Any]) -> list[str]:
    return [duration(found[key]) if found.get(key) else "-" for key in _ALONE]


def quantity(report: Mapping[str, Any]) -> str:
    """What `headline` gives."""
    objective = report["problem"]["objective"]
    return "total power" if objective == "min_power" else objective.replace("_", " ")


def headline(found: Mapping[str, Any], digits: int) -> str:
    """A solver's mean objective; for `min_power`, the power itself, or - if it meets the rates on no instance."""
    if "scored_total_power" not in found:
        return f"{found['scored_objective']:.{digits}f}"
    return "-" if found["scored_total_power"] is None else f"{found['scored_total_power']:.{digits + 1}g}"


def missed(found: Mapping[str, Any]) -> str:
    """What follows the name of a solver that misses minimum rates."""
    return f" (misses min_rates on {count})" if (count := found.get("min_rates_missed")) else ""


def _solver_row(found: Mapping[str, Any]) -> list[str]:
    return [
        found["name"] + ("" if found["feasible"] or found["relaxed"] else " (INFEASIBLE)") + missed(found),
        headline(found, 4),
        *(duration(found[key]) for key in _TIMES),
        f"{1 / found['all_cores_s']:,.1f}",
        str(found["batch"]),
        f"{_mib(found['peak_memory_mib'])} ({_mib(found['added_memory_mib'])})",
    ]


def _target_row(row: Mapping[str, Any]) -> list[str]:
    measured = f"{row['measured']:.4f}".rstrip("0").rstrip(".") if row["measured"] < 1 else f"{row['measured']:,.2f}"
    return [row["name"], measured, row["target"], {True: "met", False: "MISSED", None: "not tested"}[row["met"]]]


def _scaling_row(row: Mapping[str, Any]) -> list[str]:
    name = f"{SOLVERS[row['solver']]}, {row['case']}" + ("" if row["feasible"] else " (INFEASIBLE)")
    memory = _mib(row["added_memory_mib"], 1), _mib(row["workspace_mib"], 2)
    return [name, str(row["batch"]), duration(row["one_core_s"]), *_alone(row), *memory]


def tables(report: Mapping[str, Any]) -> str:
    """The solvers, their lone instances, the scaling and the targets, and then the notes."""
    header = ["", quantity(report), "one: median", "99th pct", "batch: one core"]
    header += ["all cores", "instances/s", "batch", "peak MiB (added)"]
    scaling = ["", "batch", "per instance", "alone: one core", "all cores", "added MiB", "workspace MiB"]
    alone = [[found["name"], *_alone(found)] for found in report["solvers"].values() if _ALONE[0] in found]
    parts = [
        (header, [_solver_row(found) for found in report["solvers"].values()]),
        (["one instance at best", "one core", "all cores"], alone),
        (scaling, [_scaling_row(row) for row in report["scaling"]]),
        (["", "measured", "target", ""], [_target_row(row) for row in report["targets"]]),
    ]
    return "\n\n".join([*(output.text_table(*part) for part in parts if part[1]), "\n".join(report["notes"])])
