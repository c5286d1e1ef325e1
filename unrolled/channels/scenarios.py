"""Whole generated systems by name: channels with the sizes and limits that usually go with them."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from unrolled.channels import cell_free, one_ring
from unrolled.channels.clustered import clustered_channels
from unrolled.channels.multi_cell import multi_cell_channels
from unrolled.errors import InputError
from unrolled.system.decibels import overlaid
from unrolled.system.draws import Seed
from unrolled.system.problem import Problem

SIZES = ("users", "rrhs", "antennas", "subcarriers", "user_antennas")


def _one_ring(count: int, *, subcarriers: int | None, seed: Seed, **sizes: int) -> Tensor:
    if subcarriers is None:
        return one_ring.random_channels(count, **sizes, seed=seed)
    return one_ring.draw_channels(one_ring.random_covariances(count, **sizes, seed=seed), subcarriers, seed=seed)


@dataclass(frozen=True)
class Scenario:
    """A channel model with its usual system.

    Attributes:
        channels: Takes the number of instances, and the `SIZES` and `seed` as keywords.
        settings: Arguments of `Problem`. Without `rf_chains`, every antenna has one.
    """

    description: str
    channels: Callable[..., Tensor]
    sizes: tuple[int, int, int, int | None]
    settings: Mapping[str, Any]

    def draw(self, count: int, seed: Seed, sizes: Mapping[str, Any]) -> tuple[Tensor, dict[str, Any]]:
        """Channels `[B, (S,) K·A, R, M]` of the usual sizes or those in `sizes`, and the usual settings for them."""
        chosen = {
            name: usual if sizes.get(name) is None else sizes[name]
            for name, usual in zip(SIZES, (*self.sizes, 1), strict=True)
        }
        h = self.channels(count, **chosen, seed=seed)
        return h, {"rf_chains": h.shape[-1], "user_antennas": chosen["user_antennas"], **self.settings}


SCENARIOS = {
    "paper": Scenario("one-ring", _one_ring, (4, 2, 10, None), {"rf_chains": 2, "power": 10.0, "capacity": 5.0}),
    "cell_free": Scenario(
        "cell-free",
        cell_free.cell_free_channels,
        (10, 16, 4, None),
        {"power": cell_free.POWER, "capacity": 8.0, "noise": cell_free.NOISE},
    ),
    "massive": Scenario(
        "clustered",
        partial(clustered_channels, path_loss_db=20),
        (16, 1, 64, None),
        {"rf_chains": 16, "power": 100.0, "capacity": math.inf},
    ),
    "mmwave": Scenario(
        "clustered", clustered_channels, (4, 2, 16, 24), {"rf_chains": 2, "power": 3.0, "capacity": 8.0}
    ),
    "multi_cell": Scenario(
        "multi-cell",
        multi_cell_channels,
        (12, 3, 8, None),
        {"power": cell_free.POWER, "capacity": math.inf, "noise": cell_free.NOISE, "serving": 1},
    ),
}


def find_scenario(name: object) -> Scenario:
    """The scenario of that name."""
    if not isinstance(name, str) or name not in SCENARIOS:
        raise InputError(f"scenario is {name!r}; set it to one of {', '.join(SCENARIOS)}")
    return SCENARIOS[name]


def scenario(name: str, count: int = 1, *, seed: Seed = 0, **changes: Any) -> Problem:
    """Generate a `Problem` for a typical system, with its usual channels, sizes and limits.

    Args:
        name: `paper`, `cell_free`, `massive`, `mmwave` or `multi_cell`; `docs/commands.md` describes each.
        count: B, the number of instances.
        seed: The same seed gives the same result.
        changes: Other `users`, `rrhs`, `antennas`, `subcarriers` or `user_antennas`, and any arguments of `Problem`.
    """
    h, settings = find_scenario(name).draw(count, seed, changes)
    return Problem(h, **overlaid(settings, {key: value for key, value in changes.items() if key not in SIZES}))
