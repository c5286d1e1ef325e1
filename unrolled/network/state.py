"""What the layers read, the `Setting`, and what they pass on, the `State`.

Noise and each RRH's power limit are scaled to 1, the weights to a mean of 1, and rates are in nats. In a shape, `...`
stands for the four axes `[R, S, P, B]` of the RRHs, subcarriers, starts and instances, which end every array.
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
"""This is added to the diagonal of `F^H F / M`, so that F may have low rank."""
DAMPING_PER_SNR, MOST_DAMPING = 5e-13, 1e-2
"""If F is designed, this much more is added for each unit of the sum of an RRH's SNRs, up to the second number.

The damping limits how far V may exceed what is radiated. From about 70 dB on, users would hear its rounding errors.
"""


def by_column(columns: int, *, users: Tensor | None = None, errors: Tensor | None = None) -> Tensor:
    """Return a factor `[columns, ...]` for each column of Z, from one for the `users`' or for the `errors`' columns.

    Z has K columns for the users' symbols. Under multivariate compression R·N more follow, for the quantization errors.
    The columns for which no factor is given get 1.
    """
    given = errors if users is None else users
    assert given is not None
    if len(given) == columns:
        return given
    ones = torch.ones_like(given[:1]).expand(columns - len(given), -1, -1, -1, -1)
    return torch.cat([ones, given] if users is None else [given, ones])


@dataclass(frozen=True)
class Setting:
    """A problem in the network's units. With several user antennas, K counts streams here and in all that follows."""

    signature: Signature
    h: Complex  # the channel, scaled to unit noise and power [M, K, ...]
    gains: Tensor  # ‖h‖² [K, ...]
    overlaps: Complex | None  # H^H H, if F is designed for one subcarrier [K, K, ...]
    rows: Complex | None  # with several user antennas, the channel to each of them [M, K·A, ...]
    error: Complex | None  # F^H E F for the given analog stage [K, N, N, ...]
    capacity: Tensor  # of the fronthaul, in nats [...]
    weights: Tensor  # [K, ...]
    cost: Tensor  # the RRH's power limit in units of consumption; zero where power costs nothing [...]
    serving: Tensor | None = None  # 1 where an RRH may carry a stream, else 0 [K, ...]
    mask: Tensor | None = None  # 1 where a phase shifter is, else 0 [M, N, ...]
    antenna: Tensor | None = None  # the RRH's power limit over that of each of its antennas [...]
    total: Tensor | None = None  # the RRH's power limit over that of all RRHs together [...]
    min_rates: Tensor | None = None  # each user's minimum rate, in nats [users, ...]
    damping: Tensor | float = GRAM_DAMPING  # what is added to the diagonal of F^H F / M [...]
    portion: Tensor | float = 1.0  # the multiple of pooled limits that starts and layers give a subcarrier [...]
    turns: Tensor | None = None  # above 0 where a fair objective's starts favour a stream on a subcarrier [K, ...]

    @property
    def own_capacity(self) -> Tensor:
        """The fronthaul `[...]` that each subcarrier has in the starts and layers."""
        return self.capacity * self.portion

    def pooled(self, value: Tensor) -> Tensor:
        """Return the quantity that a limit holds for: each subcarrier's `value`, or their mean if limits are pooled."""
        return over_subcarriers(value) if self.signature.pooled else value

    def with_channel(self, h: Complex) -> "Setting":
        """Return this setting with the channel `h [M, K, ...]`, and with the gains and overlaps that follow from it."""
        overlaps = h.H @ h if self.signature.moves_rf and h.shape[SUBCARRIER] == 1 else None
        return replace(self, h=h, gains=h.squared().sum(0), overlaps=overlaps)

    def served(self, precoder: Complex) -> Complex:
        """Return `precoder [N, columns, ...]` with zeros for the users whom an RRH may not serve."""
        if self.serving is None:
            return precoder
        return precoder * by_column(precoder.shape[1], users=self.serving)

    def wired(self, rf: Complex) -> Complex:
        """Return `rf [M, N, ...]` with zeros where no phase shifter is."""
        if not self.signature.subarray:
            return rf if self.mask is None else rf * self.mask
        wires = wiring(rf.shape[0], rf.shape[1], True, rf.real.device).to(rf.real.dtype)
        return rf * wires[..., None, None, None, None]


