"""The greedy scheduler: which users each RRH serves, and with how many streams.

Each RRH has N slots, one for each RF chain. As in greedy user selection for zero forcing (Dimić and Sidiropoulos,
2005), a slot goes to the user with the highest rate gain once the users before it are nulled. Learned scores correct
that choice, and each start adds its own biases to it. `schedule` is the entry, and `_fill_slots` holds the loop.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn

from unrolled.network.algebra import (
    RRH,
    SUBCARRIER,
    TINY,
    Complex,
    diagonal,
    diagonal_matrix,
    identity,
    join,
    over_rrhs,
    over_subcarriers,
)
from unrolled.network.perceptron import squash
from unrolled.network.signature import Signature
from unrolled.network.starts.biases import Biases
from unrolled.network.starts.nulling import INSEPARABLE, beyond_rank, null, twins_of
from unrolled.network.starts.parameters import Scalars, Scheduler, counted_share, start_power
from unrolled.network.starts.scores import PartialSchedule, Prospects, Scores, score_choices
from unrolled.network.state import Setting, map_tensors

FEW_RRHS, CROWDED_RRHS = 4, 16
"""A cluster has this many RRHs, and up to this many more as users outnumber them. So the cost is linear in R."""
FAIR_BIAS, TURN_BIAS = 1.5, 1.0
"""The biases of a fair objective: towards more streams and new users, and towards the user whose turn it is."""
TURN_FADING = 2.0
"""A start heeds the turns by `exp(−TURN_FADING |reuse|)`, so that the further starts also try other schedules."""
TWIN_PENALTY = 8.0
"""What a user's claim to a slot loses once its twin is served."""
RETREAT = 2.0
"""The logarithm of a user's amplitude falls by this much where it gives way to others."""
BARRED = 1e3
"""What a user's claim to a slot loses at an RRH that may not serve it."""
MAX_GAIN_RIDGE, LEAST_RELATIVE_RIDGE = 3.0, 1e-4
"""The ridge as a share of a user's gain: the most that its logarithm may be, and the least that is added to it."""
MAX_SCHEDULED_NATS = 30.0
"""More fronthaul for one stream makes no difference to the schedule."""


def lone_stream(snr: Tensor, capacity: Tensor, streams: Tensor) -> tuple[Tensor, Tensor]:
    """Return the rate of one of an RRH's `streams`, and the share of noise in all that disturbs it.

    The streams share power and fronthaul equally, and do not interfere. With `d = exp(−capacity / streams)` as the
    share of quantization noise in what is sent, the SINR is `snr (1 − d) / (streams + snr d)`.
    """
    distortion = (-(capacity / streams).clamp_max(MAX_SCHEDULED_NATS)).exp()
    quiet = 1 / (streams + snr * distortion)
    sinr = snr * (1 - distortion) * quiet
    return torch.where(sinr < 1e-3, sinr, (1 + sinr).log()), streams * quiet


class Chooser:
    """Takes the scheduler's decisions, always for the highest score. Training explores instead."""

    def pick(self, scores: Tensor) -> Tensor:
        """Return a one-hot array over users and RRHs together, at the highest of the `scores [K, R, S, P, B]`."""
        flat = scores.flatten(0, 1)
        index = torch.arange(flat.shape[0], device=flat.device)[:, None, None, None]
        return (index == flat.argmax(0)).to(flat.dtype).reshape(scores.shape)

    def accept(self, margin: Tensor, asked: Tensor) -> Tensor:
        """Return `[...]` 1 where an RRH is `asked` and opens a stream, which it does if the `margin` is positive."""
        return asked * (margin > 0)


@dataclass(frozen=True)
class Schedule:
    """Who gets each slot of each RRH."""

    picks: Tensor  # one-hot: the user of each slot [N, K, ...]
    active: Tensor  # 1 where the slot carries a stream [N, ...]
    served: Tensor  # each user's streams in the RRH's cluster [K, ...]
    nulling: Complex  # `H nulling` are beams that spare the scheduled users [K, K, ...]
    retreat: Tensor  # the factor on each user's amplitude, which is below 1 where it gives way to others [K, ...]


