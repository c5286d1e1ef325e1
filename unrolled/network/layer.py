"""One layer: one WMMSE iteration over F, V and Ω with no inner loop."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, over_rrhs
from unrolled.network.bound import Best, Bound, balance, best_beams, follow_analog, rate_bound
from unrolled.network.constants import COMMON_RANGE, POWER_RANGE, POWER_TREND_RANGE, TINY
from unrolled.network.controls import Controls, RrhControls, decide
from unrolled.network.measure import Sensitivity, observe, sensitivity
from unrolled.network.phase_step import turn_phases
from unrolled.network.quantize import requantize, with_power
from unrolled.network.state import Analog, Setting, State, Streams


def move_analog(setting: Setting, state: State, bound: Bound, best: Best, rrh: RrhControls) -> State:
    """Turn the phases to suit the best beams."""
    streams = state.streams
    mixing = ((best.residual @ best.beams.H - bound.channel.H * streams.noise) * bound.scale[:, None]) @ streams.basis
    sent = streams.covariance(best.beams)
    rf, turn = turn_phases(setting, state, mixing, sent, bound.scale.squared(), bound.power_price, rrh)
    return replace(state, analog=Analog.of(rf, setting.h), turn=turn)


def _trust(prices: Sensitivity, rrh: RrhControls) -> Tensor:
    """Where streams cancel each other's interference, anything that one does alone must be small."""
    return 1 / (1 + rrh.caution.exp() * prices.stiffness)


def move_digital(
    setting: Setting, state: State, bound: Bound, best: Best, prices: Sensitivity, controls: Controls
) -> Streams:
    """Step to the best beams and beyond, and quantize them anew. The power may then exceed its limit."""
    streams, rrh, trust = state.streams, controls.rrh, _trust(prices, controls.rrh)
    beams = best.beams + (best.beams - streams.beams) * (trust * rrh.beam_step)
    beams = beams + (streams.beams - streams.previous) * (trust * rrh.beam_momentum)
    beams = beams * (trust * controls.stream.gain).exp()[:, None]
    cost = bound.channel @ bound.channel.H + bound.local_cost(bound.power_price * rrh.noise_price.exp())
    return requantize(replace(streams, beams=beams, previous=streams.beams), cost, state.analog.gram, setting.capacity)


def move_power(streams: Streams, before: Tensor, prices: Sensitivity, rrh: RrhControls) -> Streams:
    """Set each RRH's power, at most its limit, from the one that `streams` happen to have and the one `before`."""
    level, trust = streams.power.log(), _trust(prices, rrh)
    level = level + trust * (rrh.power_step * (level - before.log()).clamp(*POWER_TREND_RANGE) + rrh.power_push)
    level = level - trust * rrh.power_clip * level.relu()
    # Raising all powers together always raises the rates, so only energy efficiency stops short of a limit.
    wanted = (over_rrhs(prices.worth).log() - (over_rrhs(prices.charge) + TINY).log()).clamp(*COMMON_RANGE)
    room = -level.amax(RRH, keepdim=True)
    efficient = torch.minimum(wanted * rrh.common_step.mean(RRH, keepdim=True), room)
    common = torch.where(over_rrhs(prices.charge) > 0, efficient, room)
    return with_power(streams, (level + common).clamp(*POWER_RANGE).exp())


class Outcome(NamedTuple):
    """What a layer gives."""

    state: State  # the next one
    score: Tensor  # the objective of the state that the layer was given [P, B]
    controls: Controls


def layer(weights: Tensor, setting: Setting, state: State, *, move_rf: bool, clip: float | None = None) -> Outcome:
    """The next state, which is feasible for any `weights [LAYER_WEIGHTS]`."""
    view = observe(setting, state)
    setting, state = view.setting, view.state
    prices = sensitivity(view)
    controls = decide(weights, view, prices, move_rf=move_rf, clip=clip)
    bound = rate_bound(view, prices, controls)
    best = best_beams(bound)
    if move_rf:
        state = move_analog(setting, state, bound, best, controls.rrh)
    bound = balance(bound, best, state.streams, prices, controls.rrh)
    if move_rf:
        bound = follow_analog(bound, state.streams, state.analog)
    best = best_beams(bound)
    streams = move_digital(setting, state, bound, best, prices, controls)
    streams = move_power(streams, state.streams.power, prices, controls.rrh)
    return Outcome(replace(state, streams=streams, rates=view.now.rates), view.score, controls)
