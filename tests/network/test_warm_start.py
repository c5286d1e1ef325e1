"""`start=`, in torch and in C."""

from dataclasses import replace

import pytest
import torch
from exported_solvers import (
    EVERYTHING,
    FEW_BITS,
    LIMITED,
    PLAIN,
    REDUCED,
    ROBUST,
    USUAL,
    WIDEBAND,
    assert_alike,
    exported,
)
from objectives import scored, value

import unrolled
from benchmarks.fading import fading_slots, tracked
from unrolled import Budget, InputError
from unrolled.export.samples import sample_problem

BRIEF = Budget(1, 1, 2, 0)


@pytest.mark.parametrize(
    "signature",
    [USUAL, ROBUST, FEW_BITS, WIDEBAND, REDUCED, EVERYTHING, PLAIN, replace(LIMITED, min_rates=False)],
    ids=str,
)
def test_the_result_is_never_below_the_start_and_c_goes_on_as_torch_does(signature):
    problem, model = sample_problem(signature, 12), exported("c", signature)
    start = unrolled.solve(problem, model=model, effort="best")
    floor = scored(problem, start) * (1 - 1e-4)
    assert (value(problem, model=model, effort=BRIEF) < floor).any()
    assert (value(problem, effort=BRIEF, start=start) >= floor).all()
    assert (scored(problem, unrolled.nn.UnrolledWMMSE(1)(problem, start)) >= floor).all()
    for effort in (BRIEF, "instant", "fast"):
        assert (value(problem, model=model, effort=effort, start=start.numpy()) >= floor).all()
    later = problem.replace(h=problem.h + 0.1 * problem.h.roll(1, 0), power=problem.power / 2)
    assert_alike(*(value(later, model=each, effort=BRIEF, start=start) for each in (model, None)))


@pytest.mark.parametrize(
    "kind", ["max_min", "serving", "masked", "antenna_power", "total_power", "min_rates", "min_rates min_power"]
)
def test_a_start_goes_with_each_limit_alone(kind):
    signature = replace(USUAL, rrhs=3, **dict.fromkeys(kind.split(), True))
    problem = sample_problem(signature, 4, signature.objectives[0])
    start = unrolled.solve(problem, effort="instant")
    before = unrolled.evaluate(problem, start)
    for design in (unrolled.solve(problem, effort=BRIEF, start=start), unrolled.nn.UnrolledWMMSE(1)(problem, start)):
        after = unrolled.evaluate(problem, design)
        assert after.feasible.all() and before.satisfied.all() and after.satisfied.all()
        assert (after.objective >= before.objective * (1 - 1e-4)).all()


def test_a_start_may_come_from_any_method():
    problem = sample_problem(USUAL, 4)
    start = unrolled.solve(problem, "reference", rounds=3)
    for model in (None, exported("c")):
        assert (
            value(problem, model=model, effort=Budget(1, 1, 0, 0), start=start) >= scored(problem, start) * 0.9999
        ).all()


@pytest.mark.parametrize(("name", "count"), [("paper", 256), ("cell_free", 8)])
def test_tracking_closes_half_of_the_gap_to_fast(name, count):
    cold, warm, fast = tracked(fading_slots(name, 200, count), backend="c")
    assert warm - cold >= 0.5 * (fast - cold) > 0


@pytest.mark.parametrize("kind", ["torch", "c"])
def test_a_bad_start_is_refused(kind):
    problem, model = sample_problem(USUAL, 3), exported("c") if kind == "c" else None
    good = unrolled.solve(problem, effort=BRIEF)
    negative = good.quantization.clone()
    negative[1] *= -1
    for start, message in [
        (good.digital, "takes a Design"),
        (good[:2], r"shape \[2, 2, 2, 4\]"),
        (replace(good, digital=good.digital * torch.nan), "start.* instances 0, 1, 2"),
        (replace(good, quantization=negative), r"no covariance, in instances 1\b"),
    ]:
        with pytest.raises(InputError, match=message):
            unrolled.solve(problem, model=model, start=start)
