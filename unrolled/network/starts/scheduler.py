"""The greedy scheduler: which users each RRH serves, and with how many streams.

It fills the stream slots one by one, by a merit that learned scores correct. Each start runs it with its own biases.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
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
)
from unrolled.network.perceptron import squash
from unrolled.network.signature import Signature
from unrolled.network.starts.scores import SCORES, SHARES, PartialSchedule, Prospects, score_choices
from unrolled.network.state import Setting, map_tensors

FEW_RRHS, CROWDED_RRHS = 4, 16
"""So many RRHs are scheduled together, and up to so many more as users outnumber them. The cost stays linear in R."""
BIAS_USERS, BIAS_RRHS = 8, 4
"""A start has biases for this many users and RRHs, strongest first; further ones reuse them."""
BIASES, BIASED_STARTS = BIAS_USERS * BIAS_RRHS + BIAS_RRHS + 4, 96
FAIR_BIAS, SAMPLE_BIAS = 1.5, 0.1
"""Under a fair objective: towards more streams and new users, and towards another user on each sample."""
TWIN_LIKENESS, TWIN_PENALTY = 0.9, 8.0
"""Above this squared correlation two users count as twins, and a start that serves one avoids the other."""
BARRED = 1e3
"""What a user's merit loses at an RRH that may not serve it."""
START_RANGE = (-8.0, 8.0)
"""Of the start's learned scalars."""
MAX_GAIN_RIDGE, LEAST_RELATIVE_RIDGE = 3.0, 1e-4
MAX_SCHEDULED_NATS = 30.0


class Scalars(NamedTuple):
    """The learned scalars of a start: logarithms of factors, but for the logit `contrast`."""

    noise_ridge: Tensor
    gain_ridge: Tensor
    leak: Tensor
    idle: Tensor
    contrast: Tensor
    backoff: Tensor


class Biases(NamedTuple):
    """What makes one start differ from the others."""

    pairs: Tensor  # on each user at each RRH [K, ...]
    band: Complex  # the first two users' again, which point to a part of the band [...]
    streams: Tensor  # towards one more stream [...]
    greed: Tensor  # how much a high gain counts beyond the rate that it gives
    reuse: Tensor  # penalty on a user who has a stream already
    ridge: Tensor  # added to `gain_ridge`
    leak: Tensor  # on the logarithm of what links get beside the schedule

    @staticmethod
    def of(rows: Tensor, users: int, rrhs: int) -> "Biases":
        """From `rows [P, B, BIASES]`."""
        columns, rrh = rows.movedim(2, 0)[:, None], torch.arange(rrhs, device=rows.device) % BIAS_RRHS
        pair = torch.arange(users, device=rows.device)[:, None] % BIAS_USERS * BIAS_RRHS + rrh
        band = Complex(columns[rrh], columns[BIAS_RRHS + rrh])
        return Biases(columns[pair], band, columns[BIAS_USERS * BIAS_RRHS + rrh], *columns[-4:, None].unbind())


def random_biases(count: int, source: np.random.Generator) -> Tensor:
    """Rows `[count, BIASES]` from nearly greedy to nearly random."""
    pairs = source.normal(size=(count, BIAS_USERS, BIAS_RRHS)) + source.normal(size=(count, BIAS_USERS, 1))
    parts = [
        pairs.reshape(count, -1) * np.exp(source.uniform(-3.3, -0.8, (count, 1))),
        source.normal(0, 0.2, (count, 1)) + source.normal(0, 0.15, (count, BIAS_RRHS)),
        source.uniform(0, 0.3, (count, 1)),
        source.uniform(0, 1.4, (count, 1)) ** 2,
        source.normal(0, 1.5, (count, 1)),
        source.normal(0, 0.7, (count, 1)),
    ]
    return torch.from_numpy(np.concatenate(parts, 1)).float()


class Scheduler(nn.Module):
    """All that is learned about the starts. Its `scores` only take decisions, so no loss has a gradient in them."""

    biases: Tensor

    def __init__(self, source: np.random.Generator) -> None:
        super().__init__()
        self.scalars = nn.Parameter(torch.tensor([0.5, -3.5, -2.5, -2.5, 1.5, 1.0], dtype=torch.float32))
        self.scores, self.shares = SCORES.module(source), SHARES.module(source)
        # For a free and for a fixed analog stage, the most useful first. The very first start has no bias.
        self.register_buffer("biases", torch.stack([random_biases(BIASED_STARTS, source) for _ in range(2)]))
        self.biases[:, 0] = 0

    @property
    def learned(self) -> Scalars:
        return Scalars(*self.scalars.clamp(*START_RANGE).unbind())

    def rows(self, signature: Signature, starts: int) -> Tensor:
        """The biases `[starts, BIASES]`. Once all are used, they come again, ever stronger."""
        own = self.biases[int(not signature.moves_rf)]
        return torch.cat([own * (1 + lap) for lap in range(math.ceil(starts / BIASED_STARTS))])[:starts]


