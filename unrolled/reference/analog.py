"""The convex step of Algorithm 2: F with `|F| ≤ 1` for fixed V, Ω and G, by a primal-dual interior-point method.

For sum rate the losses have fixed multipliers. For energy efficiency each is a constraint whose barrier keeps the
weight β of its sample, which is the paper's logarithmic bound, and power has a price. Proportional fairness has
such a barrier for each user. For max-min, each user's bound must reach its demand times a level t, which is maximised.
Minimum rates are constraints where they are met. Elsewhere the step maximises their common share instead.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference import cancelling, power
from unrolled.reference.analog_program import Program
from unrolled.reference.goal import Goal, common_share, goal_of
from unrolled.reference.surrogate import MET, Point, Surrogate, behind, times_root
from unrolled.system import metrics
from unrolled.system.problem import Problem

_GAP = 1e-8
_MAX_ITERATIONS = 50
_WARM = (2e-2, 3e-4)  # least slack and duality gap of a warm start


class _Iterate(NamedTuple):
    rf: Tensor  # [B, R, M, N]
    slack: Tensor  # [B, functions]
    multiplier: Tensor  # [B, functions]


class _Prices(NamedTuple):
    fixed: Tensor  # each function's weight in the objective [B, functions]
    barrier: Tensor  # where multiplier times slack must end; zero for a function that is no constraint
    demand: Tensor  # for max-min, each function's slope in the level t; else no columns

    def take(self, rows: Tensor) -> "_Prices":
        return _Prices(*(x[rows] for x in self))


def _limit_shares(problem: Problem) -> Tensor:
    """`power.shares` with a row for each limit, `[B, limits, R, M]`."""
    shares, total = power.shares(problem).transpose(1, 2), problem.total_power is not None
    own, whole = shares.tensor_split([shares.shape[1] - total], 1)
    alone = torch.eye(problem.rrhs, device=shares.device)[..., None]
    return torch.cat([(own[:, :, None] * alone).flatten(1, 2), whole], 1)


def prepare(problem: Problem, point: Point, surrogate: Surrogate, goal: Goal) -> tuple[Program, _Prices]:
    """The step's data, scaled so that each bound is now 1."""
    beams = point.digital[..., : cancelling.stream_count(problem)].flatten(2, 3)
    sent, bounds = metrics.sent_covariance(point.digital, point.quantization), goal.bounds
    if goal.floors is not None:
        # A rate that is met only to the tolerance must not leave the step without a solution.
        demand = goal.floors.demand - (goal.floors.demand.detach() - 1).clamp_min(0)
        bounds[-1] = goal.floors._replace(constant=goal.floors.constant - demand)
    program = Program(
        h=behind(surrogate.receiver, problem.stacked().h).flatten(1, 2).movedim(1, -1).contiguous(),
        root=torch.linalg.cholesky_ex(cancelling.joint_covariance(problem, *point[1:])).L,
        target=times_root(beams, surrogate.root),
        sent=power.limited(problem, sent),
        shares=_limit_shares(problem),
        priced=((goal.importance * goal.price)[..., None, None, None] * sent).sum(1),
        pull=goal.pull * point.rf[:, 0] / problem.wiring().expand(point.rf[:, 0].shape).sum((1, 2, 3), keepdim=True),
        wired=problem.wiring()[..., None].expand(*point.rf[:, 0].shape, 2).flatten(1)[:, None],
        bounds=bounds,
    )
    demand = goal.price[:, :0] if goal.sums is None else goal.sums.demand.flatten(1)
    count = program.losses - demand.shape[1] + program.sent.shape[1] * program.shares.shape[1] + point.rf[0].numel()
    gap, none = _GAP / count, torch.zeros_like(demand)

    def with_rest(price: float, sums: Tensor, rest: float) -> Tensor:
        return torch.cat([sums.new_full((len(sums), 1), price), sums, sums.new_full((len(sums), count), rest)], 1)

    fixed = with_rest(1, demand if goal.objective == "sum_rate" else none, 0)
    if goal.objective == "max_min":
        return program, _Prices(fixed, with_rest(0, none + gap, gap), with_rest(0, demand, 0))
    barrier = none if goal.objective == "sum_rate" else demand.clamp_min(gap)
    return program, _Prices(fixed, with_rest(0, barrier, gap), none[:, :0])


