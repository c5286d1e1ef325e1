"""The downlink that a problem becomes without its fronthaul limits, its estimation error and its phase shifters.

Each of these only removes designs or lowers rates, so a bound on this downlink holds for the problem.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy import ndarray

from unrolled.system import checks
from unrolled.system.arrays import adjoint, as_numpy
from unrolled.system.problem import Problem

MAX_ENTRIES = 2**24
"""Of the largest array that the duals may need for one instance."""
_RANK_TOLERANCE = 1e-14


@dataclass(frozen=True)
class Downlink:
    """B broadcast channels with unit noise, whose antennas' mean powers p over the S obey `limits @ p ≤ 1`.

    Attributes:
        h: `[B, S, K·A, R, M]`, each user's channel over its noise amplitude.
        limits: `[B, L, R·M]`. A row is one over a power limit at the antennas that share it, and zero elsewhere.
        span: `[B, R, M, N]`, an orthonormal basis of what each RRH can send, followed by columns of zeros where the
            analog stage lacks rank. None if the RRHs can send anything.
    """

    h: ndarray
    limits: ndarray
    span: ndarray | None = None

    def __len__(self) -> int:
        return len(self.h)

    def __getitem__(self, index: Any) -> "Downlink":
        return Downlink(self.h[index], self.limits[index], None if self.span is None else self.span[index])

    def by_subcarrier(self) -> "Downlink":
        """Each subcarrier as an instance of its own, with the whole limits."""
        repeated = replace(self, h=self.h[:, :0])[np.arange(len(self)).repeat(self.h.shape[1])]
        return replace(repeated, h=self.h.reshape(-1, 1, *self.h.shape[2:]))

    def with_total(self, power: ndarray) -> "Downlink":
        """The same channels with no other limit than the total `power [B]`."""
        return replace(self, limits=np.ones_like(self.limits[:, :1]) / power[:, None, None])

    def noise(self, multipliers: ndarray) -> ndarray:
        """The dual uplink's noise at each antenna `[B, R·M]`, from a multiplier for each limit `[B, L]`."""
        return (multipliers[:, None] @ self.limits)[:, 0]

    def whitened(self, noise: ndarray) -> tuple[ndarray, ndarray | None]:
        """The dual uplink's channels `[B, S, R·M, K·A]` after its `noise [B, R·M]` is made white, and their `span`."""
        amplitude = np.sqrt(noise).reshape(len(self), *self.h.shape[-2:], 1)
        white, span = np.moveaxis(self.h, 2, -1) / amplitude[:, None], None
        if self.span is not None:
            span = np.linalg.qr(amplitude * self.span)[0] * self.span.any(-2, keepdims=True)
            white = span[:, None] @ (adjoint(span)[:, None] @ white)
        return white.reshape(*white.shape[:2], -1, white.shape[-1]), span


def entries(users: int, antennas: int, limits: int) -> int:
    """The size of the largest array that the duals need for one instance, with so many antennas at all RRHs."""
    return max(users, 8) * (users + antennas) * limits


def _span(rf: ndarray) -> ndarray:
    basis, values, _ = np.linalg.svd(rf, full_matrices=False)
    return basis * (values > _RANK_TOLERANCE * values[..., :1])[..., None, :]


def relaxed(problem: Problem) -> Downlink:
    """The problem's downlink. Limits that others imply in all instances are left out.

    Each limit is raised by the tolerance within which a report calls a design feasible. Limits for each antenna count
    only through their sum at each RRH where they would pass `MAX_ENTRIES`.
    """
    given, count, rrhs = problem.stacked(), len(problem), problem.rrhs
    wired = as_numpy(problem.wired_antennas())
    if given.serving is not None:
        wired = wired & as_numpy(given.serving.any(2))[:, 0, :, None]
    amplitude = np.sqrt(as_numpy(given.noise)).repeat(problem.user_antennas, -1)
    h = as_numpy(given.h) * wired[:, None, None] / amplitude[..., None, None]
    span = None if problem.rf is None else _span(as_numpy(problem.rf))

    power = as_numpy(given.power)[:, 0]
    total = np.full((count, 1), np.inf) if given.total_power is None else as_numpy(given.total_power)
    each = np.full_like(power, np.inf) if given.antenna_power is None else as_numpy(given.antenna_power)[:, 0]
    together = each * np.maximum(wired.sum(-1), 1)
    power = np.minimum(power, together)
    width = rrhs * problem.antennas
    by_antenna = (each < np.minimum(power, total)).any() and entries(problem.users, width, width) <= MAX_ENTRIES
    if not by_antenna:
        # The limits then ignore directions within an RRH, so the span of its channels can stand for its antennas.
        columns = np.moveaxis(h, 2, -1)
        columns = columns if span is None else adjoint(span)[:, None] @ columns
        columns = np.asarray(np.linalg.qr(columns, "r")) if columns.shape[-2] > columns.shape[-1] else columns
        h, span = np.moveaxis(columns, -1, 2), None

    members = np.eye(rrhs).repeat(h.shape[-1], 1)
    rows = [np.eye(width) / each.repeat(h.shape[-1], 1)[..., None]] if by_antenna else []
    if (power < np.minimum(total, together if by_antenna else np.inf)).any():
        rows.append(members / power[..., None])
    if not rows or (total <= power.sum(-1, keepdims=True)).any():
        rows.append(np.ones_like(members[:1]) / total[..., None])
    return Downlink(h, np.concatenate(rows, 1) / (1 + checks.TOLERANCE), span)
