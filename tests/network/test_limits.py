"""The limits of real systems in the network, held to CVXPY where the problem is convex."""

import math

import convex
import numpy as np
import pytest
import torch
from limited_problems import with_every_limit
from objectives import scored, value

import unrolled
from unrolled import Budget

BRIEF = Budget(2, 1, 3, 8)

BOTH_SOLVERS = pytest.mark.parametrize("capacity", [math.inf, 1e4], ids=["digital", "general"])


def satisfied(problem, **options):
    report = unrolled.evaluate(problem, unrolled.solve(problem, **options))
    assert report.feasible.all() and report.satisfied.all(), report.rate_share
    return report.objective


def floors(problem, share):
    return share * value(problem.replace(objective="max_min"), backend="c")[:, None].expand(-1, problem.users)


def per_antenna():
    h = unrolled.clustered_channels(4, 4, 1, 6, path_loss_db=10, seed=60)
    return unrolled.Problem(h, 6, 24.0, math.inf, objective="max_min", antenna_power=4.0), convex.max_min_optimum


def least_power():
    problem = unrolled.scenario("cell_free", 4, users=4, rrhs=3, antennas=2, capacity=math.inf, serving=2, seed=61)
    problem = problem.replace(antenna_power=0.1)
    rates = 0.8 * convex.max_min_optimum(problem.replace(objective="max_min"))[:, None]
    return problem.replace(objective="min_power", min_rates=rates), convex.min_power_optimum


def one_pooled_user():
    h = unrolled.clustered_channels(4, 1, 2, 1, subcarriers=8, seed=62)
    return unrolled.Problem(h, 1, 0.5, math.inf, pooled=True), convex.pooled_optimum


@BOTH_SOLVERS
@pytest.mark.parametrize("case", [per_antenna, least_power, one_pooled_user])
def test_convex_cases_reach_the_optimum(case, capacity):
    problem, optimum = case()
    problem, optimum = problem.replace(capacity=capacity), optimum(problem)
    for effort, least in (("fast", 0.99), ("best", 0.997)):
        ratio = satisfied(problem, effort=effort, backend="c") / optimum
        assert ratio.mean() >= least and ratio.max() <= 1.001


def test_limits_that_do_not_bind_cost_nothing():
    problem = unrolled.scenario("paper", 16, seed=63)
    idle = {"serving": 2, "connection": np.ones((2, 10, 2), bool), "antenna_power": math.inf, "total_power": 100.0}
    assert value(problem.replace(**idle, min_rates=0.0)).mean() >= 0.99 * value(problem).mean()


@BOTH_SOLVERS
def test_coordination_is_far_better_than_removing_beams(capacity):
    problem = unrolled.scenario("multi_cell", 8, seed=64, capacity=capacity)
    together = unrolled.solve(problem.replace(serving=None))
    removed = unrolled.make_feasible(problem, together.digital, together.rf)
    design = unrolled.solve(problem)
    assert not (design.digital.abs().amax(2).mT * ~problem.serving).any()
    assert scored(problem, design).mean() > max(1.1 * scored(problem, removed).mean(), value(problem, "wmmse").mean())


def test_an_rrh_that_serves_nobody_is_silent_and_has_finite_gradients():
    h = unrolled.random_channels(3, seed=65).requires_grad_()
    problem = unrolled.Problem(h, serving=[[1, 0]] * 4)
    for design in (unrolled.solve(problem, effort=BRIEF), unrolled.nn.UnrolledWMMSE.load()(problem)):
        report = unrolled.evaluate(problem, design)
        assert report.feasible.all() and report.power[:, 1].max() < 1e-6
        assert torch.autograd.grad(report.objective.sum(), h, retain_graph=True)[0].isfinite().all()


def test_a_mask_gives_the_design_of_the_smaller_system():
    small = unrolled.scenario("paper", 16, antennas=6, seed=66)
    mask = np.zeros((2, 8, 3), bool)
    mask[:, :6, :2] = True
    padded = small.replace(h=torch.cat([small.h, 5 * small.h[..., :2]], -1), rf_chains=3, connection=mask)
    assert float(value(padded).mean()) == pytest.approx(float(value(small).mean()), rel=0.01)


def test_pooling_gains_at_a_low_snr():
    problem = unrolled.scenario("mmwave", 4, users=2, antennas=4, subcarriers=6, power=0.3, capacity=1.5, seed=67)
    assert value(problem.replace(pooled=True), backend="c").mean() > 1.01 * value(problem, backend="c").mean()


def test_under_pooling_best_is_near_a_far_wider_search():
    problem = unrolled.scenario("mmwave", 12, users=3, antennas=8, subcarriers=8, power=1, capacity=3, seed=72)
    efforts = "fast", "best", Budget(1024, 128, 8, 600)
    found = torch.stack([value(problem.replace(pooled=True), effort=effort, backend="c") for effort in efforts])
    fast, best, _ = found.mean(1) / found.amax(0).mean()
    assert fast >= 0.99 and best >= 0.997


def test_a_total_limit_is_shared_out_better_than_equally():
    problem = unrolled.scenario("cell_free", 8, users=3, rrhs=4, antennas=2, seed=68)
    assert value(problem.replace(total_power=0.004)).mean() > 1.02 * value(problem.replace(power=0.001)).mean()


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency", "min_power"])
def test_minimum_rates_are_met_on_every_instance(objective):
    problem = unrolled.scenario("paper", 200, users=5, rf_chains=3, capacity=10, seed=69)
    wanted = problem.replace(objective=objective, min_rates=floors(problem, 0.8))
    instant, fast, best = (satisfied(wanted, effort=effort, backend="c") for effort in ("instant", "fast", "best"))
    assert (best >= fast * (1 - 1e-4)).all() and (fast >= instant * (1 - 1e-4)).all()


@BOTH_SOLVERS
@pytest.mark.parametrize(("effort", "share"), [("instant", 0.8), ("fast", 0.98)])
def test_least_power_meets_rates_where_interference_limits_them(effort, share, capacity):
    sizes = {"users": 4, "rrhs": 3, "antennas": 2, "capacity": capacity, "serving": 2, "antenna_power": 0.1}
    problem = unrolled.scenario("cell_free", 100, **sizes, seed=71)
    satisfied(problem.replace(objective="min_power", min_rates=floors(problem, share)), effort=effort, backend="c")


@pytest.mark.parametrize("objective", ["sum_rate", "min_power"])
def test_rates_that_cannot_be_met_are_shared_alike(objective):
    problem = unrolled.scenario("paper", 16, users=5, rf_chains=3, capacity=10, seed=70)
    wanted = problem.replace(objective=objective, min_rates=floors(problem, 2))
    report = unrolled.evaluate(wanted, unrolled.solve(wanted, backend="c"))
    assert report.feasible.all() and not report.satisfied.any() and report.rate_share.mean() > 0.985 / 2


@pytest.mark.parametrize("objective", ["energy_efficiency", "proportional_fair", "min_power"])
def test_the_module_trains_on_all_limits_at_once(objective):
    problem, net = with_every_limit(objective=objective, serving=1), unrolled.nn.UnrolledWMMSE(2)
    scored(problem, net(problem)).sum().backward()
    gradients = torch.cat([p.grad.flatten() for p in net.layers.parameters()])
    assert gradients.isfinite().all() and gradients.any()
