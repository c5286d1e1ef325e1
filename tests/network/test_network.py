import math

import numpy as np
import pytest
import torch
from hard_cases import HARD
from objectives import value

import unrolled

OBJECTIVES = ["sum_rate", "energy_efficiency"]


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
    gain = value(problem) - value(problem, model=unrolled.nn.UnrolledWMMSE())
    assert gain.mean() > 3 * gain.std() / 8


@pytest.mark.parametrize("bits", [1, 3, 6])
def test_few_bits_beat_rounding_the_reference(bits):
    problem = unrolled.Problem(unrolled.random_channels(8, seed=79), phase_bits=bits)
    steps = unrolled.solve(problem).rf.angle() * 2**bits / (2 * math.pi)
    torch.testing.assert_close(steps, steps.round(), rtol=0, atol=1e-5)
    assert value(problem).mean() >= value(problem, "reference", rounds=15).mean()


def sample_average(objective, count):
    covariance = unrolled.random_covariances(24, seed=80)
    samples = unrolled.Problem(unrolled.draw_channels(covariance, count, seed=1), objective=objective)
    return covariance, samples, unrolled.solve(samples).rf, unrolled.solve(samples, "reference").rf


@pytest.mark.parametrize("objective", OBJECTIVES)
@pytest.mark.long
def test_analog_stage_fits_its_samples_as_well_as_the_reference_and_serves_fresh_channels(objective):
    _, few, ours_of_few, theirs_of_few = sample_average(objective, 24)
    assert value(few.replace(rf=ours_of_few)).mean() >= value(few.replace(rf=theirs_of_few)).mean()

    covariance, samples, *stages = sample_average(objective, 64)
    fresh = samples.replace(h=unrolled.draw_channels(covariance, 128, seed=2))
    ours, theirs, from_few = (value(fresh.replace(rf=rf)).mean() for rf in (*stages, theirs_of_few))
    # Both fit their own samples, so on fresh ones a single geometry differs by 2 to 3% either way.
    assert ours >= 0.998 * theirs and ours >= from_few


def test_one_bit_keeps_most_of_what_free_phases_give():
    """Rounding alone leaves the nulls shallow."""
    problem = unrolled.Problem(unrolled.clustered_channels(8, 4, 1, 48, seed=81), 5, capacity=math.inf)
    assert value(problem.replace(phase_bits=1)).mean() > 0.84 * value(problem).mean()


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


def test_unknown_effort_and_method_are_refused():
    problem = unrolled.Problem(np.ones((1, 1, 1, 2)))
    with pytest.raises(unrolled.InputError, match="instant, fast or best"):
        unrolled.solve(problem, effort="slow")
    with pytest.raises(unrolled.InputError, match="zero_forcing"):
        unrolled.solve(problem, "zf")
