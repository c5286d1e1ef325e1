"""More RF chains than user antennas behind a fixed analog stage: the smaller problem loses nothing."""

import pytest
import torch
from hard_cases import usual_hard_instances
from objectives import scored, value

import unrolled
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature

KINDS = [
    Signature(3, 2, 6, 6, False, False, None),
    Signature(3, 2, 6, 6, False, False, None, subarray=True),
    Signature(2, 2, 8, 5, True, False, None),
    Signature(2, 2, 7, 5, True, False, None, 2, user_antennas=2, multivariate=True, proportional_fair=True),
]


@pytest.mark.parametrize("signature", KINDS, ids=str)
def test_the_lifted_design_has_the_objective_that_the_network_saw(signature):
    assert signature.reduced.rf_chains == signature.users * signature.user_antennas < signature.rf_chains
    problem = sample_problem(signature, 8)
    design = unrolled.solve(problem, effort=unrolled.Budget(2, 1, 3, 8))
    torch.testing.assert_close(scored(problem, design), design.history[:, -1], rtol=1e-4, atol=0)


@pytest.mark.parametrize("signature", KINDS[:3], ids=str)
def test_it_is_as_good_as_solving_for_all_chains(signature, monkeypatch):
    problem, budget = sample_problem(signature, 16), unrolled.Budget(8, 8, 10, 60)
    reduced = value(problem, effort=budget).mean()
    monkeypatch.setattr(Signature, "reduced", property(lambda self: self))
    assert reduced >= 0.999 * value(problem, effort=budget).mean()


def test_one_user_gets_the_matched_filter():
    problem = unrolled.scenario("massive", 3, users=1, antennas=32, rf_chains=32, capacity=1e4, seed=33)
    expected = (1 + problem.power * problem.h.abs().square().sum((1, 2, 3))).log2()
    torch.testing.assert_close(value(problem), expected, rtol=1e-3, atol=0)


def test_channels_of_low_rank_keep_their_rates_and_finite_gradients():
    hard = usual_hard_instances()[0]
    h = hard.h.clone().requires_grad_()
    problem = hard.replace(h=h, rf_chains=6)
    found = value(problem)
    assert (found >= 0.97 * value(hard)).all()
    found.sum().backward()
    assert h.grad.isfinite().all()
