"""The convex step of Algorithm 1: V and Ω for a fixed analog stage, through its dual.

In the basis where each Σ_i is the identity, with multipliers κ on the rate bound, λ_i on the fronthaul and μ_i on the
power, and a price η on power for energy efficiency:

    D_i = λ_i I + (μ_i + η) Γ_i        V = (κ A + blockdiag D)⁻¹ κ B        Ω_i = λ_i (κ A_ii + D_i)⁻¹

Sum rate has κ = 1 and η = 0. For energy efficiency, the logarithm of the bound acts as a barrier of weight 1 on κ.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import dual_newton
from unrolled.reference.surrogate import Point, Surrogate, rate_scale
from unrolled.system import limits, metrics
from unrolled.system.problem import Problem

_BARRIER = 1e-11


class _Data(NamedTuple):
    """One convex step for each of P = B·S problems."""

    quadratic: Tensor  # A [P, RN, RN]
    blocks: Tensor  # A_ii [P, R, N, N]
    linear: Tensor  # B [P, RN, K]
    gram: Tensor  # Γ_i = F_i^H F_i / P_i [P, R, N, N]
    capacity: Tensor  # nats [P, R]
    price: Tensor  # η [P, R]
    constant: Tensor  # [P]


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`Re tr(a^H b)` over the last two axes."""
    return (a.conj() * b).real.sum((-1, -2))


def _block_diagonal(blocks: Tensor) -> Tensor:
    """`[..., R, N, N]` to `[..., RN, RN]`."""
    return torch.diag_embed(blocks.movedim(-3, -1), dim1=-4, dim2=-2).flatten(-4, -3).flatten(-2)


def cost_blocks(surrogate: Surrogate) -> Tensor:
    """`A_ii` `[B, S, R, N, N]`: what quantization noise at each RRH costs the rate bound."""
    channel = surrogate.channel.movedim(-3, -1)
    blocks = (channel * surrogate.curvature[..., None, None, :]) @ channel.mH
    if surrogate.error is not None:
        blocks = blocks + (surrogate.curvature[..., None, None, None] * surrogate.error).sum(-4)
    return blocks


class _Primal(NamedTuple):
    digital: Tensor  # [P, R, N, K]
    quantization: Tensor  # [P, R, N, N]
    factor: Tensor  # of κ A + blockdiag D [P, RN, RN]
    local: Tensor  # the factor of Ω⁻¹ [P, R, N, N]
    failed: Tensor  # [P]


def _primal(data: _Data, multipliers: Tensor) -> _Primal:
    """The closed form for `multipliers [P, 2R (+ 1)]`, ordered λ, μ (and κ)."""
    count, rrhs, chains, _ = data.gram.shape
    fronthaul_price, power_price = multipliers[:, :rrhs], multipliers[:, rrhs : 2 * rrhs]
    efficiency = multipliers.shape[1] > 2 * rrhs
    weight = multipliers[:, -1, None, None] if efficiency else multipliers.new_ones(count, 1, 1)
    identity = torch.eye(chains, dtype=data.gram.dtype, device=multipliers.device)
    penalty = fronthaul_price[..., None, None] * identity + (power_price + data.price)[..., None, None] * data.gram

    factor, failed = torch.linalg.cholesky_ex(weight * data.quadratic + _block_diagonal(penalty))
    flat = torch.cholesky_solve(weight * data.linear, factor)
    digital = flat.unflatten(1, (rrhs, chains))
    local, local_failed = torch.linalg.cholesky_ex(
        (weight[..., None] * data.blocks + penalty) / fronthaul_price[..., None, None]
    )
    quantization = torch.cholesky_solve(identity.expand_as(local), local)
    return _Primal(digital, quantization, factor, local, (failed > 0) | (local_failed > 0).any(1))


