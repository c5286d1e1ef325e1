"""What one would write in NumPy instead: regularised zero forcing, and WMMSE from it.

Both know one total power and no fronthaul. The usual fixed rules make their beams a feasible design: an analog stage
from the channel's phases, quantization noise that fills each fronthaul, and one factor for all RRHs' power.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch

from unrolled.system import limits
from unrolled.system.design import Design
from unrolled.system.phases import fourier_columns, project_phases
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

_TINY = 1e-100
_NEWTON_STEPS = 6
_STRIDE, MOST_STEPS = 10, 300


def refusal(problem: Problem, solver: str) -> str | None:
    """Why `wmmse` or `zero_forcing` does not apply to `problem`; None if it does."""
    if problem.user_antennas > 1:
        return "it is for users with one antenna"
    if solver == "wmmse" and problem.objective != "sum_rate":
        return f"it maximises the sum rate, and the objective is {problem.objective}"
    return None


def is_native(problem: Problem) -> bool:
    """Whether this is the problem that they are made for: one fully digital transmitter without a fronthaul limit."""
    return problem.rrhs == 1 and _spans_everything(problem) and bool(problem.capacity.isinf().all())


def _spans_everything(problem: Problem) -> bool:
    free = problem.rf is None and not problem.phase_bits and problem.connection == "full"
    return free and problem.rf_chains == problem.antennas


def _adjoint(matrix: np.ndarray) -> np.ndarray:
    return matrix.conj().swapaxes(-1, -2)


def _squared(value: np.ndarray) -> np.ndarray:
    return value.real**2 + value.imag**2


def _analog_stage(problem: Problem, h: np.ndarray) -> np.ndarray:
    """`[B, R, M, N]`: the phases of the leading eigenvectors of each RRH's channels `h [B, S, R, M, K]`."""
    if problem.rf is not None:
        return problem.rf.numpy()
    columns, chains = np.moveaxis(h, 1, 3).reshape(len(h), problem.rrhs, problem.antennas, -1), problem.rf_chains
    if chains <= columns.shape[-1] < problem.antennas:
        vectors = columns @ np.linalg.eigh(_adjoint(columns) @ columns)[1][..., -chains:]
    else:
        vectors = np.linalg.eigh(columns @ _adjoint(columns))[1][..., -chains:]
    return project_phases(torch.from_numpy(vectors), problem.phase_bits, problem.wiring()).numpy()


def _quantization_level(digital: np.ndarray, nats: np.ndarray) -> np.ndarray:
    """The variance `[B, S, R, 1]` of white noise on which `digital [B, S, R, N, K]` takes `nats [B, 1, R, 1]`."""
    thin = digital if digital.shape[-2] <= digital.shape[-1] else _adjoint(digital)
    powers = np.maximum(np.linalg.eigvalsh(thin @ _adjoint(thin)), _TINY)
    # From this overloaded side, Newton's method on the logarithm never overshoots.
    level = powers[..., -1:] * np.exp(-np.minimum(nats, 200)) / -np.expm1(-nats)
    for _ in range(_NEWTON_STEPS):
        excess = np.log1p(powers / level).sum(-1, keepdims=True) - nats
        level = level * np.exp(excess / (powers / (powers + level)).sum(-1, keepdims=True))
    return level


