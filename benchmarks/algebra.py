"""Operations on stacks of matrices, in NumPy."""

import numpy as np


def adjoint(x: np.ndarray) -> np.ndarray:
    """Return the conjugate transpose of each matrix."""
    return x.conj().swapaxes(-1, -2)


def diagonal(x: np.ndarray) -> np.ndarray:
    """Return the diagonal `[..., n]` of each matrix `[..., n, n]`."""
    return np.einsum("...kk->...k", x)


def log2det(x: np.ndarray) -> np.ndarray:
    """Return log₂ |det x| for each matrix."""
    return np.linalg.slogdet(x)[1] / np.log(2)
