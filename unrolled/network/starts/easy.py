"""Easy instances of the plain downlink, which need neither the scheduler nor its starts' layers."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import diagonal, solve
from unrolled.network.constants import EASY_SHARE, EASY_SINR, TINY
from unrolled.network.layer.quantization import used_power, with_power
from unrolled.network.signature import Signature
from unrolled.network.state import Setting, State


def can_be_easy(kind: Signature) -> bool:
    """Whether `span.py` has made the channel of this reduced kind triangular, and the objective is a sum of rates."""
    return kind.plain and kind.given_rf and kind.user_antennas == 1 and not kind.fair


def is_easy(setting: Setting) -> Tensor:
    """`[1, B]`: where all users are strong and nearly orthogonal. The diagonal is what nulling leaves each of them."""
    left = diagonal(setting.h.squared())
    strong = left * setting.weights.clamp_max(1) > EASY_SINR * len(left)
    return ((left > EASY_SHARE * setting.gains) & strong & (setting.cost == 0)).all(0)[0, 0]


def regularised(setting: Setting, like: State) -> State:
    """Regularised zero forcing with water-filling, in the shapes of `like`."""
    h, streams = setting.h, like.streams
    beams = solve((h @ h.H).plus_diagonal(h.shape[1]), h)
    norms = beams.squared().sum(0) + TINY
    floors = norms / (h.dot(beams).sum(0).square() + TINY)
    powers = (setting.weights * (1 + floors.sum(0)) / h.shape[1] - floors).clamp_min(0)
    precoder = beams * ((powers / norms).sqrt() + torch.zeros_like(streams.power))
    streams = replace(streams, precoder=precoder, previous=precoder)
    streams = replace(streams, power=used_power(streams, like.analog.gram))
    return replace(like, streams=with_power(streams, torch.ones_like(streams.power)))
