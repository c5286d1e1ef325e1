"""What a convex step maximises and which rates it must keep, in terms of the users' bounds."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference.surrogate import Surrogate, weights_among
from unrolled.system.problem import Problem

_NO_RATE = 1e-20


class Bounds(NamedTuple):
    """Sums of users' bounds, each scaled to be 1 now.

    They are each sample's weighted sum `[B, S, 1]`, or each user's sum over samples `[B, 1, K]`.
    """

    factor: Tensor  # with which each user's bound enters its sum [B, S or 1, K]
    constant: Tensor  # each sum at zero transmit power
    size: Tensor  # each sum before scaling; above zero even with no channel
    demand: Tensor  # the weight of each sum or of its logarithm, or what it must reach for a level of 1


class Goal(NamedTuple):
    """The step's objective is that of `sums`, less the price of power."""

    objective: str
    sums: Bounds | None  # none for min_power
    floors: Bounds | None  # whose demands are the minimum rates
    importance: Tensor  # each sample's part in the objective [B, S]
    price: Tensor  # of a unit of power, before `importance` [B, S]
    pull: float = 0  # what the analog step gains by raising the mean of |F|² by 1

    @property
    def bounds(self) -> list[Bounds]:
        """The objective's, then the floors."""
        return [part for part in (self.sums, self.floors) if part is not None]


def _scaled(surrogate: Surrogate, inside: Tensor, axis: int) -> Bounds:
    """The sums along `axis` of the bounds times `inside [B, 1, K]`, each with the demand of one nat."""
    rate, constant = ((inside * x).sum(axis, keepdim=True) for x in (surrogate.rates, surrogate.constant))
    size = rate + _NO_RATE * inside.sum(-1, keepdim=True).detach().clamp_min(axis == 1)
    scale = size.detach()
    return Bounds(inside / scale, (constant + scale - rate.detach()) / scale, size, 1 / scale)


def _by_user(surrogate: Surrogate, nats: Tensor) -> Bounds:
    """Each user's sum, with the demand of its `nats [B, 1, K]`."""
    sums = _scaled(surrogate, (nats > 0).double(), 1)
    return sums._replace(demand=sums.demand * nats)


def _levelled(sums: Bounds) -> Bounds:
    """With demands for which the level is now 1."""
    return sums._replace(demand=sums.demand / sums.demand.detach().amax(-1, keepdim=True))


def goal_of(problem: Problem, surrogate: Surrogate) -> Goal:
    """For `problem`. A fair objective and the floors leave out a user without any rate, whom no step can help."""
    heard, min_rates = surrogate.rates.sum(1, keepdim=True) > _NO_RATE, problem.stacked().min_rates
    floors = None if min_rates is None else _by_user(surrogate, min_rates * heard * problem.subcarriers * math.log(2))
    importance = torch.full_like(surrogate.power, 1 / problem.subcarriers)
    sums, price = None, torch.zeros_like(importance)
    if problem.objective == "min_power":
        price = price + 1 / surrogate.power.mean(1, keepdim=True).clamp_min(1e-200)
    elif problem.fair:
        weights = weights_among(surrogate.weights, heard)
        sums, shares = _by_user(surrogate, weights), weights / weights.sum(-1, keepdim=True)
        sums = _levelled(sums) if problem.objective == "max_min" else sums._replace(demand=shares)
    else:
        sums = _scaled(surrogate, surrogate.weights, 2)
        size = sums.size[..., 0]
        if problem.objective == "energy_efficiency":
            size, price = size / surrogate.consumption, 1 / surrogate.consumption
        # A sum rate's bounds are scaled by their sizes without a gradient, which this undoes.
        importance = (size.detach() if problem.objective == "sum_rate" else size) / size.sum(1, keepdim=True)
        sums = sums._replace(demand=importance[..., None])
    return Goal(problem.objective, sums, floors, importance, price)


def common_share(goal: Goal) -> Goal:
    """The largest share of its minimum rate that every user gets, in place of the objective."""
    assert goal.floors is not None
    return Goal("max_min", _levelled(goal.floors), None, goal.importance, torch.zeros_like(goal.price))
