"""Spreading a compiled solver's instances over threads, with progress and a way to stop."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache, partial

from unrolled import progress

_GLANCE_SECONDS, WATCHED_SECONDS = 0.1, 0.5
_TASKS_PER_THREAD = 4
Note = Callable[[object, float], int] | None
"""Hears the share of a call that is done, and returns whether to stop."""
Run = Callable[[int, int, Note], int]
"""Solves from one instance on so many, and returns C's status."""

THREADS = ContextVar[int | None]("threads", default=None)
"""While this is set, it overrides a solver's own number of threads."""


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each `process` has its own."""
    return ThreadPoolExecutor(count)


class Job(ABC):
    """`count` instances for so many `threads`. If it is followed `closely`, they report after each layer and step."""

    def __init__(self, count: int, threads: int, *, closely: bool) -> None:
        self.count, self.done, self.closely, self.stopped = count, [0.0] * threads, closely, False

    def note(self, thread: int, before: float, size: float, _: object, share: float) -> int:
        """Record that a thread has done a `share` of `size` more instances, and return whether it should stop."""
        self.done[thread] = before + share * size
        return self.stopped

    def stop(self) -> None:
        """Make all threads return soon."""
        self.stopped = True

    @abstractmethod
    def work(self, thread: int) -> int:
        """Do one thread's part, and return its highest status."""


class _Tasks(Job):
    """A job in tasks of `step` instances, which the threads take in turn."""

    def __init__(self, run: Run, count: int, step: int, threads: int, *, closely: bool) -> None:
        super().__init__(count, threads, closely=closely)
        self.run, self.step, self.firsts = run, step, iter(range(0, count, step))

    def work(self, thread: int) -> int:
        status = 0
        while not self.stopped and (first := next(self.firsts, None)) is not None:
            size, before = min(self.step, self.count - first), self.done[thread]
            status = max(
                status, self.run(first, size, partial(self.note, thread, before, size) if self.closely else None)
            )
            self.done[thread] = before + size
        return status


def watch(job: Job, pool: ThreadPoolExecutor, *, takes_part: bool) -> int:
    """Return the job's highest status, and show its progress meanwhile. The calling thread may be its first."""
    helpers = []
    try:
        for thread in range(takes_part, len(job.done)):
            helpers.append(pool.submit(job.work, thread))
        status, shown = job.work(0) if takes_part else 0, 0.0
        with progress.steps(job.count, "solving") as advance:
            while wait(helpers, _GLANCE_SECONDS).not_done:
                done = sum(job.done)
                advance(done - shown)
                shown = done
    finally:
        # Even after an interrupt, no thread may write to the design once it is freed.
        job.stop()
        wait(helpers)
    return max([status, *(helper.result() for helper in helpers)])


def spread(run: Run, count: int, lanes: int, threads: int, tile_seconds: float) -> int:
    """The highest status of `run` over `count` instances, on `threads` threads.

    In a long job the calling thread only shows progress, so that it sees an interrupt at once. Where even one tile
    is long, progress and stopping go by layer and step.
    """
    threads = THREADS.get() or threads
    watched = tile_seconds * math.ceil(count / (lanes * threads)) > WATCHED_SECONDS
    if not watched and (count <= lanes or threads == 1):
        return run(0, count, None)
    tiles = max(1, min(count // (lanes * threads * _TASKS_PER_THREAD), int(_GLANCE_SECONDS / tile_seconds)))
    job = _Tasks(run, count, lanes * tiles, threads, closely=watched and tile_seconds > _GLANCE_SECONDS)
    return watch(job, _workers(threads, os.getpid()), takes_part=not watched)
