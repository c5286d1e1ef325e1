"""Masks, further limits on power, pooling and minimum rates, in `Problem`, `evaluate` and `upper_bound`."""

import math

import numpy as np
import pytest
import torch
from limited_problems import BY_INSTANCE, MASK, SHARED, with_every_limit
from wider_designs import feasible_design, small

import unrolled
from benchmarks.catalogue import stored_cases
from unrolled import Design, InputError, Problem, evaluate, upper_bound
from unrolled.solving import _needs_torch
from unrolled.system.fields import OBJECTIVES, OPTIONAL_LIMITS


def by_loops(problem, design, b):
    """Instance b's rates `[S, K]`, antenna powers `[S, R, M]` and loads `[S, R]`, one matrix at a time."""
    rates, radiated, loads = [], [], []
    rf = design.rf[b]
    for h, digital, noise in zip(problem.h[b].numpy(), design.digital[b], design.quantization[b], strict=True):
        sent = [v @ v.conj().T + q for v, q in zip(digital, noise, strict=True)]
        radiated.append([np.diag(f @ s @ f.conj().T).real for f, s in zip(rf, sent, strict=True)])
        loads.append([np.log2(np.linalg.det(s).real / np.linalg.det(q).real) for s, q in zip(sent, noise, strict=True)])
        heard = np.einsum("krm,rmn->krn", h.conj(), rf)
        gains = abs(np.einsum("krn,rnl->kl", heard, digital)) ** 2
        rest = 1 + gains.sum(1) - np.diag(gains) + np.einsum("krn,rnp,krp->k", heard, noise, heard.conj()).real
        rates.append(np.log2(1 + np.diag(gains) / rest))
    return np.array(rates), np.array(radiated), np.array(loads)


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("gradient", [False, True], ids=["numpy", "torch"])
def test_evaluate_agrees_with_plain_loops(pooled, gradient):
    problem = with_every_limit(pooled=pooled, objective="min_power")
    found = feasible_design(problem).numpy()
    design = Design(found.rf, found.digital * np.array([0.2, 1.3])[:, None, None, None], found.quantization)
    problem = problem.replace(total_power=problem.total_power.clone().requires_grad_(gradient))
    report = evaluate(problem, design).numpy()
    for b in range(3):
        rates, radiated, loads = by_loops(problem, design, b)
        assert report.objective[b] == pytest.approx(2 / radiated.sum())
        if pooled:
            radiated, loads = radiated.mean(0, keepdims=True), loads.mean(0, keepdims=True)
        expected = {
            "power": radiated.sum(-1) / 10,
            "antenna_power": radiated / BY_INSTANCE["antenna_power"][b][:, None],
            "total_power": radiated.sum((1, 2)) / BY_INSTANCE["total_power"][b],
            "fronthaul": loads / 5,
        }
        for name, used in expected.items():
            assert report.excess[name][b] == pytest.approx(used.max() - 1), name
        floors = BY_INSTANCE["min_rates"][b]
        assert report.rate_share[b] == pytest.approx(min(rates.mean(0)[floors > 0] / floors[floors > 0]))
    assert (report.excess["modulus"] < 1e-12).all() and not report.feasible.any()


def test_evaluate_agrees_with_the_independent_scorer():
    cases = stored_cases("limits")
    assert cases
    for label, case in cases.items():
        problem = unrolled.load_problem(case.path)
        design = feasible_design(problem.replace(capacity=3, connection="full"))
        report, expected = evaluate(problem, design), case.score(design.numpy().arrays())
        assert report.objective.numpy() == pytest.approx(expected.each), label
        found = report.excess | {"min_rates": 1 - report.rate_share}
        for name in expected.excess.keys() - {"serving"}:  # which the scorer measures against the whole batch
            value = found[name].max().item() if name in found else -1
            assert value == pytest.approx(expected.excess[name], abs=1e-6), (label, name)


def test_a_phase_shifter_outside_the_mask_is_infeasible():
    design = feasible_design(small(connection=MASK))
    assert evaluate(small(connection=BY_INSTANCE["connection"]), design).feasible.tolist() == [True, False, True]
    assert evaluate(small(), design).broken == ["modulus"]


def test_minimum_rates_decide_satisfied_and_not_feasible():
    problem = small()
    design = feasible_design(problem)
    plain = evaluate(problem, design)
    assert plain.satisfied.all() and plain.rate_share.isinf().all() and "min_rates" not in repr(plain)
    report = evaluate(problem.replace(min_rates=plain.rates * torch.tensor([[0], [1 + 9e-6], [1 + 2e-5]])), design)
    assert report.feasible.all() and not report.broken and "2 meet min_rates" in repr(report)
    assert report.satisfied.tolist() == report.numpy().satisfied.tolist() == [True, True, False]
    assert report[1:].satisfied.tolist() == [True, False]


def test_copies_keep_every_limit():
    problem = with_every_limit()
    for copy, rows in ((problem[[2, 1]], [2, 1]), (problem.to("cpu"), ...), (problem.replace(noise=2), ...)):
        assert copy.pooled and all(np.array_equal(getattr(copy, name), x[rows]) for name, x in BY_INSTANCE.items())
    assert all(word in repr(problem) for word in (*OPTIONAL_LIMITS, "pooled", "own wiring"))
    assert not problem.replace(**dict.fromkeys(OPTIONAL_LIMITS)).optional_limits


