"""The reference's own starts, and those that a caller gives."""

import math
from dataclasses import replace

import pytest
import torch
from closed_form_cases import CASES, gaussian
from hard_cases import HARD

import unrolled
from unrolled.reference import stages
from unrolled.reference.alternation import Schedule, Steps, solve_jointly
from unrolled.reference.digital import digital_step

SHORT = {"rounds": 2, "digital_steps": 2, "analog_steps": 1}


def value(problem, design):
    return unrolled.evaluate(problem, design).objective


@pytest.fixture(scope="module")
def problem():
    return unrolled.Problem(unrolled.random_channels(3, 3, 2, 4, seed=8))


@pytest.fixture(scope="module")
def start(problem):
    return unrolled.solve(problem)


@pytest.mark.parametrize("case", CASES)
def test_comes_within_two_percent_of_the_closed_form(case):
    make, closed_form = CASES[case]
    problem = make()
    report = unrolled.evaluate(problem, unrolled.solve(problem, "reference", **SHORT))
    assert report.feasible.all()
    assert (report.objective.numpy() >= 0.98 * closed_form(problem)).all()


@pytest.mark.parametrize(("name", "closed_form"), [("one_user", 1.271), ("same_users", 6.196), ("high_snr", 81.5)])
def test_the_outside_closed_forms(shared, name, closed_form):
    problem = unrolled.load_problem(shared / "faults" / f"reference_{name}.npz")
    assert value(problem, unrolled.solve(problem, "reference", rounds=12)).mean() >= 0.98 * closed_form


def test_more_rounds_never_lose_across_the_handover():
    problem = unrolled.Problem(gaussian(3, 1, 3), 3, 300, math.inf)
    values = torch.stack([value(problem, unrolled.solve(problem, "reference", rounds=n)) for n in (1, 9, 10, 11)])
    assert (values.diff(dim=0) >= -1e-9).all()


@pytest.mark.parametrize("objective", ["sum_rate", "energy_efficiency"])
@pytest.mark.parametrize("case", HARD)
def test_the_gradient_is_finite(case, objective):
    problem = HARD[case]()[1]
    problem = problem.replace(h=problem.h.clone().requires_grad_(), objective=objective)
    value(problem, unrolled.solve(problem, "reference", **SHORT)).sum().backward()
    assert problem.h.grad.isfinite().all() and (case == "silent_instance" or problem.h.grad.any())


@pytest.mark.parametrize("shape", [(6, 2), (4, 7)])
def test_the_analog_start_has_the_true_gradient(shape):
    columns = torch.from_numpy(gaussian(*shape)[0]).requires_grad_()
    assert torch.autograd.gradcheck(lambda x: stages.principal_phases(x, 3, 1), [columns])


def test_the_gradient_is_true_after_a_handover():
    def solved(h):
        problem = unrolled.Problem(h, 2, 1e4, 30)
        return value(problem, unrolled.solve(problem, "reference", rounds=1, digital_steps=1))

    h = torch.from_numpy(gaussian(2, 1, 3)[:1]).requires_grad_()
    assert torch.autograd.gradcheck(solved, [h], eps=1e-5, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("method", ["reference", "reduced_rank", "fully_digital"])
@pytest.mark.parametrize("changes", [{}, {"phase_bits": 2}, {"objective": "energy_efficiency"}, {"rf_chains": 4}])
def test_never_ends_below_the_start(problem, method, changes):
    problem = problem.replace(**changes)
    start = unrolled.solve(problem, "reference" if method != "fully_digital" else method, rounds=4)
    design = unrolled.solve(problem, method, start=start, **SHORT)
    report = unrolled.evaluate(problem, design)
    assert (report.objective >= value(problem, start) * (1 - 1e-12)).all()
    assert max(report.excess["power"].max(), report.excess["fronthaul"].max()) < 1e-5
    assert design.relaxed or report.feasible.all()


@pytest.mark.parametrize("method", ["reference", "random_rf", "min_estimation_error"])
def test_a_wideband_run_goes_on_from_its_start(method):
    problem = unrolled.Problem(gaussian(2, 3, 2, 4))
    start = unrolled.solve(problem, method, rounds=1, digital_steps=1)
    design = unrolled.solve(problem, method, start=start, **SHORT)
    torch.testing.assert_close(design.history[:, 0], value(problem, start))
    assert (value(problem, design) > value(problem, start)).all() and unrolled.evaluate(problem, design).feasible.all()


@pytest.mark.parametrize(
    ("method", "spoil", "message"),
    [
        ("mrt", lambda d: d, "closed form"),
        ("zero_forcing", lambda d: d, "closed form"),
        ("random_rf", lambda d: d, "another analog stage"),
        ("reference", lambda d: d.digital, "takes a Design"),
        ("reference", lambda d: d[:2], "does not fit"),
        ("reference", lambda d: replace(d, digital=d.digital * math.nan), "NaN"),
        ("reference", lambda d: replace(d, digital=3 * d.digital), "power limit in instances 0, 1, 2"),
        ("fully_digital", lambda d: replace(d, quantization=0 * d.quantization), "fronthaul"),
        ("reference", lambda d: replace(d, rf=d.rf / 2), "modulus"),
    ],
)
def test_refuses_a_start_that_it_cannot_use(problem, start, method, spoil, message):
    with pytest.raises(unrolled.InputError, match=message):
        unrolled.solve(problem, method, start=spoil(start))


def test_a_start_that_is_stuck_has_not_converged(problem, start):
    silent = replace(start, digital=0 * start.digital)
    design = unrolled.solve(problem, "reference", start=silent, rounds=6, digital_steps=1, analog_steps=1)
    assert unrolled.evaluate(problem, design).feasible.all() and not design.converged.any()


def test_spoiled_rounds_are_no_convergence(problem):
    def spoiled(*arguments):
        point, _ = digital_step(*arguments)
        return point._replace(digital=1e3 * point.digital), None

    design = solve_jointly(problem, Schedule(16, 1, 0), Steps(digital=spoiled))
    assert unrolled.evaluate(problem, design).feasible.all() and not design.converged.any()


@pytest.mark.parametrize("case", ["silent_rrh", "rank_one", "high_snr", "high_snr_no_fronthaul_limit", "tiny_capacity"])
def test_fully_digital_reaches_both_hybrid_designs(case):
    problem = HARD[case]()
    report = unrolled.evaluate(problem, unrolled.solve(problem, "fully_digital", **SHORT))
    assert max(report.excess["power"].max(), report.excess["fronthaul"].max()) < 1e-5
    for method in ("reference", "network"):
        assert (report.sum_rate >= value(problem, unrolled.solve(problem, method, **SHORT)) * (1 - 1e-9)).all()
