"""A fixed number of L-BFGS steps on the feasible parametrisation, which keep the best point met.

WMMSE's surrogate has no curvature across RRHs, so its iterations crawl long before a stationary point. These do not.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network.algebra import TINY
from unrolled.network.constraints import FIRST_SHARPNESS, Priorities, Smoothing, first_priorities, renewed
from unrolled.network.layer.view import UNSMOOTHED, observe, settled
from unrolled.network.loop import Loop
from unrolled.network.refine import parametrisation
from unrolled.network.refine.parametrisation import Point
from unrolled.network.starts.greedy import is_easy
from unrolled.network.state import Candidates, Setting, State, map_tensors, select

ROUND_STEPS, MOST_SHARPNESS = 16, 64.0
"""After about this many steps of L-BFGS, each smoothed maximum renews its multipliers and doubles its sharpness."""
MEMORY = 4
"""The steps that L-BFGS remembers; twelve do no better."""
FIRST_SCALE, FIRST_SHARP_SCALE = 0.2, 0.4
"""Of the metric. The second, over the sharpness, is for a smoothed maximum, whose curvature grows with that."""
SCALE_RANGE = (0.25, 4.0)
"""Of the factor by which one step changes the metric's scale."""
LEAST_CURVATURE = 1e-3
"""A step whose slope fell by a smaller share than this tells nothing about the curvature."""
SETTLED_GAIN, EASY_GAIN = 5e-4, 3e-3
"""On a plain instance L-BFGS stops once all its steps, at the pace that it expects, would gain a smaller share.
An easy one converges in a step or two, so there that pace does not last."""
LENGTHEN, SHORTEN = 2.0, 0.4
"""The factors on the step length after a gain and after a loss."""
_LOWEST = -1e30


@dataclass(frozen=True)
class _Pair:
    """A step that was tried. All is zero if it showed no curvature."""

    step: Tensor  # [n, P, B]
    difference: Tensor  # of the gradients before and after it [n, P, B]
    weight: Tensor  # one over their inner product [P, B]


@dataclass(frozen=True)
class _Iterate:
    point: Point  # the highest so far
    height: Tensor  # its smoothed objective [P, B]
    gradient: Tensor  # there [n, P, B]
    step: Tensor  # to try next [n, P, B]
    pairs: tuple[_Pair, ...]  # the newest first
    scale: Tensor  # of the metric [P, B]
    length: Tensor  # the share of the full step that is tried [P, B]
    reached: Tensor  # the best objective of any point tried [P, B]
    score: Tensor  # the better of that and the objective before the first step [P, B]
    shares: Priorities  # at the highest point
    kept: Point | None  # with the best true objective, if that is not the highest


@dataclass(frozen=True)
class _Fixed:
    setting: Setting
    state: State
    metric: Tensor
    smoothing: Smoothing


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def remember(iterate: _Iterate, gradient: Tensor, metric: Tensor) -> _Iterate:
    """Learn the curvature along the step that led to `gradient`, whether or not it gained."""
    difference = iterate.gradient - gradient
    curvature = _dot(iterate.step, difference)
    useful = curvature > LEAST_CURVATURE * _dot(iterate.step, iterate.gradient).abs() + TINY
    pair = map_tensors(lambda value: torch.where(useful, value, 0.0), _Pair(iterate.step, difference, 1 / curvature))
    change = (curvature / (_dot(difference * metric, difference) * iterate.scale)).clamp(*SCALE_RANGE)
    return replace(iterate, pairs=(pair, *iterate.pairs[:-1]), scale=iterate.scale * torch.where(useful, change, 1.0))


def direction(iterate: _Iterate, metric: Tensor) -> Tensor:
    """The next step `[n, P, B]`, by the two-loop recursion."""
    step, shares = iterate.gradient, []
    for pair in iterate.pairs:
        shares.append(pair.weight * _dot(pair.step, step))
        step = step - shares[-1] * pair.difference
    step = step * metric * iterate.scale
    for pair, share in zip(reversed(iterate.pairs), reversed(shares), strict=True):
        step = step + (share - pair.weight * _dot(pair.difference, step)) * pair.step
    return step * iterate.length


