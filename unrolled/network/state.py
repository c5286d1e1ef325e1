"""What the layers read and what they pass on, in float32 and in the layout of `algebra`.

Noise and power limits are scaled to 1, the weights to a mean of 1, and rates are in nats.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, TypeVar

import torch
from torch import Tensor

from unrolled.network.algebra import START, Complex
from unrolled.network.constants import GRAM_DAMPING


@dataclass(frozen=True)
class Setting:
    """The problem, the same for every start."""

    h: Complex  # [M, K, ...]
    overlaps: Complex  # H^H H [K, K, ...]
    error: Complex | None  # F^H E F for the given analog stage [K, N, N, ...]
    capacity: Tensor  # [...]
    weights: Tensor  # [K, ...]
    cost: Tensor  # the power limit over the circuit power, or zero for sum rate [...]


@dataclass(frozen=True)
class Analog:
    """An analog stage with the products that the digital stage sees."""

    rf: Complex  # F [M, N, ...]
    channel: Complex  # F^H H [N, K, ...]
    gram: Complex  # F^H F, damped [N, N, ...]

    @staticmethod
    def of(rf: Complex, h: Complex) -> "Analog":
        return Analog(rf, rf.H @ h, (rf.H @ rf).plus_diagonal(GRAM_DAMPING * rf.shape[0]))


@dataclass(frozen=True)
class Streams:
    """A digital stage as N streams that are quantized one by one: `V = T Z` and `Ω = T diag(noise) T^H`.

    By Hadamard's inequality the fronthaul load is at most `Σ_n ln(1 + ‖Z_n‖² / noise_n)`, whatever T is.
    """

    basis: Complex  # T^H [N, N, ...]
    beams: Complex  # Z [N, K, ...]
    previous: Complex  # the last layer's Z in this basis, for momentum
    noise: Tensor  # [N, ...]
    power: Tensor  # the share of the power limit in use [...]

    def covariance(self, beams: Complex | None = None) -> Complex:
        """`Σ = V V^H + Ω` `[N, N, ...]`, with other `beams` if given."""
        beams = beams or self.beams
        return self.basis.H @ (beams @ beams.H).plus_diagonal(self.noise) @ self.basis

    def in_basis(self, matrix: Complex) -> Complex:
        """`T^H matrix T`."""
        return self.basis @ matrix @ self.basis.H


@dataclass(frozen=True)
class State:
    """Everything that one layer hands to the next."""

    analog: Analog
    streams: Streams
    turn: Tensor  # the last change of the phases [M, N, ...]
    rates: Tensor  # the users' rates before the last layer [K, ...]

    @property
    def starts(self) -> int:
        return self.rates.shape[START]


Tree = TypeVar("Tree")


def map_tensors(function: Callable[..., Tensor], tree: Tree, *others: Tree) -> Tree:
    """Apply `function` to each tensor in nested dataclasses and tuples, with the matching tensors of `others`."""
    node: Any = tree
    if node is None or isinstance(node, Tensor):
        return node if node is None else function(node, *others)  # type: ignore[return-value]
    if isinstance(node, tuple):
        return tuple(map_tensors(function, *each) for each in zip(node, *others, strict=True))  # type: ignore
    names = [field.name for field in fields(node)]
    return type(node)(*(map_tensors(function, *(getattr(x, name) for x in (tree, *others))) for name in names))


def select(mask: Tensor, yes: Tree, no: Tree) -> Tree:
    """`yes` where `mask [P, B]` or `[S, P, B]` holds, else `no`. What both share is not copied."""
    return map_tensors(lambda a, b: a if a is b else torch.where(mask, a, b), yes, no)


def take_starts(tree: Tree, index: Tensor) -> Tree:
    """The starts `index [P', B]` of each instance."""

    def take(value: Tensor) -> Tensor:
        return value if value.shape[START] == 1 else value.gather(START, index.expand(*value.shape[:START], -1, -1))

    return map_tensors(take, tree)


@dataclass(frozen=True)
class Candidates:
    """Each instance's starts as they are now, with their objectives."""

    state: State
    score: Tensor  # [P, B]

    def or_else(self, other: "Candidates") -> "Candidates":
        """The better of the two for each start. A score that is not a number loses to `other`."""
        return select(self.score > other.score, self, other)
