"""Calling a compiled solver from Python: its structures, its functions and its statuses."""

import ctypes
import math
from contextlib import suppress
from functools import partial
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled.errors import InputError
from unrolled.export.c.jobs import Note
from unrolled.network.budget import EFFORTS, RANGES, Budget, Effort
from unrolled.network.units import circuit_power
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.fields import FIELDS, Field, names
from unrolled.system.problem import Problem

NO_MEMORY, STOPPED, BAD_START, RATES_MISSED = 5, 6, 7, 8
FLOPS_PER_LANE = 3e9
"""In a second, roughly."""
_COMPLEX = np.dtype(np.complex128)
_HUGE_BYTES = 2**25
"""From this size on, `malloc` maps fresh small pages in every call."""
_SPARE_BYTES = 2**28
_spares: list[np.ndarray] = []
"""Workspaces up to that size in all wait for the next call. Clearing fresh pages can take a tenth of a lone solve."""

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