def start_power(setting: Setting, learned: Scalars) -> Tensor:
    """The share of its limit `[...]` with which each RRH starts: all of it, unless power costs or is shared."""
    share = 1 / (1 + learned.backoff.exp() * over_rrhs(setting.cost))
    return share if setting.total is None else share / over_rrhs(setting.total).clamp_min(1)


def _lone_stream(snr: Tensor, capacity: Tensor, streams: Tensor) -> tuple[Tensor, Tensor]:
    """The rate of a stream with an equal share of power and fronthaul, and noise's share of what disturbs it."""
    distortion = (-(capacity / streams).clamp_max(MAX_SCHEDULED_NATS)).exp()
    quiet = 1 / (streams + snr * distortion)
    sinr = snr * (1 - distortion) * quiet
    return torch.where(sinr < 1e-3, sinr, (1 + sinr).log()), streams * quiet


class Chooser:
    """Takes the scheduler's decisions, always for the highest score. Training explores instead."""

    def pick(self, scores: Tensor) -> Tensor:
        """One-hot over users and RRHs together, for `scores [K, R, S, P, B]`."""
        flat = scores.flatten(0, 1)
        index = torch.arange(flat.shape[0], device=flat.device)[:, None, None, None]
        return (index == flat.argmax(0)).to(flat.dtype).reshape(scores.shape)

    def accept(self, margin: Tensor, asked: Tensor) -> Tensor:
        """`[...]`: 1 where an RRH is `asked` and opens a stream, which `margin` speaks for if it is positive."""
        return asked * (margin > 0)


@dataclass(frozen=True)
class Schedule:
    picks: Tensor  # one-hot: the user of each slot [N, K, ...]
    active: Tensor  # 1 where the slot carries a stream [N, ...]
    served: Tensor  # each user's streams in the RRH's cluster [K, ...]
    nulling: Complex  # `H nulling` are beams that spare the scheduled users [K, K, ...]


@dataclass(frozen=True)
class _Cluster:
    """RRHs that are scheduled together; `[...]` each, and `[K, ...]` for the biases on `pairs` and for `serving`."""

    overlaps: Complex  # [K, K, ...]
    capacity: Tensor
    cost: Tensor
    present: Tensor  # 0 for the RRHs that only pad it
    pairs: Tensor
    streams: Tensor
    serving: Tensor | None
    chains: Tensor | None  # 1 where an RF chain is wired to any antenna [N, ...]


def null(rows: Complex, user: Tensor, ridge: Tensor) -> Complex:
    """A Schur complement takes the one-hot `user [K, ...]`, if any, out of every RRH's channels."""
    column = (rows * user).sum(1, keepdim=True)
    pivot = ((column.real[: len(user), 0].clamp_min(0) + ridge) * user).sum(0) + (1 - user.sum(0))
    return rows - column * (column[: len(user)].H / pivot)


def _twins(overlaps: Complex) -> Tensor:
    """`[K, K, ...]`: near 1 where not even all RRHs together tell two users apart. To serve both is a saddle."""
    joint = overlaps.map(over_rrhs)
    gains = diagonal(joint.real)
    likeness = (joint.squared() / (gains[:, None] * gains + TINY) - identity(len(gains), gains)).clamp_max(1)
    excess = (likeness - TWIN_LIKENESS).relu() / (1 - TWIN_LIKENESS)
    return (excess * excess / (1 + (1 - likeness) * gains[:, None])).detach()


