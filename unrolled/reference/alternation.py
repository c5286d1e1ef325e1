"""The paper's algorithm: Algorithms 1 and 2 in turn, with the projection onto unit modulus."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled import progress
from unrolled.reference import cancelling, choice, power, stages
from unrolled.reference.analog import analog_step
from unrolled.reference.digital import digital_step
from unrolled.reference.surrogate import Point, Surrogate, linearize
from unrolled.system import checks, metrics
from unrolled.system.design import Design
from unrolled.system.phases import project_phases
from unrolled.system.problem import Problem

REVISION = 4
"""Raise this when the reference's results change, so that cached results are made again."""
_HANDOVER_ROUND = 10
"""A start that serves few users leads at first and is often overtaken, so it is judged no sooner than this."""
_SETTLED_ROUNDS = 5
_SETTLED_GAIN = 1e-3
_STUCK_SHARE = 0.98
"""A run from a given start that ends below this share of a closed form is stuck, not converged."""
_LEAST_POWER_PULL = 0.5
"""Of F towards unit modulus under `min_power`, where the projection costs most. From 1 on, it would outweigh power."""

Step = Callable[[Problem, Point, Surrogate, Tensor | None], tuple[Point, Tensor | None]]


@dataclass(frozen=True)
class Schedule:
    """How long the alternation runs. It is fixed, since progress is slow long before it ends.

    Attributes:
        rounds: Rounds of Algorithm 1, each followed by Algorithm 2 and the projection.
        digital_steps: Convex steps of Algorithm 1 per round.
        analog_steps: Convex steps of Algorithm 2 per round.
    """

    rounds: int = 40
    digital_steps: int = 5
    analog_steps: int = 3

    def __post_init__(self) -> None:
        for name, low in (("rounds", 1), ("digital_steps", 1), ("analog_steps", 0)):
            object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), low, 10**6))


@dataclass(frozen=True)
class Steps:
    """The solvers of the two convex steps."""

    digital: Step = digital_step
    analog: Step = analog_step


def _usable(problem: Problem, point: Point) -> Tensor:
    """Whether rounding has left each instance finite and within its fronthaul limit `[B]`."""
    load = metrics.fronthaul_load(point.digital.detach(), point.quantization.detach())
    load = power.limited(problem, load)
    return (load.isfinite() & (load <= problem.stacked().capacity * (1 + checks.TOLERANCE / 10))).flatten(1).all(1)


def _projected(problem: Problem, point: Point, bits: int | None) -> Point:
    """The paper's projection can break the power limit, so V and Ω are scaled back."""
    rf = project_phases(point.rf[:, 0], bits, problem.wiring())
    return power.within(problem, point._replace(rf=rf[:, None]))


class Run(NamedTuple):
    """How an alternation ended."""

    point: Point  # the best one met, as the loop is not monotone
    history: Tensor  # the objective at the start and after each round [B, rounds + 1]
    converged: Tensor  # [B]


def as_design(problem: Problem, point: Point, history: Tensor | None = None, converged: Tensor | None = None) -> Design:
    """The design at `point`."""
    if problem.compression == "multivariate":
        point = point.widened(cancelling.stream_count(problem) + problem.rrhs * point.rf.shape[-1])
    digital, cancellation = cancelling.separated(problem, point.digital, point.quantization)
    samples = slice(None) if problem.wideband else 0
    design = Design(point.rf[:, 0], digital[:, samples], point.quantization[:, samples], "reference")
    cancellation = None if cancellation is None else cancellation[:, samples]
    return replace(design, history=history, converged=converged, cancellation=cancellation)


def settled(history: Tensor) -> Tensor:
    """Whether the last five rounds raised the best objective by under 0.1% `[B]`. Fewer rounds cannot tell."""
    if history.shape[1] <= _SETTLED_ROUNDS:
        return torch.zeros_like(history[:, 0], dtype=torch.bool)
    before = history[:, :-_SETTLED_ROUNDS].amax(1)
    # Below zero, the history holds the share of the minimum rates less 1.
    return history.amax(1) <= before + _SETTLED_GAIN * torch.where(before < 0, before + 1, before)