@dataclass(frozen=True)
class _Cluster:
    """The RRHs that are scheduled together. Arrays are `[...]`, but `pairs`, `turns` and `serving` are `[K, ...]`."""

    overlaps: Complex  # [K, K, ...]
    capacity: Tensor
    cost: Tensor
    present: Tensor  # 0 for the RRHs that only pad it
    pairs: Tensor
    turns: Tensor | None
    streams: Tensor
    serving: Tensor | None
    chains: Tensor | None  # 1 where an RF chain is wired to any antenna [N, ...]


@dataclass(frozen=True)
class _Rules:
    """What stays the same while one cluster is scheduled."""

    gains: Tensor  # each user's SNR at each RRH before any nulling [K, ...]
    ridge: Tensor  # the regularisation of the nulling [K, ...]
    penalties: Tensor  # what a user's log rate gain loses for each stream that another user, or itself, has [K, K, ...]
    greed: Tensor  # as in `Biases`
    eagerness: Tensor  # the bias towards opening one more stream [...]
    context: list[Tensor]  # the scores' features that describe the whole problem [...]
    pairs: Tensor  # the bias on each user at each RRH, with that for its turn [K, ...]
    joint: Complex  # the sum of the RRHs' overlaps [K, K, ...]
    gives_way: Tensor  # up to 1 for a user during the turn of its twin [K, ...]
    may_give_way: Tensor  # up to 1 for a user whom the objective can do without here [K, ...]

    @staticmethod
    def of(setting: Setting, cluster: _Cluster, biases: Biases, learned: Scalars, given: bool) -> "_Rules":
        """Combine the learned scalars with a start's biases. A fair objective must serve twins too, but in turns."""
        signature, fair = setting.signature, setting.signature.fair
        gains = diagonal(cluster.overlaps.real)
        relative = (learned.gain_ridge + biases.ridge).clamp_max(MAX_GAIN_RIDGE).exp() + LEAST_RELATIVE_RIDGE
        ridge = learned.noise_ridge.exp() + relative * gains
        users, zero = len(gains), torch.zeros_like(ridge[0])
        penalties = identity(users, gains) * (biases.reuse + FAIR_BIAS * fair)
        joint, gives_way = cluster.overlaps.map(lambda part: over_rrhs(part).detach()), torch.zeros_like(ridge)
        twins, pairs, may_give_way = twins_of(joint), cluster.pairs, gives_way + float(not fair)
        penalties = penalties + twins * (TWIN_PENALTY * (not fair))
        if cluster.turns is not None:
            heed = (-TURN_FADING * biases.reuse.abs()).exp()
            gives_way = (heed * (twins > INSEPARABLE) * (cluster.turns > cluster.turns[:, None])).amax(1)
            pairs, may_give_way = pairs + TURN_BIAS * heed * cluster.turns, heed * (cluster.turns == 0)
        context = [
            zero + users / (users + signature.rrhs * signature.rf_chains),
            zero + float(given),
            cluster.streams / (1 + cluster.streams.abs()),
            zero + signature.crowding,
            zero + float(fair),
        ]
        return _Rules(
            gains,
            ridge,
            penalties,
            biases.greed,
            cluster.streams + FAIR_BIAS * fair,
            context,
            pairs,
            joint,
            gives_way,
            may_give_way,
        )


class _Slot(NamedTuple):
    """One slot of all RRHs."""

    pick: Tensor  # one-hot: its user [K, ...]
    active: Tensor  # 1 where it carries a stream [...]
    snr: Tensor  # that user's SNR after the nulling, when it was picked [...]


def _empty_schedule(overlaps: Complex, zero: Tensor) -> PartialSchedule:
    """Return the schedule before any slot is filled, in which nobody is nulled. `zero [K, ...]` gives the shape."""
    rows = join([overlaps.map(lambda part: part + zero), diagonal_matrix(zero + 1)], 0)
    return PartialSchedule(rows, over_rrhs(zero), zero, zero[0], zero[0], zero[0])


