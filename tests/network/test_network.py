import math
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import torch
from hard_cases import HARD
from hypothesis import given
from hypothesis import strategies as st

import unrolled
from unrolled.network.eager import Network
from unrolled.network.plan import Plan, Stage
from unrolled.network.signature import Signature
from unrolled.network.weights import untrained_weights
from unrolled.training import systems

OBJECTIVES = ["sum_rate", "energy_efficiency"]


def value(problem, method="network", **options):
    report = unrolled.evaluate(problem, unrolled.solve(problem, method, **options))
    assert report.feasible.all(), report.excess
    return report.objective


@st.composite
def problems(draw):
    antennas = draw(st.integers(1, 8))
    sizes = draw(st.integers(1, 6)), draw(st.integers(1, 3)), antennas, draw(st.integers(1, min(antennas, 4)))
    family = systems.Family(*sizes, kind=draw(st.sampled_from(["perfect", "perfect", "estimated", "wideband"])))
    problem = systems.generate(family, 6, draw(st.sampled_from(OBJECTIVES)), (draw(st.integers(0, 999)),))
    return problem if problem.rf is not None else problem.replace(phase_bits=draw(st.sampled_from([None, None, 1, 3])))


@given(problems(), st.sampled_from([0.1, 1.0, 100.0]), st.integers(0, 99))
def test_any_weights_give_a_feasible_design_under_the_upper_bound(problem, size, seed):
    source, weights = torch.Generator().manual_seed(seed), untrained_weights(5)
    layers, start = (size * torch.randn(x.shape, generator=source) for x in (weights.layers, weights.start))
    wild = Network(replace(weights, layers=layers, start=start))
    assert (value(problem, model=wild) <= unrolled.upper_bound(problem)).all()


@given(problems())
def test_the_shipped_designs_are_feasible_and_under_the_upper_bound(problem):
    assert (value(problem) <= unrolled.upper_bound(problem)).all()


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert ((a - b).abs().flatten(1).amax(1) <= 1e-5 * b.abs().flatten(1).amax(1)).all()


@given(problems(), st.randoms(use_true_random=False))
def test_reordering_reorders_the_design(problem, random):
    users, rrhs = (random.sample(range(count), count) for count in (problem.users, problem.rrhs))
    other = problem.replace(
        h=problem.h[..., users, :, :][..., rrhs, :],
        power=problem.power[:, rrhs],
        capacity=problem.capacity[:, rrhs],
        weights=problem.weights[:, users],
        rf=None if problem.rf is None else problem.rf[:, rrhs],
        error=None if problem.error is None else problem.error[:, users][:, :, rrhs],
    )
    a, b = unrolled.solve(problem), unrolled.solve(other)
    expected = a.rf[:, rrhs], a.digital[..., rrhs, :, :][..., users], a.quantization[..., rrhs, :, :]
    assert_same((b.rf, b.digital, b.quantization), expected)


@given(problems(), st.sampled_from([1e-7, 0.3, 1e3]), st.sampled_from([1e-3, 7.0]))
def test_units_change_nothing(problem, gain, watt):
    other = problem.replace(
        h=problem.h * gain,
        error=None if problem.error is None else problem.error * gain**2,
        power=problem.power * watt,
        noise=problem.noise * watt * gain**2,
        weights=problem.weights * 3,
        user_circuit_power=watt,
        chain_circuit_power=watt,
    )
    a, b = unrolled.solve(problem), unrolled.solve(other)
    assert_same((b.rf, b.digital / math.sqrt(watt), b.quantization / watt), (a.rf, a.digital, a.quantization))


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.parametrize("case", HARD)
def test_hard_channels(case, objective):
    problem = HARD[case]().replace(objective=objective)
    found = value(problem)
    assert (found >= 0.97 * value(problem, "reference", rounds=3)).all()
    torch.testing.assert_close(found[:1], value(problem[0]), rtol=1e-3, atol=0)


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_beats_the_reference_and_more_effort_beats_that(objective):
    problem = unrolled.Problem(unrolled.random_channels(12, seed=77), objective=objective)
    assert value(problem, "reference").mean() < value(problem).mean() < value(problem, effort="best").mean()


