"""The network's refinement: the method of multipliers around L-BFGS, on the feasible parametrisation.

WMMSE's surrogate has no curvature across RRHs, so its iterations crawl long before a stationary point. These do not.
A problem without a smoothed maximum needs one round. The number of steps is fixed, and the best point met is kept.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network.constraints import FIRST_SHARPNESS, Smoothing, SmoothingMultipliers, renewed
from unrolled.network.layer.view import UNSMOOTHED, backed_off, observe
from unrolled.network.loop import Loop
from unrolled.network.objectives import first_multipliers
from unrolled.network.refine import parametrisation, preconditioner
from unrolled.network.refine.lbfgs import Evaluation, Iterate, ascend
from unrolled.network.refine.parametrisation import Point
from unrolled.network.state import Candidates, Setting, State, leaves, select

ROUND_STEPS, MOST_SHARPNESS = 16, 64.0
"""A round has about this many steps of L-BFGS. The sharpness doubles after each, up to the second number."""
FIRST_SCALE, FIRST_SHARP_SCALE = 0.2, 0.4
"""The first factor on the preconditioner. A smoothed maximum takes the second, divided by its sharpness."""


@dataclass(frozen=True)
class _Progress:
    """What the loop over the steps of one round carries."""

    iterate: Iterate  # on the smoothed objective
    reached: Tensor  # the best objective of any point tried [P, B]
    score: Tensor  # the better of that and the objective before the first step [P, B]
    shares: SmoothingMultipliers  # at the iterate's point
    kept: Point | None  # the point with the best true objective; None where that is the iterate's own


@dataclass(frozen=True)
class _Fixed:
    """What stays the same within a round."""

    setting: Setting
    state: State
    metric: Tensor
    smoothing: Smoothing


def _step(index: Tensor, last: _Progress, fixed: _Fixed, *, move_rf: bool) -> _Progress:
    """Take one step of L-BFGS, and keep its point if the true objective is the best so far."""

    def smoothed(point: Point, step: Tensor) -> Evaluation:
        found = parametrisation.try_point(fixed.setting, fixed.state, point, step, fixed.smoothing, move_rf)
        return Evaluation(found.point, found.smoothed, found.gradient, (found.score, found.shares))

    iterate, trial = ascend(last.iterate, smoothed, fixed.metric)
    score, shares = trial.extra
    record = score > last.reached
    reached = torch.where(record, score, last.reached)
    progress = replace(last, iterate=iterate, reached=reached, score=torch.maximum(last.score, reached))
    if last.kept is None:
        return progress
    kept = last.kept if move_rf else replace(last.kept, analog=trial.point.analog)
    shares = select(trial.value > last.iterate.value, shares, last.shares)
    return replace(progress, shares=shares, kept=select(record, trial.point, kept))


@dataclass(frozen=True)
class _Round:
    """What one round hands to the next: its highest `state` by the smoothed objective, and the renewed `smoothing`."""

    state: State
    smoothing: Smoothing
    best: Candidates  # by the true objective


def _round(
    _: Tensor | None,
    last: _Round,
    fixed: tuple[Setting, SmoothingMultipliers],
    *,
    steps: int,
    move_rf: bool,
    loop: Loop,
) -> _Round:
    """Run L-BFGS afresh on the objective as it is now smoothed, and then renew the multipliers and the sharpness."""
    (setting, first), smoothing = fixed, last.smoothing
    state, is_smoothed = backed_off(setting, last.state), bool(leaves(first))
    view = observe(setting, state, smoothing)
    start, one = Point.of(view), torch.ones_like(view.score)
    metric = preconditioner.metric(view, start, move_rf)
    scale = one * (FIRST_SHARP_SCALE / smoothing.sharpness if is_smoothed else FIRST_SCALE)
    kept = start if is_smoothed else None
    progress = _Progress(Iterate.at(start, metric, scale), -one, last.best.score, view.shares, kept)
    progress = loop(partial(_step, move_rf=move_rf), steps, progress, _Fixed(setting, state, metric, smoothing))

    def state_of(point: Point) -> State:
        # More of Newton's steps would give another design than the one that was scored.
        streams = parametrisation.realise(setting, point, state.streams.order, 0).streams
        return replace(state, analog=point.analog if move_rf else state.analog, streams=streams)

    highest = state_of(progress.iterate.point)
    record = highest if progress.kept is None else state_of(progress.kept)
    reached = progress.reached + 0 * record.streams.power.sum((0, 1))  # not a number if the design is not finite
    sharpness = (2 * one * smoothing.sharpness).clamp_max(MOST_SHARPNESS)
    best = Candidates(record, reached).or_else(last.best)
    multipliers = renewed(smoothing.multipliers or first, progress.shares, first, best.score < 0)
    return _Round(highest, Smoothing(sharpness, multipliers), best)


def refine(setting: Setting, state: State, steps: int, move_rf: bool, loop: Loop) -> Candidates:
    """Return each start's best design after `steps` evaluations of the objective. None is worse than `state`.

    The first evaluation of each round is at the round's own starting point.
    """
    one, multipliers = torch.ones_like(state.rates[0, 0, 0]), first_multipliers(setting, state, FIRST_SHARPNESS)
    incumbent = Candidates(state, observe(setting, state, UNSMOOTHED).score)
    first = _Round(state, Smoothing(one * FIRST_SHARPNESS, multipliers), incumbent)
    rounds = max(1, steps // ROUND_STEPS) if leaves(multipliers) else 1
    climb, fixed = partial(_round, steps=steps // rounds, move_rf=move_rf, loop=loop), (setting, multipliers)
    return (climb(None, first, fixed) if rounds == 1 else loop(climb, rounds, first, fixed)).best
