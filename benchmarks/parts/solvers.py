"""Every solver in the paper's setting, and the growth with each size, by `unrolled benchmark`."""

from typing import Any

from benchmarks import commands
from benchmarks.run import Run, UsageError, duration, figure, percent

HEADLINE = {
    "reference": "the paper's algorithm, our reference",
    "c_instant": "the network in C, `effort=instant`",
    "c": "the network in C, `effort=fast`",
    "c_best": "the network in C, `effort=best`",
}
"""The rows of the README's table, by their keys in the command's report."""
TIMES = {
    "latency_median_s": "one instance",
    "one_core_s": "per instance in a batch",
    "all_cores_s": "the same on all cores",
}


def _print_headline(run: Run, report: dict[str, Any]) -> None:
    """Print the README's table, and the latency without Python."""
    solvers = report["solvers"]
    if not HEADLINE.keys() <= solvers.keys():
        raise UsageError("; ".join(report["skipped"].values()))
    run.table("The headline figures, on one core:", ["", "sum rate", "per instance in a batch"])
    for key, label in HEADLINE.items():
        share = solvers[key]["scored_objective"] / solvers["reference"]["scored_objective"]
        run.row(label, f"{percent(share, 0 if key == 'reference' else 1)}%", duration(solvers[key]["one_core_s"]))
    fast = solvers["c"]
    run.paragraph(
        f"Called from C, one instance takes {duration(fast['latency_from_c_median_s'])} at `fast`, with a 99th "
        f"percentile of {duration(fast['latency_from_c_p99_s'])}."
    )


def measure(run: Run) -> None:
    """Print the headline, all solvers, the growth and the targets. The command also draws the docs' plots."""
    report = commands.benchmark(run, "scenario=paper", "part=solvers", *["solvers=[reference,c]"] * run.quick)
    _print_headline(run, report)
    run.table("All solvers:", ["solver", "sum rate", *TIMES.values()])
    for found in report["solvers"].values():
        run.row(found["name"], f"{found['scored_objective']:.3f}", *(duration(found[key]) for key in TIMES))
    if report["scaling"]:
        run.table("At ten times each size:", ["solver", "system", "per instance", "workspace, MiB"])
    for found in report["scaling"]:
        workspace = "" if found["workspace_mib"] is None else figure(found["workspace_mib"])
        run.row(found["solver"], found["case"], duration(found["one_core_s"]), workspace)
    commands.print_targets(run, report)
    run.paragraph(" ".join(report["notes"]))
    run.paragraph(f"The data and the plots are in `{run.stem}`.")
