"""What starting from the last slot's design gains on a fading channel, and what it costs."""

from functools import partial

import unrolled
from benchmarks import solving, timing
from benchmarks.fading import CORRELATION, fading_slots, tracked
from benchmarks.run import Run, below, figure, percent

INSTANCES = {"paper": 256, "cell_free": 8}
SLOTS = 200
LEAST_CLOSED = 0.5
"""The share of the gap that tracking must close."""


def measure(run: Run) -> None:
    """Print a row for each scenario."""
    timing.pin_to_one_core()
    counts, net = run.select(INSTANCES), solving.network(run.model)
    run.table(
        f"`instant` in C from the last slot's design, on {run.count(SLOTS)} slots with a correlation of {CORRELATION}:",
        ["scenario", "percent closed of the gap to a cold `fast`", "times as long as a cold `instant`", "target"],
    )
    for name, count in counts.items():
        slots = fading_slots(name, run.count(SLOTS), run.count(count))
        model = unrolled.compile(slots[0], net)
        cold, warm, fast = tracked(slots, model=model)
        closed = (warm - cold) / (fast - cold)
        instant = partial(unrolled.solve, model=model, effort="instant")
        calls = partial(instant, slots[1]), partial(instant, slots[1], start=instant(slots[0]))
        cold_seconds, warm_seconds = timing.median_seconds(*calls)
        verdict = run.verdict(name, below({"share": (closed, LEAST_CLOSED)}))
        run.row(f"`{name}`", percent(closed, 0), figure(warm_seconds / cold_seconds), verdict)
