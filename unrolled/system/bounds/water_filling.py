"""Bounds for any problem, from the fronthaul's cut and from water-filling over each user's own eigenmodes.

`docs/method.md` derives the limits on which they rest.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from unrolled.system import metrics
from unrolled.system.problem import Problem

_POWER_LEVELS = 160
_CUT_PRICES = 9
_FAIR_HALVINGS = 20
_DIMENSION_PRICES = 61
_UNLIMITED_NATS = 200
_UNLIMITED_POWER = 1e150


def _pool(problem: Problem) -> int:
    """How many subcarriers share their limits. One of them may take so many times each limit."""
    return problem.subcarriers if problem.pooled else 1


def power_limits(problem: Problem) -> tuple[Tensor, Tensor]:
    """The most that each RRH `[B, 1, R]` and all together `[B, 1, 1]` can send under all limits on power."""
    given = problem.stacked()
    each = given.power.clamp_max(_UNLIMITED_POWER)
    if given.antenna_power is not None:
        each = each.minimum(given.antenna_power * problem.wired_antennas().sum(-1).clamp_min(1)[:, None])
    total = each.sum(-1, keepdim=True)
    total = total if given.total_power is None else total.minimum(given.total_power[..., None])
    return each.minimum(total), total


def _modes(problem: Problem) -> tuple[Tensor, Tensor]:
    """The gain over noise of each user's usable eigenmodes, and the highest SNR of each, both `[B, S, K, modes]`."""
    given = problem.stacked()
    h = served = problem.served_channel()
    if problem.rf is not None:
        h = metrics.effective_channel(h, torch.linalg.qr(problem.rf).Q[:, None])
    h = h.unflatten(2, (problem.users, -1)) / given.noise.sqrt()[..., None, None, None]
    gain = torch.linalg.svdvals(h.flatten(-2))[..., : min(problem.streams, problem.rrhs * problem.rf_chains)].square()
    by_rrh = torch.linalg.svdvals(h.transpose(-3, -2))[..., 0] * power_limits(problem)[0].sqrt()[..., None, :]
    if given.antenna_power is not None:
        in_phase = metrics.squared(served).unflatten(2, (problem.users, -1)).sum(3).sqrt().sum(-1)
        each = given.antenna_power.minimum(power_limits(problem)[0])
        by_rrh = by_rrh.minimum(in_phase * (each[..., None, :] / given.noise[..., None]).sqrt())
    alone = _pool(problem) * by_rrh.sum(-1, keepdim=True).square()
    places = torch.arange(1, gain.shape[-1] + 1, device=gain.device)
    ceiling = alone / places
    # With multivariate compression, the fronthaul of other RRHs helps a user too: they cancel its own RRHs' noise.
    if given.serving is not None and problem.compression == "independent":
        own = torch.where(given.serving, given.capacity[:, :, None], 0).sum(-1, keepdim=True) * math.log(2)
        ceiling = ceiling.minimum((_pool(problem) * own / places).expm1())
    return gain.clamp_min(1e-200), ceiling


def _bisect(is_over: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, halvings: int) -> Tensor:
    """Elementwise, about where `is_over` turns true between `low` and `high`."""
    for _ in range(halvings):
        middle = (low + high) / 2
        over = is_over(middle)
        low, high = torch.where(over, low, middle), torch.where(over, middle, high)
    return middle


def _rate_bound(gain: Tensor, ceiling: Tensor, weights: Tensor, capacity: Tensor, budget: Tensor) -> Tensor:
    """Bound `Σ w r` in nats, given `r ≤ ln(1 + min(gain p, ceiling))`, `Σ p ≤ budget` and `Σ r ≤ capacity`.

    The last axis is modes. Every pair of prices on the two sums gives a valid bound, so the search need not be exact.
    """
    share = torch.linspace(0, 1, _CUT_PRICES, dtype=gain.dtype, device=gain.device).reshape(-1, *[1] * gain.ndim)
    cut_price = share * weights.amax(-1, keepdim=True)
    worth = (weights - cut_price).clamp_min(0)
    high = (worth * gain).amax(-1, keepdim=True).clamp_min(1e-200).log() + torch.zeros_like(budget)

    def filled(log_price: Tensor) -> Tensor:
        return (worth * gain / log_price.exp() - 1).clamp_min(0).minimum(ceiling)

    log_price = _bisect(lambda at: (filled(at) / gain).sum(-1, keepdim=True) <= budget, high - 80, high, 32)
    snr, price = filled(log_price), log_price.exp()
    radio = (worth * snr.log1p() - price * snr / gain).sum(-1, keepdim=True) + price * budget
    return (radio + torch.where(cut_price > 0, cut_price * capacity, 0)).amin(0)[..., 0]


