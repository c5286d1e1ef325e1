"""Means and ratios with 95% confidence intervals."""

from typing import NamedTuple

import numpy as np
from scipy import stats


class Estimate(NamedTuple):
    """A value and the ends of its 95% confidence interval, which are NaN for a single draw."""

    value: float
    low: float
    high: float


def known(values: np.ndarray) -> np.ndarray:
    """`values` without the NaN, which stands for a draw that does not count."""
    return values[~np.isnan(values)]


def known_mean(values: np.ndarray) -> float:
    """The mean of the `known` values; NaN if there are none."""
    return float(counted.mean()) if len(counted := known(values)) else np.nan


def mean(values: np.ndarray) -> Estimate:
    """The mean of independent draws, with Student's interval."""
    centre, count = float(np.mean(values)), len(values)
    half = float(stats.t.ppf(0.975, count - 1) * np.std(values, ddof=1) / np.sqrt(count)) if count > 1 else np.nan
    return Estimate(centre, centre - half, centre + half)


def ratio(values: np.ndarray, base: np.ndarray) -> Estimate:
    """The ratio of two means over the draws that neither has as NaN, with the delta method's interval."""
    both = ~(np.isnan(values) | np.isnan(base))
    values, base = values[both], base[both]
    scale = np.mean(base) if len(base) else 0
    if scale == 0:
        return Estimate(np.nan, np.nan, np.nan)
    value = np.mean(values) / scale
    return mean(value + (values - value * base) / scale)
