"""What a design and a report share: arrays that lead with the instances."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system.arrays import as_numpy


def selected(index: Any, count: int) -> Tensor:
    """The numbers of the instances that `index` selects out of `count`. On the CPU, they can index any device."""
    parts = index if isinstance(index, tuple) else (index,)
    on_cpu = tuple(part.cpu() if isinstance(part, Tensor) else part for part in parts)
    return torch.arange(count, device="cpu")[on_cpu].reshape(-1)


class Batch:
    """Indexing and conversion for a dataclass whose arrays, also those in a dict, are all `[B, ...]`."""

    def __len__(self) -> int:
        raise NotImplementedError

    def arrays(self) -> dict[str, Any]:
        """The attributes that are arrays, by name."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Tensor | np.ndarray)}

    def _mapped(self: Any, change: Callable[[Any], Any]) -> Any:
        changed = {name: change(array) for name, array in self.arrays().items()}
        for name, value in vars(self).items():
            if isinstance(value, dict):
                changed[name] = {key: change(array) for key, array in value.items()}
        return replace(self, **changed)

    def __getitem__(self, index: Any) -> Self:
        """Some instances, by slice, index list or mask. A single index gives a batch of length 1."""
        if isinstance(index, str):
            raise InputError(f"an index selects instances, and {index!r} is text; for an array, write .{index}")
        rows = selected(index, len(self))
        return self._mapped(lambda array: array[rows if isinstance(array, Tensor) else rows.numpy()])

    def numpy(self) -> Self:
        """The same with NumPy arrays, without gradients. As with `Tensor.numpy`, they may share their memory."""
        return self._mapped(as_numpy)