def _water_filled(objective: str, gain: Tensor, ceiling: Tensor, weights: Tensor, capacity: Tensor) -> Tensor:
    """Bound a fair objective `[B]` in nats, if an SNR costs `SNR / gain` out of a budget of 1.

    Any water level for each user, with any mix of the two limits, gives a plane `Σ slope r ≤ height` above all
    feasible mean rates. The search only chooses the plane, so it need not be exact.

    Args:
        gain, ceiling: `[B, S, K, modes]`.
        weights: `[B, K]`.
        capacity: `[B, 1]`, of all fronthaul links together.
    """
    proportional = objective == "proportional_fair"
    mix = torch.linspace(0, 1, _CUT_PRICES if proportional else 2, dtype=gain.dtype, device=gain.device)[:, None, None]
    best, portion = gain.amax((1, 3)), weights / weights.sum(-1, keepdim=True)
    relative = gain / best[:, None, :, None]

    def filled(log_snr: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each user's mean rate, mean power and slope `[mixes, B, K]`, from the level's SNR on its best mode."""
        top = log_snr.exp()
        snr = (top[..., None, :, None] * relative + (relative - 1)).clamp_min(0).minimum(ceiling)
        rate, power = (value.sum(-1).mean(-2) for value in (snr.log1p(), snr / gain))
        return rate, power, (1 - mix) * (1 + top) / best + mix / capacity

    def shared_out(log_total: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """`filled` where each user has its portion of a total, as it does at the optimum."""

        def has_more(log_snr: Tensor) -> Tensor:
            rate, _, slope = filled(log_snr)
            return (rate * slope if proportional else rate) >= portion * log_total.exp()

        return filled(_bisect(has_more, best.log() - 60, best.log1p() + 30, _FAIR_HALVINGS))

    def spent(rate: Tensor, power: Tensor) -> Tensor:
        return ((1 - mix) * power + mix * rate / capacity).sum(-1, keepdim=True)

    ends = gain.new_tensor(-100), gain.new_tensor(40)
    rate, power, slope = shared_out(_bisect(lambda at: spent(*shared_out(at)[:2]) > 1, *ends, _FAIR_HALVINGS))
    slope = slope.clamp_min(1e-200)
    height = 1 + (slope * rate).sum(-1, keepdim=True) - spent(rate, power)
    fairest = height * portion / (slope if proportional else (slope * portion).sum(-1, keepdim=True))
    return metrics.fair_value(objective, fairest, weights).amin(0)


def _crowded(objective: str, most: Tensor, weights: Tensor, room: Tensor) -> Tensor:
    """Bound a fair objective `[B]` in nats, given `r ≤ most` `[B, K]` and `Σ (1 − exp(−r)) ≤ room` `[B, 1]`."""

    def taken(rate: Tensor) -> Tensor:
        return -(-rate).expm1()

    if objective == "max_min":
        high = metrics.fair_value(objective, most, weights)[:, None]
        return _bisect(lambda at: taken(at * weights).sum(-1, keepdim=True) > room, 0 * high, high, 52)[:, 0]
    portion = weights / weights.sum(-1, keepdim=True)
    price = torch.linspace(0, 3, _DIMENSION_PRICES, dtype=room.dtype, device=room.device)[:, None, None] / room
    # A user's term has one local maximum, below a rate of 1, and may rise again towards `most`.
    peak = _bisect(lambda at: price * at * (-at).exp() > portion, 0 * most, most.clamp_max(1), 52)
    terms = torch.maximum(*(portion.xlogy(rate) - price * taken(rate) for rate in (peak, most)))
    return (terms.sum(-1) + (price * room)[..., 0]).amin(0).exp()


def fair_bound(problem: Problem) -> Tensor:
    """Bound a fair objective `[B]` by the power, by the dimensions at the RF chains and by independent quantization."""
    gain, ceiling = _modes(problem)
    given, objective = problem.stacked(), problem.objective
    weights, links = given.weights[:, 0], given.capacity[:, 0] * math.log(2)
    capacity, pool = links.sum(-1, keepdim=True), _pool(problem)
    gains = [gain * power_limits(problem)[1][..., None]]
    if problem.compression == "independent":
        # The exponential is convex, so its mean is highest where one subcarrier takes all of a pooled capacity.
        most_snr = (pool * links).clamp_max(_UNLIMITED_NATS).expm1().sum(-1) / pool
        gains.append(most_snr[:, None, None, None].expand_as(gain))
    repeated = (torch.cat([x] * len(gains)) for x in (ceiling, weights, capacity))
    bounds = list(_water_filled(objective, torch.cat(gains), *repeated).split(len(problem)))

    dimensions, tones = problem.rrhs * problem.rf_chains, problem.subcarriers
    most = ceiling.log1p().sum(-1).minimum(pool * capacity[..., None]).sum(1)
    room = -tones * dimensions * (-capacity / dimensions).expm1()
    bounds.append(_crowded(objective, most, weights, room) / tones)
    return torch.stack(bounds).amin(0) / math.log(2)


def least_power(problem: Problem, wanted: Tensor) -> Tensor:
    """A mean total power `[B]` below which the mean rates `wanted [B, K]`, in nats, cannot be had.

    Each user water-fills alone over its modes on all subcarriers. Any level gives a valid bound.
    """
    gain, ceiling = _modes(problem)
    best = gain.amax((1, 3))
    relative = gain / best[:, None, :, None]

    def filled(log_snr: Tensor) -> tuple[Tensor, Tensor]:
        snr = (log_snr.exp()[:, None, :, None] * relative + (relative - 1)).clamp_min(0).minimum(ceiling)
        return snr.log1p().sum(-1).mean(1), (snr / gain).sum(-1).mean(1)

    log_snr = _bisect(lambda at: filled(at)[0] >= wanted, 0 * best - 60, 0 * best + _UNLIMITED_NATS, 48)
    rate, power = filled(log_snr)
    return (power + (1 + log_snr.exp()) / best * (wanted - rate)).clamp_min(0).sum(-1)


def _flat_modes(problem: Problem) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The gains, highest SNRs and weights of all users' modes `[B, S, K·modes]`, and the most nats `[B, 1, 1]`."""
    given, (gain, ceiling) = problem.stacked(), _modes(problem)
    capacity = _pool(problem) * given.capacity.sum(-1, keepdim=True) * math.log(2)
    weights, gain = given.weights.repeat_interleave(gain.shape[-1], -1), gain.flatten(-2)
    return gain, ceiling.flatten(-2), weights.expand_as(gain), capacity


def sum_rates(problem: Problem) -> Tensor:
    """Bound the weighted sum rate in nats on each subcarrier `[B, S]`, or its mean `[B, 1]` if they are pooled."""
    (*modes, capacity), pool = _flat_modes(problem), _pool(problem)
    # The modes of subcarriers that share their limits are filled together.
    gain, ceiling, weights = (x.reshape(len(x), -1, pool * x.shape[-1]) for x in modes)
    return _rate_bound(gain, ceiling, weights, capacity, pool * power_limits(problem)[1]) / pool


def rates_by_power(problem: Problem) -> tuple[Tensor, Tensor]:
    """Total powers `[B, 1, n + 1]` from zero to the most, and bounds `[B, S, n]` in nats at all but the first.

    The bounds are on each subcarrier's weighted sum rate. The powers plus the circuit power rise geometrically.
    """
    gain, ceiling, weights, capacity = (x[..., None, :] for x in _flat_modes(problem))
    circuit, budget = problem.circuit_powers()[:, None, None], _pool(problem) * power_limits(problem)[1]
    steps = torch.linspace(0, 1, _POWER_LEVELS + 1, dtype=gain.dtype, device=gain.device)
    levels = circuit * (steps * (budget / circuit).log1p()).expm1()
    return levels, _rate_bound(gain, ceiling, weights, capacity, levels[..., 1:, None])