def _newton(
    program: Program, prices: _Prices, now: _Iterate, hessian: Tensor | None
) -> tuple[Tensor, Callable[[Tensor, Tensor | float, bool], _Iterate]]:
    """The residuals' size `[B]`, and the Newton direction as a function.

    That function takes the wanted products of slack and multiplier, a second-order term, and whether to refine.
    """
    values, gradients = program.evaluate(now.rf)
    dense, parts = gradients.shape[1], torch.view_as_real(now.rf).flatten(1, 3)
    total, stiffness = prices.fixed + now.multiplier, now.multiplier / now.slack
    excess = torch.where(prices.barrier > 0, values + now.slack, 0)
    slopes, levelled = gradients, prices.demand.shape[1] > 0
    if levelled:
        # The level t follows each step so that Σ multiplier × demand stays 1, which takes it out of the system.
        give = 1 / (stiffness * prices.demand.square()).sum(1, keepdim=True)
        follow = give * stiffness * prices.demand
        excess = excess - prices.demand * (follow * excess).sum(1, keepdim=True)
        slopes = gradients - prices.demand[:, :dense, None] * (follow[:, None, :dense] @ gradients)
    if excess.requires_grad:
        # At the solution. What rounding leaves of the excess, times the stiffness, would pass for a multiplier.
        excess = excess - excess.detach()
    with torch.no_grad():
        if hessian is None:
            hessian = program.loss_hessian(total[:, 1 : 1 + program.losses])
        solve = program.newton_solver(now.rf, hessian, slopes, total, stiffness)

    def combine(weights: Tensor) -> Tensor:
        return (weights[:, None, :dense] @ gradients)[:, 0] + (2 * weights[:, dense:, None] * parts).flatten(1)

    def direction(products: Tensor, bend: Tensor | float, refine: bool) -> _Iterate:
        ahead = excess + bend
        aim = products / now.slack + stiffness * ahead
        if levelled:
            rise = prices.demand * give * (1 - (prices.demand * aim).sum(1, keepdim=True))
            ahead, aim = ahead + rise, aim + stiffness * rise
        step = solve(-combine(prices.fixed + aim), refine)
        slope = torch.cat([(slopes @ step[..., None])[..., 0], 2 * (parts * step.view_as(parts)).sum(-1)], 1)
        slack = torch.where(prices.barrier > 0, -ahead - slope, 0)
        return _Iterate(
            torch.view_as_complex(step.view(*now.rf.shape, 2)), slack, aim + stiffness * slope - now.multiplier
        )

    return torch.maximum(excess.abs().amax(1), combine(total).abs().amax(1)), direction


def _reach(now: _Iterate, step: _Iterate) -> Tensor:
    """The longest share `[B, 1]` of `step` that keeps slacks and multipliers positive; may exceed 1."""
    shrink = torch.maximum(-step.slack / now.slack, -step.multiplier / now.multiplier.clamp_min(1e-300))
    return 1 / shrink.amax(1, keepdim=True).clamp_min(1e-3)


