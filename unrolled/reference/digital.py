"""The convex step of Algorithm 1: V, Ω and G for a fixed analog stage, through its dual.

Sum rate has κ = 1. A bound's logarithm in the objective acts as a barrier on its κ: of weight 1 for energy efficiency,
and of the user's weight for proportional fairness.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import cancelling, digital_dual, dual_newton
from unrolled.reference.cancelling import arranged, block_diagonal
from unrolled.reference.digital_dual import Data
from unrolled.reference.surrogate import Bounds, Point, Surrogate, bounds, times_root
from unrolled.system import limits, metrics
from unrolled.system.problem import Problem

_BARRIER = 1e-11


class Frame(NamedTuple):
    """The coordinates of a step's data."""

    basis: Tensor  # the root of each Σ_i [B, S, R, N, N]
    order: Tensor | None  # with multivariate compression, the RRH in each place [B, S, R]


def _grams(channel: Tensor, factor: Tensor, sums: int) -> Tensor:
    """`Σ factor g g^H` `[B, S, J, R, N, N]` over the streams of each of J sums, from `channel [B, S, K·D, R, N]`."""
    each = channel.shape[2] // factor.shape[2]
    weighted = channel * factor.repeat_interleave(each, 2)[..., None, None]
    left, right = (x.unflatten(2, (sums, -1)).movedim(3, -1) for x in (weighted, channel))
    return left @ right.mH


def cost_blocks(surrogate: Surrogate, factor: Tensor, sums: int = 1) -> Tensor:
    """`A_ii` `[B, S, J, R, N, N]`: what noise at each RRH costs J sums of the users' bounds times `factor`."""
    blocks = _grams(surrogate.channel, factor, sums)
    if surrogate.error is not None:
        blocks = blocks + (factor[..., None, None, None] * surrogate.error).unflatten(2, (sums, -1)).sum(3)
    return blocks


