"""What holds for every problem, in the released model and in the wider one."""

import math
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from objectives import value, wild_network

import unrolled
from unrolled.system.fields import COMPRESSIONS, CONNECTIONS, FAIR_OBJECTIVES
from unrolled.system.problem import OBJECTIVES as ALL_OBJECTIVES
from unrolled.training import systems

OBJECTIVES = ["sum_rate", "energy_efficiency"]
BOTH_MODELS = pytest.mark.parametrize("wider", [False, True], ids=["released", "wider"])
BRIEF = unrolled.Budget(3, 2, 3, 3)
"""These properties hold at any depth, and the wider model's budgets are large."""


@st.composite
def problems(draw, wider=False):
    antennas = draw(st.integers(1, 8))
    sizes = draw(st.integers(1, 6)), draw(st.integers(1, 3)), antennas, draw(st.integers(1, min(antennas, 4)))
    family = systems.Family(*sizes, kind=draw(st.sampled_from(["perfect", "perfect", "estimated", "wideband"])))
    objective = draw(st.sampled_from([*OBJECTIVES, *FAIR_OBJECTIVES] if wider else OBJECTIVES))
    if wider:
        each = 1 if family.kind == "estimated" else draw(st.integers(1, 3))
        choices = {"connection": draw(st.sampled_from(CONNECTIONS)), "compression": draw(st.sampled_from(COMPRESSIONS))}
        family = replace(family, user_antennas=each, streams=draw(st.integers(1, each)), **choices)
    problem = systems.generate(family, 6, objective, (draw(st.integers(0, 999)),))
    return problem if problem.rf is not None else problem.replace(phase_bits=draw(st.sampled_from([None, None, 1, 3])))


@BOTH_MODELS
@given(data=st.data(), size=st.sampled_from([0.1, 1.0, 100.0]), seed=st.integers(0, 99))
def test_any_weights_give_a_feasible_design_under_the_upper_bound(wider, data, size, seed):
    problem, net = data.draw(problems(wider)), wild_network(size, seed)
    assert (value(problem, model=net, effort=BRIEF) <= unrolled.upper_bound(problem)).all()
    assert unrolled.evaluate(problem, net(problem)).feasible.all()


@given(
    data=st.data(), size=st.sampled_from([0.1, 1.0, 100.0]), limits=st.sets(st.sampled_from(systems.LIMITS), min_size=1)
)
def test_any_weights_keep_the_hardwares_limits(data, size, limits):
    problem, net = data.draw(problems(wider=True)), wild_network(size)
    limits = [name for name in sorted(limits) if name != "mask" or problem.rf is None]
    problem = problem.replace(serving=data.draw(st.sampled_from([None, 1, 2])))
    objective = data.draw(st.sampled_from(ALL_OBJECTIVES)) if "min_rates" in limits else problem.objective
    problem = problem.replace(objective=objective, **systems._limits(problem, limits, np.random.default_rng(0)))
    report = unrolled.evaluate(problem, unrolled.solve(problem, model=net, effort=BRIEF))
    assert report.feasible.all() and unrolled.evaluate(problem, net(problem)).feasible.all()
    assert (report.objective <= unrolled.upper_bound(problem))[report.satisfied].all()


@given(problems())
def test_the_shipped_designs_are_feasible_and_under_the_upper_bound(problem):
    assert (value(problem) <= unrolled.upper_bound(problem)).all()


def assert_same(found, expected):
    for a, b in zip(found, expected, strict=True):
        assert ((a - b).abs().flatten(1).amax(1) <= 1e-5 * b.abs().flatten(1).amax(1)).all()


def rows_of(users, each):
    return [user * each + row for user in users for row in range(each)]


@BOTH_MODELS
@given(data=st.data(), random=st.randoms(use_true_random=False))
def test_reordering_reorders_the_design(wider, data, random):
    problem = data.draw(problems(wider))
    users, rrhs = (random.sample(range(count), count) for count in (problem.users, problem.rrhs))
    other = problem.replace(
        h=problem.h[..., rows_of(users, problem.user_antennas), :, :][..., rrhs, :],
        power=problem.power[:, rrhs],
        capacity=problem.capacity[:, rrhs],
        weights=problem.weights[:, users],
        rf=None if problem.rf is None else problem.rf[:, rrhs],
        error=None if problem.error is None else problem.error[:, users][:, :, rrhs],
    )
    a, b = (unrolled.solve(each, effort=BRIEF) for each in (problem, other))
    digital = a.digital[..., rrhs, :, :][..., rows_of(users, problem.streams)]
    assert_same((b.rf, b.digital, b.quantization), (a.rf[:, rrhs], digital, a.quantization[..., rrhs, :, :]))
    if a.cancellation is not None:
        assert_same([b.cancellation], [a.cancellation[..., rrhs, :, :, :][..., rrhs, :]])


@BOTH_MODELS
@given(data=st.data(), gain=st.sampled_from([1e-7, 0.3, 1e3]), watt=st.sampled_from([1e-3, 7.0]))
def test_units_change_nothing(wider, data, gain, watt):
    problem = data.draw(problems(wider))
    other = problem.replace(
        h=problem.h * gain,
        error=None if problem.error is None else problem.error * gain**2,
        power=problem.power * watt,
        noise=problem.noise * watt * gain**2,
        weights=problem.weights * 3,
        user_circuit_power=watt,
        chain_circuit_power=watt,
    )
    a, b = (unrolled.solve(each, effort=BRIEF) for each in (problem, other))
    assert_same((b.rf, b.digital / math.sqrt(watt), b.quantization / watt), (a.rf, a.digital, a.quantization))
