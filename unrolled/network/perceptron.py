"""Perceptrons with one hidden layer, whose weights are flat vectors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor


class Output(NamedTuple):
    """An output's value before training, and the range that keeps any weights from overflowing what follows."""

    untrained: float
    low: float = -12.0
    high: float = 12.0


@dataclass(frozen=True)
class Perceptron:
    """Its sizes, and its `outputs` in order."""

    name: str
    inputs: int
    hidden: int
    outputs: dict[str, Output]

    @property
    def shapes(self) -> list[tuple[int, ...]]:
        """Its two weight matrices and biases, in the order in which its weight vector holds them."""
        outputs = len(self.outputs)
        return [(self.hidden, self.inputs), (self.hidden,), (outputs, self.hidden), (outputs,)]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, weights: Tensor) -> list[Tensor]:
        """Views of `weights [size]` in those shapes."""
        parts = weights.split([math.prod(shape) for shape in self.shapes])
        return [part.reshape(shape) for part, shape in zip(parts, self.shapes, strict=True)]

    def __call__(self, weights: Tensor, features: Sequence[Tensor], clip: float | None = None) -> dict[str, Tensor]:
        """Each output, in the shape to which the `features` broadcast.

        With `clip`, gradients skip the features and are bounded at each output.
        """
        first, bias, second, last = self.split(weights)
        inputs = torch.stack(torch.broadcast_tensors(*features))
        inputs = inputs if clip is None else inputs.detach()
        hidden = torch.addmm(bias[:, None], first, inputs.flatten(1)).relu()
        outputs = torch.addmm(last[:, None], second, hidden)
        if clip is not None and outputs.requires_grad:
            outputs.register_hook(lambda gradient: gradient.nan_to_num(0).clamp(-clip, clip))
        values = outputs.reshape(outputs.shape[0], *inputs.shape[1:]).unbind()
        return {name: x.clamp(o.low, o.high) for (name, o), x in zip(self.outputs.items(), values, strict=True)}


def squash(value: Tensor, middle: Tensor | float = 1.0) -> Tensor:
    """A positive value as a feature between 0 and 1, which is a half at `middle`."""
    return value / (value + middle)


def trend(now: Tensor, before: Tensor) -> Tensor:
    """The change of a positive value as a feature between −1 and 1."""
    return (now - before) / (now + before + 1e-6)
