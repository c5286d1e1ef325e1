"""The reference's objective for training and validation problems, computed once and cached."""

import io
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stderr
from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.reference.alternation import REVISION, Schedule
from unrolled.reference.methods import solve_by_name
from unrolled.storage import cached_arrays, digest
from unrolled.system.fields import ARRAYS, FIELDS, LIMITS, SETTINGS
from unrolled.system.problem import Problem
from unrolled.system.report import evaluate

SHARD = 128
"""Instances per cache file: the most that an interruption can lose."""


def shards(problem: Problem) -> list[Problem]:
    """Consecutive slices of `SHARD` instances."""
    return [problem[first : first + SHARD] for first in range(0, len(problem), SHARD)]


def problem_key(problem: Problem) -> list[object]:
    """Values that differ between any two different problems."""
    # A stored run names its input by this key, so later fields add nothing to it at their defaults.
    stated = problem.arguments()
    arrays = [stated[name] for name in ARRAYS + LIMITS if name in stated]
    contents = digest(*(None if array is None else array.cpu().numpy() for array in arrays))
    key = [contents, problem.rf_chains, problem.objective, problem.phase_bits, problem.circuit_power()]
    wider = [name for name in SETTINGS if FIELDS[name].since == 2]
    key += [getattr(problem, name) for name in wider] if stated.keys() & wider else []
    return key + [f"{name}={stated[name] if name in SETTINGS else ''}" for name in stated if FIELDS[name].since > 2]


def label(problem: Problem, schedule: Schedule, folder: Path, device: torch.device) -> Tensor:
    """The reference's objective `[B]`, cached under the whole problem and the schedule."""

    def compute() -> dict[str, np.ndarray]:
        moved = problem.to(device)
        return {"objective": evaluate(moved, solve_by_name(moved, "reference", schedule)).objective.cpu().numpy()}

    return torch.from_numpy(
        cached_arrays(folder, [*problem_key(problem), asdict(schedule), REVISION], compute)["objective"]
    )


def label_share(
    jobs: Sequence[tuple[Problem, Schedule]], folder: Path, device: torch.device, rank: int, ranks: int
) -> None:
    """Label this process's share of `jobs`, so that all processes together label each once."""
    own = jobs[rank::ranks]
    # The first process speaks for all.
    quiet = redirect_stderr(io.StringIO()) if rank else nullcontext()
    with quiet, progress.steps(len(own), "reference labels") as advance:
        for problem, schedule in own:
            label(problem, schedule, folder, device)
            advance()
