"""Pools of problems, and the batch of each step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network import model, units
from unrolled.network.algebra import Complex
from unrolled.network.signature import Signature
from unrolled.network.state import Setting, map_tensors
from unrolled.reference.alternation import Schedule
from unrolled.system.draws import Stream, generator
from unrolled.system.problem import Problem
from unrolled.training import labels, mixture, systems
from unrolled.training.settings import Settings
from unrolled.training.systems import Family

_SLICE = 256
_EFFICIENCY_SHARE = 0.35
_TRAIN, _VALIDATION = 0, 1
_LEAST_LABELLED = 4
"""A problem keeps so many instances, however slow the reference is."""


HeldOut = list[tuple[str, Problem]]
"""The problems for validation, each with the name of its system."""


@dataclass(frozen=True)
class Source:
    """The training problems of one system, one for each objective in use.

    Attributes:
        share: How often it is trained on, relative to the other sources.
        batch: Its batch size, relative to the configured one.
    """

    problems: list[Problem]
    share: float = 1.0
    batch: float = 1.0


def _generated(families: list[Family], instances: int, seed: int, use: int) -> list[list[Problem]]:
    """Spread the `instances` over the `families`, by how many of each one's a run draws."""
    total, found = sum(family.share * family.batch for family in families), []
    for number, family in enumerate(families):
        objectives = {"sum_rate": 1 - _EFFICIENCY_SHARE, "energy_efficiency": _EFFICIENCY_SHARE}
        if family.objective is not None:
            objectives = {family.objective: 1.0}
        problems = []
        for index, (objective, share) in enumerate(objectives.items()):
            count = instances * share * family.share * family.batch / total
            # Each further problem is another run of the reference.
            if use == _TRAIN or not index or count >= 1:
                problems.append(systems.generate(family, math.ceil(count), objective, (seed, number, use, index)))
        found.append(problems)
    return found


def generated_sources(settings: Settings) -> tuple[list[Source], HeldOut]:
    """Generate the problems of a run: those of the listed `families`, or else of systems drawn at random.

    Validation on random systems draws systems of its own, so that it shows how training carries over to other sizes.
    """
    trained = held = list(settings.families)
    if not trained:
        trained = mixture.random_families(settings.systems, (settings.seed, _TRAIN))
        held = mixture.random_families(settings.validation_systems, (settings.seed, _VALIDATION))
        held = [replace(family, share=1.0, batch=1.0) for family in held]
    training = _generated(trained, settings.instances, settings.seed, _TRAIN)
    validation = _generated(held, settings.validation_instances, settings.seed, _VALIDATION)
    return (
        [Source(problems, family.share, family.batch) for family, problems in zip(trained, training, strict=True)],
        [(family.name, problem) for family, problems in zip(held, validation, strict=True) for problem in problems],
    )


def file_source(problem: Problem, settings: Settings) -> tuple[list[Source], HeldOut]:
    """Split a user's problem at random into a part for training and one for validation."""
    held = math.ceil(settings.holdout * len(problem))
    if not 0 < held < len(problem):
        raise InputError(
            f"holdout={settings.holdout} of {len(problem)} instances leaves none for training or validation; "
            "give more instances or set holdout between 0 and 1"
        )
    order = generator(settings.seed, Stream.SYSTEMS).permutation(len(problem))
    problem = problem.replace(phase_bits=None)
    trained, validation = order[held:][: settings.instances], order[:held][: settings.validation_instances]
    return [Source([problem[trained]])], [("file", problem[validation])]


def within_label_budget(sources: list[Source], settings: Settings) -> list[Source]:
    """Drop instances until the reference needs at most `label_seconds` for each step that a source will get."""
    schedule, total, found = Schedule(settings.label_rounds), sum(source.share for source in sources), []
    for source in sources:
        budget = settings.label_seconds * settings.total_steps * source.share / total
        each = budget / sum(map(len, source.problems))
        kept = [labels.affordable(part, schedule, each * len(part), _LEAST_LABELLED) for part in source.problems]
        found.append(replace(source, problems=kept))
    return found


def _parts(problems: list[Problem]) -> list[Problem]:
    """Cut `problems` into slices that bound the memory, with instances as the network sees them."""
    return [model.apart(each[n : n + _SLICE], None)[0] for each in problems for n in range(0, len(each), _SLICE)]


def reference_values(source: Source, label: Callable[[Problem], Tensor], device: torch.device) -> Tensor:
    """Return the objectives `[B]` that `label` gives a source's instances, in the network's units."""
    parts, found = _parts(source.problems), []
    with progress.steps(len(parts), "labelling") as advance:
        for part in parts:
            found.append(label(part.to(device)) / units.objective_unit(part).cpu())
            advance()
    return torch.cat(found).float()


@dataclass(frozen=True)
class Batch:
    """Problems in the network's form."""

    setting: Setting
    rf: Complex | None  # the analog stage, if it is fixed
    reference: Tensor | None = None  # the reference's objective in the network's units [B]

    @staticmethod
    def of(problems: list[Problem]) -> "Batch":
        """Join `problems` of one signature."""
        signature = Signature.of(problems[0])
        normalized = (units.normalize(units.Inputs.of(part), signature) for part in _parts(problems))
        return map_tensors(lambda *values: torch.cat(values, -1), *(Batch(x, frame.rf) for x, frame in normalized))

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
