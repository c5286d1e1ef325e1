"""Hexagonal cells with one base station each, and the propagation of `cell_free`."""

import math

import numpy as np
from torch import Tensor

from unrolled.channels import cell_free
from unrolled.system import checks
from unrolled.system.draws import Seed, Stream, generator

_SITE_DISTANCE = 200.0
"""Between neighbouring base stations, in metres."""


def _sites(count: int) -> np.ndarray:
    """The `count` points of a hexagonal grid around the origin, ring by ring, as complex metres."""
    steps = np.arange(-math.isqrt(count), math.isqrt(count) + 1)
    grid = (steps[:, None] + steps * np.exp(1j * math.pi / 3)).ravel()
    return _SITE_DISTANCE * grid[np.lexsort((np.angle(grid), np.abs(grid).round(9)))[:count]]


def _in_hexagon(shape: tuple[int, ...], seed: Seed) -> np.ndarray:
    """Uniform points in the cell at the origin, as complex metres. A hexagon is three rhombi."""
    rhombus, first, second = np.moveaxis(generator(seed, Stream.GEOMETRY).uniform(size=(*shape, 3)), -1, 0)
    corner = _SITE_DISTANCE / math.sqrt(3) * np.exp(1j * math.pi * (1 + 4 * np.floor(3 * rhombus)) / 6)
    return corner * (first + second * np.exp(2j * math.pi / 3))


def multi_cell_channels(
    count: int,
    users: int,
    rrhs: int,
    antennas: int,
    *,
    subcarriers: int | None = None,
    user_antennas: int = 1,
    seed: Seed = 0,
) -> Tensor:
    """Rayleigh channels `[B, (S,) K·A, R, M]` of one drop each, for power and noise in watts.

    Base stations are 200 m apart, and user k stands anywhere in cell `k·R // K`.
    """
    count, users, rrhs, antennas, tones, each = checks.generated_sizes(
        count, users, rrhs, antennas, subcarriers, user_antennas
    )
    sites = _sites(rrhs)
    places = sites[np.arange(users) * rrhs // users] + _in_hexagon((count, users), seed)
    h = cell_free.channels_across(np.abs(places[..., None] - sites) ** 2, tones, each, antennas, seed)
    return h[:, 0] if subcarriers is None else h
