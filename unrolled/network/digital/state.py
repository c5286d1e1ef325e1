"""What the rounds read and write, in double precision and with the instances B first.

Noise has the power 1, and rates are in nats, summed over the S subcarriers. Each of the K users has D streams, which
makes n = K·D on a subcarrier, and the RRHs have T = R·M antennas in all. L counts the limits; see `limits.py`.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unrolled.network.signature import Signature
from unrolled.network.state import Tree, map_tensors

TINY, HUGE = 1e-150, 1e150


@dataclass(frozen=True)
class Instance:
    """The problem, in a unit of power in which the first start sends 1 on each subcarrier."""

    signature: Signature
    h: Tensor  # with y = h x [B, S, K, A, T]
    serving: Tensor | None  # whether an RRH may carry a user's streams, unless all may [B, K, R]
    gains: Tensor  # the squared norm of the channel from those RRHs, as a mean over the subcarriers [B, K]
    weights: Tensor  # with rate targets, see `targets.target_of` [B, K]
    minimum: Tensor  # each user's minimum rate [B, K]
    bounds: Tensor  # [B, L]
    circuit: Tensor  # the circuit power, which is infinite but for energy efficiency [B]
    unit: Tensor  # in the problem's own unit [B]

    def by_stream(self, values: Tensor) -> Tensor:
        """`[B, 1, n]` from the users' `values [B, K]`."""
        return values.repeat_interleave(self.signature.streams, -1)[:, None]

    def by_user(self, values: Tensor) -> Tensor:
        """`[B, K]`: the sum of `values [B, S, n]` over each user's streams and subcarriers."""
        return values.sum(1).unflatten(-1, (self.signature.users, -1)).sum(-1)


@dataclass(frozen=True)
class Point:
    """The variables of the iteration. The beams follow from them, and so does the design."""

    uplink: Tensor  # the powers q of the dual uplink [B, S, n]
    downlink: Tensor  # the beams' powers p [B, S, n]
    combiners: Tensor  # of unit norm [B, S, K, A, D]
    multipliers: Tensor  # of the limits [B, L]


@dataclass(frozen=True)
class Reception:
    """The beams of a point, and their gains in the downlink and in the dual uplink."""

    beams: Tensor  # of the power 1, or zero for a stream that cannot be reached [B, S, T, n]
    heard: Tensor  # h times those [B, S, K, A, n]
    own: Tensor  # each beam's gain at its own stream [B, S, n]
    cross: Tensor  # the gain of beam k at stream j, with a zero diagonal [B, S, j, k]
    radiated: Tensor  # each beam's power at each leaf of the limits [B, S, leaves, n]
    price: Tensor  # the uplink's noise behind each beam, which is the price of its power [B, S, n]
    disturbance: Tensor  # the uplink's noise and interference behind each beam [B, S, n]
    error: Tensor  # the MSE of stream j at the antennas of stream k [B, S, j, k]


@dataclass(frozen=True)
class Downlink:
    """What each stream's user receives behind its combiner."""

    signal: Tensor  # [B, S, n]
    interference: Tensor  # with the noise [B, S, n]

    def rates(self, noise: Tensor | float = 1.0) -> Tensor:
        """`[B, S, n]`: `ln(1 + SINR)`, where the noise has the power `noise`."""
        return (self.signal / (self.interference - 1 + noise)).log1p()

    @property
    def shares(self) -> Tensor:
        """`[B, S, n]`: `SINR / (1 + SINR)`, the slope of the rate in the logarithm of the SINR."""
        return self.signal / (self.signal + self.interference)


class Scored(NamedTuple):
    """A design's objective, once it is scaled into its limits."""

    score: Tensor  # [B]
    divisor: Tensor  # of each subcarrier's powers [B, S, 1]
    rates: Tensor  # each user's [B, K]


@dataclass(frozen=True)
class Switches:
    """What comes of switching each stream off if it is on, or on if it is off. All are `[B, S, n]`."""

    gain: Tensor  # as a share of the objective
    hope: Tensor  # the same if the other streams then adapted well, and at least zero
    uplink: Tensor  # the stream's uplink power after the switch


@dataclass(frozen=True)
class Found:
    """A design within the limits."""

    point: Point
    switches: Switches
    score: Tensor  # see `objective.py` [B]


@dataclass(frozen=True)
class Steps:
    """What the multipliers' steps remember. All are `[B, L]`."""

    sizes: Tensor  # of the steps
    excess: Tensor  # the last `ln(use / bound)` less its mean, whose change of sign shrinks a size
    velocity: Tensor  # the last step in the logarithm of the price


@dataclass(frozen=True)
class Memory:
    """What one start carries from round to round beside its point."""

    level: Tensor  # of the rate targets, or zero if it is not known yet [B]
    elasticity: Tensor  # the last round's slope of the logarithm of the power in that of all rates [B]
    steps: Steps
    combiners: Tensor  # the last round's, before momentum [B, S, K, A, D]
    age: Tensor  # the rounds over which that has built up [B]
    score: Tensor  # the last round's [B]
    held: Tensor  # the streams that keep their power in the first round [B, S, n]
    switched: Tensor  # the streams that its rounds have switched [B, S, n]


@dataclass(frozen=True)
class Update:
    """The result of a round before momentum and switches, which is smooth in the point and in the problem."""

    reception: Reception
    scored: Scored  # of the round's own design
    point: Point  # the next one, before momentum and switches
    memory: Memory
    worth: Tensor  # the power that a nat of each user's rate is worth [B, K]
    gain: Tensor  # the power that the next beams and multipliers are expected to save [B]
    combining: Tensor  # the power that the new combiners have saved [B]
    newton: Tensor  # the length of Newton's last step [B]


def taken(tree: Tree, index: Tensor) -> Tree:
    """The instances `index` of nested dataclasses of tensors."""
    return map_tensors(lambda value: value[index], tree)


def with_rows(tree: Tree, index: Tensor, rows: Tree) -> Tree:
    """`tree`, with `rows` in place of its instances `index`."""
    return map_tensors(lambda value, new: value.index_put((index,), new), tree, rows)


def total(values: Tensor) -> Tensor:
    """`[B]`: the sum of `values [B, S, n]`."""
    return values.sum((1, 2))


def each(values: Tensor) -> Tensor:
    """`values [B]` as `[B, 1, 1]`, to go with the streams."""
    return values[:, None, None]
