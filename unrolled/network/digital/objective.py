"""The objective of a downlink, once it is scaled into its limits.

Scaling all beams down is to the users the same as so much more noise. A design that misses minimum rates scores the
share of them that it gives, less 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.digital import limits
from unrolled.network.digital.state import HUGE, TINY, Downlink, Instance, each
from unrolled.network.digital.targets import bearable_noise

RATE_MARGIN = 1e-6
"""Max-min aims twice this share above the minimum rates, and accepts once this share."""


class Scored(NamedTuple):
    """A design's value."""

    score: Tensor  # [B]
    divisor: Tensor  # of each subcarrier's powers [B, S, 1]
    rates: Tensor  # each user's [B, K]


def _least_ratio(rates: Tensor, weights: Tensor) -> Tensor:
    return torch.where(weights > 0, rates / torch.where(weights > 0, weights, 1), HUGE).amin(1)


def score_of(instance: Instance, now: Downlink, used: Tensor) -> Scored:
    """The score of the downlink `now`, whose power `[B, L]` counts towards the limits as `used`."""
    signature, weights, frugal = instance.signature, instance.weights, instance.circuit.isfinite()
    divisor = limits.leaf_ratios(instance, used).amax(2, keepdim=True)
    if signature.min_power:
        bearable = bearable_noise(instance, now)
        met = bearable >= limits.worst_ratio(instance, used)
        divisor = torch.where(each(met), each(bearable), divisor)
    divisor = torch.where(each(frugal), divisor.clamp_min(1), divisor)
    rates = instance.by_user(now.rates(divisor))
    share = _least_ratio(rates, instance.minimum)
    if signature.min_power:
        score = torch.where(met, bearable / (used[:, 0] + TINY), share.clamp_max(1) - 1)
    elif signature.max_min:
        least, met = _least_ratio(rates, weights), (share >= 1 - RATE_MARGIN) | (not signature.min_rates)
        score = torch.where(met, least * (least < HUGE), share - 1)
    elif signature.proportional_fair:
        score = ((weights * (rates + TINY).log()).sum(1) / (weights.sum(1) + TINY)).exp()
    else:
        score = (weights * rates).sum(1) / torch.where(frugal, instance.circuit + used[:, 0] / divisor[:, 0, 0], 1)
    return Scored(score, divisor, rates)