def _step(index: Tensor, iterate: _Iterate, fixed: _Fixed, *, move_rf: bool, steps: int) -> _Iterate:
    """Try one point. A loss costs no second evaluation: the next step is shorter instead."""
    trial = parametrisation.try_point(fixed.setting, fixed.state, iterate.point, iterate.step, fixed.smoothing, move_rf)
    iterate = remember(iterate, trial.gradient, fixed.metric)
    # A tie is no gain. At a maximum, rounding noise would otherwise carry the point along its free scales to overflow.
    gained, record = trial.height > iterate.height, trial.score > iterate.reached
    point, height, gradient = select(
        gained, (trial.point, trial.height, trial.gradient), (iterate.point, iterate.height, iterate.gradient)
    )
    length = torch.where(gained, (iterate.length * LENGTHEN).clamp_max(1), iterate.length * SHORTEN)
    reached = torch.where(record, trial.score, iterate.reached)
    iterate = replace(iterate, point=point, height=height, gradient=gradient, length=length, reached=reached)
    iterate = replace(iterate, step=direction(iterate, fixed.metric), score=torch.maximum(iterate.score, reached))
    if fixed.setting.kind.plain and not fixed.setting.kind.max_min:
        least_gain = torch.where(is_easy(fixed.setting), EASY_GAIN, SETTLED_GAIN) / steps
        going = _dot(iterate.step, gradient) > least_gain * height * length
        iterate = replace(iterate, step=torch.where(going, iterate.step, 0.0), length=torch.where(going, length, 0.0))
    if iterate.kept is None:
        return iterate
    kept = iterate.kept if move_rf else replace(iterate.kept, analog=trial.point.analog)
    return replace(iterate, shares=select(gained, trial.shares, iterate.shares), kept=select(record, trial.point, kept))


@dataclass(frozen=True)
class _Round:
    """The method of multipliers runs L-BFGS anew for each `smoothing`, from the last one's highest `state`."""

    state: State
    smoothing: Smoothing
    best: Candidates  # by the true objective


def _round(
    _: Tensor | None, last: _Round, fixed: tuple[Setting, Priorities], *, steps: int, move_rf: bool, loop: Loop
) -> _Round:
    (setting, first), smoothing = fixed, last.smoothing
    state = settled(setting, last.state) if setting.kind.min_power else last.state
    view = observe(setting, state, smoothing)
    start, one = Point.of(view), torch.ones_like(view.score)
    metric = parametrisation.metric(view, start, move_rf)
    nothing, kept = torch.zeros_like(metric), start if setting.kind.smooths else None
    pairs = (_Pair(nothing, nothing, torch.zeros_like(one)),) * MEMORY
    best = last.best if setting.kind.settles else last.best.or_else(Candidates(state, view.score))
    scale = one * (FIRST_SHARP_SCALE / smoothing.sharpness if setting.kind.smooths else FIRST_SCALE)
    iterate = _Iterate(start, one * _LOWEST, nothing, nothing, pairs, scale, one, -one, best.score, view.shares, kept)
    step = partial(_step, move_rf=move_rf, steps=steps)
    iterate = loop(step, steps, iterate, _Fixed(setting, state, metric, smoothing))

    def state_of(point: Point) -> State:
        # More of Newton's steps would give another design than the one that was scored.
        streams = parametrisation.realise(setting, point, state.streams.order, 0).streams
        return replace(state, analog=point.analog if move_rf else state.analog, streams=streams)

    highest = state_of(iterate.point)
    record = highest if iterate.kept is None else state_of(iterate.kept)
    reached = iterate.reached + 0 * record.streams.power.sum((0, 1))  # not a number if the design is none
    sharpness = (2 * one * smoothing.sharpness).clamp_max(MOST_SHARPNESS)
    best = Candidates(record, reached).or_else(best)
    priorities = renewed(smoothing.priorities or first, iterate.shares, first, best.score < 0)
    return _Round(highest, Smoothing(sharpness, priorities), best)


def lbfgs(setting: Setting, state: State, steps: int, move_rf: bool, loop: Loop) -> Candidates:
    """Each start after `steps` evaluations, of which a round's first is at its own point. None gets worse."""
    one, priorities = torch.ones_like(state.rates[0, 0, 0]), first_priorities(setting, state, FIRST_SHARPNESS)
    score = observe(setting, state, UNSMOOTHED).score if setting.kind.settles else -one
    first = _Round(state, Smoothing(one * FIRST_SHARPNESS, priorities), Candidates(state, score))
    rounds = max(1, steps // ROUND_STEPS * setting.kind.smooths)
    climb, fixed = partial(_round, steps=steps // rounds, move_rf=move_rf, loop=loop), (setting, priorities)
    return (climb(None, first, fixed) if rounds == 1 else loop(climb, rounds, first, fixed)).best
