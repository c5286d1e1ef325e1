"""The compiled plain downlink: `unrolled_precode` on NumPy arrays, and as a model for `solve`."""

import ctypes
import math
import threading
from functools import cache, lru_cache, partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.export.c import calling
from unrolled.export.c.calling import SettingsStruct, WorkspaceStruct
from unrolled.network import model, units, work
from unrolled.network.budget import Effort, check_effort, passes
from unrolled.network.signature import Signature
from unrolled.network.units import MAX_COST, MAX_SNR
from unrolled.system.design import Design
from unrolled.system.problem import Problem

Limit = float | np.ndarray
"""One number, or a contiguous float64 row for each instance."""
_LIMITS = ("power", "noise", "weights")
_THREADED_SECONDS = 3e-4
"""Below this, waking other threads takes about as long as they save."""
_NO_STATUS = np.empty(0, np.intc)


class DownlinkStruct(ctypes.Structure):
    """`unrolled_downlink`."""

    _fields_ = [
        ("h", ctypes.c_void_p),
        *(each for name in _LIMITS for each in ((name, ctypes.c_void_p), (f"{name}_stride", ctypes.c_size_t))),
        ("circuit_power", ctypes.c_double),
        ("start", ctypes.c_void_p),
        ("budget", ctypes.c_void_p),
        ("status", ctypes.c_void_p),
    ]


def _address(array: np.ndarray) -> int:
    return array.__array_interface__["data"][0]


@lru_cache(64)
def _repeated(value: float, count: int) -> np.ndarray:
    return np.full(count, value)


