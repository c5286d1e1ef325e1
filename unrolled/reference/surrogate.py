"""The bounds that both algorithms maximise, made tight at the current point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.system import metrics
from unrolled.system.problem import Problem


class Point(NamedTuple):
    """An iterate, with a sample axis on every array."""

    rf: Tensor  # [B, 1, R, M, N]
    digital: Tensor  # [B, S, R, N, K]
    quantization: Tensor  # [B, S, R, N, N]

    def take(self, rows: slice | Tensor) -> "Point":
        """Some instances."""
        return Point(*(x[rows] for x in self))

    def where(self, keep: Tensor, other: "Point") -> "Point":
        """This point where `keep` holds, and `other` elsewhere: `[B]`, or `[B, S]` where they share F."""
        keep = keep.reshape(len(keep), -1, 1, 1, 1)
        return Point(*(torch.where(keep[:, : a.shape[1]], a, b) for a, b in zip(self, other, strict=True)))


@dataclass(frozen=True)
class Surrogate:
    """The WMMSE bound on each sample's weighted sum rate, in nats. With `a = w w̃` it is a constant plus

        Σ_k 2 Re(conj(pull_k) signal_k) − curvature_k (power that user k receives).

    Attributes:
        channel: `F^H h` `[B, S, K, R, N]`.
        error: `F^H E F` `[B, S, K, R, N, N]`, if any.
        pull: `a u` `[B, S, K]`.
        curvature: `a |u|²` `[B, S, K]`.
        constant: The bound at zero transmit power `[B, S]`.
        rate: The weighted sum rate, which the bound equals at this point `[B, S]`.
        consumption: The total power ρ `[B, S]`.
        values: Each sample's objective, in bits `[B, S]`.
    """

    channel: Tensor
    error: Tensor | None
    pull: Tensor
    curvature: Tensor
    constant: Tensor
    rate: Tensor
    consumption: Tensor
    values: Tensor

    @property
    def objective(self) -> Tensor:
        """The problem's objective `[B]`."""
        return self.values.mean(1)


def sample_values(problem: Problem, bits: Tensor, power: Tensor, rf_chains: int) -> Tensor:
    """The objective of samples with these weighted sum rates and total transmit powers."""
    if problem.objective == "sum_rate":
        return bits
    return metrics.energy_efficiency(bits, power, problem.circuit_power(rf_chains))


def linearize(problem: Problem, point: Point) -> Surrogate:
    """Update u, w̃ and ρ at `point`."""
    given = problem.stacked()
    channel, error = metrics.effective_channel(given.h, point.rf), metrics.effective_error(given.error, point.rf)
    signal, disturbance = metrics.received(channel, error, point.digital, point.quantization, given.noise)
    receiver, weight = metrics.mmse_terms(signal, disturbance)
    bits = (given.weights * metrics.rates(signal, disturbance)).sum(-1)
    curvature = given.weights * weight * metrics.squared(receiver)
    offset = given.weights * metrics.squared(signal) / disturbance + curvature * given.noise
    power, chains = metrics.transmit_power(*point).sum(-1), point.rf.shape[-1]
    return Surrogate(
        channel=channel,
        error=error,
        pull=given.weights * weight * receiver,
        curvature=curvature,
        constant=bits * math.log(2) - offset.sum(-1),
        rate=bits * math.log(2),
        consumption=power + problem.circuit_power(chains),
        values=sample_values(problem, bits, power, chains),
    )


def rate_scale(problem: Problem, surrogate: Surrogate) -> Tensor:
    """The size `[B, S]` against which a step's tolerances are set; above zero even with no channel."""
    return (surrogate.rate + 1e-20 * problem.stacked().weights.sum(-1)).detach()
