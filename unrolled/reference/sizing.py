"""Rough time and memory of one instance's steps, from its sizes. The factors are fitted to runs on one core."""

from typing import NamedTuple

from unrolled.reference.scheduling import searches
from unrolled.system.problem import Problem


class Load(NamedTuple):
    """What one step of one instance takes."""

    seconds: float
    bytes: int


def digital_load(problem: Problem, chains: int) -> Load:
    """A step of Algorithm 1 with this many RF chains."""
    users, rrhs, antennas = problem.users, problem.rrhs, problem.antennas
    streams, pulls = rrhs * chains, 2 * rrhs * users
    entries = streams * (2 * streams + pulls + 4 * (chains + users)) + users * rrhs * antennas + 4 * rrhs**2
    if problem.error is not None:
        entries += users * streams * antennas
    products = streams**2 * (streams / 3 + pulls) + 4 * rrhs * streams * pulls + 3 * streams * chains**2
    samples = problem.subcarriers
    return Load(samples * (1e-4 + 2e-7 * entries + 6e-10 * products), 80 * samples * entries)


def start_load(problem: Problem, chains: int) -> Load:
    """The closed-form starts with this many RF chains."""
    users, rrhs, antennas = problem.users, problem.rrhs, problem.antennas
    table = users**2 * searches(users, rrhs * chains)
    entries = rrhs * (users + antennas) * (users + chains)
    seconds = 6e-7 * table * min(users, rrhs * chains) + 1e-6 * entries
    return Load(problem.subcarriers * seconds, 80 * problem.subcarriers * (table + entries))


def least_error_load(problem: Problem) -> Load:
    """The whole search for the analog stage of least estimation error."""
    entries = problem.users * problem.rrhs * problem.antennas**2
    return Load(1e-5 * entries, 80 * entries)


def analog_load(problem: Problem) -> Load:
    """A step of Algorithm 2."""
    samples, (users, rrhs, antennas, chains) = problem.subcarriers, problem.sizes.values()
    unknowns, dense = rrhs * antennas * chains, samples * (rrhs + 1)
    products: float
    if 2 * samples * users <= antennas:
        rank = samples * users * rrhs * chains + dense // 2
        entries, products = unknowns * (3 * rank + 3 * chains), 3 * unknowns * rank * (rank + chains) + rank**3
    else:
        entries = 3 * unknowns**2 + samples * (rrhs * antennas) ** 2 // 2
        products = unknowns**2 * (unknowns / 3 + dense / 2)
    entries += unknowns * dense + 2 * samples * (rrhs * chains) ** 2
    return Load(5e-4 + 2e-7 * entries + 5e-9 * products, 80 * entries)
