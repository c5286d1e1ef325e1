"""The time of each case with further limits over that of the same sizes without them, by `unrolled benchmark`."""

from benchmarks import commands
from benchmarks.catalogue import stored_cases
from benchmarks.run import Run, figure


def measure(run: Run) -> None:
    """Print a row for each case of `limits` for which the command reports that ratio."""
    cases = run.select(stored_cases("limits"))
    run.table("The compiled solver at `fast`, on one core:", ["case", "times the time without the limits", "target"])
    for name, case in cases.items():
        keys = f"input={case.path}", "part=solvers", "solvers=[c]", "preset=quick"
        for target in commands.benchmark(run, *keys, subfolder=case.path.stem)["targets"]:
            run.row(f"`{case.path.stem}`", figure(target["measured"]), commands.target_verdict(run, name, target))
