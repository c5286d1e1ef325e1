"""Problems to trace and check an export with."""

from typing import Any

import torch

from unrolled.channels.clustered import clustered_channels
from unrolled.channels.one_ring import random_channels
from unrolled.network.signature import Signature
from unrolled.system.phases import project_phases, wiring
from unrolled.system.problem import Problem

_MOST_RING_ANTENNAS = 128
"""Drawing a one-ring channel takes time in M², which for larger arrays would outlast the check itself."""


def _further_limits(kind: Signature, power: torch.Tensor, source: torch.Generator) -> dict[str, Any]:
    """Limits that bind, and minimum rates that most instances can meet."""

    def drawn(*shape: int) -> torch.Tensor:
        return torch.rand(len(power), *shape, generator=source, dtype=torch.float64)

    links, wires = drawn(kind.users, kind.rrhs), drawn(kind.rrhs, kind.antennas, kind.rf_chains)
    limits = {
        "serving": links >= links.amax(-1, keepdim=True).clamp_max(0.4),
        "antenna_power": power / kind.antennas * (0.8 + drawn(kind.rrhs)),
        "total_power": power.sum(-1) * (0.3 + 0.6 * drawn()),
        "min_rates": (0.2 + drawn(kind.users)) * kind.rrhs / kind.users,
    }
    mask = wires >= wires.amax((-1, -2), keepdim=True).clamp_max(0.3)
    connection = mask if kind.masked else "subarray" if kind.subarray else "full"
    return {name: value for name, value in limits.items() if getattr(kind, name)} | {"connection": connection}


def sample_problem(signature: Signature, count: int, objective: str | None = None) -> Problem:
    """Generated instances that fit `signature`, each with other limits and weights."""
    users, rrhs, antennas, chains = signature.users, signature.rrhs, signature.antennas, signature.rf_chains
    rows = users * signature.user_antennas
    narrowband: Any = random_channels if antennas <= _MOST_RING_ANTENNAS else clustered_channels
    if signature.subcarriers > 1:
        h = clustered_channels(count, rows, rrhs, antennas, subcarriers=signature.subcarriers, seed=11)
    else:
        h = narrowband(count, rows, rrhs, antennas, seed=11)
    source = torch.Generator().manual_seed(11)
    power, capacity, noise, weights = (
        middle * 2 ** (2 * torch.rand(count, size, generator=source, dtype=torch.float64) - 1)
        for middle, size in ((5, rrhs), (4, rrhs), (1, users), (1, users))
    )
    rf = error = None
    limits = _further_limits(signature, power, source)
    if signature.given_rf:
        rf = project_phases(narrowband(count, chains, rrhs, antennas, seed=12).movedim(1, -1))
        rf = rf * (limits["connection"] if signature.masked else wiring(antennas, chains, signature.subarray))
    if signature.given_error:
        miss = narrowband(count, users, rrhs, antennas, seed=13)[..., None]
        error = 0.05 * miss @ miss.mH
        error = error[:, None].expand(*h.shape, antennas) if h.ndim == 5 else error
    return Problem(
        h,
        chains,
        power,
        torch.inf if signature.digital else capacity,
        noise,
        weights,
        objective or signature.objectives[0],
        rf=rf,
        error=error,
        phase_bits=signature.phase_bits,
        user_antennas=signature.user_antennas,
        streams=signature.streams,
        compression="multivariate" if signature.multivariate else "independent",
        pooled=signature.pooled,
        **limits,
    )
