import math
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.linalg import block_diag
from scipy.optimize import minimize
from wider_designs import COMBINED, EVERYTHING, FEATURES, feasible_design, name_of, small

import unrolled
from unrolled import InputError, Problem
from unrolled.system import advice


def log2det(matrix):
    return np.linalg.slogdet(matrix)[1] / np.log(2)


def dense(problem, h, rf, digital, quantization, cancellation):
    """One subcarrier's rates, powers and loads, with all RRHs in one matrix."""
    stage, beams = block_diag(*rf), np.vstack(digital)
    mixing = np.eye(len(beams)) + cancellation.reshape(len(beams), -1)
    sent = beams @ beams.conj().T + mixing @ block_diag(*quantization) @ mixing.conj().T
    rates = []
    users = zip(np.split(h, problem.users), np.hsplit(beams, problem.users), problem.noise.numpy(), strict=True)
    for rows, own, noise in users:
        channel = rows.reshape(len(rows), -1).conj() @ stage
        total = channel @ sent @ channel.conj().T + noise * np.eye(len(rows))
        rates.append(log2det(total) - log2det(total - channel @ own @ (channel @ own).conj().T))
    blocks = [sent[np.ix_(at, at)] for at in np.split(np.arange(len(sent)), problem.rrhs)]
    power = [np.trace(f @ block @ f.conj().T).real for f, block in zip(rf, blocks, strict=True)]
    return rates, power, log2det(np.array(blocks)) - log2det(quantization)


@pytest.mark.parametrize("changes", FEATURES + COMBINED, ids=name_of)
def test_evaluate_matches_dense_formulas_and_stays_under_the_bound(changes):
    weights = np.array([1, 2, 0.5])
    problem = small(1, rrhs=3, weights=weights, noise=[1, 0.5, 2], **changes)
    design = feasible_design(problem)
    report = unrolled.evaluate(problem, design)
    cancellation = design.cancellation if design.cancellation is not None else torch.zeros(1, 3, 2, 3, 2)
    arrays = [x.numpy() for x in (problem.h, design.digital, design.quantization, cancellation)]
    tones = zip(*(x[0] if problem.wideband else x for x in arrays), strict=True)
    found = [dense(problem, h, design.rf[0].numpy(), *rest) for h, *rest in tones]
    rates, power, load = map(np.array, zip(*found, strict=True))
    for ours, theirs in ((report.rates, rates), (report.power, power), (report.fronthaul, load)):
        np.testing.assert_allclose(ours.reshape(theirs.shape), theirs, rtol=1e-8)
    expected = {
        "sum_rate": (rates @ weights).mean(),
        "energy_efficiency": (rates @ weights / (power.sum(1) + 3 + 3 * 2)).mean(),
        "proportional_fair": np.prod(rates.mean(0) ** (weights / weights.sum())),
        "max_min": (rates.mean(0) / weights).min(),
    }[problem.objective]
    assert report.objective.item() == pytest.approx(expected) and report.feasible.all()
    assert expected < unrolled.upper_bound(problem).item()


@pytest.mark.parametrize("convention", ["hermitian", "plain"])
def test_symbols_and_quantization_noise_give_the_reported_rates_through_the_stored_combiners(tmp_path, convention):
    channel = small(1, users=2, rrhs=3, user_antennas=3).h.numpy()
    np.savez(tmp_path / "h.npz", h=channel, streams=2, capacity=3, **EVERYTHING | {"user_antennas": 3})
    problem = unrolled.load_problem(tmp_path / "h.npz", convention=convention)
    unrolled.save_design(tmp_path / "d.npz", feasible_design(problem), problem)
    stored = {name: value[0] for name, value in np.load(tmp_path / "d.npz").items() if value.ndim > 1}
    source, uses = np.random.default_rng(0), 100_000

    def gaussian(*shape):
        return source.normal(0, math.sqrt(0.5), (*shape, uses, 2)).view(complex)[..., 0]

    symbols, errors = gaussian(4), np.linalg.cholesky(stored["quantization"]) @ gaussian(3, 2)
    chains = stored["digital"] @ symbols + errors + np.tensordot(stored["cancellation"], errors, 2)
    sent = stored["rf"] @ chains
    received = np.tensordot(channel[0].conj() if convention == "hermitian" else channel[0], sent, 2) + gaussian(6)
    missed = stored["combiner"].conj().swapaxes(1, 2) @ received.reshape(2, 3, uses) - symbols.reshape(2, 2, uses)
    # The MMSE matrix is the inverse of I + SINR.
    measured = -log2det(missed @ missed.conj().swapaxes(1, 2) / uses)
    assert stored["rates"].min() > 0.3
    np.testing.assert_allclose(measured, stored["rates"], atol=0.02)
    np.testing.assert_allclose((abs(sent) ** 2).mean(-1).sum(-1), stored["power"], rtol=0.02)
    load = log2det(chains @ chains.conj().swapaxes(1, 2) / uses) - log2det(stored["quantization"])
    np.testing.assert_allclose(load, stored["fronthaul"], atol=0.02)