def _kept_rate(setting: Setting, capacity: Tensor, slots: list[_Slot], streams: Tensor) -> Tensor:
    """Return the weighted rate `[...]` that an RRH's earlier `slots` keep if it has this many `streams` in all."""
    if not slots:
        return torch.zeros_like(streams)
    weights = torch.stack([(slot.pick * setting.weights).sum(0) * slot.active for slot in slots])
    return (weights * lone_stream(torch.stack([slot.snr for slot in slots]), capacity, streams)[0]).sum(0)


def _prospects(
    setting: Setting, cluster: _Cluster, rules: _Rules, so_far: PartialSchedule, streams: Tensor, kept: Tensor
) -> Prospects:
    """Estimate what each RRH's next stream would be worth to each user, given the nulling so far."""
    snr = diagonal(so_far.rows.real[: len(rules.gains)]).detach().clamp_min(0) + 1e-6 * rules.gains + TINY
    if cluster.serving is not None:
        snr = snr * cluster.serving + TINY
    rate, noisy = lone_stream(snr, cluster.capacity, streams)
    rate = setting.weights * rate
    return Prospects(snr, noisy, rate, rate + kept)


def _claims(cluster: _Cluster, rules: _Rules, so_far: PartialSchedule, prospects: Prospects, scores: Scores) -> Tensor:
    """Return each user's claim `[K, ...]` to each RRH's slot: the logarithm of its rate gain, plus biases and score.

    RRHs that have filled this slot, and links outside the serving sets, lose so much that they come last.
    """
    rate_gain = (prospects.rate + 1e-30).log() + rules.greed * prospects.snr.log() + rules.pairs
    rate_gain = rate_gain - (rules.penalties * so_far.served).sum(1)
    claims = rate_gain + scores.merit - 1e4 * (1 - so_far.waiting)
    return claims if cluster.serving is None else claims - BARRED * (1 - cluster.serving)


def _case_for_stream(
    rules: _Rules, so_far: PartialSchedule, prospects: Prospects, scores: Scores, chosen: Tensor
) -> Tensor:
    """Return the logarithm `[...]` of an RRH's rate with the `chosen` stream over that without, plus bias and score."""
    growth = ((chosen * prospects.total).sum(0) + 1e-30).log() - (so_far.utility + 1e-30).log()
    return growth + rules.eagerness + (chosen * scores.stream).sum(0)


def _recorded(
    so_far: PartialSchedule, prospects: Prospects, chosen: Tensor, opened: Tensor, ridge: Tensor
) -> PartialSchedule:
    """Return the schedule after one turn, in which `chosen [K, ...]` got a slot that `opened [...]` a stream or not."""
    user, total = over_rrhs(chosen * opened), (chosen * prospects.total).sum(0)
    return PartialSchedule(
        rows=null(so_far.rows, user, ridge),
        served=so_far.served + user,
        sensitivity=so_far.sensitivity + chosen * opened * prospects.snr * prospects.noisy * squash(prospects.rate),
        count=so_far.count + opened,
        utility=so_far.utility + opened * (total - so_far.utility),
        waiting=so_far.waiting - chosen.sum(0),
    )


