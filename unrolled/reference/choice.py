"""Where the reference starts. The paper asks only for a feasible point, but its steps seldom leave a poor one."""

from collections.abc import Sequence

import torch
from torch import Tensor

from unrolled.reference import power, stages, starts
from unrolled.reference.surrogate import Point, linearize
from unrolled.system.problem import Problem


def where_ahead(gain: Tensor, point: Point, other: Point) -> Point:
    """`point` where its `gain [B, S]` over `other` is positive: sample by sample where they share the analog stage."""
    shared = (point.rf == other.rf).flatten(1).all(1, keepdim=True)
    return point.where(torch.where(shared, gain, gain.mean(1, keepdim=True)) > 0, other)


def best_of(problem: Problem, points: Sequence[Point]) -> Point:
    """The best of `points`: sample by sample where that is possible, and the earlier one in a tie."""
    best = points[0]
    for point in points[1:]:
        with torch.no_grad():
            gain = linearize(problem, point).values - linearize(problem, best).values
        best = where_ahead(gain, point, best)
    return best


def _analog_stages(problem: Problem) -> list[Tensor]:
    """Stages `[B, R, M, N]` that match the channels' phases; their amplitudes too; and the best user's channel."""
    columns, given, chains = stages.channel_columns(problem), problem.stacked(), problem.rf_chains
    wired, subarray = problem.wiring(), problem.subarray
    weighted = columns * given.weights.repeat(1, 1, problem.subcarriers)[:, None]

    def fitted(channels: Tensor) -> Tensor:
        if problem.mask is not None:
            return stages.masked_phases(channels, wired)
        return stages.subarray_phases(channels, wired) if subarray else stages.paired_phases(channels, chains)

    found = [stages.principal_phases(columns, chains) * wired]
    if 1 < chains < problem.antennas or problem.mask is not None:
        found.append(fitted(weighted))
    if problem.users > 1 and not stages.can_span_all(problem):
        user = starts.served_alone(problem, stages.single_user_gains(problem) * power.budget(problem)[..., None])[
            0
        ].sum(1)
        own = columns.unflatten(-1, (-1, problem.users)).take_along_dim(user.argmax(-1).view(-1, 1, 1, 1, 1), -1)
        found.append(fitted(own[..., 0]))
    return found


def closed_forms(problem: Problem, rf: Tensor | None) -> tuple[Point, Point]:
    """The matched filter for all users, and the best start free of interference; behind `rf [B, R, M, N]` if given."""
    if problem.pooled:
        # What suits each sample alone also keeps the pooled limits, and the steps then move power between samples.
        return closed_forms(problem.replace(pooled=False), rf)
    simple = stages.streams_as_users(problem)
    options = [stage[:, None] for stage in (_analog_stages(simple) if rf is None else [rf])]
    behind_each = [
        best_of(problem, [starts.single_user_start(simple, stage), *starts.zero_forcing_starts(simple, stage)])
        for stage in options
    ]
    if (problem.fair or problem.min_rates is not None) and problem.streams > 1:
        # Where the RF chains are too few for all streams, they may still suffice for one to each user.
        single = closed_forms(problem.replace(streams=1), rf)[1]
        digital = torch.nn.functional.pad(single.digital[..., None], (0, problem.streams - 1)).flatten(-2)
        behind_each.append(single._replace(digital=digital))
    return starts.matched_start(simple, options[0]), best_of(problem, behind_each)
