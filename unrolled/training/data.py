"""Labelled pools of problems, and the batch of each step."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.network import units
from unrolled.network.signature import Signature
from unrolled.network.state import Setting, map_tensors
from unrolled.reference.alternation import Schedule
from unrolled.system.draws import Stream, generator
from unrolled.system.problem import Problem
from unrolled.training import labels, systems
from unrolled.training.settings import Settings

_EFFICIENCY_SHARE = 0.25
_TRAIN, _VALIDATION = 0, 1


@dataclass(frozen=True)
class Source:
    """The problems of one size, one for each objective in use."""

    name: str
    train: list[Problem]
    validation: list[Problem]
    share: float = 1.0
    batch: float = 1.0
    short_share: float = 1.0


def generated_sources(settings: Settings) -> list[Source]:
    """A source for each family. Families that are trained on more often get more instances."""
    total = sum(family.share * family.batch for family in settings.families)
    sources = []
    for number, family in enumerate(settings.families):
        parts: list[list[Problem]] = [[], []]
        objectives = {"sum_rate": 1 - _EFFICIENCY_SHARE, "energy_efficiency": _EFFICIENCY_SHARE}
        if family.objective is not None:
            objectives = {family.objective: 1.0}
        for use, instances in ((_TRAIN, settings.instances), (_VALIDATION, settings.validation_instances)):
            for index, (objective, share) in enumerate(objectives.items()):
                count = math.ceil(instances * share * family.share * family.batch / total)
                parts[use].append(systems.generate(family, count, objective, (settings.seed, number, use, index)))
        name = f"{family.kind}_K{family.users}_R{family.rrhs}_M{family.antennas}_N{family.rf_chains}"
        name = "_".join([name, *(f"{key}_{value}" for key, value in family.widening().items())])
        shares = family.share, family.batch, family.short_share or family.share
        sources.append(Source(name, parts[_TRAIN], parts[_VALIDATION], *shares))
    return sources


def file_source(problem: Problem, settings: Settings) -> Source:
    """A user's problem, with a random part held out for validation."""
    held = math.ceil(settings.holdout * len(problem))
    if not 0 < held < len(problem):
        raise InputError(
            f"holdout={settings.holdout} of {len(problem)} instances leaves none for training or validation; "
            "give more instances or set holdout between 0 and 1"
        )
    order = generator(settings.seed, Stream.SYSTEMS).permutation(len(problem))
    problem = problem.replace(phase_bits=None)
    return Source(
        "file", [problem[order[held:][: settings.instances]]], [problem[order[:held][: settings.validation_instances]]]
    )


@dataclass(frozen=True)
class Batch:
    """Problems in the network's form, with the reference's objective `[B]` in the network's units."""

    setting: Setting
    frame: units.Frame
    reference: Tensor

    def __len__(self) -> int:
        return len(self.reference)

    def take(self, index: Tensor | slice, device: torch.device) -> "Batch":
        return map_tensors(lambda value: value[..., index].to(device), self)


@dataclass(frozen=True)
class Pool:
    """A labelled source."""

    source: Source
    train: Batch
    validation: Batch

    @property
    def signature(self) -> Signature:
        return self.train.setting.kind


def _schedules(settings: Settings) -> tuple[Schedule, Schedule]:
    """Training labels only scale the loss, so a few rounds do; validation has the reference's own schedule."""
    return Schedule(settings.label_rounds), Schedule(settings.validation_rounds)


def label_jobs(sources: list[Source], settings: Settings) -> list[tuple[Problem, Schedule]]:
    """Every shard that needs a label, with its schedule."""
    return [
        (shard, schedule)
        for use, schedule in enumerate(_schedules(settings))
        for source in sources
        for problem in (source.train, source.validation)[use]
        for shard in labels.shards(problem)
    ]


def _batch(problems: list[Problem], schedule: Schedule, folder: Path, device: torch.device) -> Batch:
    parts = []
    for shard in (shard for problem in problems for shard in labels.shards(problem)):
        reference = labels.label(shard, schedule, folder, device) / units.objective_unit(shard)
        parts.append(Batch(*units.normalize(units.Inputs.of(shard), Signature.of(shard)), reference.float()))
    return map_tensors(lambda *values: torch.cat(values, -1), *parts)


def labelled_pool(source: Source, settings: Settings, folder: Path, device: torch.device) -> Pool:
    """The source with its labels from the cache in `folder`."""
    quick, full = _schedules(settings)
    return Pool(source, _batch(source.train, quick, folder, device), _batch(source.validation, full, folder, device))


def draw(
    pools: list[Pool], shares: list[float], settings: Settings, step: int, rank: int, emphasis: float = 0.0
) -> tuple[Pool, Tensor, np.random.Generator]:
    """The pool and instances of one step, and a generator for its other choices.

    They depend on (seed, step, rank) alone, so ranks see different data and a resumed run continues the same sequence.
    All ranks use the same pool, so that none waits for another. An instance of energy efficiency is drawn `1 + emphasis`
    times as often as another.
    """
    # The golden ratio spreads each pool's turns evenly over the steps.
    pool = pools[int(np.searchsorted(np.cumsum(shares) / sum(shares), (step * 0.6180339887 + 0.01) % 1))]
    source = generator((settings.seed, step, rank), Stream.BATCHES)
    size = min(len(pool.train), math.ceil(settings.batch_size * pool.source.batch))
    odds = 1 + emphasis * (pool.train.setting.cost[0, 0, 0] > 0).double().cpu().numpy()
    index = source.choice(len(pool.train), size, replace=False, p=odds / odds.sum() if emphasis else None)
    return pool, torch.from_numpy(index), source
