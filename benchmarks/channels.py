"""Random channels in NumPy, for the rivals and the problems of a user's own.

The stored targets of those problems belong to these very draws, so the order in which numbers are drawn must stay.
"""

import numpy as np
from numpy.random import Generator


def rayleigh(rng: Generator, *shape: int) -> np.ndarray:
    """Return circularly symmetric Gaussian entries of unit variance."""
    return rng.standard_normal((*shape, 2)).view(complex)[..., 0] / 2**0.5


def steering(rng: Generator, antennas: int, *shape: int) -> np.ndarray:
    """Return the responses `[*shape, antennas]` of a half-wavelength linear array to angles within ±1.2 rad."""
    return np.exp(1j * np.pi * np.arange(antennas) * np.sin(rng.uniform(-1.2, 1.2, (*shape, 1))))


def multipath(gains: np.ndarray, responses: np.ndarray) -> np.ndarray:
    """Return Σ_p g_p a_p / √P `[..., M]`, for the gains `[..., P, 1]` and the responses `[..., P, M]` of P paths."""
    return (gains * responses).sum(-2) / gains.shape[-2] ** 0.5


def clustered(rng: Generator, count: int, users: int, antennas: int) -> np.ndarray:
    """Return H `[B, K, M]` with six paths for each user, and 0 to 20 dB of path loss."""
    responses = steering(rng, antennas, count, users, 6)
    return multipath(rayleigh(rng, count, users, 6, 1), responses) * 10 ** -rng.random((count, users, 1))


def hexagonal(rng: Generator, count: int, cells: int, users: int, user_antennas: int, antennas: int) -> np.ndarray:
    """Return H `[B, K, R, A, M]` for up to seven cells with so many `users` in each, and a power and noise of 1.

    The sites are 0.8 km apart, and a user is 173 to 420 m from its own. The path loss is 128.1 + 37.6 log₁₀(km) dB with
    8 dB of shadowing, and the transmit power lies 100 dB above the noise.
    """
    sites, shape = 0.8 * np.r_[0, np.exp(1j * np.pi / 3 * np.arange(6))][:cells], (count, cells * users)
    distances = np.sqrt(rng.uniform(0.173**2, 0.42**2, shape))
    places = sites.repeat(users) + distances * np.exp(2j * np.pi * rng.random(shape))
    loss_db = 28.1 + 37.6 * np.log10(abs(places[..., None] - sites)) + 8 * rng.standard_normal((*shape, cells))
    return 10 ** (-loss_db / 20)[..., None, None] * rayleigh(rng, *shape, cells, user_antennas, antennas)