@pytest.mark.parametrize("name", OPTIONAL_LIMITS)
def test_a_gradient_in_any_limit_keeps_the_solver_in_torch(name):
    assert _needs_torch(small(**{name: torch.tensor(1.0, requires_grad=True)}))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"connection": MASK.swapaxes(1, 2)}, "transposed"),
        ({"connection": MASK, "rf_chains": 3}, "set rf_chains to 2"),
        ({"connection": np.stack([MASK, MASK])}, "does not fit the number of instances"),
        ({"connection": MASK[:, :3]}, "most that any has"),
        ({"connection": 2 * MASK}, "holds 2"),
        ({"connection": 0 * MASK}, "no phase shifter"),
        ({"connection": None}, "full or subarray"),
        ({"connection": MASK, "rf": np.ones((3, 2, 4, 2))}, "does not fit connection"),
        ({"antenna_power": np.ones(4)}, "one per RRH"),
        ({"total_power": [1, 2]}, "one per instance"),
        ({"total_power": 0}, "above zero"),
        ({"min_rates": -1}, "zero or more"),
        ({"min_rates": math.inf}, "finite"),
        ({"pooled": "yes"}, "true or false"),
        ({"objective": "min_power"}, "needs min_rates"),
        ({"objective": "min_power", "min_rates": [[1], [0], [1]]}, "each instance"),
        ({"min_rates": 1, "serving": [[1, 0], [0, 0], [1, 1]]}, "users 1 have a minimum rate"),
        ({"min_rates": 1, "serving": [[1, 0], [1, 0], [0, 1]], "connection": MASK * [[[1]], [[0]]]}, "users 2 have"),
    ],
)
def test_bad_limits_are_named(changes, message):
    with pytest.raises(InputError, match=message):
        small(**changes)


def test_an_antenna_outside_the_mask_reaches_nobody():
    h = small().h.clone()
    h[0, 1, 0] = h[0, 1, 1, :2] = 0
    assert not Problem(h).unreachable().any()
    with pytest.warns(UserWarning, match="user 1 of instance 0.*min_rates cannot be met"):
        assert Problem(h, connection=MASK, min_rates=0.1).unreachable().nonzero().tolist() == [[0, 1]]


EACH = [{name: value} for name, value in SHARED.items() if name != "min_rates"]
UNEVEN = {"subcarriers": 3, "pooled": True, "capacity": 1, "power": 0.3}


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_no_design_of_the_network_passes_the_bound(objective):
    floors = {"objective": objective, "min_rates": 0.02 if objective == "min_power" else None}
    faded = small(**UNEVEN, **floors)
    problems = [small(**changes, **floors) for changes in EACH]
    problems.append(faded.replace(h=faded.h * torch.tensor([1, 0.01, 0.01])[:, None, None, None]))
    problems.append(with_every_limit(objective=objective, user_antennas=2, compression="multivariate", serving=1))
    for problem in problems:
        report = evaluate(problem, unrolled.solve(problem, effort="instant"))
        counts = report.satisfied | (objective != "min_power")
        assert report.feasible.all() and counts.any(), problem
        assert (report.objective <= upper_bound(problem) * (1 + 1e-5))[counts].all(), problem


def one_link(gains, **limits):
    return Problem(np.sqrt(gains).reshape(1, -1, 1, 1, 1) + 0j, 1, **{"power": 1, "capacity": math.inf} | limits)


@pytest.mark.parametrize("objective", ["sum_rate", "proportional_fair", "max_min"])
def test_the_bound_is_exact_for_one_link(objective):
    def bound(problem):
        return pytest.approx(upper_bound(problem.replace(objective=objective)).item(), rel=2e-3)

    # A water level of 2.125 shares out a power of 3 between the gains 4 and 1; the third stays dry.
    assert math.log2(4 * 2.125**2) / 3 == bound(one_link([4, 1, 0.1], pooled=True))
    assert math.log2(1 + 4 * 0.5) == bound(one_link([4], total_power=0.5))
    two = Problem(np.array([1, 2j]).reshape(1, 1, 1, 2), 2, capacity=math.inf, antenna_power=1)
    assert math.log2(1 + 3**2) == bound(two)
    assert math.log2(1 + 1) == bound(two.replace(connection=[[1, 1], [0, 0]]))


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_one_subcarrier_may_take_all_of_the_pooled_limits(objective):
    problem = one_link([100, 0, 0], pooled=True, capacity=2, objective=objective, min_rates=1.9)
    noise = torch.tensor([3 / 64, 1e-12, 1e-12]).view(1, 3, 1, 1, 1) + 0j
    digital = torch.tensor([3 * 63 / 64, 0, 0]).sqrt().view(1, 3, 1, 1, 1) + 0j
    report = evaluate(problem, Design(torch.ones(1, 1, 1, 1), digital, noise))
    assert report.feasible.all() and report.satisfied.all() and report.objective <= upper_bound(problem)
    assert evaluate(problem.replace(pooled=False), Design(torch.ones(1, 1, 1, 1), digital, noise)).broken


@pytest.mark.parametrize(("rate", "power"), [(2, 1.375), (0.5, 0.125)])
def test_the_least_power_of_one_link_is_water_filling(rate, power):
    problem = one_link([4, 1], objective="min_power", power=10, min_rates=rate)
    assert 1 / upper_bound(problem).item() == pytest.approx(power, rel=1e-4)