def test_broken_wiring_and_order_are_infeasible():
    problem = small(**EVERYTHING)
    design = feasible_design(problem)
    cycle = design.cancellation.clone()
    cycle[:, 0, 0, 1, 0] = 1e-9
    for broken, system, name in (
        (replace(design, cancellation=cycle), problem, "order"),
        (design, problem.replace(compression="independent"), "order"),
        (design, problem.replace(connection="full"), "modulus"),
    ):
        report = unrolled.evaluate(system, broken)
        assert not report.feasible.any() and (report.excess[name] > 0.5).all()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"user_antennas": 4}, "6 rows, no multiple"),
        ({"user_antennas": 1.5}, "whole number"),
        ({"user_antennas": 2, "streams": 3}, "streams is 3.* from 1 to 2"),
        ({"user_antennas": 2, "weights": [1] * 6}, r"one per user \(3\)"),
        ({"objective": "fair"}, "proportional_fair or max_min"),
        ({"connection": "partial"}, "full or subarray"),
        ({"compression": "joint"}, "independent or multivariate"),
        ({"connection": "subarray", "rf": np.ones((1, 2, 4, 2))}, "no sub-array stage"),
        ({"user_antennas": 2, "rf": np.ones((1, 2, 4, 2)), "error": np.zeros((1, 6, 2, 4, 4))}, "not supported"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        Problem(unrolled.random_channels(1, 6, 2, 4), **changes)


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair", "max_min"])
@pytest.mark.parametrize(("streams", "chains"), [(3, 4), (2, 4), (3, 1)])
def test_the_bound_of_one_link_is_water_filling(objective, streams, chains):
    problem = small(1, users=1, rrhs=1, user_antennas=3, streams=streams, rf_chains=chains, capacity=math.inf)
    gains = np.linalg.svd(problem.h[0, :, 0].numpy(), compute_uv=False)[: min(streams, chains)] ** 2
    level = min((10 + (1 / gains[:used]).sum()) / used for used in range(1, len(gains) + 1))
    expected = np.log2(np.maximum(level * gains, 1)).sum()
    assert unrolled.upper_bound(problem.replace(objective=objective)).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
@pytest.mark.parametrize("capacity", [0.5, 5.5, math.inf])
def test_the_fair_bound_meets_the_optimum_of_users_who_do_not_interfere(objective, capacity):
    gains, weights = np.array([8.0, 1.0, 0.2]), np.array([1.0, 2.0, 0.5])
    value = {
        "proportional_fair": lambda rates: np.prod(rates ** (weights / weights.sum())),
        "max_min": lambda rates: (rates / weights).min(),
    }[objective]
    shape = np.eye(3) if objective == "proportional_fair" else weights[None]
    limits = [lambda x: 10 - ((2 ** (x @ shape) - 1) / gains).sum(), lambda x: min(capacity, 99) - (x @ shape).sum()]
    best = minimize(
        lambda x: -value(x @ shape),
        np.full(len(shape), 0.1),
        bounds=[(1e-3, 10)] * len(shape),
        constraints=[{"type": "ineq", "fun": limit} for limit in limits],
        tol=1e-10,
    )
    h = np.diag(gains**0.5)[None, :, None] + 0j
    bound = unrolled.upper_bound(Problem(h, 3, 10, capacity, weights=weights, objective=objective)).item()
    assert -best.fun * (1 - 1e-7) <= bound <= -best.fun * 1.005


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
@pytest.mark.parametrize(("users", "rrhs", "slack"), [(8, 1, 1.1), (1, 3, 1.001)])
def test_the_fair_bound_counts_interference_and_quantization_noise(objective, users, rrhs, slack):
    """All hear each RRH alike and far above the noise, so equal beams with `Σ = 4 Ω` are the best or nearly."""
    problem = Problem(np.ones((1, users, rrhs, 1), complex), 1, 4, 2, noise=1e-9, objective=objective)
    ones = torch.ones(1, rrhs, 1, 1, dtype=torch.complex128)
    report = unrolled.evaluate(
        problem, unrolled.Design(ones, ones.expand(-1, -1, -1, users) * (3 / users) ** 0.5, ones)
    )
    assert report.feasible.all() and report.objective <= unrolled.upper_bound(problem) <= slack * report.objective


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_the_fair_bound_ignores_units_and_users_without_weight(objective):
    problem = small(objective=objective, capacity=20, subcarriers=2, **EVERYTHING)
    h = problem.h.clone()
    h[0, :, 4:] = 0
    fewer = unrolled.upper_bound(problem.replace(h=h[:, :, :4], noise=1, weights=1))
    scaled = problem.replace(h=h * 1e-9, power=1e-3, noise=1e-22, weights=[1, 1, 0])
    torch.testing.assert_close(unrolled.upper_bound(scaled), fewer, rtol=1e-4, atol=0)
    with pytest.warns(UserWarning, match="no RRH can reach"):
        assert 0 <= unrolled.upper_bound(problem.replace(h=h))[0] < 1e-20


def test_a_fair_problem_names_the_users_whom_no_rrh_can_reach():
    h = unrolled.random_channels(3, 3, 2, 4, user_antennas=2)
    h[1, 4:] = h[2, 0] = 0
    with warnings.catch_warnings(action="error"):
        problem = Problem(h, user_antennas=2)
        Problem(h, objective="max_min", user_antennas=2, weights=[1, 1, 0])
    with pytest.warns(UserWarning, match=r"reach user 2 of instance 1 \(counted from 0\)"):
        Problem(h, objective="max_min", user_antennas=2)
    with pytest.warns(UserWarning, match="user 2 of instance 1"):
        problem.replace(objective="proportional_fair")
    assert problem.without_unreachable().weights.tolist() == [[1, 1, 1], [1, 1, 0], [1, 1, 1]]


def test_many_users_are_named_briefly():
    users = advice.Users()
    for first in (0, 10):
        users.add(torch.tensor([[True, False, True], [False] * 3, [False, True, False]] * 2), first + np.arange(6))
    assert users.count == 12 and str(users).startswith("users 0, 2 of instance 0; user 1 of instance 2; ")
    assert str(users).endswith("of instance 5; and 6 more (counted from 0)")
