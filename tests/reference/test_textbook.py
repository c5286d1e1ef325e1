import math

import numpy as np
import pytest
import torch
from hard_cases import HARD, WIDER, widened
from wider_designs import COMBINED, FEATURES, name_of, small

import unrolled
from unrolled.reference.textbook.precoders import CLOSED_FORMS, PRECODERS

QUICK = {"rounds": 2, "digital_steps": 2}


def value(problem, method, **options):
    return unrolled.evaluate(problem, unrolled.solve(problem, method, **options)).objective


def digital_problem(**changes):
    """Three fully digital RRHs without a fronthaul limit."""
    settings = {"power": [1.0, 4.0, 9.0], "capacity": math.inf, "noise": [1, 2, 0.5, 1], "weights": [1, 2, 3, 1]}
    return unrolled.Problem(unrolled.random_channels(1, 4, 3, 2), 2, **settings | changes)


@pytest.fixture(params=["all", "sets"])
def served(request):
    """Who serves whom `[K, R]` in `digital_problem`."""
    mask = torch.tensor([[1, 1, 0], [0, 1, 1], [0, 0, 1], [1, 1, 1]]).bool() | (request.param == "all")
    return mask.numpy()


def whitened(problem):
    return (problem.h[0] / problem.noise.sqrt()[:, None, None]).numpy()


def assert_precoder(problem, method, expected):
    """`expected` is `[K, R, M]`."""
    np.testing.assert_allclose(unrolled.solve(problem, method).precoder[0].movedim(-1, 0), expected, atol=1e-7)


@pytest.mark.parametrize("method", ["mrt", "local_mmse"])
def test_local_precoders_follow_their_definitions(method, served):
    problem = digital_problem(serving=served)
    h, power, expected = whitened(problem), problem.power.numpy(), np.zeros((4, 3, 2), complex)
    for r in range(3):
        own = h[:, r].T
        if method == "local_mmse":
            own = np.linalg.solve(power[r] / served[:, r].sum() * own @ own.conj().T + np.eye(2), own)
        claims = served[:, r] * problem.weights.numpy() * np.linalg.norm(h[:, r], axis=1)
        expected[:, r] = (own / np.linalg.norm(own, axis=0) * np.sqrt(power[r] * claims / claims.sum())).T
    assert_precoder(problem, method, expected)


def test_rzf_follows_its_definition(served):
    problem = digital_problem(serving=served)
    h, power, expected = whitened(problem), problem.power.numpy(), np.zeros((4, 3, 2), complex)
    for k in range(4):
        seen = (h * served[k, :, None]).reshape(4, -1).T
        beam = np.linalg.solve(seen @ seen.conj().T + 4 / power.sum() * np.eye(6), seen[:, k])
        expected[k] = (beam / np.linalg.norm(beam) * problem.weights[k].sqrt().item()).reshape(3, 2)
    assert_precoder(problem, "rzf", expected * np.sqrt((power / (abs(expected) ** 2).sum((0, 2))).min()))


def test_wmmse_ends_at_a_stationary_point_with_a_multiplier_for_each_rrh(served):
    problem = digital_problem(serving=served)
    design = unrolled.solve(problem, "wmmse")
    beams = design.digital.clone().requires_grad_()
    report = unrolled.evaluate(problem, unrolled.Design(design.rf, beams, design.quantization))
    slope = torch.autograd.grad(report.objective.sum(), beams)[0] * torch.from_numpy(served).T[:, None]
    multipliers = (slope * beams.conj()).real.sum((-1, -2), keepdim=True) / beams.abs().square().sum((-1, -2), True)
    assert (slope - multipliers * beams).norm() < 1e-3 * slope.norm() and design.converged.all()
    torch.testing.assert_close(report.power[0], problem.power, rtol=1e-4, atol=0)
    assert not design.digital[0].movedim(-1, 0)[~served].any()


@pytest.mark.parametrize("changes", [{"capacity": 3.0}, {"rf_chains": 1}, {"user_antennas": 2, "capacity": 6.0}])
def test_no_stream_leaves_its_serving_set(served, changes):
    problem = small(2, users=4, rrhs=3, subcarriers=2, serving=served, **changes)
    outside = torch.from_numpy(~served).repeat_interleave(problem.streams, 0)
    designs = [unrolled.solve(problem, method, **QUICK) for method in PRECODERS]
    for design in (*designs, unrolled.make_feasible(problem, problem.h.movedim(-3, -1))):
        assert not design.digital.permute(4, 2, 0, 1, 3)[outside].any()
        assert unrolled.evaluate(problem, design).feasible.all()


def test_wmmse_reaches_water_filling_and_a_links_capacity():
    gains, power = np.array([4.0, 1.0, 0.01]), 2.0
    best = np.log2(gains[:2] * (power + (1 / gains[:2]).sum()) / 2).sum()
    h, turn = np.diag(np.sqrt(gains)), np.fft.fft(np.eye(3)) / 3**0.5
    for channel, each in ((h, 1), (turn @ h, 3)):
        problem = unrolled.Problem(channel[None, :, None], 3, power, np.inf, user_antennas=each)
        assert value(problem, "wmmse", rounds=10).item() == pytest.approx(best)


