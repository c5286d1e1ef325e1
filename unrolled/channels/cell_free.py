"""Cell-free drops: users and RRHs at random on a square that wraps around.

The figures are those of the running example in Ö. T. Demir, E. Björnson and L. Sanguinetti, "Foundations of
User-Centric Cell-Free Massive MIMO".
"""

import math

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.draws import Seed, Stream, gaussian, generator

POWER = 0.2
"""Of each RRH, in watts."""
NOISE = 10 ** (-94 / 10) / 1000
"""In watts."""
_SPACING, _HEIGHT = 100.0, 10.0
_GAIN_AT_ONE_METRE_DB, _LOSS_PER_DECADE_DB, _SHADOWING_DB = -30.5, 36.7, 4.0


def _squared_distances(count: int, users: int, rrhs: int, side: float | None, seed: Seed) -> np.ndarray:
    """`[B, K, R]` in square metres, along the ground."""
    side = _SPACING * math.sqrt(rrhs) if side is None else side
    if not isinstance(side, int | float) or not 0 < side < math.inf:
        raise InputError(f"side is {side!r}; set it to the side of the square in metres, above zero")
    drawn = generator(seed, Stream.GEOMETRY).uniform(0, side, (count, users + rrhs, 2))
    offset = np.abs(drawn[:, :users, None] - drawn[:, None, users:])
    return (np.minimum(offset, side - offset) ** 2).sum(-1)


def channels_across(squared: np.ndarray, tones: int, user_antennas: int, antennas: int, seed: Seed) -> Tensor:
    """`[B, S, K·A, R, M]` with path loss, shadowing and fading, from `squared` ground distances `[B, K, R]` in m²."""
    (count, users, rrhs), distance = squared.shape, np.sqrt(squared + _HEIGHT**2)
    shadowing = generator(seed, Stream.PATH_LOSS).normal(0, _SHADOWING_DB, distance.shape)
    gains = 10 ** ((_GAIN_AT_ONE_METRE_DB - _LOSS_PER_DECADE_DB * np.log10(distance) + shadowing) / 10)
    fading = gaussian(generator(seed, Stream.FADING), count, tones, users * user_antennas, rrhs, antennas)
    return fading * torch.from_numpy(gains).sqrt().repeat_interleave(user_antennas, 1)[:, None, ..., None]


def cell_free_channels(
    count: int,
    users: int = 10,
    rrhs: int = 16,
    antennas: int = 4,
    *,
    subcarriers: int | None = None,
    user_antennas: int = 1,
    side: float | None = None,
    seed: Seed = 0,
) -> Tensor:
    """Draw Rayleigh channels `[B, K, R, M]` of one cell-free drop each, for power and noise in watts.

    RRHs stand 10 m above the users. A link's gain is `−30.5 − 36.7 log₁₀(metres)` dB, with 4 dB of shadowing. These are
    the figures of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive MIMO".

    Args:
        count: B, the number of instances.
        users, rrhs, antennas: K, R and the M antennas of each RRH.
        subcarriers: Gives `[B, S, K, R, M]`, with the same gains and independent fading on each.
        user_antennas: Gives K·A rows. A user's antennas have the same gains and independent fading.
        side: Of the square, in metres; by default there is one RRH per hectare.
        seed: The same seed gives the same result.
    """
    count, users, rrhs, antennas, tones, each = checks.generated_sizes(
        count, users, rrhs, antennas, subcarriers, user_antennas
    )
    h = channels_across(_squared_distances(count, users, rrhs, side, seed), tones, each, antennas, seed)
    return h[:, 0] if subcarriers is None else h
