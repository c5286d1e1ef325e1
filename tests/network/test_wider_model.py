"""The network with several user antennas, fair objectives, sub-arrays and multivariate compression."""

import math

import pytest
import torch
from hard_cases import HARD, WIDER, usual_hard_instances, widened

import unrolled

pytestmark = pytest.mark.filterwarnings("ignore:.*reach:UserWarning")


def report(problem, **options):
    found = unrolled.evaluate(problem, unrolled.solve(problem, **options))
    assert found.feasible.all(), found.excess
    return found


@pytest.mark.parametrize("streams", [2, 4])
def test_one_fully_digital_link_reaches_water_filling(streams):
    h = unrolled.clustered_channels(4, 1, 1, 6, user_antennas=4, seed=1)
    gains = torch.linalg.svdvals(h[:, :, 0])[:, :streams].square()
    levels = (3 + (1 / gains).cumsum(1)) / torch.arange(1, streams + 1)
    capacity = (levels.amin(1, keepdim=True) * gains).clamp_min(1).log2().sum(1)
    found = report(unrolled.Problem(h, 6, 3.0, math.inf, user_antennas=4, streams=streams)).objective
    torch.testing.assert_close(found, capacity, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("compression", "known", "ceiling"),
    [("independent", [6.682, 13.800], [6.69, 13.81]), ("multivariate", [8.807, 14.615], [8.998, 14.778])],
)
def test_three_symmetric_cells_have_their_known_sum_rates(compression, known, ceiling):
    """The ceiling for multivariate compression is that of time sharing among all orders."""
    h = (0.5 + 0.5 * torch.eye(3, dtype=torch.complex128))[None, :, :, None].repeat(2, 1, 1, 1)
    found = report(unrolled.Problem(h, 1, 100.0, [[4], [8]], compression=compression), effort="best").objective
    assert (found >= 0.999 * torch.tensor(known)).all() and (found <= torch.tensor(ceiling)).all()


@pytest.mark.parametrize(
    ("rrhs", "antennas", "objective"), [(1, 3, "sum_rate"), (3, 3, "energy_efficiency"), (4, 2, "max_min")]
)
def test_multivariate_compression_is_never_worse(rrhs, antennas, objective):
    problem = unrolled.scenario("paper", 8, rrhs=rrhs, antennas=antennas, power=100, objective=objective, seed=2)
    alone, together = (report(problem.replace(compression=c)).objective for c in ("independent", "multivariate"))
    assert (together >= alone * (1 - 1e-5)).all() and (rrhs == 1 or together.mean() > 1.01 * alone.mean())


def test_each_objective_is_served_best_by_its_own_design():
    problem = unrolled.scenario("paper", 4, weights=[1, 2, 1, 3], seed=3)
    problems = [problem.replace(objective=name) for name in ("sum_rate", "proportional_fair", "max_min")]
    designs = [unrolled.solve(each) for each in problems]
    for own, each in enumerate(problems):
        values = torch.stack([unrolled.evaluate(each, design).objective for design in designs])
        assert (values.argmax(0) == own).all()
        torch.testing.assert_close(designs[own].history[:, -1], values[own], rtol=1e-4, atol=0)
    levels = unrolled.evaluate(problem, designs[2]).rates / problem.weights
    assert (levels.amax(1) < 1.01 * levels.amin(1)).all()


@pytest.mark.parametrize("objective", ["proportional_fair", "max_min"])
def test_an_unreachable_user_costs_the_others_nothing(objective):
    problem = unrolled.scenario("paper", 4, objective=objective, seed=4)
    without = problem.replace(h=problem.h[:, 1:], noise=1, weights=1)
    problem.h[:, 0] = 0
    design = unrolled.solve(problem)
    others = unrolled.Design(design.rf, design.digital[..., 1:], design.quantization)
    assert (unrolled.evaluate(without, others).objective > 0.99 * report(without).objective).all()


def test_fairness_is_over_the_mean_of_the_subcarriers():
    """Each user is heard on one subcarrier only, so on neither could both be served."""
    h = torch.eye(2, dtype=torch.complex128)[None, :, :, None, None]
    found = report(unrolled.Problem(h, 1, 3.0, math.inf, objective="max_min")).objective
    assert float(found) == pytest.approx(1, rel=1e-3)


@pytest.mark.parametrize("bits", [None, 2])
def test_sub_arrays_use_only_their_own_antennas_and_beat_the_reference(bits):
    problem = unrolled.scenario("paper", 6, antennas=7, rf_chains=3, connection="subarray", phase_bits=bits, seed=5)
    design = unrolled.solve(problem)
    assert torch.equal(design.rf != 0, problem.wiring().bool().expand_as(design.rf))
    assert report(problem).objective.mean() > report(problem, method="reference", rounds=5).objective.mean()


@pytest.mark.parametrize("kind", WIDER)
def test_hard_channels_of_the_usual_size(kind):
    problem, names = usual_hard_instances()
    problem = widened(problem, WIDER[kind])
    found = report(problem)
    assert (found.objective <= unrolled.upper_bound(problem)).all()
    starved = (found.rates <= 0) & ~problem.unreachable() & (problem.weights > 0)
    assert [name for name, row in zip(names, starved, strict=True) if row.any()] == []


@pytest.mark.parametrize("case", [name for name in HARD if name not in usual_hard_instances()[1]])
def test_hard_sizes(case):
    problem = widened(HARD[case](), WIDER["fair_subarrays_two_antennas"]).replace(compression="multivariate")
    found = report(problem).objective
    assert ((found > 0) & (found <= unrolled.upper_bound(problem))).all()


def test_wider_designs_are_differentiable():
    problem = widened(HARD["silent_rrh"](), WIDER["fair_subarrays_two_antennas"] | WIDER["max_min_multivariate"])
    h = problem.h.clone().requires_grad_()
    report(problem.replace(h=h, power=1)).objective.sum().backward()
    assert h.grad.isfinite().all() and ((h.grad.conj() * h).real.flatten(1).sum(1) > 0).all()
