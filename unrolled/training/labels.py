"""The reference's results for training and validation, which are computed once and then cached."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled.reference import methods
from unrolled.reference.alternation import REVISION, Schedule
from unrolled.reference.methods import solve_by_name
from unrolled.storage import cached_arrays, digest
from unrolled.system.fields import ARRAYS, FIELDS, LIMITS, SETTINGS
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate


def problem_key(problem: Problem) -> list[object]:
    """Return values that differ between any two different problems."""
    # A stored run names its input by this key, so later fields add nothing to it at their defaults.
    stated = problem.arguments()
    arrays = [stated[name] for name in ARRAYS + LIMITS if name in stated]
    contents = digest(*(None if array is None else array.cpu().numpy() for array in arrays))
    circuit = (
        problem.users * problem.user_circuit_power + problem.rf_chains * problem.rrhs * problem.chain_circuit_power
    )
    key = [contents, problem.rf_chains, problem.objective, problem.phase_bits, circuit]
    wider = {name: getattr(problem, name) for name in SETTINGS if FIELDS[name].since == 2}
    key += [x for x in wider.values() if not isinstance(x, Tensor)] if stated.keys() & wider else []
    key += [f"{name}={stated[name]}" for name in SETTINGS if name in stated and FIELDS[name].since > 2]
    later = {name: x for name, x in stated.items() if FIELDS[name].since > 1 and isinstance(x, Tensor)}
    return key + [digest(name, array.numpy(force=True)) for name, array in later.items()]


def label(problem: Problem, schedule: Schedule, folder: Path) -> Tensor:
    """Return the reference's objective `[B]`, which is cached in `folder` under the problem and the schedule."""

    def compute() -> dict[str, np.ndarray]:
        return {"objective": evaluate(problem, solve_by_name(problem, "reference", schedule)).objective.cpu().numpy()}

    found = cached_arrays(folder, [*problem_key(problem), asdict(schedule), REVISION], compute)
    return torch.from_numpy(found["objective"])


def seconds(problem: Problem, schedule: Schedule) -> float:
    """Forecast how long `label` takes on one core if nothing is cached."""
    return methods.cost(problem, "reference", schedule)[0]


def affordable(problem: Problem, schedule: Schedule, budget: float, least: int = 1) -> Problem:
    """Return the first instances of `problem`: as many as `budget` seconds can label, and at least `least`."""
    while len(problem) > least and seconds(problem, schedule) > budget:
        problem = problem[: max(least, len(problem) * 4 // 5)]
    return problem
