"""The last fit of the scheduler's scores, to the finished layers and on all systems at once.

A gradient step sees one system and a few instances, so the policy gradient leaves the scores noisy. Here each instance
tries several schedules, and every decision is recorded with the features that the scores read. The features do not
depend on the scores, so the record can be gone through many times. The scores then maximise

    the mean over the instances of  Σ_p q_p ρ_p,

where ρ_p is schedule p's objective over that of the instance's best, and q_p is its share of the chance of all its
tried schedules. This is minimum risk training (Smith and Eisner, 2006).
"""

import copy
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network.algebra import over_rrhs
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.starts.biases import BIASES
from unrolled.network.starts.scheduler import Chooser
from unrolled.network.starts.scores import SCORE_SCALE
from unrolled.network.starts.zero_forcing import propose
from unrolled.training import biases, data

SCHEDULES, OPTIONS = 16, 6
"""The schedules that each instance tries, and the leading options of a decision that are recorded."""
ROUNDS, EPOCHS, STEP_INSTANCES = 3, 40, 512
"""Each round records new schedules, and then goes so often through all so far, in steps of about so many instances."""
_NOISE_RANGE, _EAGERNESS = (0.02, 0.25), 0.25
"""The least and greatest noise on a schedule's scores, and the spread of its bias towards opening more streams."""
_TEMPERATURE = 0.03
"""A decision's chances are a softmax of its scores over this. It is low, since the solver always takes the highest."""
_LEARNING_RATE, _WEIGHT_DECAY = 0.02, 0.01
_MOST_ENTRIES, _ENTRIES_PER_TURN = 2**24, 40
"""These bound the memory for the schedules of one batch, and say how much a recorded turn counts in it."""
_NO_CHOICE = -500.0
"""A best claim below this belongs to an RRH that only pads its cluster, or that may serve nobody."""


class _Decisions(NamedTuple):
    """D turns of the scheduler. The first of each turn's options is the one that was picked."""

    features: Tensor  # [D, OPTIONS, inputs]
    claims: Tensor  # without the learned score [D, OPTIONS]
    margin: Tensor  # for opening the stream, without the learned score [D]
    opened: Tensor  # 1 if the stream was opened, −1 if not, and 0 if that was not up to the scores [D]
    schedule: Tensor  # the number p · B + b of the schedule that the turn belongs to [D]


class _Tried(NamedTuple):
    """The schedules of B instances."""

    decisions: _Decisions
    ratios: Tensor  # ρ, or NaN for a schedule that repeats an earlier one [P, B]

    def likelihoods(self, scorer: nn.Module) -> Tensor:
        """Return the logarithm `[P, B]` of each schedule's chance, if decisions follow a softmax of their scores."""
        turns = self.decisions
        merit, stream = (SCORE_SCALE * scorer(turns.features)).unbind(-1)
        picked = ((turns.claims + merit) / _TEMPERATURE).log_softmax(1)[:, 0]
        opened = nn.functional.logsigmoid(turns.opened * (turns.margin + stream[:, 0]) / _TEMPERATURE)
        each = picked + turns.opened.abs() * opened
        return torch.zeros(self.ratios.numel()).index_add(0, turns.schedule, each).reshape(self.ratios.shape)

    def expected_ratio(self, scorer: nn.Module) -> Tensor:
        """Return `Σ q ρ` for each instance `[B]`."""
        shares = self.likelihoods(scorer).masked_fill(self.ratios.isnan(), -math.inf).softmax(0)
        return (shares * self.ratios.nan_to_num()).sum(0)

    def take(self, instances: Tensor) -> "_Tried":
        """Keep the `instances` in a mask `[B]`, and none of the turns of a schedule that is a repeat."""
        kept, ratios = (instances & ~self.ratios.isnan()).flatten(), self.ratios[:, instances]
        numbers = instances.expand_as(self.ratios).flatten().cumsum(0) - 1
        turns = _Decisions(*(x[kept[self.decisions.schedule]] for x in self.decisions))
        return _Tried(turns._replace(schedule=numbers[turns.schedule]), ratios)


