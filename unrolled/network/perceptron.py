"""Perceptrons with one hidden layer, and the features that they read."""

import math
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar, get_type_hints

import numpy as np
import torch
from torch import Tensor, nn


class Output(NamedTuple):
    """An output's value before training, and the range that keeps any parameters from overflowing what follows."""

    untrained: float
    low: float = -12.0
    high: float = 12.0


Outputs = TypeVar("Outputs")


@dataclass(frozen=True)
class Perceptron(Generic[Outputs]):
    """The sizes of a perceptron, and the named tuple that it `gives`, whose fields are annotated with an `Output`."""

    name: str
    inputs: int
    hidden: int
    gives: type[Outputs]

    @cached_property
    def outputs(self) -> dict[str, Output]:
        return {name: hint.__metadata__[0] for name, hint in get_type_hints(self.gives, include_extras=True).items()}

    def module(self, source: np.random.Generator) -> nn.Module:
        """Build the module from `[n, inputs]` to `[n, outputs]`, with hidden weights drawn from `source`.

        The last matrix is zero, so each output begins at its untrained value.
        """
        with torch.random.fork_rng([]):
            hidden, output = nn.Linear(self.inputs, self.hidden), nn.Linear(self.hidden, len(self.outputs))
        with torch.no_grad():
            hidden.weight.copy_(torch.from_numpy(source.normal(0, 2 / math.sqrt(self.inputs), hidden.weight.shape)))
            hidden.bias.copy_(0.2 - 0.4 * hidden.weight.sum(1))
            output.weight.zero_()
            output.bias.copy_(torch.tensor([each.untrained for each in self.outputs.values()]))
        return nn.Sequential(OrderedDict(hidden=hidden, relu=nn.ReLU(), output=output)).float()

    def named(self, rows: Tensor, features: Tensor) -> Outputs:
        """Name a module's `rows [n, outputs]`, clamp them to their ranges, and shape each as one of the `features`."""
        values = rows.T.contiguous().reshape(len(self.outputs), *features.shape[1:]).unbind()
        return self.gives(*(x.clamp(o.low, o.high) for o, x in zip(self.outputs.values(), values, strict=True)))

    def __call__(self, module: nn.Module, features: Sequence[Tensor]) -> Outputs:
        """Apply `module` to the `features` at every index of their common shape, and return its named outputs."""
        inputs = stacked(features)
        return self.named(module(inputs.flatten(1).T), inputs)


def stacked(features: Sequence[Tensor]) -> Tensor:
    """Stack the features along a new first axis, in the shape to which they broadcast."""
    return torch.stack(torch.broadcast_tensors(*features))


def squash(value: Tensor, middle: Tensor | float = 1.0) -> Tensor:
    """Map a positive value to the feature `value / (value + middle)`, which lies between 0 and 1."""
    return value / (value + middle)


def trend(now: Tensor, before: Tensor) -> Tensor:
    """Map the change of a positive value to the feature `(now − before) / (now + before)`, between −1 and 1."""
    return (now - before) / (now + before + 1e-6)
