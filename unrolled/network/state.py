"""What the layers read and what they pass on, in float32 and in the layout of `algebra`.

Noise and power limits are scaled to 1, the weights to a mean of 1, and rates are in nats.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from unrolled.network.algebra import START, SUBCARRIER, Complex, identity, over_subcarriers
from unrolled.network.signature import Signature
from unrolled.system.phases import wiring

GRAM_DAMPING = 1e-5
"""Added to `F^H F / M`, so that F may have low rank."""


@dataclass(frozen=True)
class Setting:
    """The problem. With several user antennas, K counts streams here and in all that follows."""

    signature: Signature
    h: Complex  # [M, K, ...]
    gains: Tensor  # ‖h‖² [K, ...]
    overlaps: Complex | None  # H^H H, if F is designed for one sample [K, K, ...]
    rows: Complex | None  # with several user antennas, the channel to each of them [M, K·A, ...]
    error: Complex | None  # F^H E F for the given analog stage [K, N, N, ...]
    capacity: Tensor  # [...]
    weights: Tensor  # [K, ...]
    cost: Tensor  # the power limit over the circuit power, or zero but for energy efficiency [...]
    serving: Tensor | None = None  # 1 where an RRH may carry a stream, else 0 [K, ...]
    mask: Tensor | None = None  # 1 where a phase shifter is, else 0 [M, N, ...]
    antenna: Tensor | None = None  # the RRH's power limit over that of each of its antennas [...]
    total: Tensor | None = None  # the same over the limit of all RRHs together [...]
    min_rates: Tensor | None = None  # each user's minimum rate [users, ...]

    def pooled(self, value: Tensor) -> Tensor:
        """What a limit holds for: each sample's `value`, or their mean."""
        return over_subcarriers(value) if self.signature.pooled else value

    def with_channel(self, h: Complex) -> "Setting":
        """This setting with the channel `h`."""
        overlaps = h.H @ h if self.signature.moves_rf and h.shape[SUBCARRIER] == 1 else None
        return replace(self, h=h, gains=h.squared().sum(0), overlaps=overlaps)

    def served(self, precoder: Complex) -> Complex:
        """`precoder [N, columns, ...]` with zeros for the users whom an RRH may not serve."""
        if self.serving is None:
            return precoder
        others = torch.ones_like(self.serving[:1]).expand(precoder.shape[1] - len(self.serving), -1, -1, -1, -1)
        return precoder * (torch.cat([self.serving, others]) if len(others) else self.serving)

    def wired(self, rf: Complex) -> Complex:
        """`rf [M, N, ...]` with zeros where no phase shifter is."""
        if not self.signature.subarray:
            return rf if self.mask is None else rf * self.mask
        return (
            rf * wiring(rf.shape[0], rf.shape[1], True, rf.real.device).to(rf.real.dtype)[..., None, None, None, None]
        )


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
    With an `order`, Z has R·N more columns, which act on the errors of all RRHs' streams, scaled to unit power.
    """

    basis: Complex  # T^H [N, N, ...]
    precoder: Complex  # Z [N, K, ...]
    previous: Complex  # the last layer's Z in this basis, for momentum
    noise: Tensor  # [N, ...]
    power: Tensor  # the share of the power limit in use [...]
    order: Tensor | None = None  # for multivariate compression, each RRH's place [...]

    @property
    def cancels(self) -> bool:
        return self.order is not None

    def own_errors(self) -> Tensor:
        """`[N, columns, ...]`: 1 where a column of Z is the error of that row's stream itself."""
        chains, columns, rrhs = self.precoder.shape[:3]
        own = identity(rrhs * chains, self.noise).reshape(rrhs, chains, rrhs * chains, 1, 1, 1).movedim(0, 2)
        return torch.cat([torch.zeros_like(own[:, :1]).expand(-1, columns - rrhs * chains, -1, -1, -1, -1), own], 1)

    def sources(self) -> Complex:
        """Z; and if errors are cancelled, with each stream's own error in its column."""
        if not self.cancels:
            return self.precoder
        return Complex(self.precoder.real + self.own_errors() * self.noise.sqrt()[:, None], self.precoder.imag)

    def covariance(self, precoder: Complex | None = None) -> Complex:
        """`Σ = V V^H + Ω` `[N, N, ...]`, with another `precoder` if given."""
        precoder = precoder or self.precoder
        return self.basis.H @ (precoder @ precoder.H).plus_diagonal(self.noise) @ self.basis

    def scaled(self, share: Tensor) -> "Streams":
        """With V and Ω at `share [...]` of their power."""
        return replace(self, basis=self.basis * share.sqrt(), power=self.power * share)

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
    if isinstance(node, Tensor):
        return function(node, *others)  # type: ignore[return-value]
    if isinstance(node, tuple):
        return tuple(map_tensors(function, *each) for each in zip(node, *others, strict=True))  # type: ignore
    if isinstance(node, Signature) or not is_dataclass(tree):
        return node
    names = [field.name for field in fields(node)]
    return type(node)(*(map_tensors(function, *(getattr(x, name) for x in (tree, *others))) for name in names))


def leaves(tree: object) -> list[Tensor]:
    """The tensors that `map_tensors` visits, in its order."""
    found: list[Tensor] = []
    map_tensors(lambda leaf: found.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return found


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
