"""The time of each case with further limits over that of the same sizes without them."""

from typing import Any

import numpy as np

import unrolled
from benchmarks import solving, timing
from benchmarks.catalogue import stored_cases
from benchmarks.run import Run, figure
from unrolled.system.fields import MASKS, OPTIONAL_LIMITS

BATCH = 64
MOST_RATIO = 4


def _without_limits(problem: unrolled.Problem) -> unrolled.Problem:
    """Return the same channels under the RRHs' own power and fronthaul limits alone."""
    changes: dict[str, Any] = dict.fromkeys((*MASKS, *OPTIONAL_LIMITS)) | {"pooled": False, "connection": "full"}
    return problem.replace(objective="sum_rate" if problem.objective == "min_power" else problem.objective, **changes)


def measure(run: Run) -> None:
    """Print a row for each case of `limits`."""
    timing.pin_to_one_core()
    cases, net = run.select(stored_cases("limits")), solving.network(run.model)
    run.table("The compiled solver at `fast`, on one core:", ["case", "times the time without the limits", "target"])
    for name, case in cases.items():
        stored = unrolled.load_problem(case.path)
        problem = stored[np.arange(run.count(BATCH)) % len(stored)]
        limited, plain = solving.compiled_seconds(net, "fast", problem, _without_limits(problem))
        misses = [f"over {MOST_RATIO}"] if limited > MOST_RATIO * plain else []
        run.row(f"`{case.path.stem}`", figure(limited / plain), run.verdict(name, misses))
