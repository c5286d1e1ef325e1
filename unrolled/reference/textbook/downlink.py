"""A problem behind a fixed analog stage, in the coordinates in which the textbooks state their precoders."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import power, stages
from unrolled.reference.cancelling import block_diagonal
from unrolled.reference.surrogate import weights_among
from unrolled.reference.textbook import analog
from unrolled.system import metrics
from unrolled.system.problem import Problem


def serving(problem: Problem) -> Tensor:
    """Who may serve whom `[B, K, R]`. Everything in this package takes it from here."""
    sets = torch.ones((), dtype=torch.bool, device=problem.h.device) if problem.serving is None else problem.serving
    return sets.expand(len(problem), problem.users, problem.rrhs)


def stream_mask(problem: Problem) -> Tensor:
    """`serving` as a factor on V, `[B, 1, R, 1, K·D]`."""
    return serving(problem).repeat_interleave(problem.streams, 1).mT[:, None, :, None]


def trace(matrix: Tensor) -> Tensor:
    """Of Hermitian matrices `[..., n, n]`."""
    return matrix.diagonal(dim1=-2, dim2=-1).real.sum(-1)


class Receivers(NamedTuple):
    """The weighted MSE at each user's MMSE combiner U and weight W. C has the blocks `w U W U^H`."""

    value: Tensor  # the weighted sum rate [B, S]
    target: Tensor  # T, with the blocks w U W [B, S, K·A, K·D]
    weighted: Tensor  # G C [B, S, R, n, K·A]
    error_cost: Tensor | None  # Σ_k E_kr tr C_k [B, S, R, n, n]
    noise_cost: Tensor  # Ω_r adds tr(Ω_r times this) [B, S, R, n, n]; zero without any fronthaul limit
    power_cost: Tensor  # tr C, what the users' own noise adds [B, S]


