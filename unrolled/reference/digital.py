"""The convex step of Algorithm 1: V, Ω and G for a fixed analog stage, through its dual.

Sum rate has κ = 1. A bound's logarithm in the objective acts as a barrier on its κ: of weight 1 for energy efficiency,
and of the user's weight for proportional fairness. Each minimum rate has a κ too. So that the step always has a
solution, the bounds need reach only a share t ≤ 1 of those rates, and `ln t` far outweighs the objective.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import cancelling, digital_dual, dual_newton, power
from unrolled.reference.cancelling import arranged, block_diagonal
from unrolled.reference.digital_dual import Data
from unrolled.reference.goal import Bounds, Goal, goal_of
from unrolled.reference.surrogate import Point, Surrogate, tied, times_root
from unrolled.reference.ties import Ties, with_level
from unrolled.system import limits, metrics
from unrolled.system.problem import Problem

_BARRIER = 1e-11
_SHARE_WORTH = 1e3
"""The step gives up a percent of the minimum rates only for this many percent of the objective."""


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


def _basis(problem: Problem, point: Point) -> Tensor:
    """The root `[B, S, R, N, N]` of the Σ_i at which the fronthaul load is bounded. Any Σ_i gives a bound."""
    sent = metrics.sent_covariance(point.digital, point.quantization)
    if problem.antenna_power is not None or problem.min_rates is not None or problem.total_power is not None:
        # The tight bound holds V within the span of what is sent, which these limits can make a poor one.
        spread = metrics.squared(point.digital).sum(-1).mean(-1) * problem.stacked().capacity.isinf()
        sent = sent + spread[..., None, None] * torch.eye(sent.shape[-1], device=sent.device)
    return torch.linalg.cholesky_ex(sent).L


def _above_noise_floor(point: Point, surrogate: Surrogate, floors: Bounds) -> Bounds:
    """`floors` less twice what the floor on Ω costs each user now. It comes after the step, and must break no rate."""
    level = metrics.sent_covariance(*point[1:]).diagonal(dim1=-2, dim2=-1).real.mean(-1)
    heard = cost_blocks(surrogate, floors.factor, floors.factor.shape[2]).diagonal(dim1=-2, dim2=-1).real.sum(-1)
    cost = limits.QUANTIZATION_FLOOR * (heard * level[:, :, None]).sum((1, 3))
    return floors._replace(constant=floors.constant - 2 * cost[:, None])


def _terms(surrogate: Surrogate, frame: Frame, scaled: Bounds) -> tuple[Tensor, ...]:
    """`A_j`, its blocks for each RRH, `B_j` and each sample's part of the constant, all `[B, S, J, ...]`."""
    (basis, order), sums, samples = frame, scaled.constant.shape[2], frame.basis.shape[1]
    channel = arranged(basis.mH @ surrogate.channel.movedim(-3, -1), order).flatten(-3, -2)
    blocks = arranged(basis.mH[:, :, None] @ cost_blocks(surrogate, scaled.factor, sums) @ basis[:, :, None], order, 3)
    # The ridge is at the level of the rounding in A, which may have low rank.
    blocks = blocks + torch.diag_embed(
        1e-14 * blocks.diagonal(dim1=-2, dim2=-1).real.amax(-1, keepdim=True).expand(blocks.shape[:-1])
    )
    across = _grams(channel.mT[:, :, :, None], scaled.factor, sums)[:, :, :, 0]
    on_block = block_diagonal(torch.ones(blocks.shape[-3:], device=basis.device)) > 0
    quadratic = torch.where(on_block, block_diagonal(blocks), across)
    linear = times_root(channel, surrogate.root.mH * scaled.factor[..., None, None])
    in_sum = torch.eye(sums, device=basis.device).repeat_interleave(linear.shape[-1] // sums, 1)
    constant = scaled.constant.expand(-1, samples, -1) / (samples // scaled.constant.shape[1])
    return quadratic, blocks, linear[:, :, None] * in_sum[:, None], constant


def prepare(problem: Problem, point: Point, surrogate: Surrogate, goal: Goal) -> tuple[Frame, Data]:
    """The step's data in the basis where each Σ_i is the identity, with the RRHs in their order."""
    given, basis, order = problem.stacked(), _basis(problem, point), None
    bounds, price = goal.bounds, goal.price
    if problem.compression == "multivariate":
        harm = (cost_blocks(surrogate, bounds[0].factor)[:, :, 0] * point.quantization.mT).real.sum((-1, -2))
        order = cancelling.order(problem, point.digital, harm)
    if tied(problem):
        # Samples that are solved together need one scale.
        price, part = price * goal.importance, goal.importance[..., None]
        if problem.objective == "sum_rate":
            bounds[0] = bounds[0]._replace(factor=bounds[0].factor * part, constant=bounds[0].constant * part)
    if goal.floors is not None:
        bounds[-1] = _above_noise_floor(point, surrogate, goal.floors)
    frame = Frame(basis, order)
    terms = zip(*(_terms(surrogate, frame, scaled) for scaled in bounds), strict=True)
    quadratic, blocks, linear, constant = (torch.cat(parts, 2) for parts in terms)
    served = basis.new_ones((*basis.shape[:2], 0, quadratic.shape[-1]), dtype=torch.bool)
    if given.serving is not None:
        sets = arranged(given.serving.expand(-1, basis.shape[1], -1, -1), order, 3)
        served = sets.repeat_interleave(basis.shape[-1], -1)
    beams, shares = (point.rf @ basis)[:, :, :, None], power.shares(problem)[:, None, ..., None]
    if given.total_power is not None:
        # Each RRH has an Rth of the total, and one multiplier for all makes that a limit on the sum.
        shares = torch.cat([shares[:, :, :, :-1], problem.rrhs * shares[:, :, :, -1:]], 3)
    data = Data(
        quadratic=quadratic,
        blocks=blocks if order is None else quadratic[:, :, :, None],
        linear=linear,
        gram=arranged(beams.mH @ (shares * beams), order),
        capacity=arranged(limits.usable_capacity(given.capacity, basis.shape[-1]).expand(basis.shape[:3]), order),
        price=arranged(given.power * price[..., None], order),
        constant=constant,
        served=served,
    )
    return frame, Data(*(x.flatten(0, 1) for x in data))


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
    return power.within(problem, Point(point.rf, *found))


def _ties(problem: Problem) -> Ties:
    """A sample's multipliers are those of its limits, of the objective's bounds and of the floors."""
    total = problem.total_power is not None
    repeats = [1] * (1 + power.kinds(problem) - total) * problem.rrhs + [problem.rrhs] * total
    shared = [problem.pooled] * len(repeats) + [False] * (problem.objective == "energy_efficiency")
    shared += [True] * problem.users * (problem.fair + (problem.min_rates is not None))
    repeats += [1] * (len(shared) - len(repeats))
    return Ties.of(problem.subcarriers if tied(problem) else 1, shared, repeats, problem.h.device)


def _barrier_and_guess(problem: Problem, goal: Goal, ties: Ties) -> tuple[Tensor, Tensor]:
    """For each multiplier, where its product with its slack must end, and a first value. Tied samples have one row."""
    rows = goal.price.numel() // ties.samples
    own = goal.price.new_full((rows, ties.samples, ties.own), _BARRIER)
    if problem.objective == "energy_efficiency":
        own[..., -1] = goal.importance.clamp_min(_BARRIER) if tied(problem) else 1
    by_user = [scaled.demand[:, 0] for scaled in goal.bounds[problem.objective in ("sum_rate", "energy_efficiency") :]]
    pooled = own.new_full((rows, ties.shared - problem.users * len(by_user)), _BARRIER)
    barrier = [torch.cat([own.flatten(1), pooled], 1), *(torch.full_like(demand, _BARRIER) for demand in by_user)]
    if problem.objective == "proportional_fair":
        barrier[1] = by_user[0].clamp_min(_BARRIER)
    guess = [barrier[0].clamp_min(0.1 / problem.rrhs / ties.samples / power.kinds(problem))]
    guess += [demand / demand.sum(1, keepdim=True).clamp_min(1e-200) for demand in by_user]
    if goal.floors is not None:
        guess[-1] = guess[-1] / by_user[-1].amax(1, keepdim=True).clamp_min(1)
    return torch.cat(barrier, 1), torch.cat(guess, 1).detach().clamp_min(_BARRIER)


def digital_step(
    problem: Problem, point: Point, surrogate: Surrogate, multipliers: Tensor | None = None
) -> tuple[Point, Tensor]:
    """Solve the convex step exactly. Returns the new point, and multipliers that warm-start the next step."""
    goal, ties = goal_of(problem, surrogate), _ties(problem)
    frame, data = prepare(problem, point, surrogate, goal)
    barrier, guess = _barrier_and_guess(problem, goal, ties)
    count, demands = len(barrier), [scaled.demand[:, 0] for scaled in goal.bounds]

    def dual(rows: Tensor, at: Tensor) -> dual_newton.Dual:
        part = data if len(rows) == count else Data(*(x.unflatten(0, (count, -1))[rows].flatten(0, 1) for x in data))
        found = ties.joined(digital_dual.dual(part, ties.by_sample(at)))
        if problem.objective == "max_min":
            demand = torch.nn.functional.pad(demands[0][rows], (0, problem.users * (len(demands) - 1)))
            found = with_level(found, at, demand, 1, capped=False)
        return found if goal.floors is None else with_level(found, at, demands[-1][rows], _SHARE_WORTH, capped=True)

    solution = multipliers = dual_newton.maximize(dual, guess if multipliers is None else multipliers, barrier)
    if any(x.requires_grad for x in (*data, *demands)):
        # A Newton step at the solution has no length, and its derivative is that of the solution.
        change = dual_newton.newton_step(dual(torch.arange(count), multipliers), multipliers, barrier)
        solution = multipliers * (1 + (change - change.detach()))
    found = digital_dual.primal(data, ties.by_sample(solution))
    return from_basis(problem, point, frame, found.digital, found.root), multipliers
