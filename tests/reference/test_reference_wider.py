"""The reference with several antennas, fair objectives, sub-arrays and multivariate compression."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from closed_form_cases import gaussian
from hard_cases import HARD
from scipy.optimize import brentq

import unrolled
from unrolled.reference.alternation import Schedule
from unrolled.reference.methods import cost, solve_by_name

SHORT = {"rounds": 2, "digital_steps": 2, "analog_steps": 1}
FAIR = ["proportional_fair", "max_min"]
WIRED = {"connection": "subarray", "compression": "multivariate"}


def solved(problem, **schedule):
    report = unrolled.evaluate(problem, unrolled.solve(problem, "reference", **schedule))
    assert report.feasible.all()
    return report


def everything(objective="proportional_fair", **changes):
    h = gaussian(2, 4, 2, 4)[:2]
    return unrolled.Problem(h, 2, 10, 4, objective=objective, **{"user_antennas": 2} | WIRED | changes)


@pytest.mark.parametrize(("power", "streams"), [(0.3, 3), (10, 3), (10, 2)])
def test_one_fully_digital_link_fills_water(power, streams):
    h = gaussian(3, 1, 4)[:2]
    problem = unrolled.Problem(h, 4, power, math.inf, user_antennas=3, streams=streams)
    floors = np.linalg.svd(h[:, :, 0], compute_uv=False)[:, :streams] ** -2
    for floor, rate in zip(floors, solved(problem, rounds=8).objective, strict=True):
        level = brentq(lambda x, floor=floor: np.maximum(x - floor, 0).sum() - power, 0, 1e3)
        assert rate.item() == pytest.approx(np.log2(np.maximum(level / floor, 1)).sum(), rel=1e-4)


@pytest.mark.parametrize(("compression", "known"), [("independent", [6.682, 13.8]), ("multivariate", [8.807, 14.615])])
def test_known_answers_for_three_cells(compression, known):
    """Sum rates at capacities 4 and 8. The multivariate ones are the best that gradient runs found in one order."""
    h = np.broadcast_to((np.eye(3) + 1)[..., None] / 2 + 0j, (2, 3, 3, 1))
    problem = unrolled.Problem(h, 1, 100, [[4] * 3, [8] * 3], compression=compression)
    found = solved(problem, rounds=20).objective.numpy()
    np.testing.assert_allclose(found, known, atol=1e-3)


@pytest.mark.parametrize("objective", FAIR)
def test_fair_users_on_their_own_antennas_meet_the_closed_form(objective):
    gains, weights = np.array([1, 4, 0.25]), np.array([1, 2, 0.5])
    problem = unrolled.Problem(np.diag(gains**0.5 + 0j)[None, :, None], 3, 6, math.inf, 1, weights, objective)

    def powers(level):
        if objective == "max_min":
            return (2 ** (level * weights) - 1) / gains
        # Each user's slope of w ln r is 1 / level.
        snrs = [brentq(lambda x, c=c: (1 + x) * math.log1p(x) - c, 0, 1e4) for c in level * weights * gains]
        return np.array(snrs) / gains

    rates = np.log2(1 + gains * powers(brentq(lambda level: powers(level).sum() - 6, 1e-3, 50)))
    np.testing.assert_allclose(solved(problem, rounds=10).rates[0], rates, rtol=2e-3)


def test_fair_users_share_too_few_chains_without_interference():
    problem = unrolled.Problem(gaussian(6, 1, 8)[:2], 3, 1e6, math.inf, objective="max_min", user_antennas=2)
    assert (solved(problem, **SHORT).objective > math.log2(1e6 / 3)).all()


@pytest.mark.parametrize(
    ("objective", "absent"), [*((name, "unreachable") for name in FAIR), ("max_min", "weightless")]
)
def test_a_user_who_cannot_count_costs_the_others_nothing(objective, absent):
    h, rf = gaussian(3, 2, 2)[:2], np.broadcast_to([[1, 1], [1, -1 + 0j]], (2, 2, 2, 2))
    without = unrolled.Problem(h[:, :2], objective=objective, rf=rf)
    if absent == "unreachable":
        problem = without.replace(h=h * np.array([1, 1, 1e-9])[:, None, None], noise=1, weights=1)
    else:
        problem = without.replace(h=h, noise=1, weights=[1, 1, 0])
    torch.testing.assert_close(
        solved(problem, rounds=6).rates[:, :2], solved(without, rounds=6).rates, rtol=0.02, atol=0
    )


@pytest.mark.parametrize(
    "changes", [{"objective": "sum_rate"}, {"objective": "max_min", "phase_bits": 1}, {"phase_bits": 2, "rf_chains": 4}]
)
def test_multivariate_is_never_worse_than_independent(changes):
    problem = everything().replace(**changes)
    independent = solved(problem.replace(compression="independent"), **SHORT).objective
    assert (solved(problem, **SHORT).objective >= independent * (1 - 1e-12)).all()


@pytest.mark.parametrize(("case", "objective"), [(case, FAIR[index % 2]) for index, case in enumerate(HARD)])
def test_hard_channels_give_feasible_designs_and_finite_gradients(case, objective):
    problem = HARD[case]()[1]
    h = problem.h.clone().requires_grad_()
    # A user's second antenna hears what its first does, from the array's other end.
    paired = torch.stack([h, h.flip(-1)], 2).flatten(1, 2)
    problem = problem.replace(h=paired, user_antennas=2, objective=objective, **WIRED)
    report = solved(problem, **SHORT)
    assert (report.rates[(problem.weights > 0) & ~problem.unreachable()] > 0).all()
    report.sum_rate.sum().backward()
    assert h.grad.isfinite().all() and (case == "silent_instance" or h.grad.any())


@pytest.mark.parametrize("method", ["reference", "reduced_rank", "random_rf", "fully_digital"])
def test_methods_take_every_feature_and_go_on_from_a_start(method):
    problem = everything(phase_bits=2)
    start = solve_by_name(problem, method, Schedule(1, 1))
    design = unrolled.solve(problem, method, start=start, **SHORT)
    report, before = unrolled.evaluate(problem, design), unrolled.evaluate(problem, start).objective
    assert (report.objective > before).all() and design.cancellation.any()
    assert max(report.excess[name].max() for name in ("power", "fronthaul", "order")) < 1e-5
    assert design.relaxed or report.feasible.all()
    assert method == "fully_digital" or not (design.rf * (1 - problem.wiring())).any()


def test_a_start_keeps_its_order_and_its_value():
    problem = unrolled.Problem(gaussian(3, 4, 2)[:2], 2, 100, 4, compression="multivariate")
    # The order that suits other weights is seldom the one that the reference would choose.
    start = unrolled.solve(problem.replace(weights=[0, 0, 1]), "reference", **SHORT)
    design = unrolled.solve(problem, "reference", start=start, **SHORT)
    torch.testing.assert_close(design.history[:, 0], unrolled.evaluate(problem, start).objective)
    assert torch.equal(design.cancellation != 0, start.cancellation != 0)
    with pytest.raises(unrolled.InputError, match="although compression is independent"):
        unrolled.solve(problem.replace(compression="independent"), "reference", start=start)


def test_a_fair_run_serves_the_user_whom_its_start_leaves_silent():
    problem = unrolled.Problem(gaussian(3, 2, 4)[:2], objective="max_min")
    start = unrolled.solve(problem, "reference", **SHORT)
    silent = replace(start, digital=start.digital * torch.tensor([1, 1, 0]))
    assert (solved(problem, start=silent, **SHORT).objective > 0.5 * unrolled.evaluate(problem, start).objective).all()


def test_fully_digital_reaches_a_multivariate_hybrid_design():
    problem = everything()
    hybrid = unrolled.solve(problem, "reference", rounds=4)
    report = unrolled.evaluate(problem, solve_by_name(problem, "fully_digital", Schedule(1, 1), hybrids=[hybrid]))
    assert (report.objective >= unrolled.evaluate(problem, hybrid).objective * (1 - 1e-6)).all()
    assert max(report.excess[name].max() for name in ("power", "fronthaul", "order")) < 1e-5


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("zero_forcing", "user_antennas", 2),
        ("zero_forcing", "objective", "max_min"),
        ("zero_forcing", "connection", "subarray"),
        ("zero_forcing", "compression", "multivariate"),
        ("min_estimation_error", "user_antennas", 2),
        ("min_estimation_error", "connection", "subarray"),
    ],
)
def test_a_baseline_names_what_it_cannot_do(method, name, value):
    with pytest.raises(unrolled.InputError, match=f"^{method} does not support {name}={value}; use method=reference$"):
        unrolled.solve(unrolled.Problem(gaussian(2, 2, 4), **{name: value}), method)


def test_cost_and_the_memory_guard_know_the_wider_model():
    problem = unrolled.Problem(np.ones((1, 16, 16, 4)), 4)
    plain = cost(problem, "reference", Schedule())
    for changes in ({"objective": "max_min"}, {"compression": "multivariate"}):
        assert np.greater(cost(problem.replace(**changes), "reference", Schedule()), plain).all()
    with pytest.raises(unrolled.InputError, match="GiB"):
        unrolled.solve(unrolled.Problem(np.ones((1, 2, 128, 8)), 8, compression="multivariate"), "reference")
