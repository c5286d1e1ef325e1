"""`upper_bound` is the optimum of max-min and of the least power, where these are convex."""

import numpy as np
import pytest
import torch
from unlimited_fronthaul import digital, rayleigh

import unrolled
from unrolled import upper_bound

convex = pytest.importorskip("convex")


def assert_tight(bound, optimum):
    ratios = np.asarray(bound) / np.asarray(optimum)
    assert (ratios >= 1).all() and (ratios <= 1.0005).all(), ratios - 1


LIMITS = {
    "one RRH": ((4, 1, 4), {}),
    "more users than antennas": ((5, 2, 2), {}),
    "each antenna": ((3, 1, 4), {"antenna_power": 2.0}),
    "serving sets": ((4, 3, 2), {"serving": 1}),
    "all": ((4, 3, 2), {"serving": 2, "antenna_power": [3.0, 9.0, np.inf], "total_power": 21.0}),
}


@pytest.mark.parametrize(("shape", "limits"), LIMITS.values(), ids=LIMITS)
def test_the_bound_meets_cvxpy(shape, limits):
    rng, (users, rrhs, _) = np.random.default_rng(sum(shape)), shape
    weights = 10 ** rng.uniform(-0.5, 0.5, (2, users))
    weights[1, 1] = 0
    h = rayleigh(rng, 2, *shape) * 10 ** rng.uniform(-0.7, 0, (2, users, rrhs, 1))
    power, noise = rng.uniform(5, 15, (2, rrhs)), rng.uniform(0.5, 2, (2, users))
    problem = digital(h, power, noise=noise, weights=weights, objective="max_min", **limits)
    level = convex.max_min_optimum(problem)
    assert_tight(upper_bound(problem), level)
    # Just under that level the limits bind, and just above it they allow no design.
    least = problem.replace(objective="min_power", min_rates=0.99 * weights * level.numpy()[:, None])
    assert_tight(upper_bound(least), convex.min_power_optimum(least))
    assert not upper_bound(least.replace(min_rates=1.02 * least.min_rates)).any()


@pytest.mark.parametrize("antenna_power", [None, 1.5])
def test_a_given_analog_stage_counts_by_its_span(antenna_power):
    """Each chain feeds two antennas in phase, which act as one with twice the power. The third is unwired."""
    rng = np.random.default_rng(0)
    h, wired = rayleigh(rng, 2, 3, 2, 4), np.arange(4)[:, None] // 2 == np.arange(3)
    rf = np.exp(2j * np.pi * rng.random((2, 2, 4, 3))) * wired
    merged = np.einsum("brmn,bkrm->bkrn", rf[..., :2].conj(), h) / 2**0.5
    limits = {"objective": "max_min", "weights": [1, 2, 0.5]}
    alike = digital(merged, [4, 5], antenna_power=antenna_power and 2 * antenna_power, **limits)
    problem = unrolled.Problem(h, 3, [4, 5], np.inf, rf=rf, connection=wired, antenna_power=antenna_power, **limits)
    assert_tight(upper_bound(problem), convex.max_min_optimum(alike))


def unlimited(problem):
    return problem.replace(power=np.inf)


@pytest.mark.filterwarnings("ignore:the units look wrong")
@pytest.mark.parametrize("angle", [0.3, 1e-2, 1e-4, 1e-6])
def test_two_nearly_parallel_users_have_the_closed_form(angle):
    """By symmetry both have one uplink power q, and `q (1 + q sin²) = sinr (1 + q)`."""
    sinr, sine = np.array([0.5, 3, 1000]), np.sin(angle) ** 2
    root = np.sqrt((sinr - 1) ** 2 + 4 * sine * sinr)
    least = 2 * np.where(sinr > 1, (sinr - 1 + root) / (2 * sine), 2 * sinr / (root + abs(1 - sinr)))
    turned = np.linalg.qr(rayleigh(np.random.default_rng(0), 3, 4, 2))[0]
    h = (np.array([[1, 0], [np.cos(angle), np.sin(angle)]]) @ turned.swapaxes(1, 2))[:, :, None]
    rates = np.log2(1 + sinr)
    assert_tight(upper_bound(digital(h, least[:, None], objective="max_min")), rates)
    for looseness in (1.01, 1e3, 1e15):
        problem = digital(h, looseness * least[:, None], objective="min_power", min_rates=rates[:, None])
        assert_tight(upper_bound(problem), 1 / least)
    assert_tight(upper_bound(unlimited(problem)), 1 / least)


def test_power_control_has_its_linear_system_up_to_the_edge():
    rng, users, loads = np.random.default_rng(1), 5, np.array([0.5, 0.9, 0.99, 0.999, 0.9999, 1.01])
    gains = rng.uniform(0, 0.25, (len(loads), users, users)) + np.eye(users)
    own = gains.diagonal(0, 1, 2)[..., None]
    cross = gains / own - np.eye(users)
    sinr = (loads / abs(np.linalg.eigvals(cross)).max(1))[:, None, None]
    least = np.linalg.solve(np.eye(users) - sinr * cross, sinr / own).sum((1, 2))
    aim = {"objective": "min_power", "min_rates": np.log2(1 + sinr[:, 0]), "serving": np.eye(users, dtype=bool)}
    problem = digital(np.sqrt(gains)[..., None] + 0j, 1e8, **aim)
    for bound in (upper_bound(problem), upper_bound(unlimited(problem))):
        assert_tight(bound[:-1], 1 / least[:-1])
        assert bound[-1] < 1e-15


def test_the_bound_covers_a_design_that_only_just_counts_as_satisfied():
    """Two users share one antenna, and each has the SINR `p / (1 + p)`."""
    rate = np.log2(1 + 0.75) * (1 + 9e-6)
    problem = digital(np.ones((1, 2, 1, 1), complex), 100, objective="min_power", min_rates=rate)
    one = torch.ones(1, 1, 1, 1, dtype=torch.complex128)
    report = unrolled.evaluate(problem, unrolled.Design(one, 3**0.5 * one.expand(1, 1, 1, 2), 0 * one))
    assert report.satisfied.all() and report.rate_share < 1
    assert_tight(upper_bound(problem), report.objective)


@pytest.mark.parametrize("objective", ["max_min", "min_power"])
def test_the_dual_also_bounds_a_c_ran(objective):
    problem = unrolled.scenario(
        "multi_cell", 3, objective=objective, min_rates=1.0 if objective == "min_power" else None
    )
    limited = problem.replace(capacity=40.0, rf_chains=6)
    assert (upper_bound(limited) <= upper_bound(problem)).all()
