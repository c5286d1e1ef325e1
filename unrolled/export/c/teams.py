"""Threads that solve the same instances together, each with a share of their RRHs or subcarriers."""

import ctypes
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import numpy as np

from unrolled.export.c import calling, jobs
from unrolled.export.c.calling import Library, TeamStruct
from unrolled.export.c.jobs import Note

Member = Callable[[int, int, Note, TeamStruct], int]
"""Does one thread's part for so many instances from the first on, and returns C's status."""

# The interpreter's own locks serve as semaphores. They exist on every platform, and C can use them without the GIL.
_ALLOCATE = ctypes.CFUNCTYPE(ctypes.c_void_p)(("PyThread_allocate_lock", ctypes.pythonapi))
_FREE = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("PyThread_free_lock", ctypes.pythonapi))
_WAIT = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_int)(("PyThread_acquire_lock", ctypes.pythonapi))
_POST = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(("PyThread_release_lock", ctypes.pythonapi))


@contextmanager
def _semaphores(count: int) -> Iterator[int]:
    """Yield the address of an array of so many semaphores at zero."""
    locks = [lock for _ in range(count) if (lock := _ALLOCATE()) and _WAIT(lock, 1)]
    try:
        if len(locks) < count:
            raise MemoryError("the threads of the C solver could not get their locks")
        array = (ctypes.c_void_p * count)(*locks)
        yield ctypes.addressof(array)
    finally:
        for lock in locks:
            _POST(lock)
            _FREE(lock)


class _Team(jobs.Job):
    """`count` instances that are one task for all `threads` threads."""

    def __init__(
        self, library: Library, member: Member, count: int, threads: int, semaphores: int, *, closely: bool
    ) -> None:
        super().__init__(count, threads, closely=closely)
        self.library, self.member, self.memory = library, member, np.zeros(library.team_bytes(threads), np.uint8)
        shared = self.memory.ctypes.data, semaphores, *(ctypes.cast(each, ctypes.c_void_p) for each in (_WAIT, _POST))
        self.ranks = [TeamStruct(threads, rank, *shared) for rank in range(threads)]

    def stop(self) -> None:
        self.library.solve_together(self.ranks[0], None, None, None, 0, 0, None)

    def work(self, thread: int) -> int:
        note = partial(self.note, thread, 0, self.count / len(self.ranks)) if self.closely else None
        status = calling.NO_MEMORY
        try:
            status = self.member(0, self.count, note, self.ranks[thread])
        finally:
            if status == calling.NO_MEMORY:
                self.stop()  # The others would wait for this thread for ever.
        return 0 if status == calling.STOPPED else status


def together(library: Library, member: Member, count: int, threads: int, seconds: float) -> int:
    """Return the status of `count` instances on a team of so many `threads`, which is to take about these `seconds`.

    The threads are the team's own, since each waits for all the others. In a long job the calling thread is none of
    them, so that it shows progress and sees an interrupt at once.
    """
    with _semaphores(threads) as semaphores, ThreadPoolExecutor(threads) as pool:
        team = _Team(library, member, count, threads, semaphores, closely=seconds > jobs.WATCHED_SECONDS)
        return jobs.watch(team, pool, takes_part=not team.closely)