@dataclass(frozen=True)
class Downlink:
    """Each RRH as n orthonormal antennas, in units where each user's noise and the total power are 1.

    A precoder is Z `[B, S, R, n, K·D]`, and RRH r spends `‖Z_r‖²` on it.

    Attributes:
        problem: What this is a view of.
        rf: F `[B or 1, 1, R, M, N]`.
        lift: `[B or 1, S or 1, R, N, n]`, with `V = lift @ Z` up to one factor.
        channel: G `[B, S, R, n, K·A]`; the users receive `G^H Z`.
        stream_channel: `[B, S, R, n, K·D]`: G along each user's D strongest receive directions.
        error: Covariances of the estimation error `[B, S, K, R, n, n]`, if any.
        budget: Each RRH's part of `power.budget` `[B, 1, R]`.
        stream_weights: The weight of each stream's user `[B, 1, K·D]`.
        mask: Which RRH may carry which stream `[B, 1, R, 1, K·D]`.
        sets: The RRHs that serve each user `[B, 1, K, R]`, or `[B, 1, 1, R]` where all have the same.
    """

    problem: Problem
    rf: Tensor
    lift: Tensor
    channel: Tensor
    stream_channel: Tensor
    error: Tensor | None
    budget: Tensor
    stream_weights: Tensor
    mask: Tensor
    sets: Tensor

    @staticmethod
    def of(problem: Problem, rf: Tensor | None = None) -> "Downlink":
        """Behind `rf [B, 1, R, M, N]`; by default behind a stage for the channels of the users that each RRH serves."""
        given, simple, mask = problem.stacked(), stages.streams_as_users(problem), stream_mask(problem)
        # A user whom no RRH serves deserves no null either.
        weights = weights_among(simple.stacked().weights, mask.any(2)[:, :, 0])
        if rf is None:
            wanted = (weights > 0)[:, None].repeat(1, 1, 1, problem.subcarriers)
            rf = analog.stage_for(problem, stages.channel_columns(simple) * wanted)[:, None]
        lift, budget = analog.whitener(rf), power.budget(problem)
        total = budget.sum(-1, keepdim=True)
        basis, gain = rf @ lift, total / given.noise

        def seen(h: Tensor) -> Tensor:
            amplitude = gain.sqrt().repeat_interleave(h.shape[2] // problem.users, -1)
            return basis.mH @ h.movedim(2, -1) * amplitude[:, :, None, None]

        channel, error = seen(given.h), metrics.effective_error(given.error, basis)
        streams = channel if simple is problem else seen(simple.stacked().h)
        sets = serving(problem)[:, None]
        sets = sets[:, :, :1] if (sets == sets[:, :, :1]).all() else sets
        error = None if error is None else error * gain[..., None, None, None]
        return Downlink(problem, rf, lift, channel, streams, error, budget / total, weights, mask, sets)

    def spanned(self) -> "Downlink":
        """The same within the span of each RRH's channels, outside which no textbook precoder sends anything."""
        size, rows = self.channel.shape[-2:]
        # An estimation error reaches outside that span, and QR has no gradient at low rank.
        if size <= rows or self.error is not None or self.channel.requires_grad:
            return self
        basis, channel = torch.linalg.qr(self.channel)
        return replace(self, lift=self.lift @ basis, channel=channel, stream_channel=basis.mH @ self.stream_channel)

    def regularised(self, channel: Tensor, weighted: Tensor, filtered: Tensor, target: Tensor) -> Tensor:
        """`Z = (G C G^H + D)⁻¹ G T` for a block diagonal D, each user's columns within the RRHs that serve it.

        It is solved in the users' dimensions, as `D⁻¹ G (I + C G^H D⁻¹ G)⁻¹ T`.

        Args:
            channel: G `[B, S, R, n, J]`.
            weighted: `G C` for a Hermitian C, of the same shape.
            filtered: `D⁻¹ G`, likewise.
            target: T `[B, S or 1, J, K·D]`.
        """
        identity = torch.eye(channel.shape[-1], device=channel.device)
        if self.sets.shape[2] == 1:
            filtered = filtered * self.sets[:, :, 0, :, None, None]
            system = weighted.flatten(2, 3).mH @ filtered.flatten(2, 3) + identity
            mixing = torch.linalg.solve_ex(system, target.expand(*system.shape[:-1], -1)).result
            return (filtered.flatten(2, 3) @ mixing).unflatten(2, channel.shape[2:4])
        systems = torch.einsum("bukr,bsrij->bskij", self.sets.to(channel.dtype), weighted.mH @ filtered) + identity
        targets = target.unflatten(-1, (self.problem.users, -1)).movedim(-2, 2).expand(*systems.shape[:-1], -1)
        mixing = torch.linalg.solve_ex(systems, targets).result.movedim(2, -2).flatten(-2)
        return filtered @ mixing[:, :, None] * self.mask

    @cached_property
    def quantizes(self) -> bool:
        """Whether any fronthaul is limited."""
        return bool(self.problem.capacity.isfinite().any())

    @cached_property
    def _rows(self) -> Tensor:
        return self.channel.movedim(-1, 2).contiguous()

    def nearest(self, beams: Tensor) -> Tensor:
        """The Z that comes closest to a precoder `[B, S, R, M, K·D]` at the antennas."""
        return (self.rf @ self.lift).mH @ beams

    def receivers(self, precoder: Tensor, quantization: Tensor) -> Receivers:
        """For Z and Ω `[B, S, R, n, n]`."""
        weights = self.stream_weights[..., :: self.problem.streams]
        heard = metrics.reception(self._rows, self.error, precoder, quantization, None, torch.ones_like(weights))
        filtered = metrics.solved(heard[1], heard[0])
        value = (weights * metrics.stream_rates(heard[0].mH @ filtered)).sum(-1).detach()
        target = weights[..., None, None] * filtered
        curvature = target @ metrics.combiners(*heard).mH
        if self.problem.user_antennas == 1:
            weighted = self.channel * curvature[:, :, None, None, :, 0, 0]
        else:
            weighted = (self.channel.flatten(2, 3) @ block_diagonal(curvature)).view_as(self.channel)
        each = trace(curvature)
        error_cost = None if self.error is None else (self.error * each[..., None, None, None]).sum(2)
        noise_cost = weighted @ self.channel.mH if self.quantizes else torch.zeros_like(quantization)
        noise_cost = noise_cost if error_cost is None else noise_cost + error_cost
        return Receivers(value, block_diagonal(target), weighted, error_cost, noise_cost, each.sum(-1) + 1e-100)
