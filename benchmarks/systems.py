"""The generated systems that several tables share."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import unrolled


class System(NamedTuple):
    """One of `unrolled.scenario`, with its name in the tables and any keywords that change it."""

    label: str
    scenario: str
    changes: Mapping[str, Any]

    def draw(self, count: int, seed: int = 1) -> unrolled.Problem:
        """Return so many instances."""
        return unrolled.scenario(self.scenario, count, seed=seed, **self.changes)


SYSTEMS = {
    "paper": System("`paper`", "paper", {}),
    "paper_max_min": System("`paper`, max-min", "paper", {"objective": "max_min"}),
    "massive": System("`massive`", "massive", {}),
    "multi_cell": System("`multi_cell`", "multi_cell", {}),
    "cell_free": System("`cell_free`", "cell_free", {}),
    "cell_free_unlimited": System("`cell_free`, `capacity=inf`", "cell_free", {"capacity": math.inf}),
    "cell_free_9": System("`cell_free`, 12 users and 9 RRHs", "cell_free", {"users": 12, "rrhs": 9}),
    "cell_free_100": System("`cell_free`, 40 users and 100 RRHs", "cell_free", {"users": 40, "rrhs": 100}),
    "mmwave": System("`mmwave`, 24 subcarriers", "mmwave", {}),
    "mmwave_273": System("`mmwave`, 273 subcarriers", "mmwave", {"subcarriers": 273}),
    "mmwave_3276": System("`mmwave`, 3,276 subcarriers", "mmwave", {"subcarriers": 3276}),
    "pooled_8": System("`mmwave`, 8 pooled subcarriers", "mmwave", {"subcarriers": 8, "pooled": True}),
    "pooled_80": System("`mmwave`, 80 pooled subcarriers", "mmwave", {"subcarriers": 80, "pooled": True}),
}


def sizes(problem: unrolled.Problem) -> str:
    """Return K, R, M and N as the tables give them."""
    return f"{problem.users}, {problem.rrhs}, {problem.antennas}, {problem.rf_chains}"
