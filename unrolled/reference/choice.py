"""Where the reference starts. The paper asks only for a feasible point, but its steps seldom leave a poor one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.reference import stages, starts
from unrolled.reference.surrogate import Point, linearize
from unrolled.system.problem import Problem


def best_of(problem: Problem, points: Sequence[Point]) -> Point:
    """The best of `points`: sample by sample where they share the analog stage, and the earlier one in a tie."""
    best = points[0]
    for point in points[1:]:
        with torch.no_grad():
            gain = linearize(problem, point).values - linearize(problem, best).values
        shared = (point.rf == best.rf).flatten(1).all(1, keepdim=True)
        best = point.where(torch.where(shared, gain, gain.mean(1, keepdim=True)) > 0, best)
    return best


def _analog_stages(problem: Problem) -> list[Tensor]:
    """Stages `[B, R, M, N]` that match the channels' phases; their amplitudes too; and the best user's channel."""
    columns, given, chains = stages.channel_columns(problem), problem.stacked(), problem.rf_chains
    found = [stages.principal_phases(columns, chains)]
    if 1 < chains < problem.antennas:
        found.append(stages.paired_phases(columns * given.weights.repeat(1, 1, problem.subcarriers)[:, None], chains))
    if problem.users > 1 and chains < problem.antennas:
        user = starts.served_alone(problem, stages.single_user_gains(problem) * given.power[..., None])[0].sum(1)
        own = columns.unflatten(-1, (-1, problem.users)).take_along_dim(user.argmax(-1).view(-1, 1, 1, 1, 1), -1)
        found.append(stages.paired_phases(own[..., 0], chains))
    return found


def closed_forms(problem: Problem, rf: Tensor | None) -> tuple[Point, Point]:
    """The matched filter for all users, and the best start free of interference; behind `rf [B, R, M, N]` if given."""
    options = [stage[:, None] for stage in (_analog_stages(problem) if rf is None else [rf])]
    behind_each = [
        best_of(problem, [starts.single_user_start(problem, stage), *starts.zero_forcing_starts(problem, stage)])
        for stage in options
    ]
    return starts.matched_start(problem, options[0]), best_of(problem, behind_each)