@dataclass(frozen=True)
class Analog:
    """An analog stage, with the two products through which the digital stage sees it."""

    rf: Complex  # F [M, N, ...]
    channel: Complex  # F^H H [N, K, ...]
    gram: Complex  # F^H F, damped [N, N, ...]

    @staticmethod
    def of(rf: Complex, setting: Setting) -> "Analog":
        return Analog(rf, rf.H @ setting.h, (rf.H @ rf).plus_diagonal(setting.damping * rf.shape[0]))


@dataclass(frozen=True)
class Streams:
    """An RRH's digital stage as N streams that are quantized one by one: `V = T Z` and `Ω = T diag(noise) T^H`.

    Every pair of V and Ω has this form. By Hadamard's inequality its fronthaul load is at most
    `Σ_n ln(1 + ‖Z_n‖² / noise_n)` for the rows Z_n, whatever T is, and equal to that if the rows are orthogonal. So the
    fronthaul limit becomes a sum over scalars.

    With an `order`, Z has R·N more columns. They act on the quantization errors of all RRHs' streams, scaled to unit
    power, so that an RRH can cancel at the users what earlier RRHs' errors do there.
    """

    basis: Complex  # T^H [N, N, ...]
    precoder: Complex  # Z [N, K, ...]
    previous: Complex  # the last layer's Z in this basis, for momentum
    noise: Tensor  # q, each stream's quantization noise [N, ...]
    power: Tensor  # the share of the power limit in use [...]
    order: Tensor | None = None  # for multivariate compression, each RRH's place [...]

    @property
    def cancels(self) -> bool:
        """Whether Z has the columns for the errors."""
        return self.order is not None

    def own_errors(self) -> Tensor:
        """Return a mask `[N, columns, ...]` that is 1 where a column of Z is the error of that row's own stream."""
        chains, columns, rrhs = self.precoder.shape[:3]
        own = identity(rrhs * chains, self.noise).reshape(rrhs, chains, rrhs * chains, 1, 1, 1).movedim(0, 2)
        return torch.cat([torch.zeros_like(own[:, :1]).expand(-1, columns - rrhs * chains, -1, -1, -1, -1), own], 1)

    def sources(self) -> Complex:
        """Return what each stream carries `[N, columns, ...]`: Z, plus its own error if errors have columns."""
        if not self.cancels:
            return self.precoder
        return Complex(self.precoder.real + self.own_errors() * self.noise.sqrt()[:, None], self.precoder.imag)

    def covariance(self, precoder: Complex | None = None) -> Complex:
        """Return the covariance `Σ = V V^H + Ω` `[N, N, ...]` at the RF chains, for another Z if one is given."""
        precoder = precoder or self.precoder
        return self.basis.H @ (precoder @ precoder.H).plus_diagonal(self.noise) @ self.basis

    def scaled(self, share: Tensor) -> "Streams":
        """Return these streams with V and Ω at `share [...]` of their power."""
        return replace(self, basis=self.basis * share.sqrt(), power=self.power * share)

    def in_basis(self, matrix: Complex) -> Complex:
        """Return `T^H matrix T`, which is a cost at the RF chains as the streams see it."""
        return self.basis @ matrix @ self.basis.H


@dataclass(frozen=True)
class State:
    """Everything that one layer hands to the next."""

    analog: Analog
    streams: Streams
    turn: Tensor  # the sine of the last change of each phase, for momentum [M, N, ...]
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
    """List the tensors that `map_tensors` visits, in its order."""
    found: list[Tensor] = []
    map_tensors(lambda leaf: found.append(leaf) or leaf, tree)  # type: ignore[func-returns-value]
    return found


def select(mask: Tensor, yes: Tree, no: Tree) -> Tree:
    """Take `yes` where `mask [P, B]` or `[S, P, B]` holds, and `no` elsewhere. What both share is not copied."""
    return map_tensors(lambda a, b: a if a is b else torch.where(mask, a, b), yes, no)


def take_starts(tree: Tree, index: Tensor) -> Tree:
    """Keep the starts `index [P', B]` of each instance."""

    def take(value: Tensor) -> Tensor:
        return value if value.shape[START] == 1 else value.gather(START, index.expand(*value.shape[:START], -1, -1))

    return map_tensors(take, tree)


@dataclass(frozen=True)
class Candidates:
    """Each instance's starts as they are now, with their objectives."""

    state: State
    score: Tensor  # the true objective [P, B]

    def or_else(self, other: "Candidates") -> "Candidates":
        """Keep the better of the two for each start. A tie, or a score that is not a number, goes to `other`."""
        return select(self.score > other.score, self, other)
