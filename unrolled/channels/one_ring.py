"""The paper's one-ring model for half-wavelength linear arrays, and channels drawn from covariances."""

import math
from typing import Any

import torch
from scipy.special import roots_legendre
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.system.devices import eigh
from unrolled.system.draws import Seed, Stream, gaussian, generator

ANGLE_RANGE = (-math.pi / 3, math.pi / 3)
SPREAD_RANGE = (math.pi / 18, 2 * math.pi / 9)


def _rays(angle: Tensor, spread: Tensor, antennas: int) -> tuple[Tensor, Tensor]:
    """Steering vectors `[..., M, Q]` and weights `[Q]` of a quadrature over the ring, exact to rounding."""
    nodes, weights = map(torch.from_numpy, roots_legendre(16 + math.ceil(2 * antennas * float(spread.max()))))
    phase = (
        -math.pi
        * torch.arange(antennas)[:, None].double()
        * (angle[..., None] + spread[..., None] * nodes).sin()[..., None, :]
    )
    return torch.polar(torch.ones_like(phase), phase), weights / 2


def one_ring_covariance(angle: Tensor, spread: Tensor, antennas: int) -> Tensor:
    """Covariances `[..., M, M]` with unit diagonal, from the mean angle θ and half-width Δ `[...]` in radians."""
    steering, weights = _rays(angle, spread, antennas)
    column = (steering * weights).sum(-1)
    lag = torch.arange(antennas)[:, None] - torch.arange(antennas)
    return torch.where(lag >= 0, column[..., lag.abs()], column[..., lag.abs()].conj())


def _geometry(
    count: int, users: int, rrhs: int, antennas: int, user_antennas: int, seed: Seed
) -> tuple[Tensor, Tensor]:
    """The paper's random θ and Δ, `[B, K·A, R]` each and the same for a user's antennas."""
    count, users, rrhs, *_, each = checks.generated_sizes(count, users, rrhs, antennas, None, user_antennas)
    low, high = zip(ANGLE_RANGE, SPREAD_RANGE, strict=True)
    drawn = torch.from_numpy(generator(seed, Stream.GEOMETRY).uniform(low, high, (count, users, rrhs, 2)))
    drawn = drawn.repeat_interleave(each, 1)
    return drawn[..., 0], drawn[..., 1]


def random_covariances(
    count: int, users: int = 4, rrhs: int = 2, antennas: int = 10, *, user_antennas: int = 1, seed: Seed = 0
) -> Tensor:
    """Draw one-ring covariances `[B, K·A, R, M, M]`, with the paper's random angles and spreads for each link.

    Args:
        count: B, the number of instances.
        users, rrhs, antennas: K, R and the M antennas of each RRH.
        user_antennas: A. All antennas of a user have the same covariance.
        seed: The same seed gives the same result.
    """
    return one_ring_covariance(*_geometry(count, users, rrhs, antennas, user_antennas, seed), antennas)


def draw_channels(covariance: Any, samples: int | None = None, *, seed: Seed = 0) -> Tensor:
    """Draw channels `h ~ CN(0, covariance)` of the shape `[B, K, R, M]`.

    Args:
        covariance: `[B, K, R, M, M]`, from `random_covariances` or of your own.
        samples: Gives so many independent draws from each covariance, as `[B, samples, K, R, M]`.
        seed: The same seed gives the same result.
    """
    shape = tuple(checks.as_array("covariance", covariance).shape)
    if len(shape) != 5 or shape[-1] != shape[-2] or 0 in shape:
        raise InputError(f"covariance has shape {list(shape)}; give it the shape [B, K, R, M, M]")
    draws = 1 if samples is None else samples
    checks.check_sizes(users=shape[1], rrhs=shape[2], antennas=shape[3], rf_chains=1, subcarriers=draws)
    covariance = checks.as_complex("covariance", covariance)
    checks.check_covariance("covariance", covariance)
    values, vectors = eigh(covariance)
    # The Hermitian root is unique, so draws do not depend on the phases that LAPACK gives the eigenvectors.
    root = (vectors * values.clamp_min(0).sqrt()[..., None, :]) @ vectors.mH
    h = (
        (root @ gaussian(generator(seed, Stream.FADING), *shape[:-1], draws).to(root.device))
        .movedim(-1, 1)
        .contiguous()
    )
    return h[:, 0] if samples is None else h


def one_ring_channels(angle: Tensor, spread: Tensor, antennas: int, *, seed: Seed = 0) -> Tensor:
    """One channel `[..., M]` from each covariance of `one_ring_covariance`.

    A Gaussian gain on each quadrature ray gives that covariance without forming or factoring it.
    """
    source = generator(seed, Stream.FADING)
    step = max(1, 2**18 // antennas**2)
    parts = []
    for angles, spreads in zip(angle.flatten().split(step), spread.flatten().split(step), strict=True):
        steering, weights = _rays(angles, spreads, antennas)
        parts.append((steering * weights.sqrt() * gaussian(source, len(angles), 1, len(weights))).sum(-1))
    return torch.cat(parts).reshape(*angle.shape, antennas)


def random_channels(
    count: int, users: int = 4, rrhs: int = 2, antennas: int = 10, *, user_antennas: int = 1, seed: Seed = 0
) -> Tensor:
    """Draw channels `[B, K·A, R, M]` as in the paper, with mean gain 1 per antenna.

    Each link has its own one-ring covariance, from which a user's A antennas fade independently.

    Args:
        count: B, the number of instances.
        users, rrhs, antennas: K, R and the M antennas of each RRH.
        user_antennas: A.
        seed: The same seed gives the same result.
    """
    return one_ring_channels(*_geometry(count, users, rrhs, antennas, user_antennas, seed), int(antennas), seed=seed)