class Precoder(model.Model):
    """A loaded `libprecode.so`, built for the plain `kind` from a network of that `fingerprint` and `depth`."""

    name = "c"

    def __init__(self, path: Path, kind: Signature, fingerprint: str, depth: int) -> None:
        library = calling.load(path, "unrolled_precode")
        self.kind, self.fingerprint, self.depth = kind, fingerprint, depth
        self.lanes: int = library.unrolled_precode_lanes()
        self.threads, self._own = calling.cores(), threading.local()
        self._precode, self._bytes_for = library.unrolled_precode, library.unrolled_precode_bytes
        self._precode.argtypes = [ctypes.POINTER(WorkspaceStruct), ctypes.POINTER(DownlinkStruct), ctypes.c_void_p]
        self._precode.argtypes += (ctypes.c_size_t, ctypes.c_size_t, ctypes.c_int)
        self._bytes_for.argtypes, self._bytes_for.restype = [ctypes.c_void_p], ctypes.c_size_t
        self._plan = cache(self._planned)

    def _planned(self, effort: Effort) -> tuple[SettingsStruct, int, float]:
        """C's settings, the bytes of a workspace, and the seconds of one tile."""
        check_effort(effort)
        settings, flops = (
            calling.settings_of(effort),
            work.flops(self.kind, passes(effort, self.kind, self.depth), self.depth),
        )
        return settings, self._bytes_for(settings.budget), flops / calling.FLOPS_PER_LANE

    def _run(self, given: DownlinkStruct, w: int, effort: Effort, first: int, count: int, note: calling.Note) -> int:
        """Each thread keeps its workspace, since fresh pages would cost more than a small call does."""
        (settings, size, _), own = self._plan(effort), self._own
        if getattr(own, "bytes", 0) < size:
            try:
                own.memory = np.empty(size, np.uint8)
            except MemoryError:
                return calling.NO_MEMORY
            own.bytes, own.workspace = size, WorkspaceStruct(_address(own.memory), size)
        workspace = own.workspace if note is None else calling.workspace_in(own.memory, note)
        return self._precode(workspace, given, w, first, count, settings.effort)

    def precode(
        self,
        h: np.ndarray,
        w: np.ndarray,
        limits: tuple[Limit, Limit, Limit],
        circuit_power: float,
        effort: Effort,
        start: np.ndarray | None = None,
        statuses: np.ndarray = _NO_STATUS,
    ) -> int:
        """Fill `w [B, (S,) M, K·D]` for `h [B, (S,) K·A, M]`, both contiguous complex64, and return C's status.

        `limits` are the power, the noise and the weights.
        """
        settings, _, seconds = self._plan(effort)
        count, members = len(h), list[int]()
        rows = [_repeated(limit, self.kind.users) if isinstance(limit, float) else limit for limit in limits]
        for row in rows:
            members += (_address(row), row.shape[1] if row.ndim == 2 else 0)
        given = DownlinkStruct(_address(h), *members, circuit_power, None if start is None else _address(start))
        given.budget, given.status = settings.budget, _address(statuses) if len(statuses) else None
        run, tiles = partial(self._run, given, _address(w), effort), -(-count // self.lanes)
        if tiles * seconds < _THREADED_SECONDS:
            return run(0, count, None)
        return calling.spread(run, count, self.lanes, self.threads, seconds)

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        _, size, seconds = self._plan(effort)
        tiles = math.ceil(self.kind.instances(problem, count) / self.lanes)
        return progress.Cost(seconds * math.ceil(tiles / self.threads), size * min(tiles, self.threads))

    def solve(self, problem: Problem, effort: Effort = "fast", start: Design | None = None) -> Design:
        part, start = model.apart(problem, model.checked_start(problem, start))
        return model.together(problem, self.solve_fitting(part.to(torch.device("cpu")), effort, start))

    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        """C gets the noise equal to the power, so that float32 holds the channel in any units."""
        given, (count, antennas) = problem.stacked(), (len(problem), problem.antennas)
        h, power, noise, weights = (x.detach().numpy() for x in (given.h, given.power, given.noise, given.weights))
        h, amplitude = h[..., 0, :], np.sqrt(power[..., None])
        peak = np.abs(h.view(float)).reshape(count, h.shape[1], problem.users, -1).max(-1)
        scale = np.minimum(amplitude[..., 0] / np.sqrt(noise), MAX_SNR / (peak + 1e-290)).repeat(
            problem.user_antennas, -1
        )
        single = np.multiply(h, scale[..., None], out=np.empty(h.shape, np.complex64), casting="unsafe")
        w = np.empty((*h.shape[:2], antennas, problem.users * problem.streams), np.complex64)
        # The power's price is relative to each instance's limit.
        costly = math.isfinite(circuit := units.circuit_power(problem))
        level = np.minimum(power / circuit, MAX_COST).reshape(count, 1) if costly else np.ones((count, 1))
        limits = level, level.repeat(problem.users, 1), np.ascontiguousarray(weights.reshape(count, -1))
        unit, statuses, earlier = amplitude / np.sqrt(level)[..., None, None], np.zeros(count, np.intc), None
        if start is not None:
            earlier = torch.as_tensor(start.precoder).numpy(force=True).reshape(w.shape)
            earlier = np.ascontiguousarray(earlier / unit, np.complex64)
        status = self.precode(
            np.conj(single, single), w, limits, 1.0 if costly else math.inf, effort, earlier, statuses
        )
        design = _as_design(problem, w * unit)
        calling.raise_for(status, statuses, design)
        return design


@cache
def _stages(antennas: int) -> tuple[Tensor, Tensor]:
    """The Fourier matrix, and a quantization noise that counts as none."""
    unit = torch.eye(antennas, dtype=torch.complex128)
    return torch.fft.ifft(unit, norm="forward"), unit * 1e-100


def _as_design(problem: Problem, w: np.ndarray) -> Design:
    """All instances share one F and one Ω, since writing them out takes longer than solving does."""
    digital = torch.fft.fft(torch.from_numpy(w), dim=-2, norm="forward")[:, :, None].contiguous()
    digital = digital if problem.wideband else digital[:, 0]
    rf, quantization = (each.clone() for each in _stages(problem.antennas))
    return Design(rf.expand(len(w), 1, -1, -1), digital, quantization.expand(*digital.shape[:-2], -1, -1))
