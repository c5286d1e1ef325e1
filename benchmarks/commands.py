"""Calling the package's own commands, and reading what they write."""

import csv
import json
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

from benchmarks.run import Run, UsageError, figure
from unrolled.cli.main import run as run_command


def _call(run: Run, folder: Path, command: str, keys: list[str]) -> None:
    """Run a command of `unrolled` with its output in `folder`. What it prints goes to `printed.txt` there."""
    folder.mkdir(parents=True, exist_ok=True)
    arguments = [command, *keys, f"output={folder}", *([] if run.model is None else [f"model={run.model}"])]
    with (folder / "printed.txt").open("w", encoding="utf-8", buffering=1) as log, redirect_stdout(log):
        status = run_command(arguments)
    if status:
        raise UsageError(f"unrolled {' '.join(arguments)} ended with the status {status}")


def evaluate(run: Run, instances: int, *keys: str) -> None:
    """Run `unrolled evaluate` in the paper's setting. `read_csv` then has its tables."""
    _call(run, run.stem, "evaluate", [f"instances={run.count(instances)}", *keys, *["rounds=1"] * run.quick])


def read_csv(run: Run, name: str) -> list[dict[str, str]]:
    """Return the rows of a table that `evaluate` has written."""
    with (run.stem / name).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def benchmark(run: Run, *keys: str, file: str = "benchmark.json") -> dict[str, Any]:
    """Run `unrolled benchmark`, and return the report that it writes to `file`."""
    brief = ["preset=quick", "rounds=1", "batch=64", "reference_batch=4"] * run.quick
    _call(run, run.stem, "benchmark", [*brief, *keys])
    return json.loads((run.stem / file).read_text(encoding="utf-8"))


def print_targets(run: Run, report: dict[str, Any]) -> None:
    """Print and record the targets that `unrolled benchmark` has checked."""
    run.table("The targets of `unrolled benchmark`:", ["", "measured", "target", "outcome"])
    for target in report["targets"]:
        name, met = target["name"], target["met"]
        outcome = "not tested" if met is None else run.verdict(name, [] if met else [target["target"]])
        run.row(name, figure(target["measured"]), target["target"], outcome)
