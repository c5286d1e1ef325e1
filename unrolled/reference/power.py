"""The limits on power: of each RRH, of each antenna and of all together, for each sample or pooled over them."""

import torch
from torch import Tensor

from unrolled.reference.surrogate import Point
from unrolled.system import limits, metrics
from unrolled.system.problem import Problem


def limited(problem: Problem, value: Tensor) -> Tensor:
    """What a limit holds of `value [B, S, ...]`: itself, or if limits are pooled its mean `[B, 1, ...]`."""
    return value.mean(1, keepdim=True) if problem.pooled else value


def kinds(problem: Problem) -> int:
    """C, how many limits on power each RRH has a part in."""
    return 1 + problem.antennas * (problem.antenna_power is not None) + (problem.total_power is not None)


def shares(problem: Problem) -> Tensor:
    """`[B, R, C, M]`: the share of each limit that a unit of power at an antenna takes.

    The RRH's own limit comes first, then any for its antennas, then any total. That one is the sum over RRHs.
    """
    given, identity = problem.stacked(), torch.eye(problem.antennas, device=problem.h.device)
    every = given.power.new_ones(problem.rrhs, 1, problem.antennas)
    parts = [every / given.power[:, 0, :, None, None]]
    if given.antenna_power is not None:
        parts.append(identity / given.antenna_power[:, 0, :, None, None])
    if given.total_power is not None:
        parts.append(every / given.total_power[..., None, None])
    return torch.cat(parts, 2)


def _loads(problem: Problem, point: Point) -> tuple[Tensor, Tensor]:
    """The highest ratio of use to limit at each RRH `[B, S or 1, R]`, and that of the total `[B, S or 1, 1]`."""
    given, power = problem.stacked(), limited(problem, metrics.transmit_power(*point))
    own, total = power / given.power, torch.zeros_like(power[..., :1])
    if given.antenna_power is not None:
        own = own.maximum(limited(problem, metrics.antenna_power(*point)).amax(-1) / given.antenna_power)
    if given.total_power is not None:
        total = (power.sum(-1) / given.total_power)[..., None]
    return own, total


def _divided(point: Point, load: Tensor) -> Point:
    return Point(point.rf, *limits.scaled(*point[1:], 1 / torch.where(load > 1e-200, load, 1)))


def within(problem: Problem, point: Point) -> Point:
    """V and Ω scaled back at each RRH that exceeds a limit, and then at all if the total still does."""
    point = _divided(point, _loads(problem, point)[0].clamp_min(1))
    return point if problem.total_power is None else _divided(point, _loads(problem, point)[1].clamp_min(1))


def filled(problem: Problem, point: Point, *, together: bool) -> Point:
    """V and Ω scaled, up or down, to the limits: each RRH to its own, or all by one factor to the tightest."""
    own, total = _loads(problem, point)
    if together:
        return _divided(point, own.amax(-1, keepdim=True).maximum(total))
    return _divided(point, own) if problem.total_power is None else within(problem, _divided(point, own))


def budget(problem: Problem) -> Tensor:
    """A power `[B, 1, R]` for each RRH that its antennas can send, with any total shared in proportion."""
    given = problem.stacked()
    power = given.power
    if given.antenna_power is not None:
        antennas = problem.wiring().amax(-1).sum(-1).clamp_min(1).expand(len(problem), problem.rrhs)
        power = power.minimum(given.antenna_power * antennas[:, None])
    if given.total_power is not None:
        power = power / (power.sum(-1) / given.total_power).clamp_min(1)[..., None]
    return power
