"""The compiled solver for fully digital problems: on NumPy arrays for `precode`, and as a model for `solve`."""

import ctypes
import math
import threading
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unrolled import progress
from unrolled.export.c import calling, jobs
from unrolled.export.c.calling import ProblemStruct, SettingsStruct
from unrolled.network import model
from unrolled.network.budget import Effort, check_effort
from unrolled.network.digital import units
from unrolled.network.digital.budget import usual_flops
from unrolled.network.signature import Signature
from unrolled.system.design import Design
from unrolled.system.problem import Problem

Limits = tuple[tuple[str, float | np.ndarray], ...]
"""Names with one number, or with contiguous float64 rows: one in all, or one for each instance."""
SlotCall = Callable[[np.ndarray], np.ndarray | None]
_FIRST_BYTE: Any = ctypes.c_char.from_buffer
_THREADED_SECONDS = 3e-4
"""Below this, waking other threads takes about as long as they save."""


def _limit_members(*names: str) -> list[tuple[str, Any]]:
    return [each for name in names for each in ((name, ctypes.c_void_p), (f"{name}_stride", ctypes.c_size_t))]


class DownlinkStruct(ctypes.Structure):
    """`unrolled_downlink`."""

    _fields_ = [
        ("h", ctypes.c_void_p),
        *_limit_members("power", "noise", "weights"),
        ("circuit_power", ctypes.c_double),
        *((name, ctypes.c_void_p) for name in ("start", "budget", "status")),
        *_limit_members("antenna_power", "min_rates"),
    ]


class PrecodersStruct(ctypes.Structure):
    """`unrolled_precoders`."""

    _fields_ = [(name, ctypes.c_void_p) for name in ("w", "start", "budget", "status")]


def _address(array: np.ndarray | None) -> int | None:
    """Of a contiguous array. The first way takes a third of the time, which shows in a small call."""
    if array is None:
        return None
    return ctypes.addressof(_FIRST_BYTE(array)) if array.flags.writeable else array.ctypes.data


def _is_kept(status: int, missed: list[int] | None) -> bool:
    if status == calling.RATES_MISSED and missed is not None:
        missed.append(status)
        return True
    return not status


