"""Designs near a given one as unconstrained variables, for autograd in complex128.

Each RRH quantizes N streams one by one, at rates r in nats: `V = c T diag(√(1 − e^−r)) Z` and
`Ω = c² T diag(e^−r) T^H`, where Z has rows of norm 1. By Hadamard's inequality its fronthaul load is at most `Σ r`.
The rates are `r = C a² / (‖a‖² + slack²)`, and `1 / c² = (power at c = 1) / P + slack²`. So both limits always hold.

The network's parametrisation has the same form, but it fills the fronthaul, which a user's objective may charge for,
and it may keep to the span of the users' channels, which a radar's target need not lie in.
Arrays lead with L designs and S subcarriers.
"""

import math

import torch
from torch import Tensor

from unrolled.system import metrics
from unrolled.system.design import Design
from unrolled.system.devices import eigh
from unrolled.system.limits import QUANTIZATION_FLOOR, usable_capacity
from unrolled.system.metrics import squared
from unrolled.system.phases import grid_distance, project_phases
from unrolled.system.problem import Problem
from unrolled.system.report import stacked_design

LEAST_SLACK = 1e-4
"""The share of a limit that is unused at first, since a design exactly at a limit would stay there."""
GRAM_RIDGE = 0.02
"""Added to `F^H F / M` before whitening, so that F may have low rank."""
IDLE_SHARE = 0.03
"""The share of the largest power that the preconditioner adds to every other, so that idle variables do not race."""
_TINY = 1e-30


def _stage(problem: Problem, rf: Tensor, wired: Tensor, rounded: float) -> tuple[Tensor, Tensor]:
    """The nearest F `[L, 1, R, M, N]` with the share `rounded` of its phases on their grid, and which ones may move."""
    rf, bits = project_phases(rf, wired=wired), problem.phase_bits
    if problem.rf is not None and problem.rf_given:
        return problem.rf[:, None], torch.zeros_like(rf.real)
    if not bits:
        # With N = M, every invertible stage is as good as any other.
        return rf, wired.expand_as(rf) * (problem.rf_chains < problem.antennas or problem.mask is not None)
    distances = grid_distance(rf, bits).where(wired > 0, math.inf).flatten(-2)
    places = distances.argsort(dim=-1, stable=True).argsort(dim=-1).reshape(rf.shape)
    fixed = places < rounded * wired.sum((-1, -2), keepdim=True)
    return torch.where(fixed, project_phases(rf, bits, wired), rf), wired * ~fixed


def _allowed(problem: Problem, cancellation: Tensor | None, like: Tensor) -> Tensor:
    """`[L, 1, R, 1, columns]`: 1 for the streams that an RRH may carry, and for the errors that it may cancel."""
    allowed = like.new_ones(len(like), 1, problem.rrhs, problem.users)
    serving = problem.stacked().serving
    allowed = (allowed if serving is None else allowed * serving.mT).repeat_interleave(problem.streams, -1)
    if problem.compression == "multivariate":
        # An RRH's place in the order follows from how many it waits for.
        waits = allowed[..., 0] * 0 if cancellation is None else cancellation.ne(0).any((1, 3, 5)).sum(-1)[:, None]
        places = waits * problem.rrhs + torch.arange(problem.rrhs, device=like.device)
        earlier = (places[..., None] > places[..., None, :]).repeat_interleave(problem.rf_chains, -1)
        allowed = torch.cat([allowed, earlier], -1)
    return allowed[..., None, :]


