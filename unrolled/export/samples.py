"""Problems to trace and check an export with."""

import torch

from unrolled.channels.clustered import clustered_channels
from unrolled.channels.one_ring import random_channels
from unrolled.network.signature import Signature
from unrolled.system.phases import project_phases, wiring
from unrolled.system.problem import Problem


def sample_problem(signature: Signature, count: int, objective: str | None = None) -> Problem:
    """Generated instances that fit `signature`, each with other limits and weights."""
    users, rrhs, antennas, chains = signature.users, signature.rrhs, signature.antennas, signature.rf_chains
    if signature.subcarriers > 1:
        h = clustered_channels(
            count, users * signature.user_antennas, rrhs, antennas, subcarriers=signature.subcarriers, seed=11
        )
    else:
        h = random_channels(count, users * signature.user_antennas, rrhs, antennas, seed=11)
    source = torch.Generator().manual_seed(11)
    power, capacity, noise, weights = (
        middle * 2 ** (2 * torch.rand(count, size, generator=source, dtype=torch.float64) - 1)
        for middle, size in ((5, rrhs), (4, rrhs), (1, users), (1, users))
    )
    rf = error = None
    if signature.given_rf:
        rf = project_phases(random_channels(count, chains, rrhs, antennas, seed=12).movedim(1, -1))
        rf = rf * wiring(antennas, chains, signature.subarray)
    if signature.given_error:
        miss = random_channels(count, users, rrhs, antennas, seed=13)[..., None]
        error = 0.05 * miss @ miss.mH
        error = error[:, None].expand(*h.shape, antennas) if h.ndim == 5 else error
    serving = torch.rand(count, users, rrhs, generator=source) < 0.6 if signature.serving else None
    return Problem(
        h,
        chains,
        power,
        torch.inf if signature.plain else capacity,
        noise,
        weights,
        objective or signature.objectives[0],
        rf=rf,
        error=error,
        phase_bits=signature.phase_bits,
        user_antennas=signature.user_antennas,
        streams=signature.streams,
        connection="subarray" if signature.subarray else "full",
        compression="multivariate" if signature.multivariate else "independent",
        serving=serving,
    )