def _joined(parts: Sequence[_Tried]) -> _Tried:
    """Put the instances of all `parts` side by side."""
    ratios, first, turns = torch.cat([part.ratios for part in parts], 1), 0, []
    for part in parts:
        count, numbers = part.ratios.shape[1], part.decisions.schedule
        turns.append(part.decisions._replace(schedule=numbers // count * ratios.shape[1] + first + numbers % count))
        first += count
    return _Tried(_Decisions(*map(torch.cat, zip(*turns, strict=True))), ratios)


class _Recorder(Chooser):
    """Takes noisy decisions and records them on the CPU. The first schedule has no noise, and the last the most."""

    def __init__(self, source: np.random.Generator, count: int) -> None:
        self.source, self.turns = source, list[_Decisions]()
        self.noise = np.append(0, np.geomspace(*_NOISE_RANGE, SCHEDULES - 1))[:, None]
        self.eagerness = source.normal(0, _EAGERNESS, (SCHEDULES, count)) * (np.arange(SCHEDULES)[:, None] % 2)

    def hear(self, _: nn.Module, inputs: tuple[Tensor], outputs: Tensor) -> None:
        """Keep what the perceptron has just read and given. This is its forward hook."""
        self.features, self.learned = inputs[0].cpu(), SCORE_SCALE * outputs.cpu()

    def pick(self, scores: Tensor) -> Tensor:
        noise = torch.from_numpy(self.noise * self.source.gumbel(size=scores.shape)).to(scores)
        chosen = super().pick(scores + noise)
        claims, first = (x.cpu().flatten(0, 1).flatten(1).T for x in (scores, chosen))
        count, choices = claims.shape
        options = claims.masked_fill(first > 0, math.inf).topk(min(OPTIONS, choices)).indices
        # Where there are too few options, the last is repeated with no chance.
        spare = torch.arange(OPTIONS) >= choices
        options = options[:, torch.arange(OPTIONS).clamp_max(choices - 1)]
        rows = options * count + torch.arange(count)[:, None]
        claims = (claims.gather(1, options) - self.learned[rows, 0]).masked_fill(spare, 2 * _NO_CHOICE)
        schedule = torch.arange(count) % scores.shape[-2:].numel()
        self.turns.append(
            _Decisions(self.features[rows], claims, -self.learned[rows[:, 0], 1], 0 * claims[:, 0], schedule)
        )
        return chosen

    def accept(self, margin: Tensor, asked: Tensor) -> Tensor:
        noise = self.eagerness + self.noise * self.source.logistic(size=margin.shape)
        taken, turn = super().accept(margin + torch.from_numpy(noise).to(margin), asked), self.turns[-1]
        margin, opened = (over_rrhs(x).cpu().flatten() for x in (margin * asked, 2 * taken - asked))
        self.turns[-1] = turn._replace(margin=turn.margin + margin, opened=opened)
        return taken


def _affordable(batch: data.Batch) -> data.Batch:
    """Return as many of the first instances as fit into the memory, and at least one."""
    h, signature = batch.setting.h.real, batch.setting.signature
    turns = signature.rf_chains * signature.rrhs * signature.subcarriers
    entries = SCHEDULES * (h[..., 0].numel() * signature.users + _ENTRIES_PER_TURN * turns)
    return batch.take(slice(max(1, _MOST_ENTRIES // entries)), h.device)


@torch.no_grad()
def _try(net: UnrolledWMMSE, batch: data.Batch, scorer: nn.Module, source: np.random.Generator) -> _Tried:
    """Try `SCHEDULES` on each instance, and judge them as a search would. `scorer` is the network's own, on the CPU."""
    recorder, rows = _Recorder(source, len(batch)), torch.zeros(SCHEDULES, BIASES).to(net.scheduler.biases)
    with net.scheduler.scores.register_forward_hook(recorder.hear):
        starts = propose(net.scheduler, batch.setting, batch.rf, rows, recorder)
    reached = biases.screened(net, batch.setting, starts).cpu().nan_to_num().clamp_min(0)
    turns = _Decisions(*map(torch.cat, zip(*recorder.turns, strict=True)))
    is_choice = (turns.claims[:, 0] > _NO_CHOICE) & turns.features.isfinite().flatten(1).all(1)
    tried = _Tried(_Decisions(*(x[is_choice] for x in turns)), reached / reached.amax(0).clamp_min(1e-20))
    chances = tried.likelihoods(scorer)
    repeats = (chances.T[:, :, None] == chances.T[:, None]).tril(-1).any(-1).T
    return tried._replace(ratios=tried.ratios.masked_fill(repeats, math.nan))


def _fit(scorer: nn.Module, parts: Sequence[_Tried]) -> None:
    """Raise the expected ratio by Adam, with one step for each of the `parts` in every epoch."""
    optimizer = torch.optim.AdamW(scorer.parameters(), _LEARNING_RATE, weight_decay=_WEIGHT_DECAY)
    rates = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, EPOCHS * len(parts))
    for part in list(parts) * EPOCHS:
        optimizer.zero_grad()
        (-part.expected_ratio(scorer).mean()).backward()
        optimizer.step()
        rates.step()


def fit_scores(net: UnrolledWMMSE, rounds: Iterable[Iterable[data.Batch]], source: np.random.Generator) -> None:
    """Fit the scores of `net` in rounds, each on its own batches and on those of the rounds before."""
    scorer, parts = copy.deepcopy(net.scheduler.scores).cpu(), list[_Tried]()
    for batches in rounds:
        tried = _joined([_try(net, _affordable(batch), scorer, source) for batch in batches])
        numbers = torch.arange(tried.ratios.shape[1])
        count = math.ceil(len(numbers) / STEP_INSTANCES)
        parts += [tried.take(numbers % count == number) for number in range(count)]
        with torch.enable_grad():
            _fit(scorer, parts)
        net.scheduler.scores.load_state_dict(scorer.state_dict())