class Precoder(model.Model):
    """A loaded `libprecode.so` for the `signature`. It stands in for a network of that `fingerprint` and `depth`."""

    name = "c"

    def __init__(self, path: Path, signature: Signature, fingerprint: str, depth: int) -> None:
        library = calling.load(path, "unrolled_solve_digital")
        self.signature, self.fingerprint, self.depth = signature, fingerprint, depth
        self.lanes: int = library.unrolled_precode_lanes()
        self.threads, self._own, self._plan = jobs.cores(), threading.local(), cache(self._planned)
        self._solve, self._precode = library.unrolled_solve_digital, getattr(library, "unrolled_precode", None)
        for function in filter(None, (self._solve, self._precode)):
            function.argtypes = [*[ctypes.c_void_p] * 3, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int]
        library.unrolled_precode_bytes.restype = ctypes.c_size_t
        self._bytes: int = library.unrolled_precode_bytes(None)

    def _planned(self, effort: Effort) -> tuple[SettingsStruct, float]:
        """C's settings, and the usual seconds of one tile."""
        check_effort(effort)
        return calling.settings_of(effort), usual_flops(effort, self.signature) / calling.FLOPS_PER_LANE

    def _run(self, function: Any, given: int, wanted: int, effort: int, first: int, count: int, note: jobs.Note) -> int:
        """Each thread keeps its workspace, since fresh pages would cost more than a small call does."""
        own = self._own
        if not hasattr(own, "workspace"):
            try:
                own.memory = np.empty(self._bytes, np.uint8)
            except MemoryError:
                return calling.NO_MEMORY
            own.workspace = calling.workspace_in(own.memory, None)
        workspace = own.workspace if note is None else calling.workspace_in(own.memory, note)
        return function(ctypes.addressof(workspace), given, wanted, first, count, effort)

    def _spread(self, function: Any, given: Any, wanted: Any, count: int, effort: Effort) -> int:
        settings, seconds = self._plan(effort)
        arguments = function, ctypes.addressof(given), wanted, settings.effort
        seconds_in_all, threads = seconds * count / self.lanes, jobs.THREADS.get() or self.threads
        if seconds_in_all < (_THREADED_SECONDS if threads > 1 else jobs.WATCHED_SECONDS):
            return self._run(*arguments, 0, count, None)
        return jobs.spread(partial(self._run, *arguments), count, self.lanes, threads, seconds)

    def _described(self, narrow: bool, limits: Limits, circuit_power: float, effort: Effort) -> Any:
        """C's structure for a call, but for its channel and start. It keeps the arrays to which it points."""
        given: Any = DownlinkStruct(budget=self._plan(effort)[0].budget) if narrow else ProblemStruct()
        given.circuit_power, given.rows = circuit_power, []
        for name, limit in limits:
            given.rows.append(row := np.full((1, self.signature.users), limit) if isinstance(limit, float) else limit)
            setattr(given, name, _address(row))
            setattr(given, f"{name}_stride", row.shape[1] * (len(row) > 1))
        return given

    def precode(
        self,
        h: np.ndarray,
        limits: Limits,
        start: np.ndarray | None,
        circuit_power: float,
        effort: Effort,
        missed: list[int] | None = None,
    ) -> np.ndarray | None:
        """W `[B, M, K·D]` for `h [B, K·A, M]`, or None if C refuses anything or misses a minimum rate.

        With a list `missed`, a miss only adds its status there. That can hide a refusal in another thread.

        `h` and `start` are contiguous, and like W either complex64 or complex128.
        """
        (count, _, antennas), narrow = h.shape, h.itemsize == 8
        w = np.empty((count, antennas, self.signature.users * self.signature.streams), h.dtype)
        given = self._described(narrow, limits, circuit_power, effort)
        given.h = _address(h)
        if narrow:
            given.start = _address(start)
            return w if _is_kept(self._spread(self._precode, given, _address(w), count, effort), missed) else None
        # `unrolled_problem` has y = conj(h) x, whose precoders are the conjugates.
        earlier = None if start is None else _address(np.conjugate(start, w))
        wanted = PrecodersStruct(_address(w), earlier, self._plan(effort)[0].budget)
        status = self._spread(self._solve, given, ctypes.addressof(wanted), count, effort)
        return np.conjugate(w, w) if _is_kept(status, missed) else None

    def slot_call(self, limits: Limits, effort: Effort) -> SlotCall:
        """`precode` for these limits and writable complex64 channels, with all that can be done beforehand done."""
        usual, (settings, seconds) = self._described(True, limits, math.inf, effort), self._plan(effort)
        shape, number = (self.signature.antennas, self.signature.users * self.signature.streams), settings.effort
        addressof, first_byte, function = ctypes.addressof, _FIRST_BYTE, self._precode
        unwatched = jobs.WATCHED_SECONDS / seconds * self.lanes

        def call(h: np.ndarray) -> np.ndarray | None:
            count, given = len(h), DownlinkStruct.from_buffer_copy(usual)
            w = np.empty((count, *shape), h.dtype)
            given.h, wanted = addressof(first_byte(h)), addressof(first_byte(w))
            if count < unwatched and (jobs.THREADS.get() or self.threads) == 1:
                return None if self._run(function, addressof(given), wanted, number, 0, count, None) else w
            return None if self._spread(function, given, wanted, count, effort) else w

        return call

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        tiles = math.ceil(self.signature.instances(problem, count) / self.lanes)
        seconds = self._plan(effort)[1] * math.ceil(tiles / self.threads)
        return progress.Cost(seconds, self._bytes * min(tiles, self.threads))

    def solve(self, problem: Problem, effort: Effort = "fast", start: Design | None = None) -> Design:
        return model.on_cpu(self.solve_fitting, problem, effort, start)

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        """The design for a problem of the solver's own signature."""
        shape = len(problem), problem.subcarriers, problem.rrhs, problem.antennas, problem.users * problem.streams
        w, statuses = np.empty(shape, complex), np.zeros(len(problem), np.intc)
        wanted = PrecodersStruct(_address(w), None, self._plan(effort)[0].budget, _address(statuses))
        if start is not None:
            w[:], wanted.start = units.as_precoders(problem, start).numpy(force=True), wanted.w
        given = calling.problem_struct(problem)
        status = self._spread(self._solve, given, ctypes.addressof(wanted), len(problem), effort)
        if status == calling.RATES_MISSED:  # a report says so
            statuses[statuses == status] = 0
            status = int(statuses.max())
        design = units.as_design(problem, torch.from_numpy(w))
        calling.raise_for(status, statuses, design)
        return design
