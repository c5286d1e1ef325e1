import math

import numpy as np
import pytest
import torch
from hard_cases import HARD
from scipy.optimize import minimize
from wider_designs import COMBINED, feasible_design, name_of, small

import unrolled
from unrolled.reference.textbook.least_noise import least_noise
from unrolled.system import limits, metrics


def matched(problem):
    return problem.h.movedim(-3, -1)


@pytest.mark.parametrize("scale", [1e-120, 1.0, 1e120])
def test_beams_of_any_scale_keep_their_shape_and_reach_the_limits(scale):
    problem = small(power=[1.0, 5.0], capacity=[2.0, 9.0])
    given = feasible_design(problem).numpy()
    design = unrolled.make_feasible(problem, scale * given.digital, given.rf)
    report, factors = unrolled.evaluate(problem, design), (design.digital.numpy() / given.digital).reshape(3, -1)
    np.testing.assert_allclose(factors, abs(factors[:, :1]) * np.ones_like(factors))
    np.testing.assert_allclose(report.fronthaul, problem.capacity.expand(3, 2), rtol=1e-5)
    np.testing.assert_allclose(report.excess["power"], 0, atol=1e-9)
    assert report.feasible.all() and np.array_equal(design.rf, given.rf)
    each = unrolled.make_feasible(problem.replace(rf=given.rf), scale * given.digital, scaling="per_rrh")
    np.testing.assert_allclose(unrolled.evaluate(problem, each).power, problem.power.expand(3, 2))


@pytest.mark.parametrize("changes", [{"rf_chains": 4}, {"users": 1}, {"rf_chains": 4, "phase_bits": 1}], ids=name_of)
def test_a_precoder_at_the_antennas_is_kept_where_the_chains_suffice(changes):
    problem = small(**changes)
    design = unrolled.make_feasible(problem, matched(problem))
    found, wanted = (x / x.flatten(1).norm(dim=1)[:, None, None, None] for x in (design.precoder, matched(problem)))
    assert (found - wanted).abs().max() < 1e-5 and unrolled.evaluate(problem, design).feasible.all()


def test_the_stage_that_a_problem_with_an_error_picks_for_itself_does_not_turn_the_beams():
    exact = small(rf_chains=4, capacity=math.inf)
    problem, given = exact.replace(error=torch.zeros(*exact.h.shape, 4)), feasible_design(exact)
    for arguments in ((matched(exact),), (given.digital, given.rf)):
        design = unrolled.make_feasible(problem, *arguments)
        torch.testing.assert_close(design.precoder, unrolled.make_feasible(exact, *arguments).precoder)
        assert unrolled.evaluate(problem, design).feasible.all()


@pytest.mark.parametrize("problem", [*HARD, *COMBINED], ids=lambda x: x if isinstance(x, str) else name_of(x))
def test_hard_cases_and_all_features_are_feasible_with_finite_gradients(problem):
    problem = HARD[problem]() if isinstance(problem, str) else small(2, **problem)
    beams = matched(problem).clone().requires_grad_()
    report = unrolled.evaluate(problem, unrolled.make_feasible(problem, beams))
    assert report.feasible.all() and torch.autograd.grad(report.sum_rate.sum(), beams)[0].isfinite().all()


def test_the_gradient_in_beams_phases_and_capacity_is_the_true_one():
    problem = small(1, users=2, antennas=3)
    given = feasible_design(problem)

    def rate(digital, angle, capacity):
        changed = problem.replace(capacity=capacity)
        return unrolled.evaluate(changed, unrolled.make_feasible(changed, digital, (1j * angle).exp())).objective

    inputs = [x.clone().requires_grad_() for x in (given.digital, given.rf.angle(), problem.capacity)]
    assert torch.autograd.gradcheck(rate, inputs, fast_mode=True)


def test_the_noise_is_the_least_that_fits_and_has_a_gradient_at_equal_eigenvalues():
    powers, bits = np.array([4.0, 1.0, 1.0]), torch.tensor([3.0]).double()
    fits = {"type": "eq", "fun": lambda x: np.log2(1 + powers / np.exp(x)).sum() - 3}
    least = minimize(lambda x: np.exp(x).sum(), np.zeros(3), constraints=fits, tol=1e-12).fun
    beams = torch.from_numpy(np.fft.fft(np.diag(np.sqrt(powers / 3)), axis=0))[None].requires_grad_()
    noise = least_noise(beams, bits)
    assert noise[0].trace().real.item() == pytest.approx(least)
    assert metrics.fronthaul_load(beams, noise).item() == pytest.approx(3)
    assert torch.autograd.gradcheck(lambda x: least_noise(x, bits), [beams], fast_mode=True)


def test_its_noise_does_better_than_white_noise_and_efficiency_backs_off():
    problem = unrolled.scenario("cell_free", 2)
    design = unrolled.make_feasible(problem, unrolled.solve(problem.replace(capacity=math.inf), "rzf").precoder)
    white = torch.eye(4).to(design.digital).expand_as(design.quantization)
    plain = unrolled.Design(design.rf, design.digital, limits.fill_fronthaul(design.digital, white, problem.capacity))
    assert (unrolled.evaluate(problem, design).objective > 1.05 * unrolled.evaluate(problem, plain).objective).all()
    for each in (1, 2):
        loud = small(power=1e4, user_antennas=each, objective="energy_efficiency")
        assert unrolled.evaluate(loud, unrolled.make_feasible(loud, matched(loud))).power.max() < 10


def test_bad_input_names_its_remedy():
    problem = small()
    given = feasible_design(problem)
    cases = {
        "takes a Problem": (problem.h, given.digital),
        "pass rf": (problem, given.digital),
        r"digital has shape \[3, 3, 2, 4\]; give it": (problem, problem.h),
        "digital holds NaN": (problem, given.digital * math.nan, given.rf),
        "modulus is not 1": (problem, given.digital, 2 * given.rf),
        "leave rf out": (problem.replace(rf=-given.rf), given.digital, given.rf),
    }
    for message, arguments in cases.items():
        with pytest.raises(unrolled.InputError, match=message):
            unrolled.make_feasible(*arguments)
    with pytest.raises(unrolled.InputError, match="common or per_rrh"):
        unrolled.make_feasible(problem, matched(problem), scaling="each")
