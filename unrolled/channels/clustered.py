"""Clustered millimetre-wave channels: a few paths from a half-wavelength linear array to each user."""

import math

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.draws import Seed, Stream, gaussian, generator

_LONGEST_DELAY = 0.25
"""As a share of the OFDM symbol: the usual cyclic prefix."""
_SLICE_ENTRIES = 2**20


def _steering(angle: Tensor, antennas: int) -> Tensor:
    """A half-wavelength linear array's response `[..., antennas]`."""
    return torch.exp(-1j * math.pi * angle.sin()[..., None] * torch.arange(antennas))


def clustered_channels(
    count: int,
    users: int = 4,
    rrhs: int = 2,
    antennas: int = 16,
    *,
    subcarriers: int | None = None,
    user_antennas: int = 1,
    paths: int = 6,
    path_loss_db: float = 0.0,
    seed: Seed = 0,
) -> Tensor:
    """Channels `[B, K, R, M]`, or `[B, S, K, R, M]` with `subcarriers`, of mean gain 1 per antenna before path loss.

    Each path has a Rayleigh gain, an angle that is uniform in the half plane before the array, and a delay of up to a
    quarter of the OFDM symbol.

    Args:
        count: B, the number of instances.
        users, rrhs, antennas: K, R and the M antennas of each RRH.
        subcarriers: S; by default the channels have no such axis.
        user_antennas: Gives K·A rows. Each user has a linear array too, at which each path has an angle of its own.
        paths: On each link.
        path_loss_db: Each link loses between 0 dB and this, uniformly.
        seed: The same seed gives the same result.
    """
    count, users, rrhs, antennas, tones, each = checks.generated_sizes(
        count, users, rrhs, antennas, subcarriers, user_antennas
    )
    paths = checks.whole_number("paths", paths, 1, 256)
    if not isinstance(path_loss_db, int | float) or not 0 <= path_loss_db <= 300:
        raise InputError(f"path_loss_db is {path_loss_db!r}; set it to a number from 0 to 300")
    geometry, fading = generator(seed, Stream.GEOMETRY), generator(seed, Stream.FADING)
    at_users = generator(seed, Stream.PATH_LOSS)
    loss = torch.from_numpy(at_users.uniform(0, path_loss_db, (count, users, rrhs)))
    parts, entries = [], users * rrhs * paths * (antennas + tones * each)
    for amplitude in (10 ** (-loss / 20)).split(max(1, _SLICE_ENTRIES // entries)):
        drawn = geometry.uniform((-math.pi / 2, 0), (math.pi / 2, _LONGEST_DELAY), (*amplitude.shape, paths, 2))
        angle, delay = torch.from_numpy(drawn).unbind(-1)
        gain = gaussian(fading, *angle.shape) * amplitude[..., None] / math.sqrt(paths)
        arrival = torch.from_numpy(at_users.uniform(-math.pi / 2, math.pi / 2, angle.shape))
        response = gain[..., None] * torch.exp(-2j * math.pi * delay[..., None] * torch.arange(tones))
        response = (response[..., None] * _steering(arrival, each)[..., None, :]).flatten(-2)
        links = (response.mT @ _steering(angle, antennas)).unflatten(3, (tones, each))
        parts.append(links.permute(0, 3, 1, 4, 2, 5).flatten(2, 3))
    h = torch.cat(parts)
    return h[:, 0] if subcarriers is None else h.contiguous()