def _fill_slots(setting: Setting, cluster: _Cluster, rules: _Rules, scorer: nn.Module, chooser: Chooser) -> Schedule:
    """Fill the N slots of a cluster's RRHs greedily.

    All RRHs fill their first slot before any fills its second. Within a slot they take turns, and each turn goes to the
    best pair of a user and a waiting RRH. All choices are one-hot arrays, so that all starts and instances take the
    same operations.
    """
    (users, rrhs), chains = cluster.overlaps.shape[1:3], setting.signature.rf_chains
    zero, slots, newcomers = torch.zeros_like(rules.ridge), list[_Slot](), list[Tensor]()
    so_far = _empty_schedule(cluster.overlaps, zero)
    for number in range(chains):
        so_far, streams = replace(so_far, waiting=zero[0] + cluster.present), so_far.count + 1
        slot, kept = _Slot(zero, zero[0], zero[0]), _kept_rate(setting, cluster.capacity, slots, streams)
        slots_left = zero[0] + (chains - 1 - number) / chains
        context = [squash(cluster.capacity, 4.0), squash(cluster.cost), slots_left, *rules.context]
        for _ in range(rrhs):
            # 1. Estimate what each user would gain at each RRH, and let the perceptron correct that.
            prospects = _prospects(setting, cluster, rules, so_far, streams, kept)
            scores = score_choices(scorer, so_far, prospects, rules.gains, rules.ridge, context)

            # 2. Pick the best pair of a user and an RRH that is still waiting.
            chosen = chooser.pick(_claims(cluster, rules, so_far, prospects, scores)) * so_far.waiting

            # 3. Open the stream if the hardware allows it and, after an RRH's first, if it raises the RRH's rate.
            opened = (chosen if cluster.serving is None else chosen * cluster.serving).sum(0)
            opened = opened if cluster.chains is None else opened * cluster.chains[number]
            if slots:
                opened = chooser.accept(_case_for_stream(rules, so_far, prospects, scores, chosen), opened)

            # 4. Note the choice, and null that user at all RRHs.
            slot = _Slot(slot.pick + chosen, slot.active + opened, slot.snr + (chosen * prospects.snr).sum(0))
            newcomers.append(over_rrhs(chosen * opened) * (so_far.served == 0))
            so_far = _recorded(so_far, prospects, chosen, opened, rules.ridge)
        slots.append(slot)
    picks, active = torch.stack([slot.pick for slot in slots]), torch.stack([slot.active for slot in slots])
    gives_way = torch.maximum(rules.gives_way, rules.may_give_way * beyond_rank(rules.joint, newcomers))
    return Schedule(picks, active, so_far.served + zero, so_far.rows[users:], (-RETREAT * gives_way).exp() + zero)


def cluster_count(signature: Signature) -> int:
    """Return the number of clusters. They are larger where users outnumber RRHs, as the schedule then matters most."""
    return math.ceil(signature.rrhs / (FEW_RRHS + int(CROWDED_RRHS * signature.crowding)))


def schedule(
    setting: Setting, overlaps: Complex, scheduler: Scheduler, biases: Biases, chooser: Chooser, *, given: bool
) -> Schedule:
    """Return each start's schedule for the channels' inner products `overlaps [K, K, ...]`, behind a `given` F or not.

    With G clusters, RRH r belongs to cluster r mod G. The clusters are folded into the axis of the subcarriers, so that
    all are scheduled at once.
    """
    (rrhs, subcarriers), present = overlaps.shape[2:4], torch.ones_like(setting.capacity)
    turns = setting.turns * present if given and setting.turns is not None else None
    # One channel stands for all subcarriers when F is chosen. Each counts in it by its portion.
    portion = setting.portion if given else over_subcarriers(present * setting.portion * setting.portion)
    overlaps, capacity = overlaps * (start_power(setting, scheduler.learned) * portion), setting.capacity * portion
    chains = None if setting.mask is None else setting.mask.amax(0)
    cost = setting.cost * counted_share(setting)
    whole = _Cluster(overlaps, capacity, cost, present, biases.pairs, turns, biases.streams, setting.serving, chains)

    def filled(cluster: _Cluster) -> Schedule:
        rules = _Rules.of(setting, cluster, biases, scheduler.learned, given)
        return _fill_slots(setting, cluster, rules, scheduler.scores, chooser)

    clusters = cluster_count(setting.signature)
    if clusters == 1:
        return filled(whole)
    size = math.ceil(rrhs / clusters)

    def folded(value: Tensor) -> Tensor:
        value = torch.cat([value, torch.zeros_like(value[..., : size * clusters - rrhs, :, :, :])], RRH)
        value = value.expand(*value.shape[:SUBCARRIER], subcarriers, -1, -1)
        return value.reshape(*value.shape[:RRH], size, clusters * subcarriers, *value.shape[-2:])

    def unfolded(value: Tensor) -> Tensor:
        return value.reshape(*value.shape[:RRH], size * clusters, subcarriers, *value.shape[-2:])[..., :rrhs, :, :, :]

    return map_tensors(unfolded, filled(map_tensors(folded, whole)))
