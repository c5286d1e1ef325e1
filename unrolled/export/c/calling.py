"""Calling a compiled solver from Python, on all cores."""

import ctypes
import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextvars import ContextVar
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network.budget import EFFORTS, RANGES, Budget, Effort
from unrolled.network.units import circuit_power
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.fields import FIELDS, Field, names
from unrolled.system.problem import Problem

NO_MEMORY, BAD_START, RATES_MISSED = 5, 7, 8
FLOPS_PER_LANE = 3e9
"""In a second, roughly."""
_GLANCE_SECONDS, WATCHED_SECONDS = 0.1, 0.5
_TASKS_PER_THREAD = 4
_COMPLEX = np.dtype(np.complex128)
_HUGE_BYTES = 2**25
"""From this size on, `malloc` maps fresh small pages in every call."""
Note = Callable[[object, float], int] | None
"""Hears the share of a call that is done, and returns whether to stop."""
Run = Callable[[int, int, Note], int]
"""Solves from one instance on so many, and returns C's status."""

THREADS = ContextVar[int | None]("threads", default=None)
"""While this is set, it overrides a solver's own number of threads."""

_POINTED = [FIELDS[name] for name in (*names("array", "limit", "mask"), "connection")]
_CIRCUIT_POWERS: list[tuple[str, Any]] = [
    ("circuit_powers", ctypes.c_void_p),
    ("circuit_powers_stride", ctypes.c_size_t),
]


def _members(field: Field) -> list[tuple[str, Any]]:
    """The members of `unrolled_problem` for one field. `circuit_power`, which is none, stands before `rf`."""
    members: list[tuple[str, Any]] = [("circuit_power", ctypes.c_double)] if field.name == "rf" else []
    members.append((field.name, ctypes.c_void_p))
    return [*members, (f"{field.name}_stride", ctypes.c_size_t)] if field.kind != "array" else members


class ProblemStruct(ctypes.Structure):
    """`unrolled_problem`."""

    _fields_ = [member for field in _POINTED for member in _members(field)] + _CIRCUIT_POWERS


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


def workspace_in(memory: np.ndarray, note: Note) -> WorkspaceStruct:
    """A workspace in these bytes, which must outlive it."""
    return WorkspaceStruct(memory.ctypes.data, memory.size, _PROGRESS(note) if note else _PROGRESS())


class BudgetStruct(ctypes.Structure):
    """`unrolled_budget`."""

    _fields_ = [(name, ctypes.c_int) for name in RANGES]


class SettingsStruct(ctypes.Structure):
    """`unrolled_settings`, followed by what it points to."""

    _fields_ = [
        ("effort", ctypes.c_int),
        ("budget", ctypes.c_void_p),
        ("start", ctypes.c_void_p),
        ("own_budget", BudgetStruct),
        *((name, ctypes.c_void_p) for name, *_ in DesignStruct._fields_),
    ]


def settings_of(effort: Effort, start: Design | None = None) -> SettingsStruct:
    """C's settings, which keep the start's arrays alive. C checks their values."""
    settings = SettingsStruct(0 if isinstance(effort, Budget) else EFFORTS.index(effort))
    if isinstance(effort, Budget):
        settings.own_budget = BudgetStruct(*(-1 if x is None else x for x in vars(effort).values()))
        settings.budget = ctypes.addressof(settings) + SettingsStruct.own_budget.offset
    if start is not None:
        settings.arrays, settings.start = [], ctypes.addressof(settings) + SettingsStruct.rf.offset
        for name in ("rf", "digital", "quantization", "cancellation"):
            if (array := getattr(start, name)) is not None:
                settings.arrays.append(array := _as_stored(array))
                setattr(settings, name, array.data_ptr())
    return settings


def _as_stored(array: Any) -> torch.Tensor:
    if type(array) is torch.Tensor and array.dtype is torch.complex128 and array.is_cpu and not array.is_conj():
        return array.contiguous()
    return checks.as_complex("start", array, torch.device("cpu"))


