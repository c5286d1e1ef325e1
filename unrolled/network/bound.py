"""The quadratic bound on the rates that a layer maximises, its multipliers, and its best beams."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import Complex, diagonal, diagonal_matrix, joint_product, over_rrhs, solve
from unrolled.network.constants import EXCESS_RANGE, FAINT, LEAST_STREAM_SHARE
from unrolled.network.controls import Controls, RrhControls
from unrolled.network.measure import Sensitivity, View, error_cost
from unrolled.network.quantize import fronthaul_price
from unrolled.network.state import Analog, Streams


@dataclass(frozen=True)
class Bound:
    """In the streams' basis, the paper's `A = G G^H + leak` and `B = G diag(target)`, with the multipliers."""

    scale: Complex  # √a u, with a learned factor [K, ...]
    target: Tensor  # [K, ...]
    channel: Complex  # G [N, K, ...]
    gram: Complex  # [N, N, ...]
    leak: Complex | None  # [N, N, ...]
    power_price: Tensor  # μ [...]
    stream_price: Tensor  # λ over each stream's power [N, ...]

    def local_cost(self, power_price: Tensor) -> Complex:
        """What the streams cost in power and estimation error `[N, N, ...]`."""
        return self.gram * power_price if self.leak is None else self.gram * power_price + self.leak


def rate_bound(view: View, prices: Sensitivity, controls: Controls) -> Bound:
    """The bound, with the multipliers at which the present state would be stationary, all with learned factors."""
    setting, state, now = view.setting, view.state, view.now
    streams, terms, (user, rrh, stream) = state.streams, prices.terms, controls
    scale = terms.receiver * (terms.strength * user.curvature.exp())
    leak = error_cost(setting, scale.squared())
    # At a stationary point no slope exceeds the sum of all; far from one, at high SNR, it can be a thousand times that.
    slope = torch.maximum(torch.minimum(terms.slope, over_rrhs(prices.worth)), prices.charge)
    worth = torch.maximum(prices.worth, prices.charge)
    bound = Bound(
        scale=scale,
        target=terms.strength * user.target.exp(),
        channel=now.channel * scale,
        gram=streams.in_basis(state.analog.gram),
        leak=None if leak is None else streams.in_basis(leak),
        power_price=(rrh.slope_price.exp() * slope + rrh.worth_price.exp() * worth) / streams.power,
        stream_price=stream.fronthaul_price.exp(),
    )
    noise_cost = bound.channel.squared().sum(1) + diagonal(bound.local_cost(bound.power_price).real)
    return replace(bound, stream_price=bound.stream_price * fronthaul_price(streams, noise_cost, LEAST_STREAM_SHARE))


class Best(NamedTuple):
    """The maximum of a bound."""

    beams: Complex  # Z [N, K, ...]
    residual: Complex  # diag(target) − G^H Z [K, K, ...]


def best_beams(bound: Bound) -> Best:
    """`Z = (G G^H + blockdiag penalty)⁻¹ G diag(target)`.

    The K × K form stays accurate when users' gains differ by many orders of magnitude.
    """
    spread = solve(bound.local_cost(bound.power_price).plus_diagonal(bound.stream_price), bound.channel)
    residual = solve(joint_product(bound.channel, spread).plus_diagonal(1.0), diagonal_matrix(bound.target))
    return Best(spread @ residual, residual)


def balance(bound: Bound, best: Best, streams: Streams, prices: Sensitivity, rrh: RrhControls) -> Bound:
    """A step of dual ascent on μ: higher where the best beams ask for more power than the other RRHs' do.

    Where RRHs can stand in for each other, a small error in μ moves much power between them.
    """
    found = bound.gram.dot((best.beams @ best.beams.H).plus_diagonal(streams.noise)).sum((0, 1)).clamp_min(FAINT)
    usual = over_rrhs(prices.worth * found) / over_rrhs(prices.worth)
    excess = found.log() - torch.where(over_rrhs(prices.charge) > 0, 0.0, usual.log())
    price, change = bound.power_price, (rrh.balance * excess.clamp(*EXCESS_RANGE)).exp()
    least = torch.minimum(price, prices.charge / streams.power)
    return replace(bound, power_price=torch.maximum(price * change, least))


def follow_analog(bound: Bound, streams: Streams, analog: Analog) -> Bound:
    """The same bound behind another analog stage."""
    return replace(bound, channel=(streams.basis @ analog.channel) * bound.scale, gram=streams.in_basis(analog.gram))
