"""A fixed number of L-BFGS steps on the feasible parametrisation, which keep the best point met.

WMMSE's surrogate has no curvature across RRHs, so its iterations crawl long before a stationary point. These do not.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network.constants import (
    FIRST_SCALE,
    FIRST_SHARPNESS,
    LEAST_CURVATURE,
    LEAST_PRIORITY,
    LENGTHEN,
    MEMORY,
    MOST_SHARPNESS,
    ROUND_STEPS,
    SCALE_RANGE,
    SETTLED_GAIN,
    SHORTEN,
    TINY,
)
from unrolled.network.constraints import Priorities, Smoothing
from unrolled.network.layer.receivers import observe, settled
from unrolled.network.loop import Loop
from unrolled.network.refine import parametrisation
from unrolled.network.refine.parametrisation import Point
from unrolled.network.state import Candidates, Setting, State, map_tensors, select

_FIRST_SMOOTHING = Smoothing(FIRST_SHARPNESS)
_LOWEST = -1e30


@dataclass(frozen=True)
class _Pair:
    """A step that was tried. All is zero if it showed no curvature."""

    step: Tensor  # [n, P, B]
    difference: Tensor  # of the gradients before and after it [n, P, B]
    weight: Tensor  # one over their inner product [P, B]


@dataclass(frozen=True)
class _Rounds:
    """For smoothed maxima, the method of multipliers around L-BFGS."""

    sharpness: Tensor  # [P, B]
    priorities: Priorities
    least: Priorities
    shares: Priorities  # at the highest point: the next round's λ
    kept: Point  # with the best true objective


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
    rounds: _Rounds | None


@dataclass(frozen=True)
class _Fixed:
    setting: Setting
    state: State
    metric: Tensor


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


def _next_round(index: Tensor, iterate: _Iterate, rounds: _Rounds) -> _Iterate:
    """Where a round ends, the objective changes, so the next step only measures the highest point again."""
    ends = (index + 1) % ROUND_STEPS == 0
    sharpness = torch.where(ends, (2 * rounds.sharpness).clamp_max(MOST_SHARPNESS), rounds.sharpness)
    priorities = select(ends, map_tensors(torch.add, rounds.shares, rounds.least), rounds.priorities)
    step, height = torch.where(ends, 0.0, iterate.step), torch.where(ends, _LOWEST, iterate.height)
    return replace(
        iterate, step=step, height=height, rounds=replace(rounds, sharpness=sharpness, priorities=priorities)
    )


def _step(index: Tensor, iterate: _Iterate, fixed: _Fixed, *, move_rf: bool, least_gain: float) -> _Iterate:
    """Try one point. A loss costs no second evaluation: the next step is shorter instead."""
    rounds = iterate.rounds
    smoothing = _FIRST_SMOOTHING if rounds is None else Smoothing(rounds.sharpness, rounds.priorities)
    trial = parametrisation.try_point(fixed.setting, fixed.state, iterate.point, iterate.step, smoothing, move_rf)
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
    if least_gain:
        going = _dot(iterate.step, gradient) > least_gain * height * length
        iterate = replace(iterate, step=torch.where(going, iterate.step, 0.0), length=torch.where(going, length, 0.0))
    if rounds is None:
        return iterate
    kept = rounds.kept if move_rf else replace(rounds.kept, analog=trial.point.analog)
    shares, kept = select(gained, trial.shares, rounds.shares), select(record, trial.point, kept)
    return _next_round(index, iterate, replace(rounds, shares=shares, kept=kept))


def lbfgs(setting: Setting, state: State, steps: int, move_rf: bool, loop: Loop) -> Candidates:
    """Each start after `steps` evaluations, of which the first is at its own point. None gets worse."""
    state = settled(setting, state) if setting.kind.min_power else state
    view = observe(setting, state, _FIRST_SMOOTHING)
    start = Point.of(view)
    metric, rounds = parametrisation.metric(view, start, move_rf), None
    nothing, one = torch.zeros_like(metric), torch.ones_like(view.score)
    if setting.kind.smooths:
        first, shares = (Priorities(*(p and getattr(p, name) for p in view.peaks)) for name in ("priorities", "shares"))
        rounds = _Rounds(one * FIRST_SHARPNESS, first, map_tensors(lambda x: x * LEAST_PRIORITY, first), shares, start)
    pairs = (_Pair(nothing, nothing, torch.zeros_like(one)),) * MEMORY
    iterate = _Iterate(start, one * _LOWEST, nothing, nothing, pairs, one * FIRST_SCALE, one, -one, view.score, rounds)
    least_gain = SETTLED_GAIN / steps * (setting.kind.plain and not setting.kind.max_min)
    iterate = loop(
        partial(_step, move_rf=move_rf, least_gain=least_gain), steps, iterate, _Fixed(setting, state, metric)
    )
    end = iterate.point if iterate.rounds is None else iterate.rounds.kept
    streams = parametrisation.realise(setting, end, state.streams.order).streams
    risen = replace(state, analog=end.analog if move_rf else state.analog, streams=streams)
    reached = iterate.reached + 0 * streams.power.sum((0, 1))  # not a number if the design is none
    return Candidates(risen, reached).or_else(Candidates(state, view.score))
