import math
from contextlib import contextmanager

import numpy as np
import pytest
import torch
from hard_cases import HARD
from scipy.io import loadmat

import unrolled
from unrolled import progress
from unrolled.reference import baselines, starts
from unrolled.reference.alternation import Schedule, Steps, alternate
from unrolled.reference.methods import METHODS, cost, random_stage
from unrolled.system import metrics

QUICK = {"rounds": 4, "digital_steps": 3, "analog_steps": 2}


def value(problem, method="reference", **schedule):
    return unrolled.evaluate(problem, unrolled.solve(problem, method, **schedule)).objective


def test_returns_the_best_round_and_says_whether_it_settled():
    problem = unrolled.Problem(unrolled.random_channels(3, 2, 2, 4), 1)
    short, long = unrolled.solve(problem, "reference", rounds=2), unrolled.solve(problem, "reference", rounds=30)
    assert long.history.shape == (3, 31)
    torch.testing.assert_close(unrolled.evaluate(problem, long).objective, long.history.amax(1))
    assert not short.converged.any() and long.converged.all()


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
@pytest.mark.parametrize("case", HARD)
def test_hard_channels(case, objective):
    problem = HARD[case]().replace(objective=objective)
    design = unrolled.solve(problem, "reference", **QUICK)
    report = unrolled.evaluate(problem, design)
    assert report.feasible.all()
    assert (report.objective <= unrolled.upper_bound(problem)).all()
    assert (design.history[:, 1] >= design.history[:, 0] * (1 - 1e-6)).all()
    torch.testing.assert_close(report.objective[:1], value(problem[0], **QUICK), rtol=1e-3, atol=0)


@pytest.mark.parametrize("method", METHODS[1:])
@pytest.mark.parametrize("case", ["silent_instance", "silent_rrh", "rank_one", "high_snr_no_fronthaul_limit"])
def test_baselines_keep_the_limits_that_they_do_not_drop(method, case):
    problem = HARD[case]()
    design = unrolled.solve(problem, method, **QUICK)
    report = unrolled.evaluate(problem, design)
    assert report.excess["power"].max() < 1e-5 and report.excess["fronthaul"].max() < 1e-5
    assert design.relaxed or report.feasible.all()
    assert ("drops" in design.label) == (method in ("fully_digital", "reduced_rank"))


def test_baselines_fall_in_the_expected_order():
    problem = unrolled.Problem(unrolled.random_channels(8), power=1)
    means = [
        value(problem, method, rounds=8).mean()
        for method in ("fully_digital", "reference", "zero_forcing", "random_rf")
    ]
    assert means == sorted(means, reverse=True)


def test_fully_digital_pays_for_a_chain_per_antenna():
    problem = unrolled.Problem(unrolled.random_channels(2, antennas=6), objective="energy_efficiency")
    report = unrolled.evaluate(problem, unrolled.solve(problem, "fully_digital", **QUICK))
    torch.testing.assert_close(report.objective, report.sum_rate / (report.power.sum(-1) + 4 + 2 * 6))
    assert not report.feasible.any()


def test_least_error_stage_lowers_the_error():
    covariance = unrolled.random_covariances(4)
    h = unrolled.draw_channels(covariance)

    def error(rf):
        return unrolled.estimate_channels(h, covariance, rf)[1].diagonal(dim1=-2, dim2=-1).real.sum((1, 2, 3))

    assert (
        error(baselines.min_error_stage(covariance, 2, 0.25)) < error(baselines.covariance_stage(covariance, 2))
    ).all()


def test_one_user_and_one_antenna_meets_the_closed_form():
    problem = unrolled.Problem(np.full((1, 1, 1, 1), 2j), 1, power=5, capacity=3)
    assert value(problem).item() == pytest.approx(math.log2(21 / (1 + 20 / 8)), rel=1e-7)


def test_units_change_nothing():
    problem = unrolled.Problem(unrolled.random_channels(3))
    watts = problem.replace(h=problem.h * 1e-6, power=0.1, noise=1e-14)
    torch.testing.assert_close(value(watts, **QUICK), value(problem, **QUICK), rtol=1e-4, atol=0)


@pytest.mark.parametrize("method", ["reference", "random_rf", "zero_forcing", "min_estimation_error"])
def test_phases_lie_on_the_grid(method):
    problem = unrolled.Problem(unrolled.random_channels(2), phase_bits=2)
    design = unrolled.solve(problem, method, **QUICK)
    torch.testing.assert_close(design.rf**4, torch.ones_like(design.rf))
    assert unrolled.evaluate(problem, design).feasible.all()


def test_cost_follows_the_work():
    problem, short = unrolled.Problem(unrolled.random_channels(2)), Schedule(4)
    seconds = {method: cost(problem, method, short)[0] for method in METHODS}
    assert 0 < seconds["zero_forcing"] < seconds["random_rf"] < seconds["reference"] < seconds["fully_digital"]
    assert cost(problem, "reference", Schedule(40))[0] > 5 * seconds["reference"]
    # One Newton matrix of the analog step alone has (2 R M N)² doubles.
    assert cost(unrolled.Problem(np.ones((1, 16, 64, 16)), 4), "reference", short)[1] > 2 * 8 * (2 * 64 * 16 * 4) ** 2


def test_reports_each_round(monkeypatch):
    seen = []

    @contextmanager
    def steps(total, label):
        seen.append(total)
        yield lambda: seen.append("done")

    monkeypatch.setattr(progress, "steps", steps)
    unrolled.solve(unrolled.Problem(unrolled.random_channels(1)), "random_rf", rounds=3)
    assert seen == [1, 3, "done", "done", "done", "done"]  # the one slice, and within it the rounds


def test_refuses_what_would_not_fit_in_memory():
    with pytest.raises(unrolled.InputError, match="GiB"):
        unrolled.solve(unrolled.Problem(np.ones((1, 2, 16, 4096))), "fully_digital")


@pytest.mark.parametrize(("decibels", "nats"), [(0, 0.58132), (5, 1.05915), (10, 1.69412), (10, None)])
def test_known_answers_of_classic_wmmse(shared, decibels, nats):
    stored = loadmat(shared / "channels" / "workspace.mat")
    h = (stored["pd"][..., None] * stored["Hd_w"]).conj().transpose(2, 0, 1)[:, :, None]
    weights = [0.27448, 0.21793, 0.23363, 0.27397] if nats else 1
    problem = unrolled.Problem(h, 4, 10 ** (decibels / 10), math.inf, 1, weights)
    # The known answers are from the matched filter; our other starts can only add to them.
    matched = starts.matched_start(problem, torch.eye(4, dtype=torch.complex128).expand(len(h), 1, 1, 4, 4))
    mean = alternate(problem, matched, Schedule(20), Steps(), move_rf=False).history.amax(1).mean()
    assert value(problem, "fully_digital", rounds=20).mean() >= mean * (1 - 1e-6)
    if nats:
        assert nats <= mean * math.log(2) <= 1.01 * nats
    else:
        assert mean == pytest.approx(9.897, abs=2e-3)


@pytest.mark.parametrize("antennas", [4, 24])
def test_random_phases_capture_the_same_gain_at_any_array_size(antennas):
    """This is why the paper's claim that random RF gets worse with M does not hold in its own model."""
    problem = unrolled.Problem(unrolled.random_channels(1000, antennas=antennas))
    captured = metrics.effective_channel(problem.h, torch.linalg.qr(random_stage(problem, 0)).Q)
    assert metrics.squared(captured).mean().item() == pytest.approx(1, abs=0.04)
