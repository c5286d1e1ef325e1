"""Derivatives in the problem, through the module and through `solve`."""

import pytest
import torch
from objectives import scored, value

import unrolled
from unrolled.nn import UnrolledWMMSE


@pytest.mark.parametrize("name", ["h", "power", "capacity"])
def test_the_objectives_derivative_agrees_with_a_finite_difference(name):
    problem = unrolled.scenario("paper", 16, power=3, seed=8)
    # From fresh starts, some instances would jump to another local optimum within the difference.
    start = unrolled.solve(problem, effort="best")

    def mean(factor):
        return value(problem.replace(**{name: getattr(problem, name) * factor}), start=start).mean()

    factor = torch.ones((), dtype=torch.float64, requires_grad=True)
    mean(factor).backward()
    assert float(factor.grad) == pytest.approx(float(mean(1.02) - mean(0.98)) / 0.04, rel=0.05)


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "max_min"},
        {"objective": "min_power", "min_rates": 1.5},
        {"weights": [4, 1, 1, 1], "min_rates": 1.5},
    ],
    ids=["max_min", "min_power", "min_rates"],
)
def test_the_gradient_counts_every_rate_that_binds(changes):
    problem = unrolled.scenario("paper", 12, capacity=8, power=3, seed=12, **changes)
    along, start = problem.h.roll(1, 0), unrolled.solve(problem)

    def objective(step):
        moved = problem.replace(h=problem.h + step * along)
        return unrolled.evaluate(
            moved, unrolled.solve(moved, effort=unrolled.Budget(1, 1, 0, 256), start=start)
        ).objective

    steps = torch.zeros(12, 1, 1, 1, dtype=torch.float64, requires_grad=True)
    objective(steps).sum().backward()
    measured = (objective(0.02) - objective(-0.02)) / 0.04
    assert (steps.grad.flatten() - measured).abs().median() < 0.1 * measured.abs().median()


@pytest.mark.parametrize("changes", [{}, {"rrhs": 1, "rf_chains": 10, "capacity": torch.inf}], ids=["hybrid", "plain"])
def test_the_modules_gradient_is_the_true_one(changes):
    net, problem = UnrolledWMMSE.load().double(), unrolled.scenario("paper", 8, seed=9, **changes)

    def objective(h):
        return scored(problem.replace(h=h), net(problem.replace(h=h)))

    h, along = problem.h.clone().requires_grad_(), 1e-7 * problem.h.roll(1, 0)
    objective(h).sum().backward()
    with torch.no_grad():
        measured = (objective(h + along) - objective(h - along)) / 2
    torch.testing.assert_close((h.grad.conj() * along).real.sum((1, 2, 3)), measured, rtol=2e-2, atol=1e-9)


def test_a_blocked_link_has_a_modest_gradient():
    h = unrolled.random_channels(4, seed=10)
    h[:, 2, 0] = 0
    problem = unrolled.Problem(h.requires_grad_())
    for design in (unrolled.solve(problem), UnrolledWMMSE.load()(problem)):
        (gradient,) = torch.autograd.grad(scored(problem, design).sum(), h, retain_graph=True)
        assert gradient.abs().max() < 2


def test_on_cell_free_drops_the_slope_along_the_gradient_is_as_claimed():
    problem = unrolled.scenario("cell_free", 8, users=5, rrhs=10, antennas=2, seed=11)

    def rate(logs):
        return value(problem.replace(h=problem.h * logs.exp()))

    logs = torch.zeros(*problem.h.shape[:-1], 1, dtype=torch.float64, requires_grad=True)
    rate(logs).sum().backward()
    claimed = logs.grad.flatten(1).norm(dim=1)
    along = 0.1 * logs.grad / claimed[:, None, None, None]
    assert ((claimed * 0.2 / (rate(along) - rate(-along)) - 1).abs() < 0.35).sum() >= 7
