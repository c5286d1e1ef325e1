"""The starts: the network's design for the problem itself, and its designs for variations of the problem.

A user's objective may want what the sum rate does not: a stream for every user, or less power. So the variations have
other weights, of which none is zero, half of them are fair, and some have lower limits. Each has its own `x`.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.network.budget import Budget, Effort
from unrolled.network.model import checked_start
from unrolled.optimizing.task import Task
from unrolled.solving import solve
from unrolled.system import checks, metrics
from unrolled.system.design import Design, concatenate
from unrolled.system.problem import Problem
from unrolled.system.report import stacked_design

LAYERS_ALONE = Budget(starts=1, survivors=1, layers=8, steps=0)
WEIGHT_SPREAD = 0.7
"""The standard deviation of the logarithm of the factor on each user's weight."""
LOWER_POWERS, LOWER_CAPACITY = (0.1, 0.01, 0.001), 0.7
"""The shares of the limits that every fourth variation has."""
COARSE_NOISE = 0.05
"""Its quantization noise over its signal where the capacity is infinite, since an objective may charge by the bit."""


def _plain(problem: Problem, design: Design) -> Design:
    """The matrices of `design` as complex128 tensors, with a G if and only if the problem's compression has one."""
    rf, digital, quantization, cancellation = stacked_design(problem, design)
    if problem.compression != "multivariate":
        cancellation = None
    elif cancellation is None:
        cancellation = digital.new_zeros(*digital.shape[:-1], problem.rrhs, problem.rf_chains)
    digital, quantization = (x if problem.wideband else x[:, 0] for x in (digital, quantization))
    cancellation = cancellation if cancellation is None or problem.wideband else cancellation[:, 0]
    return Design(rf[:, 0].detach(), digital.detach(), quantization.detach(), "optimize", cancellation=cancellation)


def callers_design(problem: Problem, start: Design) -> Design:
    """The caller's `start`, checked. It need not be feasible."""
    checked_start(problem, start)
    design = _plain(problem, replace(start, relaxed=()))
    if bad := metrics.root(design.quantization)[1].flatten(1).any(1).nonzero()[:, 0].tolist():
        raise InputError(f"start has a quantization that is no covariance in instances {checks.some(bad)}; mend it")
    return design


def network_design(task: Task, effort: Effort) -> Design:
    """What `solve` gives for the problem, at the first `x`."""
    problem = task.problem_at(task.variables.first)
    return _plain(problem, solve(problem, effort=effort))


def _variations(task: Task, x: Sequence[Tensor], count: int, objective: str, source: np.random.Generator) -> Design:
    problem = task.tiled(count, x)
    given, device = problem.stacked(), problem.h.device
    number = torch.arange(count, device=device).repeat_interleave(len(task.problem))[:, None]
    weights = given.weights[:, 0].where(given.weights[:, 0] > 0, given.weights.amax(-1))
    factors = torch.from_numpy(source.lognormal(0, WEIGHT_SPREAD, weights.shape)).to(device)
    lower, shares = number % 4 == 2, weights.new_tensor(LOWER_POWERS)[number // 4 % len(LOWER_POWERS)]
    problem = problem.replace(
        h=problem.h.nan_to_num(0, 0, 0),  # The search drops a start whose x gives no channel.
        objective=objective,
        weights=weights * factors.where(number > 0, 1),
        power=given.power[:, 0] * shares.where(lower, 1),
        capacity=given.capacity[:, 0] * torch.where(lower, LOWER_CAPACITY, 1),
        serving=problem.serving,
    )
    design = _plain(problem, solve(problem, effort=LAYERS_ALONE))
    coarse = (lower & given.capacity[:, 0].isinf())[..., None, None]
    noise = (coarse[:, None] if problem.wideband else coarse) * COARSE_NOISE * (design.digital @ design.digital.mH)
    return replace(design, quantization=design.quantization + noise)


def with_variations(task: Task, first: list[Design], coordinates: Tensor, source: np.random.Generator) -> Design:
    """A design for each start of `coordinates [P, B, n]`, as P·B rows: those of `first`, and then variations."""
    found, rest = list(first), coordinates[len(first) :]
    for objective, part in zip(("proportional_fair", "sum_rate"), rest.tensor_split(2), strict=True):
        if len(part):
            found.append(_variations(task, task.variables.values(part), len(part), objective, source))
    return concatenate(found)