@pytest.mark.parametrize("capacity", [8.0, math.inf])
def test_wmmse_improves_on_its_start_on_every_cell_free_drop(capacity):
    problem = unrolled.scenario("cell_free", 4, capacity=capacity)
    design = unrolled.solve(problem, "wmmse", rounds=2)
    reached = unrolled.evaluate(problem, design).objective
    assert (reached > 1.02 * design.history[:, 0]).all() and (design.history.diff() >= 0).all()
    torch.testing.assert_close(reached, design.history[:, -1], rtol=1e-4, atol=0)
    mrt, rzf, local = (value(problem, method).mean() for method in CLOSED_FORMS)
    assert mrt < local < rzf < reached.mean()


def test_wmmse_leaves_users_out_where_serving_all_is_a_poor_optimum():
    problem = unrolled.Problem(unrolled.random_channels(32, 4, 1, 4), 4, 1000, math.inf)
    from_rzf = value(problem, "wmmse", rounds=4, start=unrolled.solve(problem, "rzf"))
    assert value(problem, "wmmse", rounds=4).mean() > 1.01 * from_rzf.mean()


def test_wmmse_never_ends_below_a_start_and_keeps_its_analog_stage():
    problem = small(compression="multivariate")
    for start in (unrolled.solve(problem, "reference", **QUICK), unrolled.solve(problem, "mrt")):
        design = unrolled.solve(problem, "wmmse", start=start, **QUICK)
        before, after = (unrolled.evaluate(problem, each) for each in (start, design))
        assert after.feasible.all() and design.rf.equal(start.rf) and (after.objective >= before.objective - 1e-9).all()
    assert (after.objective > before.objective).all()
    with pytest.raises(unrolled.InputError, match="rzf is a closed form"):
        unrolled.solve(problem, "rzf", start=start)


def assert_all_feasible(problem):
    for method in PRECODERS:
        if method == "wmmse" and problem.objective != "sum_rate":
            with pytest.raises(unrolled.InputError, match=f"wmmse does not support objective={problem.objective}"):
                unrolled.solve(problem, method)
            continue
        design = unrolled.solve(problem, method, **QUICK)
        report = unrolled.evaluate(problem, design)
        assert report.feasible.all() and report.sum_rate[0] > 0 and design.label == method, method


@pytest.mark.parametrize("case", HARD)
def test_hard_cases_stay_feasible(case):
    problem = HARD[case]()
    assert_all_feasible(problem)
    assert_all_feasible(widened(problem, WIDER["fair_subarrays_two_antennas"] | {"objective": "sum_rate"}))


OTHERS = [{"phase_bits": 1}, {"rf_chains": 4, "connection": "subarray"}, {"users": 1, "rf_chains": 3, "capacity": 300}]


@pytest.mark.parametrize("changes", FEATURES + COMBINED + OTHERS, ids=name_of)
def test_every_feature_is_feasible_or_refused_by_name(changes):
    assert_all_feasible(small(2, **changes))


@pytest.mark.parametrize("bits", [1, 2, 3])
@pytest.mark.parametrize("antennas", [2, 5, 8])
def test_a_chain_for_each_antenna_is_fully_digital_at_any_resolution(bits, antennas):
    problem = small(2, antennas=antennas, rf_chains=antennas)
    torch.testing.assert_close(value(problem.replace(phase_bits=bits), "rzf"), value(problem, "rzf"), rtol=1e-5, atol=0)


def test_local_mmse_and_wmmse_gain_from_knowing_the_error():
    covariance = unrolled.random_covariances(16, antennas=4)
    h, error = unrolled.estimate_channels(unrolled.draw_channels(covariance), covariance, uplink_noise=2.0)
    problem = unrolled.Problem(h, 4, 100, math.inf, error=error)
    assert_all_feasible(problem.replace(capacity=4))
    for method in ("local_mmse", "wmmse"):
        trusting = unrolled.solve(problem.replace(error=None), method, **QUICK)
        assert value(problem, method, **QUICK).mean() > unrolled.evaluate(problem, trusting).objective.mean()


@pytest.mark.parametrize("method", PRECODERS)
def test_results_do_not_depend_on_the_units_or_the_batch(method):
    problem = small(3)
    scaled = problem.replace(h=1e-7 * problem.h, power=1e-3 * problem.power, noise=1e-17)
    expected = value(problem, method, **QUICK)
    torch.testing.assert_close(value(scaled, method, **QUICK), expected, rtol=1e-6, atol=0)
    torch.testing.assert_close(value(problem[1], method, **QUICK), expected[1:2], rtol=1e-6, atol=0)


@pytest.mark.parametrize("method", PRECODERS)
def test_the_gradient_is_the_true_one(method):
    problem, direction = small(1, users=2, rf_chains=4), unrolled.random_channels(1, 2, 2, 4, seed=3)
    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    at = [value(problem.replace(h=problem.h + x * direction), method, **QUICK) for x in (step, 1e-5, -1e-5)]
    assert torch.autograd.grad(at[0], step)[0].item() == pytest.approx((at[1] - at[2]).item() / 2e-5, rel=1e-3)
