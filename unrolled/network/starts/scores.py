"""The learned part of who serves whom: scores for what a greedy choice overlooks, and each link's share of power.

The greedy rate gain is the rate that a user would get now. It misses what nulling that user costs the streams that are
scheduled already and those still to come, and whether another RRH needs the user more.
"""

from dataclasses import dataclass
from typing import Annotated, NamedTuple

import torch
from torch import Tensor, nn

from unrolled.network.algebra import RRH, TINY, Complex, identity, over_rrhs
from unrolled.network.perceptron import Output, Perceptron, squash, trend
from unrolled.network.state import Setting

SCORE_SCALE = 0.2
"""The learned scores are scaled by this, since the rate gains of good choices differ by only a few percent."""
LEAK = 1.6
"""With many more RRHs than users, every link of a start gets this amplitude, relative to a scheduled one's."""
LINK_FLOOR = 1e-3
"""On a link this much weaker than its user's others, a start's beam fades out, which keeps it smooth in h."""
FAIR_LEAK = 0.5
"""Under a fair objective, every link of a start gets this amplitude, relative to a scheduled one's."""


@dataclass(frozen=True)
class Prospects:
    """What the next stream of each RRH would be worth if it went to each user, `[K, ...]` each."""

    snr: Tensor  # the user's SNR once the scheduled users are nulled
    noisy: Tensor  # the share of the stream's interference that is noise, not quantization
    rate: Tensor  # the stream's weighted rate
    total: Tensor  # that plus the weighted rates that the RRH's other streams would keep


@dataclass(frozen=True)
class PartialSchedule:
    """How far a cluster's schedule has got."""

    rows: Complex  # the overlaps with the scheduled users nulled, above the nulling matrix [2K, K, ...]
    served: Tensor  # each user's streams in the whole cluster [K, ...]
    sensitivity: Tensor  # the rate that an RRH's streams to a user lose for each unit of 1 / SNR [K, ...]
    count: Tensor  # the number of each RRH's streams [...]
    utility: Tensor  # the sum of their weighted rates [...]
    waiting: Tensor  # 1 where an RRH has yet to fill the present slot [...]


class Scores(NamedTuple):
    """The learned corrections `[K, ...]` to the two decisions of a turn, as logarithms of factors."""

    merit: Annotated[Tensor, Output(0, -40, 40)]  # on the user's rate gain, which decides who gets the slot
    stream: Annotated[Tensor, Output(0, -40, 40)]  # on the RRH's rate with it, which decides whether the slot idles


class Shares(NamedTuple):
    """The logarithm `[K, ...]` of the learned factor on the amplitude that a link gets beside the schedule."""

    share: Annotated[Tensor, Output(0, -6, 3)]


SCORES, SHARES = Perceptron("scores", 24, 12, Scores), Perceptron("shares", 10, 8, Shares)


def score_choices(
    module: nn.Module,
    so_far: PartialSchedule,
    prospects: Prospects,
    gains: Tensor,
    ridge: Tensor,
    context: list[Tensor],
) -> Scores:
    """Return the corrections that `module` makes to the greedy decisions of one turn.

    Among its features, `claim` is a user's share of the demand for an RRH's slot. `harm` is the rate that the RRH's
    streams so far would lose by nulling that user, and `crowding` is what the users still to come would lose.

    Args:
        gains: Each user's SNR before any nulling `[K, ...]`.
        ridge: The regularisation of the nulling `[K, ...]`.
        context: Eight features `[...]` that stay the same within a slot.
    """
    users, others = len(gains), max(1, gains.shape[RRH] - 1)
    snr, inverse = prospects.snr, 1 / (prospects.snr + ridge)
    fresh = 1 / (1 + so_far.served)
    claim = snr * (prospects.rate * fresh)
    claim = claim / (claim.sum(0) + TINY)
    powers = so_far.rows.squared()
    apart = 1 - identity(users, snr)
    harm = (powers[users:] * apart * so_far.sensitivity[:, None]).sum(0) * inverse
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
        trend(prospects.total, so_far.utility),
        squash(prospects.rate, 2.0),
        squash(over_rrhs(snr), 0.2 * over_rrhs(gains)),
        1 / (1 + so_far.count),
        (over_rrhs(so_far.waiting) - 1) / others,
        (claim * prospects.noisy).sum(0),
        *context,
    ]
    found = SCORES(module, [feature.detach() for feature in features])
    return Scores(SCORE_SCALE * found.merit, SCORE_SCALE * found.stream)


def link_floor(setting: Setting) -> Tensor:
    """Return the gain `[K, ...]` below which a link of each user counts as blocked."""
    usual = setting.gains.mean(RRH, keepdim=True)
    return LINK_FLOOR * (usual + LINK_FLOOR * usual.mean(0)) + TINY


def shares(module: nn.Module, setting: Setting, own: Tensor, served: Tensor, usual: Tensor) -> Tensor:
    """Return the amplitude `[K, ...]` that each link gets beside the schedule, relative to a scheduled stream's.

    WMMSE revives no silent user and is slow to drop a served one, so this decides much. Spare RRHs can serve all users
    together, and a fair objective must.

    Args:
        own, served: The number of each user's streams at the RRH, and in its cluster `[K, ...]`.
        usual: The amplitude that every link gets at least, before the learned factor.
    """
    signature, gains, floor = setting.signature, setting.gains, link_floor(setting)
    one = torch.ones_like(setting.capacity)
    features = [
        squash(own),
        1 / (1 + served),
        squash(gains, floor / LINK_FLOOR),
        squash(gains, gains.mean(0) + floor),
        (1 + gains).log() / 10,
        squash(setting.weights),
        squash(setting.capacity, 4.0),
        one * signature.crowding,
        one * (len(gains) / (len(gains) + signature.rrhs * signature.rf_chains)),
        one * float(signature.fair),
    ]
    usual = usual + (FAIR_LEAK if signature.fair else LEAK * (1 - signature.crowding) ** 2)
    return usual * SHARES(module, features).share.exp()
