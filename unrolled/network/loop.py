"""Running a step a fixed number of times. Exports put a loop into their graph instead."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from unrolled.network.state import leaves

Carry = TypeVar("Carry")
"""Nested dataclasses of tensors that keep their shapes. Any `score` is the best objective `[P, B]` met so far."""
Fixed = TypeVar("Fixed")


class Loop:
    """The plain loop. After each step that has a score, it adds each instance's best to `history` and calls `tick`."""

    def __init__(self, tick: Callable[[], None] = lambda: None) -> None:
        self.tick, self.history = tick, list[Tensor]()

    def __call__(self, step: Callable[[Tensor, Carry, Fixed], Carry], count: int, carry: Carry, fixed: Fixed) -> Carry:
        """Repeat `carry = step(index [1], carry, fixed)` `count` times. For tracing, it may read no other tensor."""
        for index in torch.arange(count, device=leaves(carry)[0].device)[:, None]:
            carry = step(index, carry, fixed)
            if (score := getattr(carry, "score", None)) is not None:
                self.history.append(score.detach().amax(0))
                self.tick()
        return carry

    def through(
        self, step: Callable[[Any, Carry, Fixed], Carry], layers: Sequence[nn.Module], carry: Carry, fixed: Fixed
    ) -> Carry:
        """Run the same loop, but give the step each of the `layers` in place of the index."""
        supply = iter(layers)
        return self(lambda _, *values: step(next(supply), *values), len(layers), carry, fixed)

    def aside(self) -> "Loop":
        """Return the loop for a search beside the main one, which has a history of its own."""
        return type(self)(self.tick)
