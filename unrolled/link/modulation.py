"""Square QAM of unit mean power. A symbol is a pair of levels, for I and for Q, each counted from 0."""

import math

import torch
from torch import Tensor

LEVELS = {"qpsk": 2, "16qam": 4, "64qam": 8, "256qam": 16}
"""Of each modulation, along one axis."""


def _spacing(levels: int) -> float:
    return math.sqrt(6 / (levels**2 - 1))


def modulated(indices: Tensor, levels: int) -> Tensor:
    """The complex128 symbols `[...]` of `indices [..., 2]`."""
    return torch.view_as_complex((indices.double() - (levels - 1) / 2) * _spacing(levels))


def detected(estimates: Tensor, levels: int) -> Tensor:
    """The indices `[..., 2]` of the symbols nearest to `estimates [...]`."""
    return (torch.view_as_real(estimates) / _spacing(levels) + (levels - 1) / 2).round().clamp(0, levels - 1)
