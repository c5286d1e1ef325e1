"""Where the reference starts. The paper asks only for a feasible point, but its steps seldom leave a poor one."""

from collections.abc import Iterator, Sequence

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


def restricted(problem: Problem) -> Tensor:
    """Whether serving sets keep any RRH from any user `[B]`."""
    sets = problem.stacked().serving
    barred = torch.zeros(1, dtype=torch.bool, device=problem.h.device) if sets is None else ~sets.flatten(1).all(1)
    return barred.expand(len(problem))


def _stream_channels(problem: Problem, columns: Tensor) -> Tensor:
    """`columns` by sample `[B, R, S, M, K]`, at the power of one of each RRH's wired chains."""
    each = power.budget(problem)[:, 0] / problem.wiring().amax(-2).sum(-1).clamp_min(1)
    return (columns * each.sqrt()[..., None, None]).unflatten(-1, (-1, problem.users)).transpose(2, 3)


def _analog_stages(problem: Problem) -> list[Tensor]:
    """Stages `[B, R, M, N]`: any joint one; the channels' phases; their amplitudes too; the best user's channel."""
    columns, given, chains = stages.channel_columns(problem), problem.stacked(), problem.rf_chains
    wired, subarray = problem.wiring(), problem.subarray
    weighted = columns * given.weights.repeat(1, 1, problem.subcarriers)[:, None]

    def fitted(channels: Tensor) -> Tensor:
        if problem.mask is not None:
            return stages.masked_phases(channels, wired)
        return stages.subarray_phases(channels, wired) if subarray else stages.paired_phases(channels, chains)

    found = [stages.principal_phases(columns, chains) * wired]
    # Where RRHs differ in their wiring or their users, or all users need a rate, each one's strongest directions
    # together leave some users without a chain.
    jointly = restricted(problem) | (problem.mask is not None or problem.objective == "min_power")
    if jointly.any() and not stages.can_span_all(problem):
        joint = stages.joint_phases(_stream_channels(problem, columns), wired)
        found.insert(0, torch.where(jointly.view(-1, 1, 1, 1), joint, found[0]))
    if 1 < chains < problem.antennas or problem.mask is not None:
        found.append(fitted(weighted))
    if problem.users > 1 and not stages.can_span_all(problem):
        user = starts.served_alone(problem, stages.single_user_gains(problem) * power.budget(problem)[..., None])[
            0
        ].sum(1)
        own = columns.unflatten(-1, (-1, problem.users)).take_along_dim(user.argmax(-1).view(-1, 1, 1, 1, 1), -1)
        found.append(fitted(own[..., 0]))
    return found


def zero_forcing_forms(problem: Problem, rf: Tensor) -> Iterator[Point]:
    """Zero forcing among chosen streams, and among all if the chains suffice, behind `rf [B, 1, R, M, N]`."""
    return starts.zero_forcing_starts(stages.streams_as_users(problem.replace(pooled=False)), rf)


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
