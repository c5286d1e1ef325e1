"""Serving sets in a problem, its report and its bound."""

import numpy as np
import pytest
import torch
from wider_designs import feasible_design, small

import unrolled
from unrolled import InputError, Problem
from unrolled.system.fields import OBJECTIVES

H = unrolled.random_channels(5, 3, 4, 2)
MASK = torch.tensor([[1, 0, 0, 1], [0, 1, 0, 0], [0, 1, 1, 1]]).bool()


@pytest.mark.parametrize("given", [MASK, MASK.numpy(), MASK.double(), MASK.int().tolist(), MASK.numpy().astype("u1")])
def test_a_mask_may_be_booleans_or_numbers(given):
    problem = Problem(H, serving=given)
    assert problem.serving.dtype == torch.bool and torch.equal(problem.serving, MASK)
    assert torch.equal(problem.stacked().serving, MASK.expand(5, 1, 3, 4))
    assert torch.equal(problem[1:3].serving, MASK) and "served by 1 to 3" in repr(problem)
    assert Problem(H).serving is None and Problem(H).stacked().serving is None


@pytest.mark.parametrize("count", [1, 2.0, np.array([[3.0]]), 4, 99])
def test_a_number_means_the_strongest_over_antennas_and_subcarriers(count):
    h = torch.randn(2, 3, 6, 4, 2, dtype=torch.complex128, generator=torch.Generator().manual_seed(0))
    gains = (h.abs() ** 2).reshape(2, 3, 3, 2, 4, 2).sum((3, 5)).mean(1)
    least = gains.sort(descending=True).values[..., min(int(np.sum(count)), 4) - 1, None]
    assert torch.equal(Problem(h, user_antennas=2, serving=count).serving, gains >= least)


def test_the_strongest_follow_a_new_channel_and_a_mask_stays():
    problem, other = Problem(H, serving=2), H.flip(2)
    assert torch.equal(problem[[3, 1]].serving, problem.serving[[3, 1]])
    assert torch.equal(problem.to("cpu").replace(power=3).serving, problem.serving)
    assert torch.equal(problem[:2].replace(h=other).serving, problem.serving.flip(2))
    assert torch.equal(problem.replace(serving=problem.serving).replace(h=other).serving, problem.serving)
    assert problem.replace(serving=None).replace(h=other).serving is None


def test_only_serving_rrhs_reach_a_user():
    h, mask = H.clone(), MASK.clone()
    h[0, 1, 1], mask[2] = 0, False
    with pytest.warns(UserWarning, match="users 1, 2 of instance 0"):
        problem = Problem(h, objective="max_min", serving=mask)
    assert problem.unreachable().tolist() == [[False, True, True]] + [[False, False, True]] * 4
    assert torch.equal(problem.without_unreachable().weights == 0, problem.unreachable())


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MASK.T, "transposed"),
        (MASK[..., None].expand(3, 4, 5), "move them to the front"),
        (MASK.expand(2, 3, 4), r"\[B, K, R\] = \[5, 3, 4\]"),
        ([0, 3, 1], "index of each user's RRH"),
        (2 * MASK, "holds 2; give 1 or True"),
        (np.full((3, 4), np.nan), "holds nan"),
        *[(count, "whole number from 1 up") for count in (0, -1, 1.5, np.inf, np.nan, 1j)],
        *[(flag, "names no links") for flag in (True, False, np.True_)],
        *[(other, "give booleans") for other in ("all", [[1, 0], [1]])],
    ],
)
def test_bad_serving_sets_are_refused_with_a_remedy(given, message):
    with pytest.raises(InputError, match=message):
        Problem(H, serving=given)


@pytest.mark.parametrize("gradient", [False, True])
def test_a_beam_on_a_link_that_is_not_served_is_infeasible(gradient):
    free = small(users=3, rrhs=4, user_antennas=2, subcarriers=2)
    design, problem = feasible_design(free), free.replace(serving=MASK)
    design.digital[1:] *= MASK.T.repeat_interleave(2, 1)[:, None]
    design.digital[2, 1, 2, 0, 1] = 1e-3 * design.digital[2].abs().max()
    design.digital.requires_grad_(gradient)
    report = unrolled.evaluate(problem, design)
    assert report.broken == ["serving"] and report.feasible.tolist() == [False, True, False]
    assert report.excess["serving"][1:].tolist() == pytest.approx([0, 1e-3])
    assert "serving" not in unrolled.evaluate(free, design).excess


def test_the_true_channel_keeps_the_sets_of_the_estimate():
    problem, truth = Problem(H, serving=1), H.flip(2)
    design = unrolled.solve(problem, "rzf")
    report = unrolled.evaluate(problem, design, true_channel=truth)
    measured = unrolled.simulate(problem, design, true_channel=truth)
    assert report.feasible.all() and measured.sum_rate.mean().item() == pytest.approx(
        report.sum_rate.mean().item(), rel=0.03
    )


@pytest.mark.parametrize("objective", OBJECTIVES)
def test_the_bound_counts_only_the_links_and_fronthaul_that_serve(objective):
    h, aim = H[:, :1], {"objective": objective, "min_rates": 0.2}
    for capacity in (np.inf, 0.5):
        served = Problem(h, capacity=capacity, **aim, serving=[[0, 1, 0, 0]])
        alone = Problem(h[:, :, 1:2], capacity=capacity, **aim, chain_circuit_power=4)
        bound, own = unrolled.upper_bound(served), unrolled.upper_bound(alone)
        # The other RRHs' power is pooled, which leaves energy efficiency a coarser grid.
        torch.testing.assert_close(bound, own, rtol=0.02 if objective == "energy_efficiency" else 1e-3, atol=0)


@pytest.mark.parametrize("options", [{"method": "wmmse", "rounds": 4}, {"effort": "instant"}], ids=["wmmse", "network"])
def test_rows_of_zeros_stand_for_antennas_that_a_user_lacks(options):
    single = small(users=3, antennas=3, rf_chains=3, capacity=np.inf)
    padded = single.replace(h=torch.stack([single.h, 0 * single.h], 2).flatten(1, 2), user_antennas=2)
    mixed = padded.replace(h=padded.h.index_copy(1, torch.tensor([1]), single.h[:, :1].flip(0)))
    one, same, more = (unrolled.evaluate(p, unrolled.solve(p, **options)) for p in (single, padded, mixed))
    assert same.feasible.all() and more.feasible.all()
    assert same.objective.mean().item() == pytest.approx(one.objective.mean().item(), rel=0.02)
    assert more.objective.mean() > same.objective.mean()
    with pytest.raises(InputError, match="rows of zeros"):
        Problem(mixed.h[:, :5], user_antennas=2)
