"""The fully digital problems on which the solver meets the field's own method. Here y = H x and the noise is 1.

Each group takes a random generator and whether to use other sizes than those of the docs, and yields its races.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

import unrolled
from benchmarks import channels, downlink
from benchmarks.rivals import cells, dual_uplink
from benchmarks.rivals.dual_uplink import Mode

CHANNEL_MODELS: dict[str, Callable[..., np.ndarray]] = {"Rayleigh": channels.rayleigh, "clustered": channels.clustered}
MAX_MIN_POWER, MIN_RATE = 100.0, 2.0
"""The power limit under max-min, and the rate in bit/s/Hz that each user needs under `min_power`."""
MOST_CONDITION = 300
"""The convex races leave out channels of a higher condition number, since the rival works in single precision."""


class Race(NamedTuple):
    """One problem with two ways to solve it.

    Attributes:
        ours: Takes the keyword `effort`, and gives precoders.
        theirs: Takes a number of rounds, and gives precoders.
        value: Gives the objective `[B]` of precoders.
        best: The optimum `[B]`, or else the rival's objective after many rounds.
    """

    problem: str
    rival: str
    ours: Callable[..., np.ndarray]
    theirs: Callable[[int], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    best: np.ndarray


def slot(rng: Generator, model: str, users: int, antennas: int) -> np.ndarray:
    """Return H `[B, K, M]` for a slot of 273 blocks, or for several where one is as short as the call from Python."""
    blocks = 273 * max(1, 256 // (users * antennas))
    return CHANNEL_MODELS[model](rng, blocks, users, antennas).astype(np.complex64)


def _sum_rate_race(H: np.ndarray, model: str, snr_db: int) -> Race:
    (_, users, antennas), power = H.shape, 10 ** (snr_db / 10)
    theirs = dual_uplink.compiled(H, Mode.SUM_RATE, power)

    def sum_rate(W: np.ndarray) -> np.ndarray:
        return downlink.rates(H, W, power).sum(1)

    problem = f"sum rate, {users} users, {antennas} antennas, {model}, {snr_db} dB"
    ours = partial(unrolled.precode, H, power, backend="c")
    return Race(problem, "water-filling on the dual uplink, in C", ours, theirs, sum_rate, sum_rate(theirs(20)))


def sum_rate_races(rng: Generator, other_sizes: bool) -> Iterator[Race]:
    """Yield the sum rate of one transmitter."""
    usual = [
        (16, 64, "Rayleigh", 10),
        (16, 64, "clustered", 10),
        (16, 64, "clustered", 30),
        (8, 32, "clustered", 20),
        (4, 4, "Rayleigh", 10),
    ]
    others = [(16, 64, "clustered", 10), (12, 48, "Rayleigh", 15), (20, 40, "clustered", 25), (4, 12, "clustered", 5)]
    for users, antennas, model, snr_db in others if other_sizes else usual:
        yield _sum_rate_race(slot(rng, model, users, antennas), model, snr_db)


def _convex_pair(H: np.ndarray) -> Iterator[Race]:
    sizes, rival = f"{H.shape[1]} users, {H.shape[2]} antennas", "the exact fixed point of duality, in C"
    sinr = 2**MIN_RATE - 1

    def least_rate(W: np.ndarray) -> np.ndarray:
        return downlink.rates(H, W, MAX_MIN_POWER).min(1)

    def inverse_power(W: np.ndarray) -> np.ndarray:
        """It is 0 where a user misses its rate by 0.001 bit/s/Hz or more."""
        return (downlink.rates(H, W).min(1) > MIN_RATE - 1e-3) / downlink.total_power(W)

    ours = partial(unrolled.precode, H, MAX_MIN_POWER, objective="max_min", backend="c")
    theirs = dual_uplink.compiled(H, Mode.MAX_MIN, MAX_MIN_POWER)
    yield Race(f"max-min, {sizes}", rival, ours, theirs, least_rate, dual_uplink.max_min_rate(H, MAX_MIN_POWER))
    ours = partial(unrolled.precode, H, 1e8, objective="min_power", min_rates=MIN_RATE, backend="c")
    theirs = dual_uplink.compiled(H, Mode.MIN_POWER, sinr)
    yield Race(f"`min_power`, {sizes}", rival, ours, theirs, inverse_power, 1 / dual_uplink.least_power(H, sinr))


def convex_races(rng: Generator, other_sizes: bool) -> Iterator[Race]:
    """Yield max-min and the least power for one transmitter, on clustered channels."""
    for users, antennas in [(12, 32), (4, 4)] if other_sizes else [(16, 64), (8, 8)]:
        H = slot(rng, "clustered", users, antennas)
        yield from _convex_pair(H[np.linalg.cond(H) < MOST_CONDITION])


def _cell_race(H: np.ndarray, streams: int) -> Race:
    count, users, sites, user_antennas, antennas = H.shape
    h = H.swapaxes(2, 3).reshape(count, -1, sites, antennas).conj()
    serving = cells.home_cells(H)[:, None] == np.arange(sites)
    problem = unrolled.Problem(h, antennas, 1.0, np.inf, user_antennas=user_antennas, streams=streams, serving=serving)

    def ours(effort: str) -> np.ndarray:
        """Of the whole precoder, only each cell's columns for its own users are not zero."""
        W = unrolled.solve(problem, effort=effort, backend="c").precoder.numpy()
        return np.einsum("brmru->brmu", W.reshape(count, sites, antennas, sites, -1))

    name = f"{sites} cells of {antennas} antennas, {users} users with {user_antennas}"
    theirs, sum_rate = partial(cells.wmmse, H, streams), partial(cells.sum_rate, H)
    return Race(name, "WMMSE with momentum, in NumPy", ours, theirs, sum_rate, sum_rate(theirs(100)))


def cell_races(rng: Generator, other_sizes: bool) -> Iterator[Race]:
    """Yield the sum rate of coordinated cells, in which each user is served by its own cell alone."""
    if other_sizes:
        yield _cell_race(6 * channels.rayleigh(rng, 32, 8, 4, 2, 10), streams=2)
        yield _cell_race(channels.hexagonal(rng, 8, cells=5, users=5, user_antennas=4, antennas=32), streams=2)
    else:
        yield _cell_race(10 * channels.rayleigh(rng, 32, 9, 3, 2, 12), streams=2)
        yield _cell_race(channels.hexagonal(rng, 32, cells=7, users=3, user_antennas=1, antennas=8), streams=1)
        yield _cell_race(channels.hexagonal(rng, 8, cells=7, users=6, user_antennas=4, antennas=64), streams=2)