def prepare(problem: Problem, point: Point, surrogate: Surrogate, scaled: Bounds) -> tuple[Frame, Data]:
    """The step's data in the basis where each Σ_i is the identity, with the RRHs in their order."""
    basis = torch.linalg.cholesky_ex(metrics.sent_covariance(point.digital, point.quantization)).L
    given, sums, order = problem.stacked(), scaled.constant.shape[2], None
    blocks = cost_blocks(surrogate, scaled.factor, sums)
    if problem.compression == "multivariate":
        order = cancelling.order(problem, point.digital, (blocks.sum(2) * point.quantization.mT).real.sum((-1, -2)))
    channel = arranged(basis.mH @ surrogate.channel.movedim(-3, -1), order).flatten(-3, -2)
    blocks = arranged(basis.mH[:, :, None] @ blocks @ basis[:, :, None], order, 3)
    # The ridge is at the level of the rounding in A, which may have low rank.
    blocks = blocks + torch.diag_embed(
        1e-14 * blocks.diagonal(dim1=-2, dim2=-1).real.amax(-1, keepdim=True).expand(blocks.shape[:-1])
    )
    across = _grams(channel.mT[:, :, :, None], scaled.factor, sums)[:, :, :, 0]
    on_block = block_diagonal(torch.ones(blocks.shape[-3:], device=basis.device)) > 0
    quadratic = torch.where(on_block, block_diagonal(blocks), across)
    linear = times_root(channel, surrogate.root.mH * scaled.factor[..., None, None])
    in_sum = torch.eye(sums, device=basis.device).repeat_interleave(linear.shape[-1] // sums, 1)
    beams = point.rf @ basis
    served = basis.new_ones((*basis.shape[:2], 0, channel.shape[2]), dtype=torch.bool)
    if given.serving is not None:
        sets = arranged(given.serving.expand(-1, basis.shape[1], -1, -1), order, 3)
        served = sets.repeat_interleave(basis.shape[-1], -1)
    efficiency = problem.objective == "energy_efficiency"
    data = Data(
        quadratic=quadratic,
        blocks=blocks if order is None else quadratic[:, :, :, None],
        linear=linear[:, :, None] * in_sum[:, None],
        gram=arranged(beams.mH @ beams / given.power[..., None, None], order),
        capacity=arranged(limits.usable_capacity(given.capacity, basis.shape[-1]).expand(basis.shape[:3]), order),
        price=arranged(given.power / surrogate.consumption[..., None] * efficiency, order),
        constant=scaled.constant.expand(-1, basis.shape[1], -1) / (basis.shape[1] if problem.fair else 1),
        served=served,
    )
    return Frame(basis, order), Data(*(x.flatten(0, 1) for x in data))


def from_basis(problem: Problem, point: Point, frame: Frame, digital: Tensor, root: Tensor) -> Point:
    """The point that V and the noise's root T in the frame of `prepare` stand for, with the floor on Ω."""
    shape = frame.basis.shape[:-1]
    columns, root = digital.reshape(*shape, -1), root.reshape(*shape, -1)
    if frame.order is not None:
        places = frame.order.argsort(-1)
        root = arranged(arranged(root.unflatten(-1, shape[2:]), places), places, 4)
        others = 1 - torch.eye(problem.rrhs, device=root.device)[:, None, :, None]
        columns = torch.cat([arranged(columns, places), (root * others).flatten(-2)], -1)
        root = root.diagonal(dim1=2, dim2=4).movedim(-1, 2)
    found = cancelling.floored(problem, frame.basis @ columns, frame.basis @ root)
    return Point(point.rf, *limits.within_power(point.rf, *found, problem.stacked().power))


def _barrier(problem: Problem, data: Data, demand: Tensor) -> Tensor:
    """For each multiplier, where its product with its slack must end. A fair objective has one row for all samples."""
    rows = len(demand) if problem.fair else len(data.capacity)
    parts = [demand.new_full((rows, 2 * data.capacity.numel() // rows), _BARRIER)]
    if problem.objective == "energy_efficiency":
        parts.append(demand.new_ones(rows, 1))
    elif problem.fair:
        parts.append((demand * (problem.objective == "proportional_fair")).clamp_min(_BARRIER))
    return torch.cat(parts, 1)


def digital_step(
    problem: Problem, point: Point, surrogate: Surrogate, multipliers: Tensor | None = None
) -> tuple[Point, Tensor]:
    """Solve the convex step exactly. Returns the new point, and multipliers that warm-start the next step."""
    scaled = bounds(problem, surrogate)
    frame, data = prepare(problem, point, surrogate, scaled)
    demand = scaled.demand[:, 0]
    barrier = _barrier(problem, data, demand)
    count, tied = len(barrier), problem.subcarriers if problem.fair else 1

    def dual(rows: Tensor, at: Tensor) -> dual_newton.Dual:
        part = data if len(rows) == count else Data(*(x.unflatten(0, (count, -1))[rows].flatten(0, 1) for x in data))
        if not problem.fair:
            return digital_dual.dual(part, at)
        return digital_dual.fair_dual(part, at, demand[rows] if problem.objective == "max_min" else None)

    if multipliers is None:
        multipliers = barrier.detach().clamp_min(0.1 / problem.rrhs / tied)
        if problem.fair:
            multipliers[:, -problem.users :] = (demand / demand.sum(1, keepdim=True)).detach().clamp_min(_BARRIER)
    solution = multipliers = dual_newton.maximize(dual, multipliers, barrier)
    if any(x.requires_grad for x in (*data, demand)):
        # A Newton step at the solution has no length, and its derivative is that of the solution.
        change = dual_newton.newton_step(dual(torch.arange(count), multipliers), multipliers, barrier)
        solution = multipliers * (1 + change - change.detach())
    if problem.fair:
        solution = digital_dual.by_sample(solution, tied, problem.users)
    found = digital_dual.primal(data, solution)
    return from_basis(problem, point, frame, found.digital, found.root), multipliers
