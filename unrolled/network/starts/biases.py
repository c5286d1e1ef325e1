"""The biases on the scheduler's choices, which make one start differ from the next."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.network.algebra import Complex

BIAS_USERS, BIAS_RRHS = 8, 4
"""A start has biases for this many users and RRHs, strongest first. Further ones reuse them."""
BIASES, BIASED_STARTS = BIAS_USERS * BIAS_RRHS + BIAS_RRHS + 4, 96
"""The length of one start's row of biases, and the number of rows that are stored."""


class Biases(NamedTuple):
    """What makes one start differ from the others."""

    pairs: Tensor  # added to the log rate gain of each user at each RRH [K, ...]
    band: Complex  # the first two users' biases as one number, whose angle picks a part of the band [...]
    streams: Tensor  # the bias towards opening one more stream [...]
    greed: Tensor  # how much a high gain counts beyond the rate that it gives
    reuse: Tensor  # the penalty on a user for each stream that it has already
    ridge: Tensor  # added to `gain_ridge`
    leak: Tensor  # added to the logarithm of the amplitude that links get beside the schedule

    @staticmethod
    def of(rows: Tensor, users: int, rrhs: int) -> "Biases":
        """Split `rows [P, B, BIASES]` into their parts, for this many users and RRHs."""
        columns, rrh = rows.movedim(2, 0)[:, None], torch.arange(rrhs, device=rows.device) % BIAS_RRHS
        pair = torch.arange(users, device=rows.device)[:, None] % BIAS_USERS * BIAS_RRHS + rrh
        band = Complex(columns[rrh], columns[BIAS_RRHS + rrh])
        return Biases(columns[pair], band, columns[BIAS_USERS * BIAS_RRHS + rrh], *columns[-4:, None].unbind())


def random_biases(count: int, source: np.random.Generator) -> Tensor:
    """Draw rows `[count, BIASES]` whose starts range from nearly greedy to nearly random."""
    pairs = source.normal(size=(count, BIAS_USERS, BIAS_RRHS)) + source.normal(size=(count, BIAS_USERS, 1))
    parts = [
        pairs.reshape(count, -1) * np.exp(source.uniform(-3.3, -0.8, (count, 1))),
        source.normal(0, 0.2, (count, 1)) + source.normal(0, 0.15, (count, BIAS_RRHS)),
        source.uniform(0, 0.3, (count, 1)),
        source.uniform(0, 1.4, (count, 1)) ** 2,
        source.normal(0, 1.5, (count, 1)),
        source.normal(0, 0.7, (count, 1)),
    ]
    return torch.from_numpy(np.concatenate(parts, 1)).float()
