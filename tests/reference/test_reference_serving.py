"""The reference and the baselines with serving sets."""

import math

import pytest
import torch
from wider_designs import EVERYTHING, name_of, small

import unrolled
from unrolled.reference.alternation import Schedule
from unrolled.reference.methods import METHODS, solve_by_name

QUICK = Schedule(2, 2, 1)
SETS = torch.tensor([[[1, 1, 0], [0, 1, 1], [0, 0, 1]], [[1, 0, 0], [0, 0, 0], [1, 1, 0]], [[0, 0, 0]] * 3]).bool()
"""Overlapping sets; a user and an RRH without any link; no link at all."""
pytestmark = pytest.mark.filterwarnings("ignore:no RRH can reach")


def checked(problem, design):
    """The report on a design that keeps to the sets and breaks only what its method drops."""
    report = unrolled.evaluate(problem, design)
    assert not report.excess["serving"].any() and not report.rates[1, ..., 1].any()
    assert not set(report.broken) - ({"modulus", "rf_chains"} if design.relaxed else set())
    return report


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_to_the_sets_and_below_the_bound(method):
    problem = small(rrhs=3, serving=SETS)
    report = checked(problem, solve_by_name(problem, method, QUICK))
    bound = unrolled.upper_bound(problem.replace(rf_chains=4) if method == "fully_digital" else problem)
    assert (report.objective[:2] > 1).all() and (report.objective <= bound).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "energy_efficiency", "phase_bits": 2},
        {"objective": "max_min", "subcarriers": 2},
        {"objective": "proportional_fair", **EVERYTHING},
    ],
    ids=name_of,
)
def test_sets_combine_with_the_wider_model(changes):
    problem = small(rrhs=3, serving=SETS, **changes)
    report = checked(problem, solve_by_name(problem, "reference", QUICK))
    assert (report.objective <= unrolled.upper_bound(problem)).all() and report.objective[0] > 0
    assert not problem.fair or (report.rates[1, ..., [0, 2]] > 0.1).all()


@pytest.mark.parametrize("method", ["reference", "zero_forcing", "wmmse"])
def test_sets_of_all_rrhs_change_nothing(method):
    free = small(2)
    given, usual = (solve_by_name(problem, method, QUICK) for problem in (free.replace(serving=2), free))
    torch.testing.assert_close(given.digital, usual.digital, rtol=1e-4, atol=1e-6)


def test_coordination_beats_masking_a_cooperative_design():
    problem = unrolled.scenario("multi_cell", 3, users=4, antennas=4, power=20.0)
    masked = unrolled.make_feasible(problem, unrolled.solve(problem.replace(serving=None), "rzf").precoder)
    floor = unrolled.evaluate(problem, masked).objective.mean()
    for method in ("rzf", "wmmse", "reference"):
        assert unrolled.evaluate(problem, unrolled.solve(problem, method, rounds=2)).objective.mean() > 1.2 * floor


def test_an_rrh_that_serves_no_one_is_silent():
    problem = small(1, rrhs=3, capacity=[1, 1, math.inf], serving=[[1, 0, 0]] * 3)
    for method in ("reference", "zero_forcing", "mrt", "wmmse"):
        assert (unrolled.evaluate(problem, solve_by_name(problem, method, QUICK)).power[:, 1:] < 1e-6).all(), method


@pytest.mark.parametrize("method", ["reference", "fully_digital", "wmmse"])
def test_a_start_outside_the_sets_is_refused(method):
    problem = small(1, serving=1)
    with pytest.raises(unrolled.InputError, match="from an RRH that does not serve it"):
        unrolled.solve(problem, method, start=unrolled.solve(problem.replace(serving=None), "mrt"))


def test_the_gradient_through_the_reference_keeps_to_finite_differences():
    problem, turn = small(1, rrhs=3, serving=SETS[0]), small(1, rrhs=3, seed=1).h

    def solved(step):
        moved = problem.replace(h=problem.h + step * turn)
        return unrolled.evaluate(moved, solve_by_name(moved, "reference", QUICK)).objective[0]

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(solved(step), step)[0]
    assert slope.item() == pytest.approx((solved(1e-5) - solved(-1e-5)).item() / 2e-5, rel=1e-3)
