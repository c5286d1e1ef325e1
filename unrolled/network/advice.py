"""The learned part of the scheduler: a perceptron that sees what a greedy choice overlooks.

The greedy merit is the rate that a user would get now. It misses what nulling that user costs the streams that are
scheduled already and those still to come, and whether another RRH needs the user more.
"""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from unrolled.network.algebra import RRH, Complex, identity, over_rrhs
from unrolled.network.constants import ADVICE_SCALE, TINY
from unrolled.network.perceptron import Output, Perceptron, squash, trend

ADVISER = Perceptron("adviser", 21, 12, {"merit": Output(0, -40, 40), "stream": Output(0, -40, 40)})


@dataclass(frozen=True)
class Prospects:
    """What the next stream of each RRH would be worth if it went to each user, `[K, ...]` each."""

    snr: Tensor  # once the scheduled users are nulled
    noisy: Tensor  # the share of the stream's disturbance that is noise, not quantization
    rate: Tensor  # weighted
    total: Tensor  # with the rates that the RRH's other streams would keep


@dataclass(frozen=True)
class Board:
    """How far a cluster's schedule has got."""

    rows: Complex  # the overlaps with the scheduled users nulled, above the nulling matrix [2K, K, ...]
    served: Tensor  # each user's streams in the whole cluster [K, ...]
    stakes: Tensor  # the rate that an RRH's streams to a user lose for each unit of 1 / SNR [K, ...]
    count: Tensor  # of each RRH's streams [...]
    utility: Tensor  # their weighted rates [...]
    waiting: Tensor  # 1 where an RRH has yet to fill the present slot [...]


class Advice(NamedTuple):
    """Logarithms of factors, `[K, ...]` each."""

    merit: Tensor  # on the user's claim to the slot
    stream: Tensor  # on the RRH's rate with that stream, which decides whether the slot idles


def advise(
    weights: Tensor, board: Board, prospects: Prospects, gains: Tensor, ridge: Tensor, context: list[Tensor]
) -> Advice:
    """The advice for one turn, from the adviser's `weights`.

    Args:
        gains: Each user's SNR before any nulling `[K, ...]`.
        ridge: Of the nulling `[K, ...]`.
        context: Six features `[...]` that stay the same within a slot.
    """
    users, others = len(gains), max(1, gains.shape[RRH] - 1)
    snr, inverse = prospects.snr, 1 / (prospects.snr + ridge)
    fresh = 1 / (1 + board.served)
    claim = snr * (prospects.rate * fresh)
    claim = claim / (claim.sum(0) + TINY)
    powers = board.rows.squared()
    apart = 1 - identity(users, snr)
    harm = (powers[users:] * apart * board.stakes[:, None]).sum(0) * inverse
    crowding = (powers[:users] * apart * (claim * inverse)[:, None]).sum(0) * inverse
    features = [
        prospects.noisy,
        snr / (gains + snr),
        fresh,
        claim,
        snr / over_rrhs(snr),
        (over_rrhs(claim) - claim) / others,
        squash(harm, 0.1 * prospects.rate + TINY),
        squash((over_rrhs(harm) - harm).clamp_min(0), 0.1 * prospects.rate + TINY),
        crowding,
        (over_rrhs(crowding) - crowding) / others,
        trend(prospects.total, board.utility),
        squash(prospects.rate, 2.0),
        1 / (1 + board.count),
        (over_rrhs(board.waiting) - 1) / others,
        (claim * prospects.noisy).sum(0),
        *context,
    ]
    found = ADVISER(weights, [feature.detach() for feature in features])
    return Advice(ADVICE_SCALE * found["merit"], ADVICE_SCALE * found["stream"])
