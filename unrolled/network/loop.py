"""Running a step a fixed number of times. Exports put a loop into their graph instead."""

from collections.abc import Callable
from typing import Protocol, TypeVar

import torch
from torch import Tensor


class Scored(Protocol):
    """Nested dataclasses of tensors that keep their shapes from step to step."""

    @property
    def score(self) -> Tensor:
        """The best objective `[P, B]` that each start has met."""


Carry = TypeVar("Carry", bound=Scored)
Fixed = TypeVar("Fixed")


class Loop:
    """The plain loop, which calls `tick` after each step."""

    def __init__(self, tick: Callable[[], None] = lambda: None) -> None:
        self.tick = tick

    def __call__(self, step: Callable[[Tensor, Carry, Fixed], Carry], count: int, carry: Carry, fixed: Fixed) -> Carry:
        """`step(index [1], carry, fixed)` gives the next `carry`, and reads no other tensor."""
        for index in torch.arange(count, device=carry.score.device)[:, None]:
            carry = step(index, carry, fixed)
            self.note(carry.score)
            self.tick()
        return carry

    def note(self, score: Tensor) -> None:
        """Sees the scores after each step."""

    def aside(self) -> "Loop":
        """The loop for a search beside the main one, whose scores are not noted."""
        return self


class Trace(Loop):
    """A loop that keeps each instance's best objective `[B]` at every step."""

    def __init__(self, tick: Callable[[], None] = lambda: None) -> None:
        super().__init__(tick)
        self.objectives: list[Tensor] = []

    def note(self, score: Tensor) -> None:
        self.objectives.append(score.detach().amax(0))

    def aside(self) -> Loop:
        return Loop(self.tick)
