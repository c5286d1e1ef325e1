"""Only the RF chains that are wired draw circuit power, in every solver and in every instance."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar

import unrolled
from unrolled import InputError, Problem

WIRED = np.array([1, 3, 2, 1])
"""In each instance, so many antennas have an RF chain of their own."""


def one_user(wired, **more):
    """Each wired antenna has the gain 1, and the masks come from `wired`, which is one count or one per instance."""
    mask = np.eye(3) * (np.arange(3) < np.array(wired)[..., None, None, None])
    settings = {"user_circuit_power": 0.5, "chain_circuit_power": 4, "objective": "energy_efficiency"}
    return Problem(np.ones((len(WIRED), 1, 1, 3), complex), 3, 100, np.inf, connection=mask, **settings | more)


def optimum(wired):
    found = minimize_scalar(lambda power: -np.log2(1 + wired * power) / (power + 0.5 + 4 * wired), bounds=(0, 100))
    return -found.fun


@pytest.mark.parametrize("wired", [WIRED, 1], ids=["by instance", "shared"])
@pytest.mark.parametrize(
    "how",
    [
        {"backend": "torch"},
        {"backend": "c"},
        {"method": "reference", "rounds": 5},
        {"method": "fully_digital", "rounds": 5},
    ],
    ids=str,
)
def test_each_solver_reaches_the_efficiency_of_the_wired_chains(wired, how):
    problem, expected = one_user(wired), np.array([optimum(count) for count in np.broadcast_to(wired, len(WIRED))])
    report = unrolled.evaluate(problem, unrolled.solve(problem, **how))
    np.testing.assert_allclose(report.sum_rate / report.objective - report.power[:, 0], 0.5 + 4 * wired)
    np.testing.assert_allclose(report.objective, expected, rtol=2e-3)
    ratios = unrolled.upper_bound(problem).numpy() / expected
    assert (ratios >= 1).all() and (ratios < 1.03).all()


def test_subcarriers_gradients_and_the_history_count_the_same_chains():
    problem = one_user(WIRED)
    problem = problem.replace(h=problem.h[:, None].repeat(1, 2, 1, 1, 1).requires_grad_())
    design = unrolled.solve(problem, effort="instant", backend="torch")
    report = unrolled.evaluate(problem, design)
    expected = (report.rates[..., 0] / (report.power[..., 0] + torch.tensor(0.5 + 4 * WIRED)[:, None])).mean(1)
    torch.testing.assert_close(report.objective, expected)
    torch.testing.assert_close(design.history[:, -1].double(), expected.detach(), rtol=1e-3, atol=0)


def test_a_fully_digital_design_has_a_chain_for_each_wired_antenna():
    mask = np.arange(3)[:, None] < 2 * (np.arange(3) == 0)
    problem = one_user(1).replace(connection=mask)
    report = unrolled.evaluate(problem, unrolled.solve(problem, "fully_digital", rounds=5))
    np.testing.assert_allclose(report.objective, optimum(2), rtol=2e-3)


@pytest.mark.parametrize("name", ["user_circuit_power", "chain_circuit_power"])
@pytest.mark.parametrize("value", [[1, 2], [1, 2, 3, 4], [[1], [2], [3], [4]], []], ids=str)
def test_a_list_of_circuit_powers_is_refused_with_a_remedy(name, value):
    message = f"{name} has shape .*; give one number, which holds for all instances"
    with pytest.raises(InputError, match=message):
        one_user(1, **{name: value})
    with pytest.raises(InputError, match=message):
        unrolled.precode(np.ones((4, 2, 3)), 1.0, objective="energy_efficiency", backend="torch", **{name: value})
