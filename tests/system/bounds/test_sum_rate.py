"""`upper_bound` on the sum rate: the sum capacity, and branching to the global optimum."""

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from unlimited_fronthaul import digital, rayleigh

import unrolled
from unrolled import InputError, upper_bound
from unrolled.system.bounds import branching
from unrolled.system.problem import OBJECTIVES

cp = pytest.importorskip("cvxpy")


def dirty_paper_rate(h, weights, power):
    """The highest mean of `Σ w r` in bit/s/Hz for `h [S, K, A, M]` and a mean total power, from the dual uplink."""
    order, rate, used, positive = np.argsort(-weights), 0, 0, []
    for channels in h:
        heard = np.eye(h.shape[-1])
        for user, step in zip(order, -np.diff(weights[order], append=0), strict=True):
            sent = cp.Variable((h.shape[2],) * 2, hermitian=True) if h.shape[2] > 1 else cp.Variable((1, 1))
            heard = heard + channels[user].T @ sent @ channels[user].conj()
            rate, used = rate + step * cp.log_det(heard), used + cp.real(cp.trace(sent) + 0j)
            positive.append(sent >> 0)
    program = cp.Problem(cp.Maximize(rate / len(h)), [used <= power * len(h), *positive])
    return program.solve(solver="CLARABEL") / np.log(2)


@pytest.mark.parametrize(
    ("shape", "weights"),
    [
        ((1, 4, 1, 3), [1, 1, 1, 1]),
        ((1, 4, 1, 3), [0.5, 3, 0, 2]),
        ((1, 3, 2, 3), [1, 2, 1.5]),
        ((2, 3, 1, 2), [2, 1, 1.5]),
    ],
)
def test_the_bound_is_the_weighted_sum_capacity(shape, weights):
    h = rayleigh(np.random.default_rng(sum(shape)), *shape)
    rows = h.reshape(1, shape[0], -1, 1, shape[-1])
    problem = digital(rows, 20.0, weights=weights, user_antennas=shape[2], pooled=True)
    assert 1 <= upper_bound(problem).item() / dirty_paper_rate(h, np.array(weights, float), 20) <= 1.001


@pytest.mark.parametrize("limits", [{"power": [1.0, 9.0]}, {"power": 9.0, "antenna_power": [0.5, 4], "total_power": 7}])
def test_the_capacity_of_one_link_keeps_each_limit(limits):
    h = rayleigh(np.random.default_rng(2), 1, 3, 2, 2)
    sent, channel = cp.Variable((4, 4), hermitian=True), h[0].reshape(3, 4)
    each = cp.reshape(cp.real(cp.diag(sent)), (2, 2), order="C")
    rules = [sent >> 0, cp.sum(each, axis=1) <= limits["power"], cp.sum(each) <= limits.get("total_power", 99)]
    rules.append(cp.max(each, axis=1) <= limits.get("antenna_power", 99))
    rate = cp.log_det(np.eye(3) + channel.conj() @ sent @ channel.T) / np.log(2)
    capacity = cp.Problem(cp.Maximize(rate), rules).solve(solver="CLARABEL")
    assert 1 <= upper_bound(digital(h, user_antennas=3, **limits)).item() / capacity <= 1.001


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_sum_capacity_bounds_every_objective(objective):
    """Users on one channel share the capacity of one of them, which they reach by taking turns on the subcarriers."""
    h = np.ones((1, 3, 3, 1, 2), complex)
    powers = np.linspace(0, 50, 100_001)
    rates = np.log2(1 + 2 * powers)
    optimum = {"sum_rate": rates[-1], "energy_efficiency": (rates / (powers + 5)).max(), "min_power": 2 / 63}
    problem = digital(h, 50.0, objective=objective, min_rates=2.0 if objective == "min_power" else None)
    assert 1 <= upper_bound(problem).item() / optimum.get(objective, rates[-1] / 3) <= 1.02


