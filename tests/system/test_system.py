import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import quad
from scipy.linalg import block_diag

import unrolled
from unrolled import InputError, Problem
from unrolled.channels.one_ring import one_ring_channels, one_ring_covariance
from unrolled.system import limits, metrics


def random_design(problem, seed=0):
    source = torch.Generator().manual_seed(seed)
    users, rrhs, antennas, chains = problem.sizes.values()

    def normal(*shape):
        return torch.randn(len(problem), rrhs, *shape, dtype=torch.complex128, generator=source)

    root = normal(chains, chains)
    return unrolled.Design(normal(antennas, chains).sgn(), normal(chains, users), root @ root.mH)


def test_report_follows_the_papers_formulas():
    settings = {"user_circuit_power": 0.5, "chain_circuit_power": 2}
    problem = Problem(
        unrolled.random_channels(1, 3), 2, [1, 1e3], 5, [1, 2, 3], [3, 1, 2], "energy_efficiency", **settings
    )
    design = random_design(problem)
    report = unrolled.evaluate(problem, design)
    rf, noise = block_diag(*design.rf[0].numpy()), block_diag(*design.quantization[0].numpy())
    beams = design.digital[0].reshape(4, 3).numpy()
    rates = []
    for k, h in enumerate(problem.h[0].reshape(3, -1).numpy()):
        gains = abs(h.conj() @ rf @ beams) ** 2
        rest = gains.sum() - gains[k] + (h.conj() @ rf @ noise @ rf.conj().T @ h).real + k + 1
        rates.append(math.log2(1 + gains[k] / rest))
    sent = beams @ beams.conj().T + noise
    power = np.diag(rf @ sent @ rf.conj().T).real.reshape(2, 10).sum(1)
    load = [np.log2(np.linalg.det(sent[b, b]).real / np.linalg.det(noise[b, b]).real) for b in (slice(2), slice(2, 4))]
    np.testing.assert_allclose(report.rates[0], rates)
    np.testing.assert_allclose(report.power[0], power)
    np.testing.assert_allclose(report.fronthaul[0], load)
    assert report.objective.item() == pytest.approx(np.dot(rates, [3, 1, 2]) / (power.sum() + 3 * 0.5 + 4 * 2))
    assert report.excess["power"].item() == pytest.approx(power[0] - 1)


@pytest.mark.parametrize(
    ("constraint", "spoil"),
    [
        ("power", lambda d: (d.rf, d.digital * 1.001, d.quantization * 1.001**2)),
        ("fronthaul", lambda d: (d.rf, d.digital, d.quantization * 0.99)),
        ("fronthaul", lambda d: (d.rf, d.digital, -d.quantization)),
        ("modulus", lambda d: (d.rf * 0.999, d.digital, d.quantization)),
    ],
)
def test_each_broken_constraint_is_caught(constraint, spoil):
    problem = Problem(unrolled.random_channels(3))
    report = unrolled.evaluate(problem, unrolled.Design(*spoil(unrolled.solve(problem))))
    assert not report.feasible.any() and (report.excess[constraint] > 1e-5).all()


@given(
    st.integers(1, 4), st.sampled_from([0.01, 0.5, 5.0, 30.0]), st.sampled_from([1e-3, 1.0, 1e6]), st.integers(0, 99)
)
def test_no_random_feasible_design_exceeds_the_upper_bound(users, capacity, power, seed):
    weights = np.random.default_rng(seed).uniform(0.1, 3, users)
    problem = Problem(unrolled.random_channels(16, users, 2, 2, seed=seed), 2, power, capacity, 1, weights)
    design = random_design(problem, seed)
    quantization = limits.fill_fronthaul(design.digital, design.quantization, problem.capacity)
    factor = problem.power / metrics.transmit_power(design.rf, design.digital, quantization)
    design = unrolled.Design(design.rf, *limits.scaled(design.digital, quantization, factor))
    for objective in ("sum_rate", "energy_efficiency"):
        report = unrolled.evaluate(problem.replace(objective=objective), design)
        assert report.feasible.all()
        assert (report.objective <= unrolled.upper_bound(problem.replace(objective=objective))).all()


