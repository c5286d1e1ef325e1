"""The learned part of a layer: three small perceptrons that set its step sizes.

One is shared by all users, one by all RRHs and one by all streams, and their inputs are ratios without units, so the
weights do not depend on K, R, M or N.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import over_rrhs
from unrolled.network.constants import FAINT, TINY
from unrolled.network.measure import Sensitivity, View
from unrolled.network.perceptron import Output, Perceptron, squash, trend


class UserControls(NamedTuple):
    """Logarithms of factors, `[K, ...]` each."""

    curvature: Tensor
    target: Tensor


class RrhControls(NamedTuple):
    """`[...]` each. Those down to `caution` are logarithms of factors; the rest act as they are."""

    slope_price: Tensor
    worth_price: Tensor
    phase_step: Tensor
    phase_damping: Tensor
    user_curvature: Tensor
    user_damping: Tensor
    noise_price: Tensor
    caution: Tensor
    phase_momentum: Tensor
    beam_step: Tensor
    beam_momentum: Tensor
    power_step: Tensor
    power_push: Tensor
    power_clip: Tensor
    common_step: Tensor
    balance: Tensor


class StreamControls(NamedTuple):
    """Logarithms of factors, `[N, ...]` each."""

    fronthaul_price: Tensor
    gain: Tensor


class Controls(NamedTuple):
    """All that the perceptrons decide for one layer."""

    user: UserControls
    rrh: RrhControls
    stream: StreamControls


_RRH_OUTPUTS = {
    "slope_price": Output(-0.7, -6, 3),
    "worth_price": Output(-0.7, -6, 3),
    "phase_step": Output(0),
    "phase_damping": Output(-3),
    "user_curvature": Output(-1),
    "user_damping": Output(-3),
    "noise_price": Output(0, -3, 3),
    "caution": Output(-1),
    "phase_momentum": Output(0.3),
    "beam_step": Output(0),
    "beam_momentum": Output(0.2),
    "power_step": Output(0),
    "power_push": Output(0.3),
    "power_clip": Output(1, 0, 1),
    "common_step": Output(0.5, 0.1),
    "balance": Output(0.4, -1, 1),
}
PERCEPTRONS = (
    Perceptron("user", 8, 12, {"curvature": Output(0, -3, 3), "target": Output(0, -3, 3)}),
    Perceptron("rrh", 16, 20, _RRH_OUTPUTS),
    Perceptron("stream", 8, 12, {"fronthaul_price": Output(0, -4, 4), "gain": Output(0, -4, 4)}),
)
_SIZES = [perceptron.size for perceptron in PERCEPTRONS]
LAYER_WEIGHTS = sum(_SIZES)


def decide(
    weights: Tensor,
    view: View,
    prices: Sensitivity,
    *,
    move_rf: bool,
    clip: float | None,
) -> Controls:
    """The controls of one layer, from its weight vector and the current point.

    Training sets `clip`. Gradients then skip the features and are bounded at each control, since the few instances
    that sit between two local optima would otherwise drown all the others.
    """
    setting, state, now = view.setting, view.state, view.now
    streams, curvature, slope = state.streams, prices.terms.curvature, prices.terms.slope
    chains, users, rrhs, samples = streams.beams.shape[:4]
    signal = streams.beams.squared().sum(1) + TINY
    carried = (signal / streams.noise + 1).log()
    load = carried.sum(0) + 1e-6
    pressure = (curvature * now.distortion).sum(0)
    pressure = squash(pressure, prices.worth)
    noise_limited = squash(prices.worth, 0.3)
    mean_rate = (now.rates * now.rates).sum(0) / (now.rates.sum(0) + 1e-6)
    stiff = squash(prices.stiffness)
    one = torch.ones_like(setting.capacity)

    user = [
        squash(now.rates, 2.0),
        1 / now.disturbance,
        over_rrhs(now.distortion) / now.disturbance,
        squash(setting.weights),
        squash(now.rates, mean_rate + 1e-6),
        trend(now.rates, state.rates),
        squash(curvature, curvature.mean(0) + FAINT),
        squash(setting.weights, view.sum_rate / (now.rates.sum(0) + 1e-6) + 1e-6),
    ]
    rrh = [
        squash(setting.capacity, 4.0),
        squash(mean_rate, 2.0),
        pressure,
        noise_limited,
        prices.worth.log() / 10,
        (slope - prices.charge) / (slope.abs() + prices.worth + prices.charge),
        squash(prices.charge, prices.worth),
        streams.power,
        streams.power.log() / 10,
        stiff,
        (prices.stiffness + 1).log() / 10,
        (carried * carried).sum(0) / (load * load),
        one / chains,
        one * (users / (users + rrhs * chains)),
        one * float(move_rf),
        one * float(move_rf and samples > 1),
    ]
    stream = [
        squash(signal, streams.noise),
        carried / load,
        squash(carried, 2.0),
        trend(signal, streams.previous.squared().sum(1)),
        pressure,
        noise_limited,
        stiff,
        rrh[0],
    ]
    parts = zip(PERCEPTRONS, weights.split(_SIZES), (user, rrh, stream), strict=True)
    found = [perceptron(own, features, clip) for perceptron, own, features in parts]
    return Controls(UserControls(**found[0]), RrhControls(**found[1]), StreamControls(**found[2]))