class Precoding:
    """A problem behind a fixed analog stage, where all beams are the matched filters times some X `[B, S, K, K]`.

    With `fully_digital` there is no analog stage, and the designs drop the limit on RF chains.
    """

    def __init__(self, problem: Problem, *, fully_digital: bool = False) -> None:
        given, antennas = problem.stacked(), problem.antennas
        self.problem, self.relaxed = problem, ("unit_modulus", "rf_chains") if fully_digital else ()
        self.power, self.capacity, self.weights = given.power.numpy(), given.capacity.numpy(), given.weights.numpy()
        # In these units the noise and the total power are 1.
        total = self.power.sum(-1, keepdims=True)
        h = np.moveaxis(given.h.numpy() * np.sqrt(total / given.noise.numpy())[..., None, None], 2, -1)
        if fully_digital:
            self.rf, channel, self.matched = np.eye(antennas, dtype=complex), h, h
        elif _spans_everything(problem):
            self.rf, channel = fourier_columns(antennas, antennas).numpy(), np.fft.fft(h, axis=-2)
            self.matched = channel / antennas
        else:
            self.rf = _analog_stage(problem, h)
            rf = self.rf[:, None]
            channel, ridge = _adjoint(rf) @ h, 1e-9 * antennas * np.eye(problem.rf_chains)
            self.matched = np.linalg.inv(_adjoint(rf) @ rf + ridge) @ channel
        rows = (*h.shape[:2], -1, problem.users)
        self.gram = _adjoint(channel.reshape(rows)) @ self.matched.reshape(rows)

    def zero_forcing(self, unscaled: bool) -> np.ndarray:
        """X of regularised zero forcing, with the users' powers in the ratio of their weights unless `unscaled`."""
        users = self.problem.users
        x = np.linalg.inv(self.gram + users * np.eye(users))
        if unscaled:
            return x
        sent = (x.conj() * (self.gram @ x)).real.sum(-2)
        return x * np.sqrt(self.weights / np.maximum(sent, _TINY))[..., None, :]

    def iterates(self, unscaled: bool) -> Iterator[np.ndarray]:
        """X of zero forcing, and then after each step of WMMSE in its K × K form."""
        x, identity = self.zero_forcing(unscaled), np.eye(self.problem.users)
        while True:
            yield x
            gains = self.gram @ x
            # The noise is in proportion to the power sent, so the scale of X does not matter.
            noise = np.einsum("...ij,...ij->...", x.conj(), gains).real[..., None] + _TINY
            own, heard = np.einsum("...kk->...k", gains), _squared(gains).sum(-1) + noise
            receiver, weight = own / heard, self.weights * heard / np.maximum(heard - _squared(own), noise)
            curvature = (weight * _squared(receiver))[..., None]
            system = curvature * self.gram + (curvature.sum(-2, keepdims=True) + _TINY) * identity
            x = np.linalg.solve(system, (weight * receiver)[..., None] * identity)

    def design(self, x: np.ndarray) -> Design:
        """The design with these beams, at the power where the first RRH meets its limit."""
        problem, digital = self.problem, self.matched @ x[:, :, None]
        chains, size = digital.shape[-2], _squared(digital).sum((-1, -2)) + _TINY
        level = limits.QUANTIZATION_FLOOR * size / chains
        if np.isfinite(self.capacity).any():
            nats = limits.usable_capacity(problem.stacked().capacity, chains).numpy()
            level = level + _quantization_level(digital, nats[..., None])[..., 0]
        gain = _squared(self.rf).sum((-1, -2))
        if self.rf.ndim == 2:  # its columns are orthogonal and of one length
            used = gain * (size / chains + level)
        else:
            used = _squared(self.rf[:, None] @ digital).sum((-1, -2)) + gain[:, None] * level
        factor = (self.power / used).min(-1)[..., None, None, None]
        arrays = digital * np.sqrt(factor), level[..., None, None] * factor * np.eye(chains, dtype=complex)
        beams, noise = (torch.from_numpy(array if problem.wideband else array[:, 0]) for array in arrays)
        rf = torch.from_numpy(self.rf).expand(len(problem), problem.rrhs, -1, -1)
        return Design(rf, beams, noise, relaxed=self.relaxed)


def solve(problem: Problem, steps: int, *, fully_digital: bool = False, unscaled: bool = False) -> Design:
    """The design after `steps` steps of WMMSE; with none, that of regularised zero forcing."""
    precoding = Precoding(problem, fully_digital=fully_digital)
    return precoding.design(next(islice(precoding.iterates(unscaled), steps, None)))


def steps_to_reach(problem: Problem, objective: float, *, unscaled: bool = False) -> int | None:
    """The first multiple of 10 steps at which WMMSE has this mean objective; None if 300 are too few."""
    precoding = Precoding(problem)
    for steps, x in islice(enumerate(precoding.iterates(unscaled)), _STRIDE, MOST_STEPS + 1, _STRIDE):
        if evaluate(problem, precoding.design(x)).objective.mean() >= objective:
            return steps
    return None
