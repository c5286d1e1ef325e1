"""Fair objectives, as weighted sum rates whose weights follow the rates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled.network.algebra import over_samples
from unrolled.network.constants import IGNORED, LEAST_RATE, TINY
from unrolled.network.state import Setting


@dataclass(frozen=True)
class Smoothing:
    """Max-min is smoothed to the power mean `(Σ λ (r / w)^−p)^(−1/p)`. With the right λ, any p has its optimum."""

    sharpness: Tensor | float  # p
    priorities: Tensor | float  # ln λ [K, ...]


@dataclass(frozen=True)
class Fairness:
    """A fair objective, times K so that its derivatives are near 1."""

    value: Tensor  # [...]
    smoothed: Tensor  # [...]
    shares: Tensor  # each user's part in the derivative of the logarithm of `smoothed` [K, ...]
    weights: Tensor  # the derivative of `smoothed` in the mean rate of each stream [K·D, ...]


def fairness(setting: Setting, rates: Tensor, smoothing: Smoothing) -> Fairness:
    """The objective for the streams' `rates [K·D, ...]`. A user without weight does not count."""
    users, streams = setting.kind.users, setting.kind.streams
    rates = over_samples(rates.reshape(users, streams, *rates.shape[1:]).sum(1)) + LEAST_RATE
    weights = setting.weights[::streams]
    if setting.kind.max_min:
        levels = torch.where(weights > 0, rates.log() - (weights + TINY).log(), IGNORED)
        lowest = -(-levels).amax(0)
        shares = (smoothing.priorities - smoothing.sharpness * (levels - lowest)).exp()
        total = shares.sum(0)
        value, smoothed, shares = lowest.exp(), (lowest - total.log() / smoothing.sharpness).exp(), shares / total
    else:
        shares = weights / (weights.sum(0) + TINY) + torch.zeros_like(rates)
        value = smoothed = (shares * rates.log()).sum(0).exp()
    # A quotient's derivative would overflow where a rate is next to zero.
    slopes = users * shares * (smoothed.log() - rates.log()).exp()
    by_stream = torch.stack([slopes] * streams, 1).flatten(0, 1)
    return Fairness(users * value, users * smoothed, shares, by_stream)
