"""Timing on one core."""

import os
import time
from collections.abc import Callable

import numpy as np

_SECONDS, _MOST_TURNS = 0.5, 100


def pin_to_one_core() -> None:
    """Keep this process and its children on one core, where the system allows it. Solvers then use one thread."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def median_seconds(*calls: Callable[[], object], least_turns: int = 3) -> list[float]:
    """Return the median processor time of each call. They take turns, since a shared machine's speed drifts."""
    turns: list[list[float]] = []
    while len(turns) < least_turns or (len(turns) < _MOST_TURNS and np.sum(turns) < _SECONDS):
        turns.append([])
        for call in calls:
            began = time.process_time()
            call()
            turns[-1].append(time.process_time() - began)
    return np.median(turns, 0).tolist()
