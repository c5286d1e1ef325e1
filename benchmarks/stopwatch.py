"""Time the compiled solver of whichever version of the package lies in the folder on the command line.

`parts/speed.py` runs this script once for the checkout and once for the release, so it uses only what both offer. Each
line of input holds the arguments of `timed` as JSON, and each line of output the result.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np

import unrolled

SECONDS, MOST_CALLS = 1.0, 1000


def timed(source: str | tuple[str, int], effort: str, batch: int, weights: str | None) -> tuple[float, float]:
    """Return the tenth percentile of the seconds per instance, and the mean objective.

    Args:
        source: A problem file, or a scenario and its number of subcarriers. The instances repeat to fill the batch.
        batch: The instances in a call. With 0, the seconds are those of `compile` for one instance.
        weights: A checkpoint; None for the version's own.
    """
    if isinstance(source, str):
        problem = unrolled.load_problem(source)
    else:
        problem = unrolled.scenario(source[0], 8, subcarriers=source[1])
    problem = problem[np.arange(max(batch, 1)) % len(problem)]
    began = time.perf_counter()
    model = unrolled.compile(problem, weights)
    building = time.perf_counter() - began
    times: list[float] = []
    while len(times) < MOST_CALLS and sum(times) < SECONDS:
        began = time.perf_counter()
        design = unrolled.solve(problem, model=model, effort=effort)
        times.append(time.perf_counter() - began)
    seconds = float(np.percentile(times, 10)) / batch if batch else building
    return seconds, float(unrolled.evaluate(problem, design).objective.mean())


def main(root: str) -> None:
    """Answer each line of standard input."""
    if not Path(unrolled.__file__).resolve().is_relative_to(Path(root).resolve()):
        raise SystemExit(f"error: Python imports {unrolled.__file__} in place of the package in {root}")
    for line in sys.stdin:
        print(json.dumps(timed(*json.loads(line))), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
