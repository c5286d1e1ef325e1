"""Calling a compiled solver from Python, on all cores."""

import ctypes
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled import progress
from unrolled.network.units import circuit_power
from unrolled.system.design import Design
from unrolled.system.fields import FIELDS, Field, names
from unrolled.system.problem import Problem

NO_MEMORY = 5
GLANCE_SECONDS = 0.1
_TILES_PER_TASK = 4
_COMPLEX = np.dtype(np.complex128)
_HUGE_BYTES = 2**25
"""From this size on, `malloc` maps fresh small pages in every call."""


_POINTED = [FIELDS[name] for name in names("array", "limit")]


def _members(field: Field) -> list[tuple[str, Any]]:
    """The members of `unrolled_problem` for one field. `circuit_power`, which is none, stands before `rf`."""
    members: list[tuple[str, Any]] = [("circuit_power", ctypes.c_double)] if field.name == "rf" else []
    members.append((field.name, ctypes.c_void_p))
    return [*members, (f"{field.name}_stride", ctypes.c_size_t)] if field.kind == "limit" else members


class ProblemStruct(ctypes.Structure):
    """`unrolled_problem`."""

    _fields_ = [member for field in _POINTED for member in _members(field)]


class DesignStruct(ctypes.Structure):
    """`unrolled_design`."""

    _fields_ = [(name, ctypes.c_void_p) for name in ("rf", "digital", "quantization", "status", "cancellation")]


_PROGRESS = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_double)


class WorkspaceStruct(ctypes.Structure):
    """`unrolled_workspace`."""

    _fields_ = [
        ("memory", ctypes.c_void_p),
        ("bytes", ctypes.c_size_t),
        ("progress", _PROGRESS),
        ("context", ctypes.c_void_p),
    ]


def structures(problem: Problem) -> tuple[ProblemStruct, DesignStruct, Design]:
    """C's views of a problem on the CPU and of an empty design. Both must outlive the call.

    NumPy allocates, since it asks for huge pages, of which a large batch touches far fewer.
    """
    users, rrhs, chains, count = problem.users, problem.rrhs, problem.rf_chains, len(problem)
    given = ProblemStruct(circuit_power=circuit_power(problem))
    for field in _POINTED:
        if (value := getattr(problem, field.name)) is not None:
            setattr(given, field.name, value.data_ptr())
            if field.kind == "limit" and field.by_instance(value):
                setattr(given, f"{field.name}_stride", value.numel() // count)
    rows = (count, problem.subcarriers, rrhs, chains) if problem.wideband else (count, rrhs, chains)
    design = Design(
        torch.from_numpy(np.empty((count, rrhs, problem.antennas, chains), _COMPLEX)),
        torch.from_numpy(np.empty(rows + (users * problem.streams,), _COMPLEX)),
        torch.from_numpy(np.empty(rows + (chains,), _COMPLEX)),
    )
    wanted = DesignStruct(design.rf.data_ptr(), design.digital.data_ptr(), design.quantization.data_ptr())
    if problem.compression == "multivariate":
        design.cancellation = torch.from_numpy(np.empty((*rows, rrhs, chains), _COMPLEX))
        wanted.cancellation = design.cancellation.data_ptr()
    return given, wanted, design


class Library:
    """A loaded `libunrolled.so`. `workspace_bytes` is zero for an export from before workspaces."""

    def __init__(self, path: Path) -> None:
        library = ctypes.CDLL(str(path))
        arguments: list[Any] = [ctypes.POINTER(ProblemStruct), ctypes.POINTER(DesignStruct)]
        arguments += [ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
        self.solve = library.unrolled_solve
        self.solve.argtypes = arguments
        self.lanes: int = library.unrolled_lanes()
        self.workspace_bytes = 0
        if hasattr(library, "unrolled_solve_in"):
            self.solve_in = library.unrolled_solve_in
            self.solve_in.argtypes = [ctypes.POINTER(WorkspaceStruct), *arguments]
            library.unrolled_workspace_bytes.restype = ctypes.c_size_t
            self.workspace_bytes = library.unrolled_workspace_bytes()

    def run(
        self,
        given: ProblemStruct,
        wanted: DesignStruct,
        first: int,
        count: int,
        level: int,
        note: Callable[[object, float], int] | None = None,
    ) -> int:
        """The status of one call, which `note` can watch and stop. A large workspace is NumPy's, for its huge pages."""
        if self.workspace_bytes < (1 if note else _HUGE_BYTES):
            return self.solve(given, wanted, first, count, level)
        try:
            memory = np.empty(self.workspace_bytes, np.uint8)
        except MemoryError:
            return NO_MEMORY
        workspace = WorkspaceStruct(memory.ctypes.data, memory.size, _PROGRESS(note) if note else _PROGRESS())
        return self.solve_in(workspace, given, wanted, first, count, level)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each `process` has its own."""
    return ThreadPoolExecutor(count)


class Job:
    """`count` instances at the effort `level`, in tasks of a few tiles that `threads` threads take in turn."""

    def __init__(
        self, library: Library, given: ProblemStruct, wanted: DesignStruct, count: int, level: int, threads: int
    ) -> None:
        self.library, self.given, self.wanted, self.count, self.level = library, given, wanted, count, level
        self.step = library.lanes * max(1, min(_TILES_PER_TASK, count // (library.lanes * threads)))
        self.firsts = iter(range(0, count, self.step))
        self.done = [0.0] * threads
        self.stopped = False

    def _task(self, thread: int, first: int, size: int, closely: bool) -> int:
        before = self.done[thread]

        def note(_: object, share: float) -> int:
            self.done[thread] = before + share * size
            return self.stopped

        return self.library.run(self.given, self.wanted, first, size, self.level, note if closely else None)

    def _work(self, thread: int, closely: bool) -> int:
        status = 0
        while not self.stopped and (first := next(self.firsts, None)) is not None:
            size, before = min(self.step, self.count - first), self.done[thread]
            status = max(status, self._task(thread, first, size, closely))
            self.done[thread] = before + size
        return status

    def run(self, *, watched: bool, closely: bool) -> int:
        """The highest status.

        Args:
            watched: The calling thread only shows progress, so that it sees an interrupt at once.
            closely: Progress and stopping go by layer and step rather than by task.
        """
        pool = _workers(len(self.done), os.getpid())
        helpers = [pool.submit(self._work, n, closely) for n in range(0 if watched else 1, len(self.done))]
        try:
            status, shown = 0 if watched else self._work(0, closely), 0.0
            with progress.steps(self.count, "solving") as advance:
                while wait(helpers, GLANCE_SECONDS).not_done:
                    done = sum(self.done)
                    advance(done - shown)
                    shown = done
        finally:
            # Even after an interrupt, no thread may write to the design once it is freed.
            self.stopped = True
            wait(helpers)
        return max([status, *(helper.result() for helper in helpers)])
