"""Training systems drawn at random: their sizes, channel model, objective and limits.

`systems.generate` then draws the SNR, the capacities, the weights and the path losses of each instance.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from unrolled.system.draws import Seed, Stream, generator
from unrolled.training.systems import WIDEBAND_KINDS, WIDEBAND_SUBCARRIERS, Family

PAPER = Family(users=4, rrhs=2, antennas=10, rf_chains=2)
PAPER_SHARE = 0.12
"""Of all steps, which go to the paper's sizes."""

_KINDS = {
    "perfect": 0.27,
    "cell_free": 0.27,
    "clustered": 0.16,
    "rayleigh": 0.13,
    "massive": 0.07,
    "estimated": 0.04,
    "mmwave": 0.04,
    "wideband": 0.02,
}
_OBJECTIVES = {
    "sum_rate": 0.5,
    "energy_efficiency": 0.22,
    "max_min": 0.15,
    "proportional_fair": 0.1,
    "min_power": 0.03,
}
_LIMITS = {"antenna_power": 0.12, "total_power": 0.05, "min_rates": 0.04, "mask": 0.04}
_MOST_ANTENNAS = 96
"""In all RRHs together, which bounds the cost of a step. The parameters do not depend on the sizes."""
_LEAST_BATCH = 0.03


def _size(source: np.random.Generator, low: int, high: int) -> int:
    """A whole number from `low` to `high` whose logarithm is about uniform."""
    return int(math.exp(source.uniform(math.log(low), math.log(max(low, high) + 1))))


def _one_of(source: np.random.Generator, chances: dict[Any, float]) -> Any:
    return list(chances)[source.choice(len(chances), p=list(chances.values()))]


def _sizes(source: np.random.Generator, kind: str) -> tuple[int, int, int, int]:
    """The users, RRHs, antennas and RF chains of a system with that channel model."""
    if kind == "cell_free":
        rrhs, antennas = _size(source, 3, 24), _size(source, 1, 4)
        return _size(source, 4, 16), rrhs, antennas, antennas if source.random() < 0.8 else _size(source, 1, antennas)
    if kind == "massive":
        users, antennas = _size(source, 4, 16), _size(source, 16, 48)
        return users, _size(source, 1, 2), antennas, _size(source, max(2, users // 3), users)
    narrow = kind not in WIDEBAND_KINDS
    users, rrhs = _size(source, 2, 13 if narrow else 6), _size(source, 1, 8 if narrow else 3)
    antennas = _size(source, 2, min(32 if narrow else 16, _MOST_ANTENNAS // rrhs))
    digital = antennas <= 8 and source.random() < 0.25
    return users, rrhs, antennas, antennas if digital else _size(source, 1, min(8, antennas))


def _layer_cost(family: Family) -> float:
    """About how many multiply-adds a layer takes for one instance."""
    streams, chains = family.users * family.user_antennas, family.rf_chains
    subcarriers = WIDEBAND_SUBCARRIERS if family.kind in WIDEBAND_KINDS else 1
    return subcarriers * family.rrhs * (chains + 1) * (streams + chains) * (streams + chains + family.antennas / 2)


def random_family(source: np.random.Generator) -> Family:
    """One system. Its batch is the smaller the more an instance costs, so that all steps take about as long."""
    kind, objective = _one_of(source, _KINDS), _one_of(source, _OBJECTIVES)
    users, rrhs, antennas, chains = _sizes(source, kind)
    limits = [name for name, chance in _LIMITS.items() if source.random() < chance]
    if kind == "estimated" and "mask" in limits:
        limits.remove("mask")  # The analog stage is given.
    if objective == "min_power" and "min_rates" not in limits:
        limits.append("min_rates")
    if kind in WIDEBAND_KINDS and source.random() < 0.2:
        limits.append("pooled")
    several = users <= 9 and kind != "estimated" and source.random() < 0.12
    user_centric = rrhs > 1 and source.random() < (0.3 if kind == "cell_free" else 0.06)
    subarray = 1 < chains < antennas and not antennas % chains and "mask" not in limits and source.random() < 0.15
    family = Family(
        users,
        rrhs,
        antennas,
        chains,
        kind,
        objective=objective,
        user_antennas=(4 if users <= 3 and source.random() < 0.4 else 2) if several else 1,
        connection="subarray" if subarray else "full",
        serving=_size(source, 1, min(5, rrhs - 1)) if user_centric else None,
        limits="+".join(limits),
    )
    return replace(family, batch=round(min(1.0, max(_LEAST_BATCH, _layer_cost(PAPER) / _layer_cost(family))), 3))


def random_families(count: int, seed: Seed) -> list[Family]:
    """The paper's sizes and `count` random systems. The first ones stay the same when `count` grows."""
    source = generator(seed, Stream.SYSTEMS)
    paper = replace(PAPER, share=max(1, count) * PAPER_SHARE / (1 - PAPER_SHARE))
    return [paper, *(random_family(source) for _ in range(count))]
