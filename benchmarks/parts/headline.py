"""The README's table: the compiled network beside the paper's algorithm, by `unrolled benchmark`."""

from benchmarks import commands
from benchmarks.run import Run, UsageError, duration, percent

ROWS = {
    "reference": "the paper's algorithm, our reference",
    "c_instant": "the network in C, `effort=instant`",
    "c": "the network in C, `effort=fast`",
    "c_best": "the network in C, `effort=best`",
}
"""By their keys in the command's report."""


def measure(run: Run) -> None:
    """Print each solver's sum rate and time, and the latency without Python."""
    report = commands.benchmark(run, "scenario=paper", "part=solvers", "solvers=[reference,c]", "scaling=false")
    solvers = report["solvers"]
    if report["skipped"]:
        raise UsageError("; ".join(report["skipped"].values()))
    run.table("The paper's setting, on one core:", ["", "sum rate", "per instance in a batch"])
    for key, label in ROWS.items():
        share = solvers[key]["scored_objective"] / solvers["reference"]["scored_objective"]
        run.row(label, f"{percent(share)}%", duration(solvers[key]["one_core_s"]))
    fast = solvers["c"]
    run.paragraph(
        f"Called from C, one instance takes {duration(fast['latency_from_c_median_s'])} at `fast`, with a 99th "
        f"percentile of {duration(fast['latency_from_c_p99_s'])}."
    )
    commands.print_targets(run, report)