def test_training_beats_no_training_at_equal_cost():
    problem = unrolled.Problem(unrolled.random_channels(64, seed=78), power=100, capacity=10)
    gain = value(problem) - value(problem, model=Network(untrained_weights()))
    assert gain.mean() > 3 * gain.std() / 8


@pytest.mark.parametrize("bits", [1, 3, 6])
def test_few_bits_beat_rounding_the_reference(bits):
    problem = unrolled.Problem(unrolled.random_channels(8, seed=79), phase_bits=bits)
    steps = unrolled.solve(problem).rf.angle() * 2**bits / (2 * math.pi)
    torch.testing.assert_close(steps, steps.round(), rtol=0, atol=1e-5)
    assert value(problem).mean() >= value(problem, "reference", rounds=15).mean()


@cache
def sample_average(objective):
    covariance = unrolled.random_covariances(6, seed=80)
    samples = unrolled.Problem(unrolled.draw_channels(covariance, 24, seed=1), objective=objective)
    return covariance, samples, unrolled.solve(samples, "reference").rf


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_analog_stage_from_covariances_serves_fresh_channels(objective):
    covariance, samples, reference = sample_average(objective)
    fresh = samples.replace(h=unrolled.draw_channels(covariance, 48, seed=2))
    assert value(fresh.replace(rf=unrolled.solve(samples).rf)).mean() >= value(fresh.replace(rf=reference)).mean()


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_analog_stage_fits_its_own_samples_as_well_as_the_reference(objective):
    _, samples, reference = sample_average(objective)
    assert value(samples.replace(rf=unrolled.solve(samples).rf)).mean() >= value(samples.replace(rf=reference)).mean()


def test_wideband_has_one_analog_stage_and_limits_on_each_subcarrier():
    problem = unrolled.Problem(unrolled.draw_channels(unrolled.random_covariances(2), 5))
    design = unrolled.solve(problem)
    report = unrolled.evaluate(problem, design)
    assert design.rf.shape == (2, 2, 10, 2) and design.digital.shape == (2, 5, 2, 2, 4)
    for s in range(5):
        alone = unrolled.Design(design.rf, design.digital[:, s], design.quantization[:, s])
        torch.testing.assert_close(
            unrolled.evaluate(unrolled.Problem(problem.h[:, s]), alone).rates, report.rates[:, s]
        )
    assert report.feasible.all() and report.fronthaul.min() > 4.9


def test_a_large_system_beats_zero_forcing():
    problem = unrolled.Problem(unrolled.random_channels(1, 32, 8, 64), 4)
    assert value(problem) > value(problem, "zero_forcing")


def test_the_cost_in_starts_and_layers_is_fixed():
    problem = unrolled.Problem(unrolled.random_channels(1))
    fast = unrolled.load_model().plan("fast", Signature.of(problem))
    assert fast == Plan(16, (Stage(4, (0, 1, 2)), Stage(1, (3, 4, 5, 6, 7, 8, 9)), Stage(1, steps=8)))
    assert unrolled.solve(problem).history.shape == (1, 10 + 8 + 1)


def test_designs_are_differentiable_in_the_channel():
    h = unrolled.random_channels(2).requires_grad_()
    value(unrolled.Problem(h, power=1)).sum().backward()
    assert h.grad.isfinite().all() and (h.grad.conj() * h).real.sum() > 0


def test_unknown_effort_and_method_are_refused():
    problem = unrolled.Problem(np.ones((1, 1, 1, 2)))
    with pytest.raises(unrolled.InputError, match="fast or best"):
        unrolled.solve(problem, effort="slow")
    with pytest.raises(unrolled.InputError, match="zero_forcing"):
        unrolled.solve(problem, "zf")
