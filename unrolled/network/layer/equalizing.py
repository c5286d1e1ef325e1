"""Max-min in the layers: power control makes the users' weighted rates equal, and its multipliers weigh the users.

This is the alternation of Schubert and Boche between the beams and the powers of the downlink and the dual uplink.
Multiply the power of column l of Z by x_l. If the fronthaul stays full, an RRH's quantization noise grows with each
x_l by that column's share f_rl of the fronthaul. So what a user hears and what an RRH sends is about linear in x:

    SINR_k = x_k |y_kk|² / (Σ_l A_kl x_l + noise)        power_r = Σ_l P_rl x_l
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, RRH, TINY, diagonal, over_rrhs, repeated
from unrolled.network.constraints import by_user
from unrolled.network.layer.quantization import allocate, stream_signals, used_power, with_power
from unrolled.network.layer.view import View, observe, own_columns
from unrolled.network.state import Setting, State

EQUALIZING_ROUNDS, EQUALIZING_SHARE = 6, 0.8
"""Each iteration below takes so many rounds, and this share of each step, which keeps two users from swinging."""
EQUALIZING_RANGE = (-4.0, 4.0)
"""The logarithm of the factor on a user's power in one round."""
LEAST_EQUALIZED_RATE = 1e-15
"""Added to the rates and their slopes, so that those of a silent user have a logarithm and a quotient."""


class _Coupling(NamedTuple):
    """The linear model in the module's docstring."""

    heard: Tensor  # A, what each column adds to each user's interference [K, K, ...]
    sent: Tensor  # P, what each column adds to each RRH's power [K, ...]


def is_equalized(setting: Setting) -> bool:
    """Say whether the best design has equal weighted rates. Under max-min it has, unless minimum rates interfere."""
    return setting.signature.max_min and setting.min_rates is None


def _coupling(view: View) -> _Coupling:
    """Split the interference and the power by the column of Z that causes them, with its quantization noise."""
    now, streams = view.now, view.state.streams
    gram = streams.in_basis(view.state.analog.gram)
    signals = streams.precoder.squared()
    fronthaul = (signals / (signals.sum(1) + streams.noise + TINY)[:, None]).sum(0) + TINY
    fronthaul = fronthaul / fronthaul.sum(0)
    beams = streams.precoder.dot(gram @ streams.precoder).sum(0).clamp_min(TINY)
    return _Coupling(
        heard=now.amplitudes.squared() * (1 - own_columns(now.amplitudes))
        + over_rrhs(now.distortion[:, None] * fronthaul),
        sent=beams + fronthaul * (diagonal(gram.real) * streams.noise).sum(0),
    )


def with_dual_weights(setting: Setting, view: View) -> View:
    """Give `view` the user weights w at which no shift of power between users raises the weighted sum rate.

    Let σ_k = SINR_k / (1 + SINR_k), and let Π_kl be column l's share in user k's interference plus noise, where the
    noise is charged to the columns by their power at the RRHs that serve k. The condition is `π = π Π` for
    `π_k = w_k σ_k`, which the power method solves. `setting` has the problem's own weights; a zero there stays zero.
    """
    now, coupling, each = view.now, _coupling(view), setting.signature.streams
    serving = (now.channel.conj() * view.state.streams.precoder).sum(0).squared() + FAINT
    charged = over_rrhs((serving / over_rrhs(serving))[:, None] * (coupling.sent / coupling.sent.sum(0)))
    signal = now.signal.squared()
    slopes = signal / (signal + now.interference) + LEAST_EQUALIZED_RATE
    shares = by_user(setting, (coupling.heard + now.noise * charged) * (slopes / now.interference)[:, None])
    slopes = by_user(setting, slopes)
    shares = shares.reshape(len(shares), len(shares), each, *shares.shape[2:]).sum(2) / slopes[:, None]
    counts = (setting.weights[::each] > 0).to(slopes.dtype)
    stationary = counts + torch.zeros_like(slopes)
    for _ in range(EQUALIZING_ROUNDS):
        stationary = counts * (stationary + EQUALIZING_SHARE * ((stationary[:, None] * shares).sum(0) - stationary))
    weights = (stationary + FAINT * counts) / slopes
    weights = repeated(weights / (weights.mean(0) + TINY), each)
    return replace(view, setting=replace(view.setting, weights=weights), sum_rate=(weights * now.rates).sum(0))


def _loudest(setting: Setting, power: Tensor) -> Tensor:
    """Return the highest of the RRHs' `power [...]`, each relative to the subcarrier's portion of its limit."""
    loudest = (power / setting.portion).amax(RRH, keepdim=True)
    # Where nothing is sent, the derivative of a quotient by this would overflow.
    return torch.where(loudest > FAINT, loudest, loudest.detach())


def equalize(setting: Setting, state: State) -> State:
    """Shift power between the users until their rates r are about proportional to their weights w.

    Each round takes Newton's step `ln x_k += (r_k / σ_k) (t − ln(r_k / w_k))` for every user as if the others stood
    still, with the level t at which the steps add up to zero. The loudest RRH keeps its power throughout.
    """
    view, streams, each = observe(setting, state), state.streams, setting.signature.streams
    coupling, signal, loudest = _coupling(view), view.now.signal.squared(), _loudest(setting, streams.power)
    weights = setting.weights[::each]
    factors = torch.ones_like(signal[:, :, :1])
    for _ in range(EQUALIZING_ROUNDS):
        noise = view.now.noise * _loudest(setting, (coupling.sent * factors).sum(0)) / loudest
        sinr = signal * factors / ((coupling.heard * factors).sum(1) + noise)
        rates = by_user(setting, sinr.log1p()) + LEAST_EQUALIZED_RATE
        lengths = (weights > 0) * rates / (by_user(setting, sinr / (1 + sinr)) + LEAST_EQUALIZED_RATE)
        levels = rates.log() - (weights + TINY).log()
        steps = lengths * ((lengths * levels).sum(0) / (lengths.sum(0) + TINY) - levels)
        steps = torch.where(weights > 0, steps.clamp(*EQUALIZING_RANGE), EQUALIZING_RANGE[0])
        factors = factors * repeated((EQUALIZING_SHARE * steps).exp(), each)
    precoder = streams.precoder * factors.sqrt()
    streams = replace(streams, precoder=precoder, previous=streams.previous * factors.sqrt())
    streams = replace(streams, noise=allocate(stream_signals(precoder), setting.own_capacity))
    power = used_power(streams, state.analog.gram)
    streams = with_power(replace(streams, power=power), power * (loudest / _loudest(setting, power)))
    return replace(view.state, streams=streams)
