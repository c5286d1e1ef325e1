"""The reference and the baselines with masks, further limits on power, pooling and minimum rates."""

import math
from dataclasses import replace

import pytest
import torch
from wider_designs import small

import unrolled
from unrolled.reference.alternation import Schedule, solve_jointly
from unrolled.reference.conic import CONIC_STEPS
from unrolled.reference.methods import METHODS, solve_by_name

QUICK = Schedule(2, 2, 1)
MASK = torch.zeros(2, 3, 4, 2, dtype=torch.bool)
"""A full RRH, one with two antennas and one chain, and one with none; then a ragged wiring."""
MASK[0, 0] = MASK[0, 1, :2, 1] = MASK[1, :, :3, 0] = MASK[1, :, 1:, 1] = True
POWERS = {"antenna_power": [1, 3, math.inf], "total_power": [9, 4]}
HARDWARE = {"rrhs": 3, "subcarriers": 2, "connection": MASK, "pooled": True, **POWERS}
RATES = [0.2, 0, 0.4]
SIZES = ("users", "user_antennas", "rrhs", "antennas", "subcarriers")
DIGITAL = {"antennas": 3, "rf_chains": 3, "capacity": math.inf}


def limited(count=2, **changes):
    sizes = {name: changes.pop(name) for name in SIZES if name in changes}
    return small(count, **sizes).replace(**changes)


def reported(problem, method="reference", schedule=QUICK, **options):
    """The report on a design that breaks only what its method drops."""
    design = solve_by_name(problem, method, schedule, **options)
    report = unrolled.evaluate(problem, design)
    assert not set(report.broken) - ({"modulus", "rf_chains"} if design.relaxed else set())
    return report


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    ("optimum", "changes"),
    [
        ("max_min_optimum", {"objective": "max_min", "rrhs": 1, "antennas": 5, "rf_chains": 5, "antenna_power": 2}),
        ("max_min_optimum", {"objective": "max_min", "weights": [1, 2, 1], "antenna_power": [1, 4], "total_power": 6}),
        ("min_power_optimum", {"objective": "min_power", "rrhs": 3, "serving": 2, "antenna_power": 1, "min_rates": 2}),
        ("pooled_optimum", {"users": 1, "subcarriers": 8, "power": 0.1, "pooled": True}),
        ("pooled_optimum", {"users": 1, "subcarriers": 4, "antenna_power": 0.05, "total_power": 0.2, "pooled": True}),
    ],
    ids=str,
)
def test_convex_problems_reach_the_conic_optimum(optimum, changes):
    problem = limited(**DIGITAL | changes)
    report = reported(problem, schedule=Schedule(20))
    assert report.satisfied.all()
    torch.testing.assert_close(
        report.objective, getattr(pytest.importorskip("convex"), optimum)(problem), rtol=1e-3, atol=0
    )


@pytest.mark.parametrize("method", METHODS)
def test_every_method_keeps_all_limits(method):
    problem = limited(**HARDWARE, min_rates=RATES)
    if method in ("zero_forcing", "min_estimation_error"):
        with pytest.raises(unrolled.InputError, match="connection mask"):
            reported(problem, method)
        problem = problem.replace(connection="full")
    report = reported(problem, method)
    assert (report.objective > 1).all()
    assert (torch.stack([report.excess[name] for name in ("power", *POWERS)]).amax(0) > -0.3).all()
    assert problem.mask is None or not report.power[0, :, 2].any()


@pytest.mark.parametrize(
    "changes",
    [
        {"objective": "sum_rate", "phase_bits": 2, "serving": 2},
        {"objective": "energy_efficiency", "compression": "multivariate"},
        {"objective": "proportional_fair", "capacity": [2, math.inf, 4]},
        {"objective": "max_min", "weights": [1, 1, 0]},
        {"objective": "min_power", "user_antennas": 2},
    ],
    ids=str,
)
def test_the_limits_combine_with_the_wider_model(changes):
    problem = limited(**HARDWARE, min_rates=RATES, **changes)
    report = reported(problem, schedule=Schedule(2, 4, 1))
    assert report.satisfied.all() and (report.objective > 0).all()


@pytest.mark.parametrize(
    "idle",
    [
        {"antenna_power": math.inf, "total_power": 1e3},
        {"min_rates": 0},
        {"pooled": True},
    ],
    ids=str,
)
def test_limits_that_do_not_bind_change_nothing(idle):
    free = limited()
    torch.testing.assert_close(reported(free.replace(**idle)).objective, reported(free).objective, rtol=1e-4, atol=0)


def test_a_masked_rrh_does_as_well_as_a_small_one():
    large, mask = limited(antennas=6, rf_chains=3), torch.zeros(6, 3, dtype=torch.bool)
    mask[:4, :2] = True
    problems = large.replace(connection=mask), large.replace(h=large.h[..., :4], rf_chains=2)
    masked, plain = (reported(problem, schedule=Schedule(6)).objective for problem in problems)
    torch.testing.assert_close(masked, plain, rtol=0.02, atol=0)


def test_pooling_moves_the_fronthaul_to_the_subcarrier_that_can_use_it():
    problem = limited(1, subcarriers=2, antennas=2, capacity=2)
    problem = problem.replace(h=problem.h * torch.tensor([1, 1e-3])[:, None, None, None], pooled=True)
    report = reported(problem, schedule=Schedule(8))
    assert (report.fronthaul[0, 0] > 3.9).all()
    assert report.objective > 1.3 * reported(problem.replace(pooled=False), schedule=Schedule(8)).objective


