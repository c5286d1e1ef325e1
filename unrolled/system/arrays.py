"""What lets one formula run on tensors and on NumPy arrays.

A torch call takes several times as long to start as a NumPy call, and a small problem is little else. So checks and
reports run on NumPy views where that loses nothing. They use what both libraries spell alike, and these for the rest.
"""

from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

_SMALL = 2**14
"""Entries up to which NumPy is the faster."""


def _transformed() -> bool:
    """Whether `torch.func` or forward mode is at work. Their tensors carry derivatives without `requires_grad`."""
    return torch._C._are_functorch_transforms_active() or forward_ad._current_level >= 0


def suit_numpy(tensors: Iterable[Tensor | None]) -> bool:
    """Whether all of these are small, on the CPU and without a derivative."""
    for tensor in tensors:
        if tensor is not None and (tensor.requires_grad or not tensor.is_cpu or tensor.numel() > _SMALL):
            return False
    return not _transformed()


def values(*tensors: Tensor) -> list[Any]:
    """The tensors to look at, without their gradients: as NumPy views if all suit that."""
    return [x.numpy() for x in tensors] if suit_numpy(tensors) else [x.detach() for x in tensors]


def as_numpy(array: Tensor | np.ndarray) -> np.ndarray:
    """The values on the CPU and without a gradient. They are copied only if they must be."""
    return array.numpy(force=True) if isinstance(array, Tensor) else array


def as_tensor(array: Any) -> Tensor:
    """A tensor that shares the memory of `array`."""
    return torch.from_numpy(array) if isinstance(array, np.ndarray) else array


def like(tensor: Tensor, other: Any) -> Any:
    """`tensor` in the library of `other`."""
    return tensor.numpy() if isinstance(other, np.ndarray) else tensor


def library(array: Any) -> Any:
    """`numpy` or `torch`."""
    return np if isinstance(array, np.ndarray) else torch


def adjoint(matrix: Any) -> Any:
    """The conjugate transpose of the last two axes."""
    return matrix.conj().swapaxes(-1, -2)


def reshaped(array: Any, axes: int, *shape: int) -> Any:
    """`array` with `shape` in place of its last `axes` axes."""
    return array.reshape(array.shape[:-axes] + shape)


def largest(array: Any, axes: int | tuple[int, ...]) -> Any:
    """The maximum over `axes`."""
    return np.maximum.reduce(array, axes) if isinstance(array, np.ndarray) else array.amax(axes)


def at_least(array: Any, low: float) -> Any:
    """`array` raised to `low`."""
    return np.maximum(array, low) if isinstance(array, np.ndarray) else array.clamp_min(low)


_numpy_identity = lru_cache(16)(np.eye)


def identity(size: int, other: Any) -> Any:
    """The real identity matrix, in the library and on the device of `other`. Do not write to it."""
    return _numpy_identity(size) if isinstance(other, np.ndarray) else torch.eye(size, device=other.device)


def cholesky(matrix: Any) -> tuple[Any, Any]:
    """Lower factors `[..., N, N]`, and where there is none `[...]`: the factor is then I. NumPy raises instead."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.cholesky(matrix), np.False_
    factor, info = torch.linalg.cholesky_ex(matrix)
    return torch.where(info[..., None, None] > 0, identity(matrix.shape[-1], matrix), factor), info > 0


def solve(matrix: Any, right: Any, *, lower: bool = False) -> Any:
    """`matrix⁻¹ right`, where `lower` says that it is triangular. If it is singular, only NumPy raises."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.solve(matrix, right)
    return (
        torch.linalg.solve_triangular(matrix, right, upper=False) if lower else torch.linalg.solve_ex(matrix, right)[0]
    )
