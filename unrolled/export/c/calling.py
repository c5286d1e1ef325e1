"""Calling a compiled solver from Python, on all cores."""

import ctypes
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from contextvars import ContextVar
from functools import cache, partial
from operator import attrgetter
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

NO_MEMORY, STOPPED, BAD_START, RATES_MISSED = 5, 6, 7, 8
FLOPS_PER_LANE = 3e9
"""In a second, roughly."""
_GLANCE_SECONDS, WATCHED_SECONDS = 0.1, 0.5
_TASKS_PER_THREAD = 4
_COMPLEX = np.dtype(np.complex128)
_HUGE_BYTES = 2**25
"""From this size on, `malloc` maps fresh small pages in every call."""
_SPARE_BYTES = 2**28
_spares: list[np.ndarray] = []
"""Workspaces up to that size in all wait for the next call. Clearing fresh pages can take a tenth of a lone solve."""
Note = Callable[[object, float], int] | None
"""Hears the share of a call that is done, and returns whether to stop."""
Run = Callable[[int, int, Note], int]
"""Solves from one instance on so many, and returns C's status."""

THREADS = ContextVar[int | None]("threads", default=None)
"""While this is set, it overrides a solver's own number of threads."""

_POINTED = [FIELDS[name] for name in (*names("array", "limit", "mask"), "connection")]
_POINTED_VALUES = attrgetter(*(field.name for field in _POINTED))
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


class TeamStruct(ctypes.Structure):
    """`unrolled_team`."""

    _fields_ = [
        *((name, ctypes.c_int) for name in ("threads", "rank")),
        *((name, ctypes.c_void_p) for name in ("memory", "semaphores", "wait", "post")),
    ]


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
    given, count = ProblemStruct(circuit_power=circuit_power(problem)), len(problem)
    if problem.objective == "energy_efficiency" and problem.mask is not None:
        given.kept = problem.circuit_powers()
        given.circuit_powers, given.circuit_powers_stride = given.kept.data_ptr(), 1
    for field, value in zip(_POINTED, _POINTED_VALUES(problem), strict=True):
        if value is not None and isinstance(value, torch.Tensor):
            setattr(given, field.name, value.data_ptr())
            # A lone instance needs no strides, and finding them takes a tenth of a small solve's time in Python.
            if count > 1 and field.kind != "array" and field.by_instance(value):
                setattr(given, f"{field.name}_stride", value.numel() // count)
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


def _take_memory(size: int) -> np.ndarray:
    """Return at least so many bytes. Spare workspaces that are too small are dropped."""
    with suppress(IndexError):
        while (memory := _spares.pop()).size < size:
            pass
        return memory
    return np.empty(size, np.uint8)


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
        self.has_teams = hasattr(library, "unrolled_solve_together")
        if self.has_teams:
            self.solve_together, self.team_bytes = library.unrolled_solve_together, library.unrolled_team_bytes
            self.solve_together.argtypes = [ctypes.POINTER(TeamStruct), *self.solve_with.argtypes]
            self.team_bytes.restype = ctypes.c_size_t
            self._work = library.unrolled_work
            self._work.argtypes = [ctypes.c_size_t, ctypes.c_int, ctypes.POINTER(SettingsStruct)]
            self._work.restype = ctypes.c_double

    def work(self, count: int, threads: int, settings: SettingsStruct) -> float:
        """Forecast a team's time for `count` instances, as a multiple of that for one instance in a single lane."""
        return self._work(count, threads, settings) if self.has_teams else math.ceil(count / self.lanes)

    def run(
        self,
        given: ProblemStruct,
        wanted: DesignStruct,
        settings: SettingsStruct,
        first: int,
        count: int,
        note: Note = None,
        team: TeamStruct | None = None,
    ) -> int:
        """The status of one call, which `note` can watch and stop. A large workspace is NumPy's, for its huge pages."""
        memory = workspace = None
        if self.workspace_bytes >= (1 if note or team else _HUGE_BYTES):
            try:
                memory = _take_memory(self.bytes_for(settings) if self.adjustable else self.workspace_bytes)
            except MemoryError:
                return NO_MEMORY
            workspace = workspace_in(memory, note)
        if team:
            status = self.solve_together(team, workspace, given, wanted, first, count, settings)
        elif self.adjustable:
            status = self.solve_with(workspace, given, wanted, first, count, settings)
        else:
            solve = partial(self.solve_in, workspace) if workspace else self.solve
            status = solve(given, wanted, first, count, settings.effort)
        if memory is not None and sum(spare.size for spare in [memory, *_spares]) <= _SPARE_BYTES:
            _spares.append(memory)
        return status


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
