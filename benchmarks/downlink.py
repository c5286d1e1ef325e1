"""What a precoder achieves in the plain downlink y = H W s + n, with H `[B, K·A, M]` and a noise power of 1."""

import numpy as np

from benchmarks.scorer import user_rates


def total_power(W: np.ndarray) -> np.ndarray:
    """Return ‖W‖² `[B]` in double precision."""
    return (abs(W.astype(complex)) ** 2).sum((1, 2))


def rates(H: np.ndarray, W: np.ndarray, power: float = np.inf, user_antennas: int = 1) -> np.ndarray:
    """Return the users' rates `[B, K]` in bit/s/Hz. A precoder that exceeds `power` is first scaled down to it."""
    within = W / np.sqrt(np.maximum(total_power(W) / power, 1))[:, None, None]
    return user_rates(H.astype(complex) @ within, np.eye(H.shape[1]), user_antennas)