class Parametrisation:
    """The variables around `design`, which need not be feasible. With phase bits, the share `rounded` is on the grid.

    Attributes:
        origin: The variables `[L, n]` of `design`, moved within the limits.
        preconditioner: One over a rough curvature along each `[L, n]`, and zero for those that must not move.
    """

    def __init__(self, problem: Problem, design: Design, rounded: float) -> None:
        rf, digital, quantization, cancellation = stacked_design(problem, design)
        given, wired, chains = problem.stacked(), problem.wiring(), problem.rf_chains
        self.problem, self.given, self.wired = problem, given, wired[:, None] if wired.ndim == 4 else wired
        self.capacity, self.identity = usable_capacity(given.capacity, chains), torch.eye(chains, device=rf.device)
        self.allowed = _allowed(problem, cancellation, rf.real)
        self.rf, movable = _stage(problem, rf, self.wired, rounded)
        self.moves_rf = bool(movable.any())

        # T diagonalises both Σ and Ω. Whitening with Σ, unlike with Ω, also serves a design without quantization.
        digital = digital * self.allowed[..., : digital.shape[-1]]
        columns = metrics.columns(digital, quantization, cancellation)
        sent = metrics.sent_covariance(columns, quantization)
        level = sent.diagonal(0, -2, -1).real.mean(-1) + _TINY * given.power
        lower = metrics.root(sent + QUANTIZATION_FLOOR * level[..., None, None] * self.identity)[0]
        white = torch.linalg.solve_triangular(lower, columns, upper=False)
        signal, rotation = eigh(white @ white.mH)
        basis, rates = lower @ rotation, -(-signal.clamp(1e-8, 1 - QUANTIZATION_FLOOR)).log1p()
        if problem.compression == "multivariate":
            errors = digital.new_zeros(*digital.shape[:-1], problem.rrhs, chains)
            if cancellation is not None:
                errors = torch.einsum("lsrnqp,lsqpo->lsrnqo", cancellation, basis * (-rates / 2).exp()[..., None, :])
            columns = torch.cat([digital, errors.flatten(-2)], -1)
        else:
            columns = digital
        rows = rotation.mH @ torch.linalg.solve_triangular(lower, columns, upper=False)
        # An idle stream's row needs some direction.
        rows = (rows + 1e-9) * self.allowed
        rows = rows * (squared(rows).sum(-1, keepdim=True) + _TINY).rsqrt()

        # In these coordinates, the squared norm of T is about the share of the power limit that it takes.
        gram = self.rf.mH @ self.rf + GRAM_RIDGE * problem.antennas * self.identity
        upper = torch.linalg.cholesky(gram).mH / given.power.sqrt()[..., None, None]
        self.whitening = torch.linalg.inv(upper)
        powers = squared(self.rf @ basis).sum(-2) / given.power[..., None]
        power_slack = (1 - self._pooled(powers.sum(-1))).clamp_min(LEAST_SLACK).sqrt()
        rate_slack = (self.capacity - self._pooled(rates.sum(-1))).maximum(LEAST_SLACK * self.capacity).sqrt()

        power = powers.sum(-1, keepdim=True) + _TINY
        power = power + IDLE_SHARE * power.amax((1, 2), keepdim=True)
        by_chain = (squared(basis).sum(-1) / given.power[..., None] / power).mean(1, keepdim=True)
        by_phase = 1 / (by_chain + IDLE_SHARE * by_chain.amax(-1, keepdim=True) + IDLE_SHARE / problem.antennas)
        # The objective is a mean over the subcarriers, so it is that much flatter in the variables of one.
        each = problem.subcarriers
        limit = torch.full_like(power_slack, 1 if problem.pooled else each)
        parts = [
            (torch.view_as_real(upper @ basis), each * power[..., None, None]),
            (torch.view_as_real(rows), (each * self.allowed / (powers / power + IDLE_SHARE)[..., None])[..., None]),
            (torch.zeros_like(rows.real[:, :, :1, :1]), each * torch.ones_like(power[:, :, :1, None])),
            (rates.sqrt(), each * self.capacity.clamp_max(1)[..., None]),
            (power_slack, limit),
            (rate_slack, limit * self.capacity.clamp_max(1)),
            *[(torch.zeros_like(movable), movable * by_phase[..., None, :])] * self.moves_rf,
        ]
        self.shapes = [value.shape[1:] for value, _ in parts]
        self.sizes = [shape.numel() for shape in self.shapes]
        self.origin = torch.cat([value.flatten(1) for value, _ in parts], 1)
        self.preconditioner = torch.cat([scale.expand_as(value).flatten(1) for value, scale in parts], 1)

    def _pooled(self, value: Tensor) -> Tensor:
        return value.mean(1, keepdim=True) if self.problem.pooled else value

    def _loads(self, radiated: Tensor) -> Tensor:
        """The ratios `[L, n]` of use to limit for `antenna_power` and `total_power`, from each antenna's power."""
        ratios = [radiated.new_zeros(len(radiated), 0)]
        if self.given.antenna_power is not None:
            ratios.append((radiated / self.given.antenna_power[..., None]).flatten(1))
        if self.given.total_power is not None:
            ratios.append(radiated.sum((-1, -2)) / self.given.total_power)
        return torch.cat(ratios, 1)

    def design(self, variables: Tensor, *, backed_off: bool = False) -> tuple[Design, Tensor]:
        """The design of `variables [L, n]`, and its ratios to the limits that only `backed_off` keeps by itself."""
        parts = variables.split(self.sizes, 1)
        basis, rows, gains, roots, power_slack, rate_slack, *turn = (
            part.unflatten(1, shape) for part, shape in zip(parts, self.shapes, strict=True)
        )
        rf = self.rf * torch.complex(turn[0].cos(), turn[0].sin()) if turn else self.rf
        basis, rows = self.whitening @ torch.view_as_complex(basis.contiguous()), rows * gains.exp()[..., None]
        rates = roots.square() + _TINY
        rates = rates * (self.capacity / (self._pooled(rates.sum(-1)) + rate_slack.square()))[..., None]
        # The sign lets a stream pass smoothly through a rate of zero.
        signal = (-(-rates).expm1()).sqrt() * roots.detach().sign()
        columns = basis @ (torch.view_as_complex(rows.contiguous()) * signal[..., None])
        root = basis * ((rows.square().sum((-1, -2)) + _TINY).sqrt() * (-rates / 2).exp())[..., None, :]
        floor = QUANTIZATION_FLOOR * squared(basis.detach()).sum(-1).mean(-1) + _TINY * self.given.power
        radiated = squared(rf @ torch.cat([columns, root], -1)).sum(-1) + floor[..., None] * self.wired.sum(-1)
        radiated = self._pooled(radiated)
        factor = 1 / (radiated.sum(-1) / self.given.power + power_slack.square())
        loads = self._loads(radiated * factor[..., None])
        if backed_off and loads.shape[1]:
            factor = factor / loads.amax(1).clamp_min(1)[:, None, None]
        amplitude, streams = factor.sqrt()[..., None, None], self.problem.users * self.problem.streams
        columns, root = columns * amplitude, root * amplitude
        quantization = root @ root.mH + (floor * factor)[..., None, None] * self.identity
        found = [columns[..., :streams], quantization]
        if self.problem.compression == "multivariate":
            # G acts on the MMSE estimate of the errors before the floor, which takes no more power or fronthaul.
            estimate = torch.linalg.solve_ex(quantization, root)[0].mH
            errors = columns[..., streams:].unflatten(-1, (self.problem.rrhs, -1))
            found.append(torch.einsum("lsrnqo,lsqop->lsrnqp", errors, estimate))
        digital, quantization, *cancellation = (x if self.problem.wideband else x[:, 0] for x in found)
        return Design(rf[:, 0], digital, quantization, "optimize", cancellation=next(iter(cancellation), None)), loads