class _State(NamedTuple):
    """An iterate, with the multipliers that warm-start its next steps."""

    point: Point
    surrogate: Surrogate
    multipliers: Tensor | None = None
    analog_multipliers: Tensor | None = None


def _round(problem: Problem, now: _State, schedule: Schedule, steps: Steps, move_rf: bool, project: bool) -> _State:
    """Algorithm 2 and the projection if F is to move, and then Algorithm 1."""
    point, surrogate, multipliers, analog_multipliers = now
    if move_rf:
        for _ in range(schedule.analog_steps):
            point, analog_multipliers = steps.analog(problem, point, surrogate, analog_multipliers)
            surrogate = linearize(problem, point)
        if project:
            point = _projected(problem, point, None)
            surrogate = linearize(problem, point)
    for _ in range(schedule.digital_steps):
        point, multipliers = steps.digital(problem, point, surrogate, multipliers)
        surrogate = linearize(problem, point)
    return _State(point, surrogate, multipliers, analog_multipliers)


def _sound_round(
    problem: Problem, now: _State, fallback: Point, plan: Callable[[Problem, _State], _State]
) -> tuple[_State, Tensor]:
    """The state after the round `plan`, and where that was sound `[B]`. The other instances go to `fallback`."""
    after = plan(problem, now)
    usable, point = _usable(problem, after.point) & after.surrogate.objective.isfinite(), after.point
    if usable.all():
        return after, usable
    if not usable.any():
        point = fallback.widened(point.digital.shape[-1])
    elif point.digital.requires_grad:
        # A NaN that is left out still spoils the gradient, so the others run the round again on their own.
        part, start = problem[usable], now.point.take(usable)
        again = _sound_round(part, _State(start, linearize(part, start)), fallback.take(usable), plan)[0]
        point = again.point.take((usable.cumsum(0) - 1).clamp_min(0))
    point = point.where(usable, fallback)
    return _State(point, linearize(problem, point)), usable


def alternate(
    problem: Problem,
    point: Point,
    schedule: Schedule,
    steps: Steps,
    *,
    move_rf: bool,
    project: bool = True,
    rival: Point | None = None,
) -> Run:
    """Run from a feasible `point`. A round that rounding spoils is undone, and is no sign of convergence.

    Instances that are below `rival` after ten rounds, or at the end of fewer, go on from there.
    """
    now = _State(point, linearize(problem, point))
    best, best_value, history, sound = point, now.surrogate.objective.detach(), [now.surrogate.objective], []
    with progress.steps(schedule.rounds, "rounds") if schedule.rounds > 1 else nullcontext(lambda: None) as advance:
        for round_index in range(schedule.rounds):
            plan = partial(_round, schedule=schedule, steps=steps, move_rf=move_rf and round_index > 0, project=project)
            now, usable = _sound_round(problem, now, best, plan)
            if rival is not None and round_index + 1 == min(_HANDOVER_ROUND, schedule.rounds):
                values = linearize(problem, rival).values
                if move_rf:
                    point = rival.where(values.mean(1) > best_value.maximum(now.surrogate.objective), now.point)
                else:
                    point = choice.where_ahead(values - now.surrogate.values, rival, now.point)
                now = _State(point, linearize(problem, point))
            best = now.point.where(now.surrogate.objective >= best_value, best)
            best_value = torch.maximum(best_value, now.surrogate.objective.detach())
            history.append(now.surrogate.objective)
            sound.append(usable)
            advance()
    values = torch.stack(history, 1).detach()
    return Run(best, values, settled(values) & torch.stack(sound[-_SETTLED_ROUNDS:]).all(0))


