"""This checkout's compiled solver against that of an earlier release, on one core and in one run."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

from benchmarks import timing
from benchmarks.catalogue import stored_case
from benchmarks.run import Run, UsageError, below, duration, percent

RELEASE = "136a7d4"
CHECKOUT = Path(__file__).resolve().parents[2]
TURNS = 3
"""For each solve. A build takes long enough to be timed once."""


class Target(NamedTuple):
    """The least speed as a multiple of the release's. A target of 0.9 holds the speed, with room for noise.

    Attributes:
        case: A stored case, or `mmwave/273` for that scenario on 273 subcarriers.
        batch: The instances in a call. With 0, the first `compile` is timed instead.
    """

    case: str
    effort: str
    batch: int
    least: float


TARGETS = [
    Target("standard/paper", "instant", 4096, 0.9),
    Target("standard/paper", "fast", 4096, 0.9),
    Target("standard/paper", "fast", 1, 0.9),
    Target("standard/paper", "fast", 0, 2),
    Target("large/massive_hybrid", "fast", 32, 0.9),
    Target("large/cell_free", "fast", 16, 0.9),
    Target("large/cell_free", "fast", 1, 3),
    Target("mmwave/273", "fast", 1, 3),
    Target("mmwave/273", "fast", 8, 1.4),
    Target("between/crowd_two_antennas", "fast", 64, 3),
    Target("limits/per_antenna_exact", "fast", 64, 5),
    Target("limits/min_power_exact", "fast", 64, 5),
]


class Version(NamedTuple):
    """The folder that holds a version's package, and any weights in place of its own."""

    root: Path
    model: str | None


Timer = Callable[[Target], tuple[float, float]]
"""Gives the seconds and the mean objective."""


def _unpack_release(folder: Path) -> None:
    """Lay the release out in `folder` as it would be installed."""
    command = ["git", "archive", "--format=zip", RELEASE, "unrolled", "conf", "checkpoints"]
    try:
        archive = subprocess.run(command, cwd=CHECKOUT, capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        raise UsageError(
            f"the part `speed` needs git and a clone whose history has the release {RELEASE}; "
            "in a shallow clone, run git fetch --unshallow"
        ) from None
    zipfile.ZipFile(io.BytesIO(archive.stdout)).extractall(folder)
    for name in ("conf", "checkpoints"):
        (folder / name).rename(folder / "unrolled" / name)


@contextmanager
def _timer(version: Version, **environment: str) -> Iterator[Timer]:
    """Start `stopwatch.py` on a version of the package, and yield the function that asks it for a time."""
    command = [sys.executable, str(CHECKOUT / "benchmarks" / "stopwatch.py"), str(version.root)]
    variables = os.environ | environment | {"PYTHONPATH": str(version.root)}
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, env=variables, text=True) as process:

        def ask(target: Target) -> tuple[float, float]:
            assert process.stdin and process.stdout
            scenario, _, subcarriers = target.case.partition("/")
            source = [scenario, int(subcarriers)] if subcarriers.isdigit() else str(stored_case(target.case).path)
            print(json.dumps([source, target.effort, target.batch, version.model]), file=process.stdin, flush=True)
            if not (answer := process.stdout.readline()):
                raise UsageError(f"the package in {version.root} failed on {target.case}")
            return tuple(json.loads(answer))

        yield ask


def _first_build(version: Version, target: Target) -> tuple[float, float]:
    """Time a `compile` in a new process, with an empty cache."""
    with tempfile.TemporaryDirectory() as cache, _timer(version, UNROLLED_CACHE=cache) as ask:
        return ask(target)


def measure(run: Run) -> None:
    """Print a row for each target. The versions take turns, and the shortest time of each counts."""
    timing.pin_to_one_core()
    targets = run.select({f"{each.case}/{each.effort}/{each.batch or 'build'}": each for each in TARGETS})
    header = ["case", "effort", "instances", "now", RELEASE, "times as fast", "percent of its objective", "target"]
    with tempfile.TemporaryDirectory() as folder:
        _unpack_release(Path(folder))
        versions = Version(CHECKOUT, run.model), Version(Path(folder), None)
        run.table("The time for each instance, or for the first build:", header)
        with _timer(versions[0]) as ours, _timer(versions[1]) as theirs:
            for name, target in targets.items():
                turns = [
                    [ours(target), theirs(target)] if target.batch else [_first_build(v, target) for v in versions]
                    for _ in range(TURNS if target.batch and not run.quick else 1)
                ]
                (now, objective), (then, old_objective) = map(min, zip(*turns, strict=True))
                verdict = run.verdict(name, below({"speed": (then / now, target.least)}))
                figures = duration(now), duration(then), f"{then / now:.2f}", percent(objective / old_objective, 2)
                batch = str(target.batch or "the first build")
                run.row(f"`{target.case}`", f"`{target.effort}`", batch, *figures, f"{target.least}: {verdict}")
