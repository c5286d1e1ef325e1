"""`optimize` takes every kind of problem, and the hardware's limits hold whatever the user asks for."""

import math

import pytest
import torch

import unrolled
from unrolled import Budget, Candidate, Constraint, Problem, optimize
from unrolled.optimizing.parametrisation import Parametrisation

H = unrolled.random_channels(2, 3, 2, 4)
PAIRS = unrolled.random_channels(2, 2, 2, 4, user_antennas=2)
WIDE = unrolled.draw_channels(unrolled.random_covariances(2, 3, 2, 4), 3)
MASK = torch.tensor([[[1, 0], [1, 1], [0, 1], [1, 1]], [[1, 0], [1, 0], [1, 0], [0, 0]]]).bool()
KINDS = {
    # With one antenna for each user, even BRIEF leaves nothing to gain.
    "digital": lambda: Problem(PAIRS[:, :, :1], 4, capacity=math.inf, objective="energy_efficiency", user_antennas=2),
    "cells": lambda: Problem(H, 4, capacity=math.inf, serving=1, antenna_power=2.0),
    "wideband": lambda: Problem(WIDE, capacity=[3, math.inf], connection="subarray", objective="proportional_fair"),
    "pooled": lambda: Problem(WIDE, pooled=True, total_power=12.0, compression="multivariate"),
    "antennas": lambda: Problem(PAIRS, user_antennas=2, objective="max_min", connection=MASK),
    "estimated": lambda: Problem(H, 4, error=0.05 * torch.eye(4).expand(2, 3, 2, 4, 4)),
    "given": lambda: Problem(H, rf=H[:, :2].permute(0, 2, 3, 1).sgn(), objective="min_power", min_rates=[0.5, 0.3, 0]),
    "bits": lambda: Problem(H, phase_bits=2, serving=[[1, 1], [1, 0], [0, 1]], compression="multivariate"),
}
BRIEF = Budget(starts=3, survivors=1, layers=2, steps=14)


@pytest.fixture(scope="module", params=KINDS)
def solved(request):
    problem = KINDS[request.param]()
    return problem, unrolled.solve(problem, effort=BRIEF)


def test_with_nothing_of_ones_own_it_is_never_below_solve(solved):
    problem, design = solved
    found, report = optimize(problem, effort=BRIEF), unrolled.evaluate(problem, design)
    assert found.report.feasible.all() and found.satisfied.all() and report.satisfied.all()
    assert (found.objective >= report.objective * (1 - 1e-12)).all() and (found.objective > report.objective).any()


def test_the_parametrisation_holds_the_design_and_any_point_is_feasible(solved):
    problem, design = solved
    around = Parametrisation(problem, design, 1.0)
    before, after = (unrolled.evaluate(problem, each) for each in (design, around.design(around.origin)[0]))
    assert torch.allclose(after.rates, before.rates, rtol=2e-3, atol=1e-4)
    noise = torch.randn(around.origin.shape, generator=torch.Generator().manual_seed(0))
    for size in (0.1, 30.0):
        point = around.origin + size * noise * around.preconditioner.sqrt()
        assert unrolled.evaluate(problem, around.design(point, backed_off=True)[0]).feasible.all()


@pytest.mark.parametrize("kind", ["cells", "pooled", "bits"])
def test_received_gives_the_sinr_of_the_report(kind):
    problem = KINDS[kind]()
    design = unrolled.solve(problem, effort=BRIEF)
    report = unrolled.evaluate(problem, design)
    heard = Candidate(design, report, None).received(problem.h.numpy())
    signal = heard.streams.diagonal(0, -2, -1)
    assert torch.allclose(signal / (heard.total - signal + 1), report.sinr)


def test_the_hardware_comes_before_a_constraint_that_asks_for_more():
    problem = Problem(H, antenna_power=1.0, total_power=6.0)
    found = optimize(problem, constraints=[Constraint(lambda c: c.report.power.sum(-1), 12.0)], effort=BRIEF)
    assert found.report.feasible.all() and not found.satisfied.any()
    assert torch.allclose(found.violation, torch.tensor(0.5).double(), atol=0.01)


def test_minimum_rates_count_as_constraints_of_an_own_objective():
    problem = Problem(H, min_rates=torch.tensor([[1.0, 1, 1], [9, 9, 9]]))
    found = optimize(problem, lambda c: -c.report.power.sum(-1))
    least = problem.replace(objective="min_power")
    report = unrolled.evaluate(least, unrolled.solve(least, effort="instant"))
    assert found.satisfied.tolist() == found.report.satisfied.tolist() == [True, False]
    assert -found.objective[0] < 1.01 / report.objective[0] and found.report.rate_share[1] > 0.99 * report.rate_share[1]


def test_phases_of_few_bits_move_on_their_grid_for_an_own_objective():
    problem, target = Problem(H[:, :, :1], 1, phase_bits=2), unrolled.random_channels(2, 1, 1, 4, seed=5)
    found = optimize(problem, lambda c: c.received(target).total, effort=Budget(3, 1, 2, 42))
    every = torch.cartesian_prod(*[torch.tensor([1, 1j, -1, -1j], dtype=torch.complex128).angle()] * 4)
    best = 10 / 4 * (target[:, 0, 0].conj() @ (1j * every).exp().T).abs().square().amax(1)
    assert found.report.feasible.all() and (found.objective > 0.97 * best).all()