def problem_struct(problem: Problem) -> ProblemStruct:
    """C's view of a problem on the CPU, which must outlive the call."""
    given = ProblemStruct(circuit_power=circuit_power(problem))
    if problem.objective == "energy_efficiency" and problem.mask is not None:
        given.kept = problem.circuit_powers()
        given.circuit_powers, given.circuit_powers_stride = given.kept.data_ptr(), 1
    for field in _POINTED:
        if isinstance(value := getattr(problem, field.name), torch.Tensor):
            setattr(given, field.name, value.data_ptr())
            if field.kind != "array" and field.by_instance(value):
                setattr(given, f"{field.name}_stride", value.numel() // len(problem))
    return given


def structures(problem: Problem) -> tuple[ProblemStruct, DesignStruct, Design]:
    """C's views of a problem on the CPU and of an empty design. Both must outlive the call.

    NumPy allocates, since it asks for huge pages, of which a large batch touches far fewer.
    """
    users, rrhs, chains, count = problem.users, problem.rrhs, problem.rf_chains, len(problem)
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
    return problem_struct(problem), wanted, design


def load(path: Path, function: str) -> ctypes.CDLL:
    """The library at `path`, which must export that `function`."""
    try:
        library = ctypes.CDLL(str(path))
        getattr(library, function)
    except (OSError, AttributeError) as error:
        raise InputError(
            f"the C solver does not load ({error}); set CC to a compiler for this machine, such as "
            "'python -m ziglang cc', or UNROLLED_CACHE to a folder from which programs may run"
        ) from None
    return library


class Library:
    """A loaded `libunrolled.so`. `workspace_bytes` is zero for an export from before workspaces."""

    def __init__(self, path: Path) -> None:
        library = load(path, "unrolled_solve")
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
        self.adjustable = hasattr(library, "unrolled_solve_with")
        if self.adjustable:
            self.solve_with, self.bytes_for = library.unrolled_solve_with, library.unrolled_workspace_bytes_for
            self.solve_with.argtypes = [*self.solve_in.argtypes[:-1], ctypes.POINTER(SettingsStruct)]
            self.bytes_for.argtypes, self.bytes_for.restype = self.solve_with.argtypes[-1:], ctypes.c_size_t

    def run(
        self,
        given: ProblemStruct,
        wanted: DesignStruct,
        settings: SettingsStruct,
        first: int,
        count: int,
        note: Note = None,
    ) -> int:
        """The status of one call, which `note` can watch and stop. A large workspace is NumPy's, for its huge pages."""
        workspace = None
        if self.workspace_bytes >= (1 if note else _HUGE_BYTES):
            try:
                memory = np.empty(self.bytes_for(settings) if self.adjustable else self.workspace_bytes, np.uint8)
            except MemoryError:
                return NO_MEMORY
            workspace = workspace_in(memory, note)
        if self.adjustable:
            return self.solve_with(workspace, given, wanted, first, count, settings)
        solve = partial(self.solve_in, workspace) if workspace else self.solve
        return solve(given, wanted, first, count, settings.effort)


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _workers(count: int, process: int) -> ThreadPoolExecutor:
    """Threads do not survive a fork, so each `process` has its own."""
    return ThreadPoolExecutor(count)


class _Job:
    """`count` instances, in tasks of `step` that `threads` threads take in turn."""

    def __init__(self, run: Run, count: int, step: int, threads: int, *, closely: bool) -> None:
        self.run, self.count, self.step, self.closely = run, count, step, closely
        self.firsts, self.done, self.stopped = iter(range(0, count, self.step)), [0.0] * threads, False

    def _note(self, thread: int, before: float, size: int, _: object, share: float) -> int:
        self.done[thread] = before + share * size
        return self.stopped

    def work(self, thread: int) -> int:
        status = 0
        while not self.stopped and (first := next(self.firsts, None)) is not None:
            size, before = min(self.step, self.count - first), self.done[thread]
            status = max(
                status, self.run(first, size, partial(self._note, thread, before, size) if self.closely else None)
            )
            self.done[thread] = before + size
        return status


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
    job = _Job(run, count, lanes * tiles, threads, closely=watched and tile_seconds > _GLANCE_SECONDS)
    helpers = [_workers(threads, os.getpid()).submit(job.work, n) for n in range(0 if watched else 1, threads)]
    try:
        status, shown = 0 if watched else job.work(0), 0.0
        with progress.steps(count, "solving") as advance:
            while wait(helpers, _GLANCE_SECONDS).not_done:
                done = sum(job.done)
                advance(done - shown)
                shown = done
    finally:
        # Even after an interrupt, no thread may write to the design once it is freed.
        job.stopped = True
        wait(helpers)
    return max([status, *(helper.result() for helper in helpers)])


def raise_for(status: int, statuses: Any, design: Design) -> None:
    """Raise for a `status` of C. The error names the instances by their `statuses`, and holds the others' `design`."""
    if status == NO_MEMORY:
        raise InputError("the C solver could not get its workspace; use fewer threads or smaller sizes")
    if status:
        cause = "start is not finite, or its quantization is no covariance,"
        cause = cause if status == BAD_START else "the numbers are too large or too small to work with"
        error: Any = InputError(
            f"{cause} in instances {checks.some(np.flatnonzero(statuses).tolist())} (status {status} from C); "
            "mend or remove them, or take the others' designs from this error's `design`"
        )
        error.design = design
        raise error
