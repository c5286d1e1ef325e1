"""The WMMSE receivers and weights at the present point, and the multipliers of the power limits that they imply."""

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

    receiver: Complex  # u, the MMSE receiver [K, ...]
    strength: Tensor  # √a, where a is the user's weight over its mean squared error [K, ...]
    curvature: Tensor  # a |u|², the cost of a unit of interference [K, ...]
    by_amplitude: Complex  # the derivative in the conjugate of each amplitude [K, columns, ...]
    by_precoder: Complex  # the derivative in the conjugate of each beam, through the amplitudes [N, columns, ...]
    slope: Tensor  # the derivative in the logarithm of an RRH's power [...]
    energy: Tensor  # the sum rate that a unit of an RRH's power costs, through consumption and any total limit [...]
    radiation: Tensor | None  # the sum rate that a unit of an antenna's power costs, through its own limit [M, ...]


def wmmse_terms(view: View) -> Terms:
    """Compute the receivers and weights at the state in `view`, and the slopes of its weighted sum rate.

        u_k = y_kk / (|y_kk|² + ζ_k)        a_k = w_k (1 + |y_kk|² / ζ_k)

    The sum rate's derivative in the conjugate of y_kl is `w_k u_k` for l = k, and `−a_k |u_k|² y_kl` otherwise. The
    other slopes follow by the chain rule. A higher worst power ratio acts as more noise, which costs `Σ a_k |u_k|²` for
    each unit, and it lowers the consumption.
    """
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
    """Return `Σ_k curvature_k F^H E_k F` `[N, N, ...]`, the cost of what leaks through any estimation error."""
    return None if setting.error is None else (setting.error * curvature[:, None, None]).sum(0)


@dataclass(frozen=True)
class PowerMultipliers:
    """The estimates `[...]` from which the multiplier μ of each RRH's power limit is made, per unit of log power."""

    terms: Terms
    power: Tensor  # m, the RRH's share of the sum of all slopes, which unlike its own slope is positive
    energy: Tensor  # what the RRH's present power costs, through consumption or a total limit
    coupling: Tensor  # the cost of the interference that this RRH's streams would cause if nothing cancelled it

    @property
    def marginal(self) -> Tensor:
        """What the RRH's power is worth or what it costs, whichever is more."""
        return torch.maximum(self.power, self.energy)


def multipliers_at(view: View) -> PowerMultipliers:
    """Estimate the multipliers of the power limits from the WMMSE terms.

    Raising all powers together is the same as lowering the noise, so the RRHs' slopes add up to `noise · Σ a_k |u_k|²`.
    Each user's term is shared among the RRHs in proportion to `|g_k^H z_k|²`, the power of what each gives that user.
    """
    now, streams = view.now, view.state.streams
    terms, precoder = wmmse_terms(view), streams.precoder[:, : now.channel.shape[1]]
    share, sent = (now.channel.conj() * precoder).sum(0).squared() + FAINT, precoder.squared()
    return PowerMultipliers(
        terms=terms,
        power=(terms.curvature * share / over_rrhs(share)).sum(0) * now.noise + FAINT,
        energy=terms.energy.relu() * streams.power,
        coupling=(terms.curvature * now.channel.squared() * (sent.sum(1, keepdim=True) - sent)).sum((0, 1)),
    )
