"""Every solver in the paper's setting, and the growth with each size, by `unrolled benchmark`."""

from benchmarks import commands
from benchmarks.run import Run, duration, figure

TIMES = {
    "latency_median_s": "one instance",
    "one_core_s": "per instance in a batch",
    "all_cores_s": "the same on all cores",
}


def measure(run: Run) -> None:
    """Print the solvers, the growth and the command's targets. Its plots are those of the README and the docs."""
    report = commands.benchmark(run, "scenario=paper", "part=solvers", *["solvers=[mrt,c]"] * run.quick)
    run.table("The paper's setting:", ["solver", "sum rate", *TIMES.values()])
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
