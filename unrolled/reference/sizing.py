"""Rough time and memory of one instance's steps, from its sizes. The factors are fitted to runs on one core."""

from typing import NamedTuple

from unrolled.reference import power
from unrolled.reference.cancelling import stream_count
from unrolled.reference.scheduling import searches
from unrolled.system.problem import Problem


class Load(NamedTuple):
    """What one step of one instance takes."""

    seconds: float
    bytes: int


def _user_bounds(problem: Problem) -> int:
    """How many bounds of single users have a multiplier."""
    return problem.users * (problem.fair + (problem.min_rates is not None))


def digital_load(problem: Problem, chains: int) -> Load:
    """A step of Algorithm 1 with this many RF chains."""
    streams, rrhs, antennas = stream_count(problem), problem.rrhs, problem.antennas
    size, rows = rrhs * chains, problem.users * problem.user_antennas
    bounds, limits = _user_bounds(problem), (1 + power.kinds(problem)) * rrhs
    pulls = (limits + bounds) * streams
    entries = size * ((2 + bounds) * size + pulls + 4 * (chains + streams)) + rows * rrhs * antennas
    entries += (limits + bounds) ** 2 + rows * problem.streams * size // 4
    entries += (power.kinds(problem) - 1) * size * (antennas + 4 * (chains + streams))
    if problem.error is not None:
        entries += rows * size * antennas
    products = size**2 * (size / 3 + pulls) + 2 * (limits + bounds) * size * pulls + 3 * size * chains**2
    if problem.serving is not None:
        entries += problem.users * size**2
        products += problem.users * size**3 / 3
    if problem.compression == "multivariate":
        entries += (limits + bounds) * size**2
        products += size**2 * ((limits + bounds) ** 2 + (3 + 2 * bounds) * size)
    samples = problem.subcarriers
    return Load(samples * (1e-4 + 2e-7 * entries + 6e-10 * products), 80 * samples * entries)


def start_load(problem: Problem, chains: int) -> Load:
    """The closed-form starts with this many RF chains."""
    users, rrhs, antennas = stream_count(problem), problem.rrhs, problem.antennas
    table = users**2 * searches(users, rrhs * chains)
    entries = rrhs * (users + antennas) * (users + chains)
    if problem.user_antennas > 1:
        entries += users * problem.user_antennas * rrhs * antennas
    if problem.serving is not None:
        table *= users
    seconds = 6e-7 * table * min(users, rrhs * chains) + 1e-6 * entries
    return Load(problem.subcarriers * seconds, 80 * problem.subcarriers * (table + entries))


def least_error_load(problem: Problem) -> Load:
    """The whole search for the analog stage of least estimation error."""
    entries = problem.users * problem.rrhs * problem.antennas**2
    return Load(1e-5 * entries, 80 * entries)


def analog_load(problem: Problem) -> Load:
    """A step of Algorithm 2."""
    samples, streams = problem.subcarriers, stream_count(problem)
    _, rrhs, antennas, chains = problem.sizes.values()
    unknowns, dense = rrhs * antennas * chains, _user_bounds(problem) + samples * (not problem.fair)
    dense += (1 if problem.pooled else samples) * rrhs * power.kinds(problem)
    products: float
    if 2 * samples * streams <= antennas:
        rank = samples * streams * rrhs * chains + dense // 2
        entries, products = unknowns * (3 * rank + 3 * chains), 3 * unknowns * rank * (rank + chains) + rank**3
    else:
        entries = 3 * unknowns**2 + samples * (rrhs * antennas) ** 2 // 2
        products = unknowns**2 * (unknowns / 3 + dense / 2)
    entries += unknowns * dense + 2 * samples * (rrhs * chains) ** 2
    entries += samples * (unknowns * _user_bounds(problem) + streams * problem.user_antennas * rrhs * antennas) // 4
    return Load(5e-4 + 2e-7 * entries + 5e-9 * products, 80 * entries)
