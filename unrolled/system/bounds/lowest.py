"""For each objective, the lowest of the bounds that hold for a problem."""

import math
import numbers
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy import ndarray
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks, metrics
from unrolled.system.arrays import adjoint, as_numpy
from unrolled.system.bounds import downlink, duality, water_filling
from unrolled.system.bounds.branching import branched
from unrolled.system.bounds.downlink import Downlink
from unrolled.system.bounds.sum_capacity import sum_capacity
from unrolled.system.problem import Problem

_TANGENTS = 6
_EDGE_MARGIN = 3e-4
"""The most by which the least power is lowered for the designs that only just count as `satisfied`."""


def _limited(problem: Problem, link: Downlink) -> Downlink:
    """An instance for each group of subcarriers that shares its limits."""
    return link if problem.pooled else link.by_subcarrier()


def _is_plain(problem: Problem) -> ndarray:
    """Whether each instance `[B]` is a downlink to single-antenna users with one power limit and no other."""
    given = problem.stacked()
    digital = problem.rf is not None or problem.rf_chains == problem.antennas
    apart = not problem.pooled or problem.subcarriers == 1
    each, total = water_filling.power_limits(problem)
    plain = (given.capacity.isinf() & (each >= total)).all(-1)
    if given.antenna_power is not None:
        plain &= (given.antenna_power >= total).all(-1)
    if given.serving is not None:
        plain &= given.serving.flatten(2).all(-1)
    return as_numpy(plain)[:, 0] & (digital and apart and problem.user_antennas == 1 and problem.error is None)


def _sum_rates(problem: Problem, link: Downlink, tolerance: float | None = None) -> ndarray:
    """Bound the weighted sum rate in nats on each subcarrier `[B, S]`, or its mean `[B, 1]` if they are pooled."""
    known = as_numpy(water_filling.sum_rates(problem))
    groups, link = known.shape[1], _limited(problem, link)
    weights = as_numpy(problem.stacked().weights)[:, 0].repeat(groups, 0)
    bound = np.minimum(known.ravel(), sum_capacity(link, weights, known.ravel())[0])
    if tolerance is not None:
        total = (1 + checks.TOLERANCE) * as_numpy(water_filling.power_limits(problem)[1]).repeat(groups)
        for n in np.flatnonzero(_is_plain(problem).repeat(groups)):
            white = link[n : n + 1].whitened(np.full(link.limits.shape[-1], 1 / total[n]))[0][0, 0]
            bound[n] = branched(adjoint(white) @ white, weights[n], bound[n], tolerance)
    return bound.reshape(known.shape)


def _efficiency(problem: Problem, link: Downlink) -> ndarray:
    """Bound the energy efficiency `[B]` in nats per unit of power.

    Between two total powers, a design has at most the upper one's rate and at least the lower one's power. Tangents of
    the sum capacity lower those rates, each at the power where the ratio is highest so far.
    """
    levels, rates = (as_numpy(x) for x in water_filling.rates_by_power(problem))
    circuit, most = as_numpy(problem.circuit_powers())[:, None], _sum_rates(problem, link)
    rates = rates if problem.pooled else np.minimum(rates, most[..., None])
    consumed, levels = (
        x.repeat(problem.subcarriers, 1) for x in (levels[..., :-1] + circuit[..., None], levels[..., 1:])
    )
    weights, link = as_numpy(problem.stacked().weights)[:, 0].repeat(problem.subcarriers, 0), link.by_subcarrier()
    for _ in range(_TANGENTS):
        peak = (rates / consumed).argmax(-1)[..., None]
        power, known = (np.take_along_axis(x, peak, -1) for x in (levels, rates))
        value, slope = (
            x.reshape(power.shape) for x in sum_capacity(link.with_total(power.ravel()), weights, known.ravel())
        )
        rates = np.minimum(rates, value + slope * (levels / power - 1))
    return np.minimum((rates / consumed).max(-1).mean(1), (most / circuit).mean(1))


