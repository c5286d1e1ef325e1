"""Between a problem's arrays and the network's own form, in float64.

The network sees users and RRHs sorted by strength and all limits scaled to 1, so neither their order nor the units can
change what it does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, Complex, diagonal
from unrolled.network.constants import LEAST_CAPACITY, MAX_COST, MAX_SNR, MOST_CAPACITY
from unrolled.network.state import Setting, State
from unrolled.system.limits import QUANTIZATION_FLOOR
from unrolled.system.problem import Problem


class Inputs(NamedTuple):
    """A problem as real float64 arrays; complex ones end in an axis of real and imaginary part."""

    h: Tensor  # [B, S, K, R, M, 2]
    power: Tensor  # [B, R]
    capacity: Tensor  # [B, R]
    noise: Tensor  # [B, K]
    weights: Tensor  # [B, K]
    circuit_power: Tensor  # [B]; infinite for sum rate, where transmit power then costs nothing
    rf: Tensor | None = None  # [B, R, M, N, 2]
    error: Tensor | None = None  # [B, S, K, R, M, M, 2]

    @staticmethod
    def of(problem: Problem) -> "Inputs":
        given = problem.stacked()
        limits = [x[:, 0] for x in (given.power, given.capacity, given.noise, given.weights)]
        circuit = limits[0].new_full((len(problem),), circuit_power(problem))
        rf, error = (None if x is None else torch.view_as_real(x) for x in (problem.rf, given.error))
        return Inputs(torch.view_as_real(given.h), limits[0], limits[1], limits[2], limits[3], circuit, rf, error)


def circuit_power(problem: Problem) -> float:
    """The problem's circuit power as the network takes it."""
    return problem.circuit_power() if problem.objective == "energy_efficiency" else math.inf


@dataclass(frozen=True)
class Frame:
    """What undoes `normalize`."""

    users: Tensor  # the problem's index of each sorted user [K, 1, 1, 1, B]
    rrhs: Tensor  # [R, 1, 1, B]
    power: Tensor  # sorted [R, 1, 1, B]
    rf: Complex | None  # the given analog stage, sorted [M, N, ...]


def _parts(array: Tensor, *order: int) -> Complex:
    """Reorder the axes to `[*, R, S, B]`, and add the axis of starts."""
    return Complex(array[..., 0], array[..., 1]).map(lambda part: part.permute(*order).unsqueeze(-2))


def _take(array: Tensor, index: Tensor, axis: int) -> Tensor:
    return array.gather(axis, index.expand_as(array))


def _order(key: Tensor) -> Tensor:
    """Indices that sort the first axis downwards."""
    return key.topk(key.shape[0], 0).indices


def normalize(inputs: Inputs) -> tuple[Setting, Frame]:
    """Scale and sort a problem."""
    power, capacity = (x.T[:, None, None] for x in (inputs.power, inputs.capacity))
    noise, weights = (x.T[:, None, None, None] for x in (inputs.noise, inputs.weights))
    weights = weights / weights.mean(0)
    capacity = (capacity * math.log(2)).clamp_max(MOST_CAPACITY)
    h = _parts(inputs.h, 4, 2, 3, 1, 0)
    error = None if inputs.error is None else _parts(inputs.error, 4, 5, 2, 3, 1, 0)
    # The second term tells apart channels that were scaled to equal norms.
    received = (h.squared().sum(0) + 1e-3 * h.sum(0).squared() / h.shape[0]) * power
    heard = received if error is None else received + diagonal(error.real).sum(0) * power
    noise = torch.maximum(noise, heard.sum(RRH, keepdim=True) / MAX_SNR)
    snr = (received / noise).mean(2, keepdim=True)
    users = _order((snr.sum(1, keepdim=True) + 1e-30).sqrt().sqrt() * (weights + 1e-6))
    rrhs = _order((snr.sum(0) + 1e-30).sqrt().sqrt() * capacity / (capacity + 4))

    def sort(array: Tensor, user_axis: int) -> Tensor:
        return _take(_take(array, users, user_axis), rrhs, RRH)

    gain = power / noise
    h = (h * gain.sqrt()).map(lambda part: sort(part, 1).float().contiguous())
    rf = None
    if inputs.rf is not None:
        rf = _parts(inputs.rf[:, None], 3, 4, 2, 1, 0).map(lambda part: _take(part, rrhs, RRH))
    if error is not None and rf is not None:
        error = (error * gain).map(lambda part: sort(part, 2))
        error = (error[:, :, None] * rf[:, :, None]).sum(1)
        error = (rf.conj()[:, :, None, None] * error[:, None]).sum(0).map(lambda part: part.movedim(2, 0).float())
    power = _take(power, rrhs, 0)
    setting = Setting(
        h=h,
        overlaps=h.H @ h,
        error=error,
        capacity=_take(capacity, rrhs, 0).clamp_min(LEAST_CAPACITY).float(),
        weights=_take(weights, users, 0).float(),
        cost=(power / inputs.circuit_power).clamp_max(MAX_COST).float(),
    )
    return setting, Frame(users, rrhs, power, rf)


def finish(state: State, frame: Frame) -> tuple[Tensor, Tensor, Tensor]:
    """F, V and Ω of a state with one start, in the problem's order and units, shaped as `Inputs` are.

    Ω gets its floor and the power limit is enforced here, in float64, where a nearly singular Ω keeps its digits.
    """
    rf = frame.rf
    if rf is None:
        rf = state.analog.rf.map(torch.Tensor.double)
        rf = rf / rf.squared().sqrt()
    basis, beams = state.streams.basis.map(torch.Tensor.double), state.streams.beams.map(torch.Tensor.double)
    digital = basis.H @ beams
    quantization = (basis.H * state.streams.noise.double()) @ basis
    signal = digital @ digital.H
    level = diagonal(signal.real + quantization.real).mean(0)
    quantization = ((quantization + quantization.H) * 0.5).plus_diagonal(QUANTIZATION_FLOOR * level + 1e-30)
    used = (rf.H @ rf).dot(signal + quantization).sum((0, 1))
    factor = frame.power / used.clamp_min(1)
    users, rrhs = _order(-frame.users.double()), _order(-frame.rrhs.double())
    digital = (digital * factor.sqrt()).map(lambda part: _take(part, users, 1))

    def restore(matrix: Complex) -> Tensor:
        parts = [_take(part, rrhs, RRH)[..., 0, :].permute(4, 3, 2, 0, 1) for part in (matrix.real, matrix.imag)]
        return torch.stack(parts, -1)

    return restore(rf)[:, 0], restore(digital), restore(quantization * factor)


def objective_unit(problem: Problem) -> Tensor:
    """The problem's objective when the network's is 1; a scalar or `[B]`."""
    return problem.weights.mean(-1) / math.log(2) / (1 if problem.objective == "sum_rate" else problem.circuit_power())
