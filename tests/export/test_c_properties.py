"""The C solver on many instances of combined features: enough to meet a fault that strikes one in 500."""

import pytest
import torch
from exported_solvers import (
    ANTENNAS,
    EVERYTHING,
    FEW_BITS,
    LEAST_POWER,
    LIMITED,
    MANY_RRHS,
    PLAIN,
    REDUCED_AND_GIVEN,
    ROBUST_MAX_MIN,
    exported,
)
from objectives import value

import unrolled
from unrolled.export.samples import sample_problem
from unrolled.network.budget import BY_COST
from unrolled.network.signature import Signature

FAIR_BEHIND_A_GIVEN_STAGE = Signature(3, 1, 5, 2, True, False, None, 3, proportional_fair=True)
COUNT = 2500


def rank(problem, signature, effort):
    """The objective, or below zero where minimum rates are missed."""
    report = unrolled.evaluate(problem, unrolled.solve(problem, model=exported("c", signature), effort=effort))
    assert report.feasible.all()
    return torch.where(report.rate_share > 1 + 4e-5, report.objective, report.rate_share - 2)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "signature",
    [
        FAIR_BEHIND_A_GIVEN_STAGE,
        ANTENNAS,
        EVERYTHING,
        FEW_BITS,
        REDUCED_AND_GIVEN,
        ROBUST_MAX_MIN,
        PLAIN,
        LIMITED,
        LEAST_POWER,
    ],
    ids=str,
)
@pytest.mark.long
def test_every_instance_is_solved_feasibly_and_more_effort_never_loses(signature):
    """Half are ordinary. The others have powers from -30 to 60 dB, and users and links that are weak or blocked."""
    problem, source = sample_problem(signature, COUNT), torch.Generator().manual_seed(1)
    odd = torch.arange(COUNT) % 2

    def decibels(low, high, *shape):
        levels = low + (high - low) * torch.rand(COUNT, *shape, generator=source, dtype=torch.float64)
        return 10 ** (levels.movedim(0, -1) * odd / 20).movedim(-1, 0)

    links = decibels(-40, 0, *problem.h.shape[1:-1], 1)
    problem = problem.replace(h=problem.h * links * (links > 0.012), power=problem.power * decibels(-30, 60, 1) ** 2)
    instant, fast = (rank(problem, signature, effort) for effort in BY_COST[:2])
    for more, less in ((fast, instant), (rank(problem[:250], signature, "best"), fast[:250])):
        assert (more >= less - 1e-3 * less.abs() - 1e-6).all()
    assert (fast <= unrolled.upper_bound(problem)).all()


def test_c_schedules_as_torch_does_but_for_rounding():
    """An error of 1e-3 in the scores changes few schedules, so the usual comparison by quantiles would miss it."""
    problem, start = sample_problem(MANY_RRHS, COUNT), unrolled.Budget(1, 1, 0, 0)
    ours, theirs = (value(problem, model=model, effort=start) for model in (None, exported("c", MANY_RRHS)))
    assert ((ours / theirs - 1).abs() > 1e-4).sum() <= 2
