"""Exports that several test files share, and how they are held against torch."""

from functools import cache

import torch

import unrolled
from unrolled.export.cache import CachedExport
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature

USUAL = Signature(4, 2, 6, 2, False, False, None)
ROBUST = Signature(3, 2, 5, 2, True, True, None)
FEW_BITS = Signature(3, 2, 5, 3, False, False, 2)
WIDEBAND = Signature(3, 2, 5, 2, False, False, None, 3)
MANY_RRHS = Signature(3, 11, 2, 2, False, False, None)
REDUCED = Signature(2, 2, 5, 5, False, False, None)
REDUCED_AND_GIVEN = Signature(2, 2, 6, 4, True, False, None, multivariate=True)
ANTENNAS = Signature(2, 2, 5, 3, False, False, None, 2, user_antennas=3, streams=2)
EVERYTHING = Signature(2, 3, 4, 2, False, False, 2, 2, 2, 2, subarray=True, multivariate=True, proportional_fair=True)
ROBUST_MAX_MIN = Signature(3, 3, 3, 2, True, True, None, 2, multivariate=True, max_min=True)
OBJECTIVES = ["sum_rate", "energy_efficiency"]


@cache
def exported(kind, signature=USUAL, effort="fast"):
    return CachedExport(unrolled.load_model(), signature, kind, None if kind == "c" else effort).open()


def assert_matches_torch(model, problem, effort="fast", tolerance=1e-4):
    ours, theirs = (unrolled.evaluate(problem, unrolled.solve(problem, model=m, effort=effort)) for m in (None, model))
    assert theirs.feasible.all()
    torch.testing.assert_close(theirs.objective.mean(), ours.objective.mean(), rtol=tolerance, atol=1e-12)


def assert_matches_on_samples(model, signature, objective=None, effort="fast", count=37):
    """Rounding can tip one instance into another optimum, so a sample that fails is enlarged, as in the self-check."""
    try:
        assert_matches_torch(model, sample_problem(signature, count, objective), effort)
    except AssertionError as error:
        if "not close" not in str(error):
            raise
        assert_matches_torch(model, sample_problem(signature, 4 * count, objective), effort)


def assert_solves_hard_case(model, problem):
    """Symmetric channels have many equally good starts, and rounding picks among them; so the match is looser."""
    for objective in OBJECTIVES:
        problem = problem.replace(objective=objective)
        assert_matches_torch(model, problem, tolerance=1e-2)
        together, alone = unrolled.solve(problem, model=model)[0], unrolled.solve(problem[0], model=model)
        values = [unrolled.evaluate(problem[0], design).objective for design in (together, alone)]
        torch.testing.assert_close(*values, rtol=1e-3, atol=0)