def best_linear_rate(h, weights):
    """The best `Σ w r` of downlink precoders with the power 1 for `h [K, M]`, from starts that serve any users."""
    users = len(h)

    def loss(x):
        beams = x.view(complex).reshape(-1, users)
        gains = h.conj() @ beams
        total = (abs(gains) ** 2).sum(1) + x @ x
        rest = (abs(gains) ** 2 * (1 - np.eye(users))).sum(1) + x @ x
        slopes = weights[:, None] * (1 / total[:, None] - (1 - np.eye(users)) / rest[:, None])
        gradient = h.T @ (slopes * gains) + (weights / total - weights / rest).sum() * beams
        return -weights @ np.log(total / rest), -2 * gradient.ravel().view(float)

    starts = []
    for served in np.arange(1, 2**users)[:, None] >> np.arange(users) & 1:
        beams = np.linalg.solve(np.eye(h.shape[1]) + h.T * served / served.sum() @ h.conj(), h.T)
        beams = beams / np.linalg.norm(beams, axis=0) * np.sqrt(weights * served)
        starts.append(np.ascontiguousarray(beams / np.linalg.norm(beams)).ravel().view(float))
    starts = sorted(starts, key=lambda x: loss(x)[0])[:6]
    return -min(minimize(loss, x, jac=True, method="L-BFGS-B").fun for x in starts) / np.log(2)


@pytest.mark.parametrize(("users", "antennas", "tolerance"), [(2, 2, 1e-4), (4, 4, 2e-3), (6, 3, 0.01), (6, 6, 0.01)])
def test_branching_closes_in_on_the_global_optimum(users, antennas, tolerance):
    rng = np.random.default_rng(users + antennas)
    power, weights = 10 ** np.array([0, 1, 1, 2, 4, 6.0])[:, None], 10 ** rng.uniform(-1, 1, (6, users))
    weights[::2] = 1
    h = rayleigh(rng, 6, users, 1, antennas)
    h[3] = h[3, :1] + 0.1 * h[3]
    optimum = [best_linear_rate(h[n, :, 0] * power[n] ** 0.5, weights[n]) for n in range(6)]
    ratios = upper_bound(digital(h, power, weights=weights), tolerance=tolerance).numpy() / optimum
    assert (ratios >= 1).all() and (ratios <= 1 + 1.2 * tolerance + 1e-5).all(), ratios


def test_branching_takes_idle_users_subcarriers_and_a_total_limit():
    h = rayleigh(np.random.default_rng(0), 1, 2, 5, 2, 2)
    h[:, :, 4] = 0
    weights = np.array([1, 2, 0, 1.5, 1])
    optimum = np.mean([best_linear_rate(30**0.5 * each[[0, 1, 3]].reshape(3, 4), weights[[0, 1, 3]]) for each in h[0]])
    assert 1 <= upper_bound(digital(h, 30, total_power=30, weights=weights), tolerance=0.01).item() / optimum <= 1.0101


def test_branching_that_runs_out_of_work_still_gives_a_bound(monkeypatch):
    problem = digital(rayleigh(np.random.default_rng(0), 2, 6, 1, 6), 10)
    finished = upper_bound(problem, tolerance=0.01)
    monkeypatch.setattr(branching, "MAX_WORK", 36 * 100)
    stopped = upper_bound(problem, tolerance=0.01)
    assert (finished < stopped).all() and (stopped <= upper_bound(problem)).all()


@pytest.mark.parametrize(
    "changes",
    [{"capacity": 20}, {"rf_chains": 2}, {"user_antennas": 2}, {"antenna_power": 3}, {"objective": "max_min"}],
)
def test_a_tolerance_changes_nothing_off_the_plain_downlink(changes):
    problem = unrolled.Problem(
        rayleigh(np.random.default_rng(0), 2, 4, 1, 4), **{"rf_chains": 4, "capacity": np.inf} | changes
    )
    assert torch.equal(upper_bound(problem, tolerance=0.01), upper_bound(problem))


@pytest.mark.parametrize("tolerance", [0, -0.01, 1, 5, np.nan, "1%", [0.01], True])
def test_a_bad_tolerance_is_named(tolerance):
    with pytest.raises(InputError, match="tolerance is .*such as 0.01"):
        upper_bound(unrolled.scenario("paper"), tolerance=tolerance)