def _dual(data: _Data, multipliers: Tensor) -> dual_newton.Dual:
    """The dual function, its gradient and its Hessian at `multipliers`."""
    count, rrhs, chains, _ = data.gram.shape
    digital, quantization, factor, local, failed = _primal(data, multipliers)
    flat, fronthaul_price, efficiency = digital.flatten(1, 2), multipliers[:, :rrhs], multipliers.shape[1] > 2 * rrhs
    weight = multipliers[:, -1] if efficiency else 1
    identity = torch.eye(chains, dtype=data.gram.dtype, device=multipliers.device)
    sent = metrics.sent_covariance(digital, quantization)
    logdet = 2 * local.diagonal(dim1=-2, dim2=-1).real.log().sum(-1)
    used = _inner(data.gram, sent)
    load = sent.diagonal(dim1=-2, dim2=-1).real.sum(-1) + logdet - chains
    gain, pushed = _inner(data.linear, flat), data.quadratic @ flat
    loss = _inner(flat, pushed) - 2 * gain + _inner(data.blocks, quantization).sum(1) - data.constant
    constraints = torch.cat([load - data.capacity, used - 1, loss[:, None]], 1)[:, : multipliers.shape[1]]

    with torch.no_grad():
        value = (multipliers * constraints).sum(1) + ((data.price * used).sum(1) if efficiency else loss)
        value = torch.where(failed, torch.nan, value)
        magnitude = (
            weight * (gain.abs() + data.constant.abs()) + (fronthaul_price * (data.capacity + chains)).sum(1) + 1
        )

        # Each multiplier's gradient in V, and in Ω times Ω, gives one row of the Hessian.
        own = torch.eye(rrhs, device=multipliers.device)[:, None, None, :, None]
        by_rrh = torch.stack([digital, data.gram @ digital], -2)
        pulls = (by_rrh[..., None, :] * own).reshape(count, rrhs * chains, 2 * rrhs, -1)
        shifts = [quantization - identity, data.gram @ quantization]
        if efficiency:
            pulls = torch.cat([pulls, (pushed - data.linear)[:, :, None]], 2)
            shifts.append(data.blocks @ quantization)
        white = torch.linalg.solve_triangular(factor, pulls.flatten(2), upper=False).unflatten(2, pulls.shape[2:])
        white = torch.view_as_real(white.transpose(1, 2).contiguous()).flatten(2)
        shift = torch.stack(shifts, 2)
        traces = (shift.flatten(-2) @ shift.mT.flatten(-2).mT).real / fronthaul_price[..., None, None]
        slots = torch.arange(rrhs, device=multipliers.device)[:, None] + rrhs * torch.arange(
            len(shifts), device=multipliers.device
        )
        slots = slots.clamp_max(2 * rrhs)
        curvature = 2 * white @ white.mT
        positions = (slots[:, :, None] * multipliers.shape[1] + slots[:, None]).flatten()
        curvature.view(count, -1).index_add_(1, positions, traces.flatten(1))
        curvature *= multipliers[:, None] * multipliers[..., None]
    return dual_newton.Dual(value, 10 * magnitude, constraints, curvature)


def prepare(problem: Problem, point: Point, surrogate: Surrogate) -> tuple[Tensor, _Data]:
    """The root `[B, S, R, N, N]` of Σ, and the step's data in that basis, scaled so that the bound is now 1."""
    basis = torch.linalg.cholesky_ex(metrics.sent_covariance(point.digital, point.quantization)).L
    given, scale = problem.stacked(), rate_scale(problem, surrogate)
    channel = (basis.mH @ surrogate.channel.movedim(-3, -1)).flatten(-3, -2)
    blocks = basis.mH @ cost_blocks(surrogate) @ basis / scale[..., None, None, None]
    # The ridge is at the level of the rounding in A, which may have low rank.
    blocks = blocks + torch.diag_embed(
        1e-14 * blocks.diagonal(dim1=-2, dim2=-1).real.amax(-1, keepdim=True).expand(blocks.shape[:-1])
    )
    across = (channel * (surrogate.curvature / scale[..., None])[..., None, :]) @ channel.mH
    on_block = _block_diagonal(torch.ones(blocks.shape[-3:], device=basis.device)) > 0
    beams = point.rf @ basis
    efficiency = problem.objective == "energy_efficiency"
    data = _Data(
        quadratic=torch.where(on_block, _block_diagonal(blocks), across),
        blocks=blocks,
        linear=channel * (surrogate.pull / scale[..., None])[..., None, :],
        gram=beams.mH @ beams / given.power[..., None, None],
        capacity=limits.usable_capacity(given.capacity, basis.shape[-1]).expand(basis.shape[:3]),
        price=given.power / surrogate.consumption[..., None] * efficiency,
        constant=(surrogate.constant + scale - surrogate.rate.detach()) / scale,
    )
    return basis, _Data(*(x.flatten(0, 1) for x in data))


def from_basis(problem: Problem, point: Point, basis: Tensor, digital: Tensor, quantization: Tensor) -> Point:
    """The point that a solution in the basis of `prepare` stands for, with the floor on Ω."""
    digital = basis @ digital.reshape(point.digital.shape)
    quantization = limits.floored(digital, basis @ quantization.reshape(basis.shape) @ basis.mH)
    return Point(point.rf, *limits.within_power(point.rf, digital, quantization, problem.stacked().power))


def _rows(data: _Data, rows: Tensor) -> _Data:
    return data if len(rows) == len(data.constant) else _Data(*(x[rows] for x in data))


def digital_step(
    problem: Problem, point: Point, surrogate: Surrogate, multipliers: Tensor | None = None
) -> tuple[Point, Tensor]:
    """Solve the convex step exactly. Returns the new point, and multipliers that warm-start the next step."""
    basis, data = prepare(problem, point, surrogate)
    count, rrhs = data.capacity.shape
    barrier = data.capacity.new_full((count, 2 * rrhs), _BARRIER)
    if problem.objective == "energy_efficiency":
        barrier = torch.cat([barrier, barrier.new_ones(count, 1)], 1)
    start = barrier.clamp_min(0.1 / rrhs) if multipliers is None else multipliers
    multipliers = dual_newton.maximize(lambda rows, x: _dual(_rows(data, rows), x), start, barrier)

    solution = multipliers
    if any(x.requires_grad for x in data):
        # A Newton step at the solution has no length, and its derivative is that of the solution.
        change = dual_newton.newton_step(_dual(data, multipliers), multipliers, barrier)
        solution = multipliers * (1 + change - change.detach())
    return from_basis(problem, point, basis, *_primal(data, solution)[:2]), multipliers
