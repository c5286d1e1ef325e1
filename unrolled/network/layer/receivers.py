"""The WMMSE receivers and weights, and the multipliers, at the current point."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, TINY, Complex, over_rrhs
from unrolled.network.layer.view import View, own_columns
from unrolled.network.state import Setting
from unrolled.system import metrics


@dataclass(frozen=True)
class Terms:
    """The WMMSE receivers and weights, and the first derivatives of the weighted sum rate that they give."""

    receiver: Complex  # u [K, ...]
    strength: Tensor  # the root of a = w w̃ [K, ...]
    curvature: Tensor  # a |u|², the cost of a unit of interference [K, ...]
    by_amplitude: Complex  # the derivative in the conjugate of each amplitude [K, columns, ...]
    by_precoder: Complex  # the derivative in the conjugate of each beam, through the amplitudes [N, columns, ...]
    slope: Tensor  # the derivative in the logarithm of an RRH's power [...]
    energy: Tensor  # what a unit of an RRH's power costs in consumption and in the total limit [...]
    radiation: Tensor | None  # what one at each antenna costs in its own limit [M, ...]


def wmmse_terms(view: View) -> Terms:
    """The terms at the state in `view`."""
    setting, now = view.setting, view.now
    signal: Any = now.signal
    found: tuple[Any, Tensor] = metrics.mmse_terms(signal, now.interference)
    receiver, weight = found
    curvature = setting.weights * weight * receiver.squared()
    own = own_columns(now.amplitudes)
    by_amplitude = (receiver * setting.weights)[:, None] * own - now.amplitudes * (curvature[:, None] * (1 - own))
    by_precoder = now.channel @ by_amplitude
    slope = by_precoder.dot(view.state.streams.sources()).sum((0, 1)) - (curvature * now.distortion).sum(0)
    energy, radiation, power_ratio = view.price * setting.cost / now.noise, None, view.power_ratio
    if power_ratio is not None:
        by_ratio = curvature.sum(0) * now.noise - over_rrhs(energy * view.state.streams.power)
        by_ratio = setting.pooled(by_ratio * view.share) / view.share
        energy, radiation = (
            energy + by_ratio * power_ratio.by_power,
            None if power_ratio.by_antenna is None else by_ratio * power_ratio.by_antenna,
        )
    strength = setting.weights.clamp_min(TINY).sqrt() * weight.sqrt()
    return Terms(receiver, strength, curvature, by_amplitude, by_precoder, slope, energy, radiation)


def error_cost(setting: Setting, curvature: Tensor) -> Complex | None:
    """`Σ_k curvature_k F^H E_k F` `[N, N, ...]`, the cost of what leaks through the estimation error, if any."""
    return None if setting.error is None else (setting.error * curvature[:, None, None]).sum(0)


@dataclass(frozen=True)
class PowerMultipliers:
    """What the multiplier of each RRH's power limit is estimated from `[...]`, per unit of the power's logarithm."""

    terms: Terms
    power: Tensor  # the RRH's share of the sum of all slopes, which unlike its own is positive
    energy: Tensor  # what the power costs: η times it for energy efficiency, or through a total limit
    coupling: Tensor  # the cost of the interference that this RRH's streams would cause if nothing cancelled it

    @property
    def marginal(self) -> Tensor:
        """What the RRH's power is worth or costs, whichever is more."""
        return torch.maximum(self.power, self.energy)


def multipliers_at(view: View) -> PowerMultipliers:
    """The power multipliers that the WMMSE terms imply."""
    now, streams = view.now, view.state.streams
    terms, precoder = wmmse_terms(view), streams.precoder[:, : now.channel.shape[1]]
    share, sent = (now.channel.conj() * precoder).sum(0).squared() + FAINT, precoder.squared()
    return PowerMultipliers(
        terms=terms,
        power=(terms.curvature * share / over_rrhs(share)).sum(0) * now.noise + FAINT,
        energy=terms.energy.relu() * streams.power,
        coupling=(terms.curvature * now.channel.squared() * (sent.sum(1, keepdim=True) - sent)).sum((0, 1)),
    )