@pytest.mark.parametrize("objective", ["sum_rate", "min_power"])
def test_rates_are_met_or_all_get_the_largest_common_share(objective):
    problem, wanted, schedule = limited(), torch.tensor([1, 2, 1.5]), Schedule(12)
    reach = reported(problem.replace(objective="max_min", weights=wanted), schedule=schedule).objective
    asked = problem.replace(objective=objective, min_rates=wanted * (reach * torch.tensor([0.9, 2]))[:, None])
    report = reported(asked, schedule=schedule)
    assert report.satisfied.tolist() == [True, False]
    assert report.rate_share[1].item() == pytest.approx(0.5, rel=0.02)


@pytest.mark.filterwarnings("ignore:no RRH can reach")
def test_a_user_out_of_reach_costs_the_others_nothing():
    problem = limited(min_rates=1.0)
    report = reported(problem.replace(h=problem.h * torch.tensor([1, 1, 0])[:, None, None]), schedule=Schedule(3))
    assert not report.satisfied.any() and (report.rates[:, :2] > 1 - 1e-5).all()


def test_a_start_that_starves_a_user_ends_with_its_rate_met():
    problem = limited(min_rates=0.5)
    start = unrolled.solve(problem.replace(weights=[1, 0, 0]), "mrt")
    assert not unrolled.evaluate(problem, start).satisfied.any()
    assert reported(problem, start=start).satisfied.all()


@pytest.mark.parametrize("method", ["mrt", "rzf", "local_mmse", "zero_forcing"])
def test_closed_forms_scale_down_to_the_minimum_rates(method):
    problem = limited(objective="min_power", min_rates=[[0.05], [20]] * torch.ones(3).numpy(), antenna_power=2)
    report = reported(problem, method)
    assert report.rate_share[0].item() == pytest.approx(1, abs=1e-6) and report.satisfied.tolist() == [True, False]
    assert report.excess["antenna_power"][0] < -0.5 and report.excess["antenna_power"][1].abs() < 1e-9


@pytest.mark.parametrize("scaling", ["common", "per_rrh"])
def test_own_beams_are_scaled_to_the_tightest_limit(scaling):
    problem = limited(**HARDWARE)
    beams = problem.h.movedim(2, -1) * torch.tensor([1, 0.1])[:, None, None, None]
    report = unrolled.evaluate(problem, unrolled.make_feasible(problem, beams, scaling=scaling))
    assert report.feasible.all()
    assert torch.stack([report.excess[name] for name in ("power", *POWERS)]).amax(0).abs().max() < 1e-9
    assert (report.power[:, 0].sum(-1) > 10 * report.power[:, 1].sum(-1)).all()


@pytest.mark.parametrize("method", ["reference", "fully_digital", "wmmse"])
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"antenna_power": 0.1}, "exceeds antenna_power"),
        ({"total_power": 1}, "exceeds total_power"),
        ({"connection": MASK[0]}, "modulus"),
    ],
)
def test_a_start_beyond_a_limit_is_refused(method, changes, message):
    free = limited(rrhs=3)
    with pytest.raises(unrolled.InputError, match=message):
        unrolled.solve(free.replace(**changes), method, start=unrolled.solve(free, "mrt"))


def test_a_pooled_start_may_be_uneven_and_is_never_lost():
    problem = limited(**HARDWARE)
    start = solve_by_name(problem, "reference", QUICK)
    assert not unrolled.evaluate(problem.replace(pooled=False), start).feasible.any()
    for method in ("reference", "wmmse", "fully_digital"):
        found = reported(problem, method, start=start).objective
        assert (found >= unrolled.evaluate(problem, start).objective * (1 - 1e-9)).all()
    with pytest.raises(unrolled.InputError, match="exceeds"):
        reported(problem, start=replace(start, digital=2 * start.digital))


@pytest.mark.parametrize(
    "changes", [{"antenna_power": 1}, {"total_power": 1}, {"min_rates": 1}, {"connection": MASK[1, 0]}]
)
def test_the_conic_peer_refuses_by_name(changes):
    with pytest.raises(unrolled.InputError, match=f"cvxpy solver does not apply.*{next(iter(changes))}"):
        solve_jointly(limited(1, **changes), QUICK, CONIC_STEPS)


@pytest.mark.parametrize(
    ("method", "objective"),
    [("reference", "sum_rate"), ("reference", "energy_efficiency"), ("reference", "min_power"), ("rzf", "min_power")],
)
def test_gradients_keep_to_finite_differences(method, objective):
    rates = [0.1, 0.1, 0.2] if method == "rzf" else [0.6, 0.7, 1.0]
    problem = limited(**HARDWARE, objective=objective, min_rates=rates)
    turn = small(2, rrhs=3, subcarriers=2, seed=1).h

    def solved(step):
        scaled = {name: getattr(problem, name) * (1 + step) for name in ("total_power", "min_rates")}
        moved = problem.replace(h=problem.h + step * turn, antenna_power=(1 - step) * torch.ones(3), **scaled)
        return reported(moved, method).objective.sum()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(solved(step), step)[0]
    with torch.no_grad():
        assert slope.item() == pytest.approx((solved(step + 1e-4) - solved(step - 1e-4)).item() / 2e-4, rel=1e-3)


def test_the_floor_on_the_quantization_noise_breaks_no_rate():
    problem = limited(**DIGITAL, power=1e7, objective="min_power", min_rates=[18, 1, 1])
    assert (reported(problem, schedule=Schedule(12)).rate_share >= 1).all()