@torch.no_grad()
def _interior_point(program: Program, prices: _Prices, rf: Tensor, guess: Tensor | None, held: int) -> _Iterate:
    """Mehrotra's predictor and corrector. Finished instances leave the batch.

    The products of the first `held` functions are part of the objective; the others follow the central path.
    """
    margin, gap = (0.3, 0.03) if guess is None else _WARM
    values, levelled = program.evaluate(rf)[0], prices.demand.shape[1] > 0
    slack = (-values - prices.demand if levelled else -values).clamp_min(margin)
    multiplier = prices.barrier.clamp_min(gap / slack.shape[1]) / slack
    if guess is not None:
        multiplier = torch.maximum(multiplier, guess)
    elif levelled:
        multiplier = torch.maximum(multiplier, prices.demand / prices.demand.square().sum(1, keepdim=True))
    now = _Iterate(rf, slack, torch.where(prices.barrier > 0, multiplier, 0))
    losses = slice(1, 1 + program.losses)
    hessian = None if prices.barrier[0, losses].any() else program.loss_hessian(prices.fixed[:, losses])
    result = _Iterate(*(x.clone() for x in now))
    rows = torch.arange(len(rf), device=rf.device)
    for _ in range(_MAX_ITERATIONS):
        residual, direction = _newton(program, prices, now, hessian)
        floor = prices.barrier
        mean = (now.slack * now.multiplier)[:, held:].mean(1, keepdim=True)
        probe = direction(floor, 0.0, False)
        reach = _reach(now, probe).clamp_max(1)
        ahead = ((now.slack + reach * probe.slack) * (now.multiplier + reach * probe.multiplier))[:, held:]
        level = (mean * (ahead.mean(1, keepdim=True) / mean).clamp(0, 1) ** 3).maximum(floor[:, -1:])
        products = torch.cat([floor[:, :held], level.expand_as(ahead)], 1)
        bend = reach * program.quadratic_parts(probe.rf)
        step = direction(products - reach * probe.slack * probe.multiplier, bend, True)
        reach = (0.99 * _reach(now, step)).clamp_max(1)
        sound = (reach + step.slack.sum(1, keepdim=True)).isfinite()[:, 0]
        now = _Iterate(
            now.rf + reach[..., None, None] * step.rf,
            now.slack + reach * step.slack,
            now.multiplier + reach * step.multiplier,
        )
        for kept, new in zip(result, now, strict=True):
            kept[rows[sound]] = new[sound]

        mean = (now.slack * now.multiplier)[:, held:].mean(1)
        # Where the optimum is not unique, only a short step shows that F has reached the centre of the optimal set.
        moving = metrics.squared(step.rf).amax((1, 2, 3)) > 1e-6
        going = sound & (
            moving | (mean > 1.5 * floor[:, -1]) | (residual * (1 - reach[:, 0]) > _GAP) | (residual > 1e-4)
        )
        if not going.all():
            rows, hessian = rows[going], None if hessian is None else hessian[going]
            if not len(rows):
                break
            program, prices = program.take(going), prices.take(going)
            now = _Iterate(*(x[going] for x in now))
    return result


def _solved(
    problem: Problem, point: Point, surrogate: Surrogate, goal: Goal, rows: Tensor, guess: Tensor | None
) -> tuple[Tensor, Tensor]:
    """F `[rows, R, M, N]` and the multipliers for the instances where `rows [B]` holds."""
    program, prices = prepare(problem, point, surrogate, goal)
    program, prices = program.take(rows), prices.take(rows)
    held = 1 + (0 if goal.sums is None or goal.objective == "max_min" else goal.sums.constant[0].numel())
    solution = _interior_point(program, prices, point.rf[rows, 0].detach().resolve_conj().contiguous(), guess, held)
    rf = solution.rf
    if program.target.requires_grad:
        # A Newton step at the solution has no length, and its derivative is that of the solution.
        # Where the optimum is not unique, a slack can end so far under the central path that no factor exists.
        slack = solution.slack.maximum(prices.barrier / solution.multiplier.clamp_min(1e-300))
        change = _newton(program, prices, solution._replace(slack=slack), None)[1](prices.barrier, 0.0, True).rf
        rf = rf + (change - change.detach())
    return rf, solution.multiplier


def analog_step(
    problem: Problem, point: Point, surrogate: Surrogate, multipliers: Tensor | None = None, *, pull: float = 0
) -> tuple[Point, Tensor | None]:
    """Solve the convex step exactly, for all samples together, with `|F| ≤ 1`.

    `pull` adds that many times the mean of |F|², linearised at `point`, to an objective that is now 1.
    Returns the new point, and multipliers that warm-start the next step if all instances had the same goal.
    """
    goal, rf = goal_of(problem, surrogate)._replace(pull=pull), point.rf[:, 0]
    short = torch.zeros(len(rf), dtype=torch.bool, device=rf.device)
    if goal.floors is not None:
        short = goal.floors.demand.amax((1, 2)) * MET > 1
    if short.any():
        rf, multipliers = (
            rf.index_put((short,), _solved(problem, point, surrogate, common_share(goal), short, None)[0]),
            None,
        )
    if not short.all():
        found, multipliers = _solved(problem, point, surrogate, goal, ~short, multipliers)
        rf = rf.index_put((~short,), found)
    return power.within(problem, point._replace(rf=rf[:, None])), None if short.any() else multipliers
