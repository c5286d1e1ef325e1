"""The WMMSE quantities and the multipliers at the current point."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import SAMPLE, Complex, diagonal, identity, joint_product, over_rrhs
from unrolled.network.constants import FAINT, LAYER_SHARPNESS, TINY
from unrolled.network.layer.combiners import combine
from unrolled.network.objectives import Fairness, Smoothing, fairness
from unrolled.network.state import Setting, State
from unrolled.system import metrics

_LAYER_SMOOTHING = Smoothing(LAYER_SHARPNESS, 0.0)


@dataclass(frozen=True)
class Reception:
    """What the users receive."""

    channel: Complex  # the channel of each stream [N, K, ...]
    amplitudes: Complex  # of each column of Z at each user [K, columns, ...]
    signal: Complex  # their diagonal [K, ...]
    distortion: Tensor  # from each RRH, estimation error and the quantization noise that is not a column [K, ...]
    interference: Tensor  # ζ, interference plus noise [K, ...]
    rates: Tensor  # [K, ...]
    consumption: Tensor  # all power over the circuit power, or 1 but for energy efficiency [...]


def _own(amplitudes: Complex) -> Tensor:
    """`[K, columns, 1, 1, 1, 1]`: 1 at each user's own column."""
    return identity(amplitudes.shape[1], amplitudes.real)[: amplitudes.shape[0]]


def receive(setting: Setting, state: State) -> Reception:
    """The rates of `state`."""
    streams = state.streams
    channel = streams.basis @ state.analog.channel
    amplitudes = joint_product(channel, streams.sources())
    distortion = (channel.squared() * streams.noise[:, None]).sum(0)
    if streams.cancels:
        distortion = torch.zeros_like(distortion)
    if setting.error is not None:
        distortion = distortion + setting.error.dot(streams.covariance()).sum((1, 2)).clamp_min(0)
    interference = (amplitudes.squared() * (1 - _own(amplitudes))).sum(1) + over_rrhs(distortion) + 1
    signal: Any = amplitudes[:, : channel.shape[1]].map(diagonal)
    rates = metrics.rates(signal, interference) * math.log(2)
    return Reception(
        channel, amplitudes, signal, distortion, interference, rates, over_rrhs(setting.cost * streams.power) + 1
    )


@dataclass(frozen=True)
class View:
    """A state as a weighted sum rate of single-antenna users, with the objective's value and slopes there.

    `setting` and `state` hold the channels behind the present combiners, and `setting` the present weights.
    """

    setting: Setting
    state: State
    now: Reception
    sum_rate: Tensor  # of each sample [...]
    share: Tensor  # the derivative of `smoothed` in that [...]
    score: Tensor  # the objective [P, B]
    smoothed: Tensor  # what the steps maximise; it differs from `score` for max-min [P, B]
    fairness: Fairness | None = None

    @property
    def efficiency(self) -> Tensor:
        """Each sample's weighted sum rate over its consumption."""
        return self.sum_rate / self.now.consumption


def observe(setting: Setting, state: State, smoothing: Smoothing = _LAYER_SMOOTHING) -> View:
    """Combine, receive and weigh."""
    setting, state = combine(setting, state)
    now, samples = receive(setting, state), setting.h.shape[SAMPLE]
    if not setting.kind.fair:
        sum_rate = (setting.weights * now.rates).sum(0)
        score = (sum_rate / now.consumption).mean(SAMPLE)[0]
        return View(setting, state, now, sum_rate, 1 / (now.consumption * samples), score, score)
    fair = fairness(setting, now.rates, smoothing)
    mean = fair.weights.mean(0) + TINY
    setting = replace(setting, weights=fair.weights / mean)
    sum_rate = (setting.weights * now.rates).sum(0)
    return View(setting, state, now, sum_rate, mean / samples, fair.value[0, 0], fair.smoothed[0, 0], fair)


@dataclass(frozen=True)
class Terms:
    """The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give."""

    receiver: Complex  # u [K, ...]
    strength: Tensor  # the root of a = w w̃ [K, ...]
    curvature: Tensor  # a |u|², the cost of a unit of interference [K, ...]
    by_amplitude: Complex  # the derivative in the conjugate of each amplitude [K, columns, ...]
    by_precoder: Complex  # the derivative in the conjugate of each beam, through the amplitudes [N, columns, ...]
    slope: Tensor  # the derivative in the logarithm of an RRH's power [...]


def wmmse_terms(view: View) -> Terms:
    """The terms at the state in `view`."""
    setting, now = view.setting, view.now
    signal: Any = now.signal
    found: tuple[Any, Tensor] = metrics.mmse_terms(signal, now.interference)
    receiver, weight = found
    curvature = setting.weights * weight * receiver.squared()
    own = _own(now.amplitudes)
    by_amplitude = (receiver * setting.weights)[:, None] * own - now.amplitudes * (curvature[:, None] * (1 - own))
    by_precoder = now.channel @ by_amplitude
    slope = by_precoder.dot(view.state.streams.sources()).sum((0, 1)) - (curvature * now.distortion).sum(0)
    return Terms(
        receiver, setting.weights.clamp_min(TINY).sqrt() * weight.sqrt(), curvature, by_amplitude, by_precoder, slope
    )


def error_cost(setting: Setting, curvature: Tensor) -> Complex | None:
    """`Σ_k curvature_k F^H E_k F` `[N, N, ...]`, the cost of what leaks through the estimation error, if any."""
    return None if setting.error is None else (setting.error * curvature[:, None, None]).sum(0)


@dataclass(frozen=True)
class Multipliers:
    """What the multiplier of each RRH's power limit is estimated from `[...]`, per unit of the power's logarithm."""

    terms: Terms
    power: Tensor  # the RRH's share of the sum of all slopes, which unlike its own is positive
    energy: Tensor  # for energy efficiency, η times the power
    coupling: Tensor  # the cost of the interference that this RRH's streams would cause if nothing cancelled it

    @property
    def marginal(self) -> Tensor:
        """What the RRH's power is worth or costs, whichever is more."""
        return torch.maximum(self.power, self.energy)


def multipliers_at(view: View) -> Multipliers:
    """The power multipliers that the WMMSE terms imply."""
    now, streams = view.now, view.state.streams
    terms, precoder = wmmse_terms(view), streams.precoder[:, : now.channel.shape[1]]
    share, sent = (now.channel.conj() * precoder).sum(0).squared() + FAINT, precoder.squared()
    return Multipliers(
        terms=terms,
        power=(terms.curvature * share / over_rrhs(share)).sum(0) + FAINT,
        energy=view.efficiency * view.setting.cost * streams.power,
        coupling=(terms.curvature * now.channel.squared() * (sent.sum(1, keepdim=True) - sent)).sum((0, 1)),
    )
