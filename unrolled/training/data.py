"""Pools of problems, and the batch of each step."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.network import model, units
from unrolled.network.algebra import Complex
from unrolled.network.signature import Signature
from unrolled.network.state import Setting, map_tensors
from unrolled.system.draws import Stream, generator
from unrolled.system.problem import Problem
from unrolled.training import systems
from unrolled.training.settings import Settings

_SLICE = 256
_EFFICIENCY_SHARE = 0.35
_TRAIN, _VALIDATION = 0, 1


@dataclass(frozen=True)
class Source:
    """The problems of one size, one for each objective in use."""

    name: str
    train: list[Problem]
    validation: list[Problem]
    share: float = 1.0
    batch: float = 1.0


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
                count = instances * share * family.share * family.batch / total
                # Each further problem is another run of the reference.
                if use == _TRAIN or not index or count >= 1:
                    seed = (settings.seed, number, use, index)
                    parts[use].append(systems.generate(family, math.ceil(count), objective, seed))
        name = f"{family.kind}_K{family.users}_R{family.rrhs}_M{family.antennas}_N{family.rf_chains}"
        name = "_".join([name, *(f"{key}_{value}" for key, value in family.widening().items())])
        sources.append(Source(name, parts[_TRAIN], parts[_VALIDATION], family.share, family.batch))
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
    """Problems in the network's form."""

    setting: Setting
    rf: Complex | None  # the analog stage, if it is fixed

    @staticmethod
    def of(problems: list[Problem]) -> "Batch":
        parts, kind = [], Signature.of(problems[0])
        for part in (each[n : n + _SLICE] for each in problems for n in range(0, len(each), _SLICE)):
            setting, frame = units.normalize(units.Inputs.of(model.apart(part, None)[0]), kind)
            parts.append(Batch(setting, frame.rf))
        return map_tensors(lambda *values: torch.cat(values, -1), *parts)

    def __len__(self) -> int:
        return self.setting.h.shape[-1]

    def take(self, index: Tensor | slice, device: torch.device) -> "Batch":
        return map_tensors(lambda value: value[..., index].to(device), self)


@dataclass(frozen=True)
class Pool:
    """A source, with its training problems in the network's form."""

    source: Source
    train: Batch


def draw(pools: list[Pool], settings: Settings, step: int, rank: int) -> tuple[Pool, Tensor, np.random.Generator]:
    """The pool and instances of one step, and a generator for its other choices.

    They depend on (seed, step, rank) alone, so ranks see different data and a resumed run continues the same sequence.
    All ranks use the same pool, so that none waits for another.
    """
    shares = np.cumsum([pool.source.share for pool in pools])
    # The golden ratio spreads each pool's turns evenly over the steps.
    pool = pools[int(np.searchsorted(shares / shares[-1], (step * 0.6180339887 + 0.01) % 1))]
    source = generator((settings.seed, step, rank), Stream.BATCHES)
    size = min(len(pool.train), math.ceil(settings.batch_size * pool.source.batch))
    return pool, torch.from_numpy(source.choice(len(pool.train), size, replace=False)), source
