"""The ascent: a fixed number of L-BFGS steps on the free form, which keep the best point met.

WMMSE's bound has no curvature across RRHs, so its iterations crawl long before a stationary point. These do not.
"""

from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network import free_form
from unrolled.network.constants import (
    FIRST_SCALE,
    FIRST_SHARPNESS,
    LEAST_BEND,
    LEAST_PRIORITY,
    LENGTHEN,
    MEMORY,
    MOST_SHARPNESS,
    ROUND_STEPS,
    SCALE_RANGE,
    SHORTEN,
    TINY,
)
from unrolled.network.fairness import Aim
from unrolled.network.free_form import Point
from unrolled.network.loop import Loop
from unrolled.network.measure import observe
from unrolled.network.state import Analog, Candidates, Setting, State, map_tensors, select

_FIRST_AIM = Aim(FIRST_SHARPNESS, 0.0)


@dataclass(frozen=True)
class _Pair:
    """A step that was tried. All is zero if it showed no curvature."""

    step: Tensor  # [n, P, B]
    fall: Tensor  # of the gradient [n, P, B]
    weight: Tensor  # one over their inner product [P, B]


@dataclass(frozen=True)
class _Rounds:
    """For max-min, the method of multipliers around the ascent."""

    sharpness: Tensor  # [P, B]
    priorities: Tensor  # [K, ...]
    shares: Tensor  # at the highest point: the next round's λ [K, ...]
    kept: Point  # with the best true objective


@dataclass(frozen=True)
class _Climb:
    point: Point  # the highest so far
    height: Tensor  # its smoothed objective [P, B]
    gradient: Tensor  # there [n, P, B]
    step: Tensor  # to try next [n, P, B]
    pairs: tuple[_Pair, ...]  # the newest first
    scale: Tensor  # of the metric [P, B]
    length: Tensor  # the share of the full step that is tried [P, B]
    reached: Tensor  # the best objective of any point tried [P, B]
    score: Tensor  # the better of that and the objective before the ascent [P, B]
    rounds: _Rounds | None


@dataclass(frozen=True)
class _Ground:
    setting: Setting
    state: State
    metric: Tensor


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(0)


def remember(climb: _Climb, gradient: Tensor, metric: Tensor) -> _Climb:
    """Learn the curvature along the step that led to `gradient`, whether or not it gained."""
    fall = climb.gradient - gradient
    bend = _dot(climb.step, fall)
    useful = bend > LEAST_BEND * _dot(climb.step, climb.gradient).abs() + TINY
    pair = map_tensors(lambda value: torch.where(useful, value, 0.0), _Pair(climb.step, fall, 1 / bend))
    change = (bend / (_dot(fall * metric, fall) * climb.scale)).clamp(*SCALE_RANGE)
    return replace(climb, pairs=(pair, *climb.pairs[:-1]), scale=climb.scale * torch.where(useful, change, 1.0))


def direction(climb: _Climb, metric: Tensor) -> Tensor:
    """The next step `[n, P, B]`, by the two-loop recursion."""
    step, shares = climb.gradient, []
    for pair in climb.pairs:
        shares.append(pair.weight * _dot(pair.step, step))
        step = step - shares[-1] * pair.fall
    step = step * metric * climb.scale
    for pair, share in zip(reversed(climb.pairs), reversed(shares), strict=True):
        step = step + (share - pair.weight * _dot(pair.fall, step)) * pair.step
    return step * climb.length


def _next_round(index: Tensor, climb: _Climb, rounds: _Rounds) -> _Climb:
    """Where a round ends, the objective changes, so the next step only measures the highest point again."""
    ends = (index + 1) % ROUND_STEPS == 0
    sharpness = torch.where(ends, (2 * rounds.sharpness).clamp_max(MOST_SHARPNESS), rounds.sharpness)
    priorities = torch.where(ends, (rounds.shares + LEAST_PRIORITY).log(), rounds.priorities)
    step, height = torch.where(ends, 0.0, climb.step), torch.where(ends, -1.0, climb.height)
    return replace(climb, step=step, height=height, rounds=replace(rounds, sharpness=sharpness, priorities=priorities))


def _step(index: Tensor, climb: _Climb, ground: _Ground, *, move_rf: bool) -> _Climb:
    """Try one point. A loss costs no second evaluation: the next step is shorter instead."""
    rounds = climb.rounds
    aim = _FIRST_AIM if rounds is None else Aim(rounds.sharpness, rounds.priorities)
    trial = free_form.try_point(ground.setting, ground.state, climb.point, climb.step, aim, move_rf)
    climb = remember(climb, trial.gradient, ground.metric)
    gained, record = trial.height >= climb.height, trial.score >= climb.reached
    point, height, gradient = select(
        gained, (trial.point, trial.height, trial.gradient), (climb.point, climb.height, climb.gradient)
    )
    length = torch.where(gained, (climb.length * LENGTHEN).clamp_max(1), climb.length * SHORTEN)
    reached = torch.where(record, trial.score, climb.reached)
    climb = replace(climb, point=point, height=height, gradient=gradient, length=length, reached=reached)
    climb = replace(climb, step=direction(climb, ground.metric), score=torch.maximum(climb.score, reached))
    if rounds is None or trial.shares is None:
        return climb
    kept = rounds.kept if move_rf else replace(rounds.kept, analog=trial.point.analog)
    shares, kept = select(gained, trial.shares, rounds.shares), select(record, trial.point, kept)
    return _next_round(index, climb, replace(rounds, shares=shares, kept=kept))


def _following(setting: Setting, end: Point, start: Point) -> Point:
    """`end`, with the derivatives of `start`. Those of the steps themselves are rounding noise near a maximum."""
    change = map_tensors(lambda value: value - value.detach(), start)
    turn = end.analog.rf * start.analog.rf.map(Tensor.detach).conj()
    analog = Analog.of(end.analog.rf + change.analog.rf * turn, setting.h)
    return Point(analog, end.basis + change.basis, end.beams + change.beams, end.slack + change.slack, end.level)


def ascend(setting: Setting, state: State, steps: int, move_rf: bool, loop: Loop) -> Candidates:
    """Each start after `steps` evaluations, of which the first is at its own point. None gets worse."""
    start = Point.of(state)
    differentiated = start.beams.real.requires_grad
    with torch.no_grad() if differentiated else nullcontext():
        view = observe(setting, state, _FIRST_AIM)
        found = Candidates(state, view.score)
        metric, rounds = free_form.metric(view, start, move_rf), None
        nothing, one = torch.zeros_like(metric), torch.ones_like(found.score)
        if view.fairness and setting.kind.max_min:
            rounds = _Rounds(one * FIRST_SHARPNESS, torch.zeros_like(view.fairness.shares), view.fairness.shares, start)
        pairs = (_Pair(nothing, nothing, torch.zeros_like(one)),) * MEMORY
        climb = _Climb(start, -one, nothing, nothing, pairs, one * FIRST_SCALE, one, -one, found.score, rounds)
        climb = loop(partial(_step, move_rf=move_rf), steps, climb, _Ground(setting, state, metric))
    end = climb.point if climb.rounds is None else climb.rounds.kept
    end = _following(setting, end, start) if differentiated else end
    streams = free_form.realise(setting, end, state.streams.order).streams
    risen = replace(state, analog=end.analog if move_rf else state.analog, streams=streams)
    return Candidates(risen, climb.reached).or_else(found)