def _fill_slots(
    setting: Setting, cluster: _Cluster, biases: Biases, scheduler: Scheduler, chooser: Chooser, given: bool
) -> Schedule:
    """Give each slot to the user who would gain most, once those before are nulled; it idles if that loses rate."""
    users, rrhs = cluster.overlaps.shape[1:3]
    signature, chains, learned = setting.signature, setting.signature.rf_chains, scheduler.learned
    reuse, eagerness = biases.reuse + FAIR_BIAS * signature.fair, cluster.streams + FAIR_BIAS * signature.fair
    gains = diagonal(cluster.overlaps.real)
    relative = (learned.gain_ridge + biases.ridge).clamp_max(MAX_GAIN_RIDGE).exp() + LEAST_RELATIVE_RIDGE
    ridge = learned.noise_ridge.exp() + relative * gains
    zero = torch.zeros_like(ridge)
    rows = join([cluster.overlaps.map(lambda part: part + zero), diagonal_matrix(zero + 1)], 0)
    so_far = PartialSchedule(rows, over_rrhs(zero), zero, zero[0], zero[0], zero[0])
    penalties = identity(users, gains) * reuse + _twins(cluster.overlaps) * (TWIN_PENALTY * (not signature.fair))
    picks, active, snrs, weights = (list[Tensor]() for _ in range(4))
    for slot in range(chains):
        so_far, streams = replace(so_far, waiting=zero[0] + cluster.present), so_far.count + 1
        pick, on, snr, kept = zero, zero[0], zero[0], zero[0]
        if slot:
            kept = (torch.stack(weights) * _lone_stream(torch.stack(snrs), cluster.capacity, streams)[0]).sum(0)
        constants = (chains - 1 - slot) / chains, users / (users + signature.rrhs * chains), float(given)
        context = [squash(cluster.capacity, 4.0), squash(cluster.cost), *(zero[0] + each for each in constants)]
        context += [
            cluster.streams / (1 + cluster.streams.abs()),
            zero[0] + signature.crowding,
            zero[0] + float(signature.fair),
        ]
        for _ in range(rrhs):
            residual = diagonal(so_far.rows.real[:users]).detach().clamp_min(0) + 1e-6 * gains + TINY
            if cluster.serving is not None:
                residual = residual * cluster.serving + TINY
            rate, noisy = _lone_stream(residual, cluster.capacity, streams)
            rate = setting.weights * rate
            prospects = Prospects(residual, noisy, rate, rate + kept)
            scores = score_choices(scheduler.scores, so_far, prospects, gains, ridge, context)
            rate_gain = (rate + 1e-30).log() + biases.greed * residual.log() + cluster.pairs
            rate_gain = rate_gain - (penalties * so_far.served).sum(1)
            allowed = 1 if cluster.serving is None else cluster.serving
            chosen = chooser.pick(rate_gain + scores.merit - 1e4 * (1 - so_far.waiting) - BARRED * (1 - allowed))
            chosen = chosen * so_far.waiting
            here, total = chosen.sum(0), (chosen * prospects.total).sum(0)
            taken = (chosen * allowed).sum(0) * (1 if cluster.chains is None else cluster.chains[slot])
            if slot:
                growth = (total + 1e-30).log() - (so_far.utility + 1e-30).log()
                taken = chooser.accept(growth + eagerness + (chosen * scores.stream).sum(0), taken)
            pick, on, snr = pick + chosen, on + taken, snr + (chosen * residual).sum(0)
            user = over_rrhs(chosen * taken)
            so_far = PartialSchedule(
                rows=null(so_far.rows, user, ridge),
                served=so_far.served + user,
                sensitivity=so_far.sensitivity + chosen * taken * residual * noisy * squash(rate),
                count=so_far.count + taken,
                utility=so_far.utility + taken * (total - so_far.utility),
                waiting=so_far.waiting - here,
            )
        picks.append(pick)
        active.append(on)
        snrs.append(snr)
        weights.append((pick * setting.weights).sum(0) * on)
    return Schedule(torch.stack(picks), torch.stack(active), so_far.served + zero, so_far.rows[users:])


def cluster_count(signature: Signature) -> int:
    """Into how many clusters the RRHs are split. Who serves whom matters most where there are more users than RRHs."""
    return math.ceil(signature.rrhs / (FEW_RRHS + int(CROWDED_RRHS * signature.crowding)))


def schedule(
    setting: Setting, overlaps: Complex, scheduler: Scheduler, biases: Biases, chooser: Chooser, *, given: bool
) -> Schedule:
    """Each start's schedule, for the channels' inner products `overlaps [K, K, ...]`, behind a `given` F or not.

    With G clusters, RRH r belongs to cluster r mod G, and each cluster is scheduled as if it were a sample.
    """
    users, _, rrhs, subcarriers = overlaps.shape[:4]
    pairs, present = biases.pairs, torch.ones_like(setting.capacity)
    if setting.signature.fair and subcarriers > 1:
        user, subcarrier = (torch.arange(count, device=present.device) for count in (users, subcarriers))
        pairs = pairs + SAMPLE_BIAS * (user[:, None] == subcarrier % users).to(pairs.dtype)[:, None, :, None, None]
    overlaps = overlaps * start_power(setting, scheduler.learned)
    chains = None if setting.mask is None else setting.mask.amax(0)
    whole = _Cluster(overlaps, setting.capacity, setting.cost, present, pairs, biases.streams, setting.serving, chains)
    clusters = cluster_count(setting.signature)
    if clusters == 1:
        return _fill_slots(setting, whole, biases, scheduler, chooser, given)
    size = math.ceil(rrhs / clusters)

    def folded(value: Tensor) -> Tensor:
        value = torch.cat([value, torch.zeros_like(value[..., : size * clusters - rrhs, :, :, :])], RRH)
        value = value.expand(*value.shape[:SUBCARRIER], subcarriers, -1, -1)
        return value.reshape(*value.shape[:RRH], size, clusters * subcarriers, *value.shape[-2:])

    def unfolded(value: Tensor) -> Tensor:
        return value.reshape(*value.shape[:RRH], size * clusters, subcarriers, *value.shape[-2:])[..., :rrhs, :, :, :]

    return map_tensors(unfolded, _fill_slots(setting, map_tensors(folded, whole), biases, scheduler, chooser, given))