def test_the_upper_bound_is_tight_where_one_limit_rules():
    h = unrolled.random_channels(4, 1, 2, 3)
    radio = torch.log2(1 + 10 * h.norm(dim=-1).sum((1, 2)) ** 2)
    torch.testing.assert_close(unrolled.upper_bound(Problem(h, capacity=math.inf)), radio)
    cut = unrolled.upper_bound(Problem(h, power=1e9, capacity=[1, 2], weights=2))
    torch.testing.assert_close(cut, torch.full_like(cut, 6))


@pytest.mark.parametrize(("antennas", "angle", "spread"), [(6, 0.4, 0.2), (128, -1.0, 0.69)])
def test_covariance_is_the_papers_integral(antennas, angle, spread):
    covariance = one_ring_covariance(torch.tensor(angle, dtype=float), torch.tensor(spread, dtype=float), antennas)
    for a, b in [(0, 0), (1, 0), (2, 5), (antennas - 1, 0)]:
        ray = lambda phi, lag=a - b: np.exp(-1j * np.pi * lag * np.sin(phi))  # noqa: E731
        integral = quad(ray, angle - spread, angle + spread, complex_func=True, limit=500)[0]
        assert covariance[a, b].item() == pytest.approx(integral / (2 * spread), abs=1e-9)


def test_both_samplers_have_that_covariance():
    angle, spread = torch.full((20_000,), 0.5, dtype=float), torch.full((20_000,), 0.3, dtype=float)
    covariance = one_ring_covariance(angle[0], spread[0], 5)
    for h in (
        one_ring_channels(angle, spread, 5),
        unrolled.draw_channels(covariance.expand(4, 1, 1, 5, 5), 5000).reshape(-1, 5),
    ):
        assert (h.T @ h.conj() / len(h) - covariance).abs().max() < 0.03
        assert (h.T @ h / len(h)).abs().max() < 0.03


def test_seeds_repeat_and_differ():
    assert torch.equal(unrolled.random_channels(3, seed=1), unrolled.random_channels(3, seed=1))
    assert not torch.equal(unrolled.random_channels(3, seed=1), unrolled.random_channels(3, seed=2))


GOOD = np.ones((3, 4, 2, 5), complex)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"h": GOOD[0]}, r"\[B, K, R, M\]"),
        ({"h": GOOD * np.array([1, np.nan, 1])[:, None, None, None]}, "instances 1;"),
        ({"h": "channels"}, "not a regular array"),
        ({"h": np.broadcast_to(0j, (10**6, 10**4, 2, 10**3))}, "users is 10000"),
        ({"rf_chains": 6}, "exceeds the 5 antennas"),
        ({"rf_chains": 1.5}, "whole number"),
        ({"power": -1}, "above zero"),
        ({"power": 0}, "above zero"),
        ({"power": [1, 2, 3]}, "one per RRH"),
        ({"capacity": 0}, "above zero"),
        ({"noise": math.inf}, "finite"),
        ({"weights": 0}, "at least one user"),
        ({"objective": "speed"}, "sum_rate or energy_efficiency"),
        ({"phase_bits": 0}, "from 1 to 16"),
        ({"rf": np.zeros((3, 2, 5, 2))}, "modulus"),
        ({"error": np.zeros((3, 4, 2, 5, 5))}, "needs rf"),
        ({"rf": np.ones((3, 2, 5, 2)), "error": -np.ones((3, 4, 2, 5, 5))}, "semidefinite"),
    ],
)
def test_bad_problems_get_one_line(changes, message):
    with pytest.raises(InputError, match=message) as caught:
        Problem(**{"h": GOOD} | changes)
    assert "\n" not in str(caught.value)


def test_slices_keep_each_instances_limits():
    problem = Problem(GOOD[::-1], power=np.arange(1, 7).reshape(3, 2))
    assert len(problem[1:]) == 2 and problem[-1].power.tolist() == [[5, 6]]
    assert problem[[2, 0]].power.tolist() == [[5, 6], [1, 2]]
    assert len(list(problem)) == 3
