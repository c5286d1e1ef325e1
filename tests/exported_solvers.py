"""Exports that several test files share, and how they are held against torch."""

from functools import cache

import torch
from objectives import value

import unrolled
from unrolled.export.cache import CachedExport
from unrolled.export.exporting import differences
from unrolled.export.samples import sample_problem
from unrolled.network.signature import Signature

_LIMITS = {"antenna_power": True, "total_power": True, "min_rates": True}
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
LIMITED = Signature(3, 2, 4, 2, False, False, None, 2, serving=True, masked=True, pooled=True, **_LIMITS)
LEAST_POWER = Signature(2, 2, 3, 3, False, False, None, 2, 2, 2, multivariate=True, min_power=True, **_LIMITS)
PLAIN = Signature(3, 1, 6, 6, False, False, None, digital=True)
OBJECTIVES = ["sum_rate", "energy_efficiency"]


@cache
def exported(kind, signature=USUAL, effort="fast"):
    return CachedExport(unrolled.load_model(), signature, kind, None if kind == "c" else effort).open()


def assert_alike(found, expected, tolerance=1e-4):
    """Rounding tips a few instances into another local optimum. Half must agree closely, and four fifths to 1%."""
    median, most = differences(found, expected)
    assert median <= tolerance and most <= 1e-2, (median, most)


def assert_matches_torch(model, problem, effort="fast", tolerance=1e-4):
    assert_alike(value(problem, model=model, effort=effort), value(problem, effort=effort), tolerance)


def assert_matches_on_samples(model, signature, objective=None, effort="fast", count=37):
    assert_matches_torch(model, sample_problem(signature, count, objective), effort)


def assert_solves_hard_case(model, problem):
    """Symmetric channels have many equally good starts, and rounding picks among them; so the match is looser."""
    for objective in OBJECTIVES:
        problem = problem.replace(objective=objective)
        found = value(problem, model=model)
        torch.testing.assert_close(found.mean(), value(problem).mean(), rtol=1e-2, atol=1e-12)
        torch.testing.assert_close(found[:1], value(problem[0], model=model), rtol=1e-3, atol=0)
