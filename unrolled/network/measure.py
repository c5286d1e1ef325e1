"""The WMMSE quantities and the prices at the current point."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import SAMPLE, Complex, diagonal, identity, joint_product, over_rrhs
from unrolled.network.constants import FAINT
from unrolled.network.state import Setting, State
from unrolled.system import metrics


@dataclass(frozen=True)
class Reception:
    """What the users receive."""

    channel: Complex  # the channel of each stream [N, K, ...]
    amplitudes: Complex  # the receiving user first [K, K, ...]
    signal: Complex  # their diagonal [K, ...]
    distortion: Tensor  # quantization noise and estimation error from each RRH [K, ...]
    disturbance: Tensor  # ζ [K, ...]
    rates: Tensor  # [K, ...]
    sum_rate: Tensor  # [...]
    consumption: Tensor  # all power over the circuit power, or 1 for sum rate [...]
    objective: Tensor  # [...]

    @property
    def score(self) -> Tensor:
        """The objective `[P, B]` of each start, averaged over samples."""
        return self.objective.mean(SAMPLE)[0]


def receive(setting: Setting, state: State) -> Reception:
    """The rates and the objective of `state`."""
    streams = state.streams
    channel = streams.basis @ state.analog.channel
    amplitudes = joint_product(channel, streams.beams)
    distortion = (channel.squared() * streams.noise[:, None]).sum(0)
    if setting.error is not None:
        distortion = distortion + setting.error.dot(streams.covariance()).sum((1, 2)).clamp_min(0)
    others = 1 - identity(channel.shape[1], distortion)
    disturbance = (amplitudes.squared() * others).sum(1) + over_rrhs(distortion) + 1
    signal: Any = amplitudes.map(diagonal)
    rates = metrics.rates(signal, disturbance) * math.log(2)
    sum_rate = (setting.weights * rates).sum(0)
    consumption = over_rrhs(setting.cost * streams.power) + 1
    return Reception(
        channel, amplitudes, signal, distortion, disturbance, rates, sum_rate, consumption, sum_rate / consumption
    )


@dataclass(frozen=True)
class Terms:
    """The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give."""

    receiver: Complex  # u [K, ...]
    strength: Tensor  # the root of a = w w̃ [K, ...]
    curvature: Tensor  # a |u|², the cost of a unit of disturbance [K, ...]
    by_amplitude: Complex  # the derivative in the conjugate of each amplitude [K, K, ...]
    by_beam: Complex  # the derivative in the conjugate of each beam, through the amplitudes [N, K, ...]
    slope: Tensor  # the derivative in the logarithm of an RRH's power [...]


def wmmse_terms(setting: Setting, state: State, now: Reception) -> Terms:
    """The terms at `state`, whose reception is `now`."""
    signal: Any = now.signal
    found: tuple[Any, Tensor] = metrics.mmse_terms(signal, now.disturbance)
    receiver, weight = found
    curvature = setting.weights * weight * receiver.squared()
    own = identity(curvature.shape[0], weight)
    by_amplitude = receiver * setting.weights * own - now.amplitudes * (curvature[:, None] * (1 - own))
    by_beam = now.channel @ by_amplitude
    slope = by_beam.dot(state.streams.beams).sum((0, 1)) - (curvature * now.distortion).sum(0)
    return Terms(receiver, torch.sqrt(setting.weights) * weight.sqrt(), curvature, by_amplitude, by_beam, slope)


def error_cost(setting: Setting, curvature: Tensor) -> Complex | None:
    """`Σ_k curvature_k F^H E_k F` `[N, N, ...]`, the cost of what leaks through the estimation error, if any."""
    return None if setting.error is None else (setting.error * curvature[:, None, None]).sum(0)


@dataclass(frozen=True)
class Sensitivity:
    """What each RRH's power is worth `[...]`, per unit of its logarithm."""

    terms: Terms
    worth: Tensor  # a positive stand-in with the same sum over RRHs
    charge: Tensor  # what energy efficiency charges: η times the power
    stiffness: Tensor  # the cost of the interference that this RRH's streams would cause if nothing cancelled it


def sensitivity(setting: Setting, state: State, now: Reception) -> Sensitivity:
    """The power prices that the WMMSE terms imply."""
    terms, beams = wmmse_terms(setting, state, now), state.streams.beams
    share, sent = (now.channel.conj() * beams).sum(0).squared() + FAINT, beams.squared()
    return Sensitivity(
        terms=terms,
        worth=(terms.curvature * share / over_rrhs(share)).sum(0) + FAINT,
        charge=now.objective * setting.cost * state.streams.power,
        stiffness=(terms.curvature * now.channel.squared() * (sent.sum(1, keepdim=True) - sent)).sum((0, 1)),
    )
