"""How a study counts the instances that miss their minimum rates, so that no mean hides them."""

from collections.abc import Mapping

import numpy as np

from unrolled.system import advice
from unrolled.system.arrays import as_numpy
from unrolled.system.problem import Problem
from unrolled.system.report import Report

MEAN_POWER = "A mean power counts only the instances that meet the rates."


def scored(problem: Problem, report: Report) -> np.ndarray:
    """The objective `[B]`. For `min_power` it is NaN where the rates are missed, which could save any power."""
    return np.where(as_numpy(report.satisfied) | (problem.objective != "min_power"), as_numpy(report.objective), np.nan)


def shortfall(report: Report) -> advice.Shortfall:
    """The instances of `report` that miss their minimum rates."""
    return advice.Shortfall().add(report.satisfied, report.rate_share)


def met_columns(problem: Problem, found: advice.Shortfall) -> dict[str, float]:
    """If there are minimum rates: on how many instances they are met, and the least share of them, at most 1."""
    if problem.min_rates is None:
        return {}
    return {"min_rates_met": found.count - len(found.shares), "least_rate_share": min(found.shares.values(), default=1)}


def misses(found: Mapping[str, advice.Shortfall]) -> list[str]:
    """A line for each of the named runs that misses minimum rates."""
    return [f"{name}: {each}" for name, each in found.items() if each.shares]
