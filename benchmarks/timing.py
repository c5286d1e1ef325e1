"""Timing on a set number of cores."""

import os
import time
from collections.abc import Callable

import numpy as np

_SECONDS, _MOST_TURNS = 0.5, 100


def pin_to_cores(count: int) -> None:
    """Keep this process and its children on so many cores, where the system allows it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:count])


def pin_to_one_core() -> None:
    """Keep this process and its children on one core. Solvers then use one thread."""
    pin_to_cores(1)


def median_seconds(
    *calls: Callable[[], object], least_turns: int = 3, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """Return each call's median time on the `clock`. They take turns, since a shared machine's speed drifts."""
    turns: list[list[float]] = []
    while len(turns) < least_turns or (len(turns) < _MOST_TURNS and np.sum(turns) < _SECONDS):
        turns.append([])
        for call in calls:
            began = clock()
            call()
            turns[-1].append(clock() - began)
    return np.median(turns, 0).tolist()
