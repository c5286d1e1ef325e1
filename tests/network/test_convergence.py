"""L-BFGS, and that more starts, depth or RF chains never do harm."""

from dataclasses import replace

import pytest
import torch
from objectives import scored, value

import unrolled
from unrolled import Budget
from unrolled.network import units
from unrolled.network.constraints import Smoothing
from unrolled.network.layer.view import observe
from unrolled.network.loop import Loop
from unrolled.network.refine import parametrisation, preconditioner
from unrolled.network.refine.multipliers import refine
from unrolled.network.refine.orders import with_orders
from unrolled.network.signature import Signature
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import map_tensors
from unrolled.system.problem import OBJECTIVES
from unrolled.training import systems

FAMILIES = [
    systems.Family(4, 2, 6, 2),
    systems.Family(3, 2, 4, 2, "estimated"),
    systems.Family(3, 2, 5, 2, "wideband"),
    systems.Family(4, 11, 2, 2, "cell_free"),
]
WIDER_FAMILIES = [
    systems.Family(2, 2, 6, 3, "massive", user_antennas=3, streams=2),
    systems.Family(2, 3, 4, 2, "mmwave", user_antennas=2, connection="subarray", compression="multivariate"),
    systems.Family(3, 3, 4, 2, "estimated", compression="multivariate"),
    systems.Family(3, 1, 5, 5, "plain"),
    systems.Family(3, 2, 4, 2, "mmwave", serving=1, limits="mask+antenna_power+total_power+min_rates+pooled"),
    systems.Family(2, 2, 3, 3, "wideband", compression="multivariate", limits="antenna_power+total_power"),
]
ROUNDING = 1e-4
"""The network ranks designs in float32."""


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("family", FAMILIES + WIDER_FAMILIES, ids=lambda family: family.kind)
def test_the_gradient_is_that_of_the_score(family, objective):
    if objective == "min_power":
        family = replace(family, limits=f"{family.limits}+min_rates")
    problem, net = systems.generate(family, 4, objective, (1,)), unrolled.load_model().requires_grad_(False)
    problem = problem if family.kind == "plain" else problem.replace(capacity=3)
    setting, frame = units.normalize(units.Inputs.of(problem), Signature.of(problem))
    move_rf = setting.signature.moves_rf
    state = net.layers[0](setting, propose(net.scheduler, setting, frame.rf, 2), move_rf)[0]
    if setting.signature.multivariate:
        state = refine(setting, with_orders(state), 4, move_rf, Loop()).state
    setting, state = map_tensors(torch.Tensor.double, (setting, state))
    view = observe(setting, state, smoothing := Smoothing(3.0))
    point = parametrisation.Point.of(view)
    metric = preconditioner.metric(view, point, move_rf)
    step = torch.zeros_like(metric, requires_grad=True)
    trial = parametrisation.try_point(setting, state, point, step, smoothing, move_rf)
    (exact,) = torch.autograd.grad(trial.smoothed.sum(), step)
    error, size = ((x.square() * metric).sum(0).sqrt() for x in (2 * trial.gradient - exact, exact))
    assert (error < 1e-3 * size).all()


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.kind)
def test_a_deeper_run_is_at_least_a_shallower_one(family):
    problem = systems.generate(family, 8, "sum_rate", (3,))
    budgets = [Budget(1, 1, layers, 0) for layers in (0, 1, 4, 10)] + [Budget(1, 1, 10, steps) for steps in (2, 8)]
    values = torch.stack([value(problem, effort=budget) for budget in budgets])
    assert (values[1:] >= values[:-1] * (1 - ROUNDING)).all() and (values[-1] > values[0]).any()


def test_history_rises_to_the_objective():
    problem = unrolled.scenario("cell_free", 2, users=4, rrhs=9, antennas=1, seed=4)
    design = unrolled.solve(problem)
    assert (design.history.diff() >= 0).all()
    torch.testing.assert_close(design.history[:, -1], scored(problem, design), rtol=ROUNDING, atol=0)


@pytest.mark.parametrize(("power", "capacity"), [(1, 5), (100, 10)])
def test_more_rf_chains_never_lose_half_a_percent(power, capacity):
    problem = unrolled.scenario("paper", 16, antennas=8, power=power, capacity=capacity, seed=5)
    problems = [problem.replace(rf_chains=chains) for chains in (1, 2, 3, 4, 6, 8)]
    means = torch.stack([value(each).mean() for each in problems])
    assert (means >= 0.995 * means.cummax(0).values).all()


def test_with_many_rrhs_the_reference_has_little_left_to_add():
    problem = unrolled.scenario("cell_free", 3, users=6, rrhs=12, antennas=1, capacity=6, seed=6)
    design = unrolled.solve(problem)
    ours, more, theirs = (
        scored(problem, each).mean()
        for each in (design, *(unrolled.solve(problem, "reference", rounds=10, start=s) for s in (design, None)))
    )
    assert theirs < ours and more < 1.003 * ours


def test_512_rrhs_are_solved_and_more_are_refused():
    problem = unrolled.scenario("cell_free", users=3, rrhs=512, antennas=1, seed=7)
    assert value(problem) > 0.5 * unrolled.upper_bound(problem)
    with pytest.raises(unrolled.InputError, match="rrhs is 513"):
        unrolled.scenario("cell_free", rrhs=513)
