"""The bounds that both algorithms maximise, made tight at the current point."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import cancelling
from unrolled.system import checks, metrics
from unrolled.system.problem import Problem

MET = 1 - checks.TOLERANCE / 10
"""The share of the minimum rates at which they count as met."""


class Point(NamedTuple):
    """An iterate, with a sample axis on every array."""

    rf: Tensor  # [B, 1, R, M, N]
    digital: Tensor  # `metrics.columns`: V, then any forwarded errors [B, S, R, N, K·D (+ R·N)]
    quantization: Tensor  # [B, S, R, N, N]

    def take(self, rows: slice | Tensor) -> "Point":
        """Some instances."""
        return Point(*(x[rows] for x in self))

    def widened(self, columns: int) -> "Point":
        """The same design with at least this many columns, where the new ones forward nothing."""
        missing = columns - self.digital.shape[-1]
        return self._replace(digital=torch.nn.functional.pad(self.digital, (0, missing))) if missing > 0 else self

    def where(self, keep: Tensor, other: "Point") -> "Point":
        """This point where `keep` holds, and `other` elsewhere: `[B]`, or `[B, S]` where they share F."""
        keep = keep.reshape(len(keep), -1, 1, 1, 1)
        pairs = zip(self.widened(other.digital.shape[-1]), other.widened(self.digital.shape[-1]), strict=True)
        return Point(*(torch.where(keep[:, : a.shape[1]], a, b) for a, b in pairs))


@dataclass(frozen=True)
class Surrogate:
    """The WMMSE bound on each user's rate, in nats. With its MMSE combiner U and weight `W = L L^H`, it is

        constant + 2 Re tr(channel^H V_k L) − (the power that arrives through `channel` and `error`).

    Attributes:
        receiver: `U L` `[B, S, K, A, D]`.
        root: L `[B, S, K, D, D]`.
        channel: `F^H h` behind `receiver`, one for each stream `[B, S, K·D, R, N]`.
        error: `F^H E F` behind `receiver` `[B, S, K, R, N, N]`, if any.
        constant: The bound at zero transmit power `[B, S, K]`.
        rates: The rates, which the bounds equal at this point `[B, S, K]`.
        weights: The weights in the objective `[B, 1, K]`.
        power: The transmit power of all RRHs `[B, S]`.
        consumption: The total power ρ `[B, S]`.
        values: Each sample's objective, in bits `[B, S]`; the same for all samples if they are `tied`. Where minimum
            rates are missed it is their share less 1, which ranks below every design that meets them.
    """

    receiver: Tensor
    root: Tensor
    channel: Tensor
    error: Tensor | None
    constant: Tensor
    rates: Tensor
    weights: Tensor
    power: Tensor
    consumption: Tensor
    values: Tensor

    @property
    def objective(self) -> Tensor:
        """The problem's objective `[B]`."""
        return self.values.mean(1)


def tied(problem: Problem) -> bool:
    """Whether the objective or a limit keeps each sample's digital stage from being chosen alone."""
    return problem.fair or problem.pooled or problem.min_rates is not None


def sample_values(problem: Problem, bits: Tensor, weights: Tensor, power: Tensor, rf: Tensor) -> Tensor:
    """The objective `[..., S]` of samples with the rates `bits [..., S, K]` and total transmit powers `[..., S]`."""
    if problem.fair:
        return metrics.fair_value(problem.objective, bits.mean(-2, keepdim=True), weights).expand_as(power)
    if problem.objective == "min_power":
        return (1 / power.mean(-1, keepdim=True).clamp_min(1e-200)).expand_as(power)
    total = (weights * bits).sum(-1)
    if problem.objective == "sum_rate":
        return total
    return metrics.energy_efficiency(total, power, problem.circuit_power(rf))


def weights_among(weights: Tensor, users: Tensor) -> Tensor:
    """The weights of `users` alone, unless that leaves none."""
    kept = weights * users
    return torch.where(kept.any(-1, keepdim=True), kept, weights)


def behind(receiver: Tensor, channel: Tensor) -> Tensor:
    """The streams' channels `[B, S, K·D, R, X]` from the antennas' `[B, S, K·A, R, X]`."""
    by_user = channel.unflatten(2, (receiver.shape[2], -1, 1))
    return (by_user * receiver[..., None, None]).sum(3).flatten(2, 3)


def times_root(columns: Tensor, root: Tensor) -> Tensor:
    """Each user's D of the `columns [B, S, X, K·D]` times its `root [B, S, K, D, D]`."""
    return (columns.unflatten(-1, (root.shape[2], -1, 1)) * root[:, :, None]).sum(-2).flatten(-2)


def linearize(problem: Problem, point: Point) -> Surrogate:
    """Update U, W and ρ at `point`."""
    given = problem.stacked()
    channel, error = metrics.effective_channel(given.h, point.rf), metrics.effective_error(given.error, point.rf)
    digital, cancellation = cancelling.separated(problem, point.digital, point.quantization)
    signal, disturbance = metrics.reception(channel, error, digital, point.quantization, cancellation, given.noise)
    filtered = metrics.solved(disturbance, signal)
    ratios = signal.mH @ filtered
    root = torch.linalg.cholesky_ex(ratios + torch.eye(problem.streams, device=ratios.device)).L
    receiver = torch.linalg.solve_triangular(root.mH, filtered, upper=True, left=False)
    gain, bits = metrics.squared(receiver).sum((-1, -2)), metrics.stream_rates(ratios)
    weights = weights_among(given.weights, ~problem.unreachable()[:, None]) if problem.fair else given.weights
    power = metrics.transmit_power(*point).sum(-1)
    values = sample_values(problem, bits, weights, power, point.rf)
    if tied(problem):
        values = values.mean(1, keepdim=True).expand_as(values)
    if given.min_rates is not None:
        share = metrics.rate_share(bits.mean(1, keepdim=True), given.min_rates)
        values = torch.where(share >= MET, values, share - 1)
    return Surrogate(
        receiver=receiver,
        root=root,
        channel=behind(receiver, channel),
        error=None if error is None else error * gain[..., None, None, None],
        constant=bits * math.log(2) - ratios.diagonal(dim1=-2, dim2=-1).real.sum(-1) - gain * given.noise,
        rates=bits * math.log(2),
        weights=weights,
        power=power,
        consumption=power + problem.circuit_power(point.rf),
        values=values,
    )