def catch_up_steps(problem: Problem, schedule: Schedule) -> int:
    """How many steps of Algorithm 1 the second start gets beyond its one round."""
    rounds = 1 if problem.serving is None else min(_HANDOVER_ROUND, schedule.rounds)
    return (rounds - 1) * schedule.digital_steps


def _rival(problem: Problem, point: Point, schedule: Schedule, steps: Steps) -> Point:
    """The second start, ready to be judged. Free of interference, it is near its end after one round.

    Within serving sets zero forcing leaves interference, so there each set of users gets a round, and the best of
    them as many as the first start.
    """

    def stepped(start: Point, count: int = schedule.digital_steps) -> Point:
        return alternate(problem, start, Schedule(1, count), steps, move_rf=False).point

    point, more = stepped(point), catch_up_steps(problem, schedule)
    if not more:
        return point
    best = choice.best_of(problem, [point, *map(stepped, choice.zero_forcing_forms(problem, point.rf))])
    return stepped(best, more).where(choice.restricted(problem), point)


def _solve(
    problem: Problem, rf: Tensor | None, start: Point | None, schedule: Schedule, steps: Steps, project: bool
) -> Run:
    """The algorithm behind `rf` if that is fixed, from `start` if that is given."""
    own = choice.closed_forms(problem, rf)
    first, rival, feasible = own[0], None, []
    if start is not None:
        floored = cancelling.floored(problem, start.digital, torch.linalg.cholesky(start.quantization))
        first = power.within(problem, Point(start.rf, *floored))
        feasible.append(first)
    serves_all = problem.fair or problem.min_rates is not None
    cancels = first.digital.shape[-1] > cancelling.stream_count(problem)
    if problem.compression == "multivariate" and not cancels:
        rival = _solve(problem.replace(compression="independent"), rf, start, schedule, steps, project).point
        feasible.append(rival)
    elif start is None or serves_all:
        # No step can serve a user whom a given start leaves silent, as a fair objective and minimum rates must.
        second = choice.best_of(problem, own) if serves_all else own[1]
        rival = _rival(problem, second, schedule, steps)
    # With N = M, our own F spans everything, but a caller's may not.
    move_rf = rf is None and (not stages.can_span_all(problem) or start is not None)
    point, history, converged = alternate(
        problem, first, schedule, steps, move_rf=move_rf, project=project, rival=rival
    )
    if rf is None and project and problem.phase_bits:
        rounded = choice.best_of(problem, [_projected(problem, point, problem.phase_bits), *feasible])
        rival = choice.closed_forms(problem, rounded.rf[:, 0])[1]
        point, history, settled = alternate(problem, rounded, schedule, steps, move_rf=False, rival=rival)
        converged = converged & settled
    if start is not None:
        point = choice.best_of(problem, [point, start])
        with torch.no_grad():
            known = choice.best_of(problem, own)
            if rf is None and project:
                known = _projected(problem, known, problem.phase_bits)
            reached = linearize(problem, known).objective
            converged = converged & (history.amax(1) >= reached.minimum(_STUCK_SHARE * reached))
    return Run(point, history, converged)


def solve_digital(problem: Problem, rf: Tensor, schedule: Schedule, start: Point | None = None) -> Design:
    """Algorithm 1 alone, for the analog stage `rf [B, R, M, N]`. It never ends below a feasible `start`."""
    return as_design(problem, *_solve(problem, rf, start, schedule, Steps(), project=True))


def solve_jointly(
    problem: Problem,
    schedule: Schedule,
    steps: Steps | None = None,
    *,
    start: Point | None = None,
    project: bool = True,
) -> Design:
    """The whole algorithm. With `phase_bits`, the phases are then rounded and Algorithm 1 runs again.

    It never ends below a feasible `start`, nor with multivariate compression below its result without.
    """
    if steps is None:
        pull = _LEAST_POWER_PULL if project and problem.objective == "min_power" else 0
        steps = Steps(analog=partial(analog_step, pull=pull))
    return as_design(problem, *_solve(problem, problem.rf, start, schedule, steps, project))