def _duals(problem: Problem, link: Downlink, rates: ndarray) -> Iterator[tuple[ndarray, duality.Dual]]:
    """The instances that have a dual, in groups with equally many users whose `rates [B, K]` are above zero."""
    if problem.subcarriers > 1 or problem.user_antennas > 1:
        return
    serving = problem.stacked().serving
    served = None if serving is None else as_numpy(serving)[:, 0].repeat(link.h.shape[-1], -1)
    gains = abs(link.whitened(np.ones_like(link.limits[:, 0]))[0][:, 0].swapaxes(1, 2)) ** 2
    # Water-filling already proves that nothing can be had where a user hears nothing.
    reached = ((gains if served is None else gains * served).sum(-1) > 1e-100) | (rates == 0)
    counts, (limits, antennas) = (rates > 0).sum(-1) * reached.all(-1), link.limits.shape[1:]
    for users in np.unique(counts[counts > 0]):
        size = downlink.entries(users, antennas, limits if served is None else max(limits, users))
        group, step = np.flatnonzero(counts == users), max(1, downlink.MAX_ENTRIES // (16 * size))
        for start in range(0, len(group) if size <= downlink.MAX_ENTRIES else 0, step):
            rows = group[start : start + step]
            kept = rows[:, None], np.nonzero(rates[rows])[1].reshape(len(rows), users)
            part = replace(link[rows], h=link.h[:, 0][kept][:, None])
            yield rows, duality.Dual(part, None if served is None else served[kept], rates[kept])


def _fair(problem: Problem, link: Downlink) -> ndarray:
    """Bound a fair objective `[B]` in nats."""
    bound, given = as_numpy(water_filling.fair_bound(problem)) * math.log(2), problem.stacked().weights[:, 0]
    # Under a limit on their sum, the fairest rates are in proportion to the weights.
    per_nat = as_numpy(metrics.fair_value(problem.objective, given / given.sum(-1, keepdim=True), given))
    weights, limited = as_numpy(given), _limited(problem, link)
    groups = len(limited) // len(link)
    known = bound / per_nat if groups == 1 else np.full(len(limited), np.inf)
    total = sum_capacity(limited, np.sign(weights).repeat(groups, 0), known)[0]
    bound = np.minimum(bound, per_nat * total.reshape(-1, groups).mean(1))
    if problem.objective == "max_min":
        for rows, dual in _duals(problem, link, weights):
            bound[rows] = np.minimum(bound[rows], duality.highest_level(dual))
    return bound


def _least_power(problem: Problem, link: Downlink, min_rates: Tensor) -> ndarray:
    """A mean total power `[B]` below which no design meets `min_rates [B, K]`, in nats."""
    lowered = min_rates * (1 - checks.TOLERANCE)
    least, wanted = as_numpy(water_filling.least_power(problem, lowered)), as_numpy(lowered)
    if problem.subcarriers > 1 or problem.user_antennas > 1:
        # The sum capacity is concave in the power, so Newton's steps towards the sum of the rates stay below.
        for _ in range(_TANGENTS):
            power = np.clip(least, 1e-100, 1e100)
            value, slope = sum_capacity(link.with_total(power), np.sign(wanted), wanted.sum(-1))
            least = least + power * np.maximum(wanted.sum(-1) - value, 0) / np.maximum(slope, 1e-100)
    most = (1 + checks.TOLERANCE) * as_numpy(water_filling.power_limits(problem)[1])[:, 0, 0]
    for rows, dual in _duals(problem, link, wanted):
        dual = replace(dual, most=most[rows])
        power, elasticity = duality.least_power(dual)
        if (steep := np.isfinite(power) & (elasticity * checks.TOLERANCE > _EDGE_MARGIN)).any():
            exact = duality.least_power(replace(dual, rates=dual.rates / (1 - checks.TOLERANCE))[steep])[0]
            power[steep] = np.maximum(power[steep], np.where(np.isfinite(exact), exact, 0) * (1 - _EDGE_MARGIN))
        least[rows] = np.maximum(least[rows], power)
    return least


def _bound(problem: Problem, tolerance: float | None) -> ndarray:
    link, min_rates = downlink.relaxed(problem), problem.stacked().min_rates
    if problem.objective == "min_power" and min_rates is not None:
        return 1 / np.maximum(_least_power(problem, link, min_rates[:, 0] * math.log(2)), 1e-300)
    if problem.objective == "sum_rate":
        return _sum_rates(problem, link, tolerance).mean(1) / math.log(2)
    return (_fair if problem.fair else _efficiency)(problem, link) / math.log(2)


@torch.no_grad()
def upper_bound(problem: Problem, tolerance: float | None = None) -> Tensor:
    """A value `[B]` that no feasible design's objective exceeds.

    It is the lowest of three kinds of bound: water-filling without interference under the fronthaul's cut, the sum
    capacity of the radio link, and the Lagrangian dual of `max_min` or `min_power`. The dual needs single-antenna users
    and one subcarrier. It is within 0.05% of the optimum if there is also no analog stage to design, no fronthaul limit
    and no estimation error. For `min_power` the bound holds for the designs that meet `min_rates`, and zero proves that
    there is none. It also covers those that `satisfied` lets miss the rates by 1e-5, as long as that saves them at most
    0.03% of the power; only at the very edge of what can be met does it save more.

    Water-filling rests on the five limits that `docs/method.md` derives. The sum rate is bounded by weak duality under
    the first three. Energy efficiency is bounded by the best ratio over a grid of total powers, with the rate from each
    interval's top and the power from its bottom. For `min_power`, each user water-fills alone to its minimum rate. A
    fair objective takes the least of three bounds on the users' mean rates r:

    1. User k's modes on all subcarriers are filled to any level `L_k`, which gives the rate `ρ_k` for the power `p_k`.
       Rate is concave in power, so `Σ L_k r_k ≤ Σ P_i + Σ (L_k ρ_k − p_k)`. Adding any multiple of the first limit
       gives a plane `Σ μ_k r_k ≤ T`. Under it, max-min is at most `T / Σ μ_k w_k`. Proportional fairness is at most
       `T Π (w_k / μ_k)^w_k` for weights that sum to 1, by the inequality of the means. Bisection chooses the levels.
    2. The same holds with the fourth limit in place of the power.
    3. The last limit, summed over subcarriers, holds for each user's total rate, as `1 − exp(−r)` is subadditive.
       Max-min follows by bisection, and proportional fairness by weak duality.

    The further limits tighten these. An RRH's power is at most its wired antennas times `antenna_power`, and a user's
    amplitude at most what its serving antennas give in phase. With independent compression, a user's rate is at most
    its serving RRHs' capacity. With `pooled`, the sums hold over all subcarriers together.

    For K users, n antennas in all and L power limits, the dual needs arrays of `K (K + n) L` entries. There K counts as
    at least 8 in the first factor, and with serving sets L counts as at least K. Above 2²⁴ entries, the limits of an
    RRH's antennas count only by their sum, and if that is not enough the dual is left out.

    Args:
        problem: Any problem. The method `fully_digital` drops its limit on RF chains, and so can pass the bound.
        tolerance: For the sum rate of a plain downlink, branch until the bound is within this share of the global
            optimum. Such a downlink has single-antenna users, one power limit, and none of the above either. The
            search takes up to a second or so for six users, and ends after `2**24 / K²` boxes for each instance and
            subcarrier with the bound that it has then. For other problems, `tolerance` changes nothing.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"upper_bound takes a Problem, and got {type(problem).__name__}; make one from the channel")
    if tolerance is not None and (not isinstance(tolerance, numbers.Real) or not 0 < float(tolerance) < 1):
        raise InputError(f"tolerance is {tolerance!r:.40}; set it to a share between 0 and 1, such as 0.01 for 1%")
    step, width = 2048 // (problem.subcarriers * problem.users * problem.streams), problem.rrhs * problem.antennas
    limits = problem.subcarriers * width * (problem.rrhs if problem.antenna_power is None else width)
    step = max(1, min(step, downlink.MAX_ENTRIES // limits))
    found = [_bound(problem[start : start + step], tolerance) for start in range(0, len(problem), step)]
    return torch.as_tensor(np.concatenate(found), device=problem.h.device)
