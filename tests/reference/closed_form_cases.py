"""Problems with a design in closed form. Each case gives the problem and that design's objective, from NumPy alone."""

import itertools
import math

import numpy as np

from unrolled import Problem

COUNT = 4


def gaussian(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=(COUNT, *shape, 2)) @ [1, 1j] / math.sqrt(2)


def phases(*shape):
    return np.exp(1j * np.angle(gaussian(*shape, seed=7)))


def _reachable(problem):
    """The channels `[B, S, K, R, ·]` over the noise amplitude, within the span of any given analog stage."""
    h = problem.stacked().h.numpy() / np.sqrt(problem.noise.numpy())[:, None, None]
    return h if problem.rf is None else np.einsum("brmn,bskrm->bskrn", np.linalg.qr(problem.rf.numpy())[0].conj(), h)


def _objective(problem, bits, power):
    return bits if problem.objective == "sum_rate" else bits / (power + problem.circuit_power())


def _levels(problem, steps=300):
    return [1.0] if problem.objective == "sum_rate" and problem.rrhs == 1 else np.logspace(-12, 0, steps)


def one_user(problem):
    """The best user alone, by the matched filter (equal gains with one chain), with a search over each RRH's power."""
    h, noisy = _reachable(problem), 2 ** -problem.capacity.numpy()
    equal_gains = problem.rf_chains == 1 and problem.rf is None
    gain = abs(h).sum(-1) ** 2 / problem.antennas if equal_gains else (abs(h) ** 2).sum(-1)
    levels = _levels(problem, 300 if problem.rrhs == 1 else 100) if problem.rrhs < 3 else [1.0]
    power = np.array(list(itertools.product(levels, repeat=problem.rrhs))) * problem.power.numpy()
    snr = gain[..., None, :] * power
    sinr = np.sqrt(snr * (1 - noisy)).sum(-1) ** 2 / ((snr * noisy).sum(-1) + 1)
    return _objective(problem, problem.weights.numpy()[:, None] * np.log2(1 + sinr), power.sum(-1)).max((2, 3)).mean(1)


def zero_forcing(problem):
    """Zero forcing for the best set of users at the best common power. With one RRH, streams share its fronthaul."""
    h, best = _reachable(problem), 0
    flat, weights = h.reshape(*h.shape[:3], -1), problem.weights.numpy()
    for count in range(1, min(flat.shape[-2:]) + 1):
        noisy = 2 ** (-problem.capacity.sum().item() / count)
        for users in map(list, itertools.combinations(range(problem.users), count)):
            beams = np.linalg.pinv(flat[:, :, users].conj())
            gain = weights[users] / (abs(beams) ** 2).sum(-2)
            used = (abs(beams) ** 2 * gain[..., None, :]).reshape(*h.shape[:2], problem.rrhs, -1).sum(-1)
            scale = (problem.power.numpy() / used).min(-1)[..., None] * _levels(problem)
            snr = scale[..., None] * gain[..., None, :]
            bits = np.log2(1 + snr * (1 - noisy) / (snr * noisy + 1)) @ weights[users]
            value = _objective(problem, bits, scale * used.sum(-1)[..., None]).max(-1)
            best = np.maximum(best, value * (np.linalg.matrix_rank(flat[:, :, users]) == count))
    return best.mean(1)


def _collinear(factors, *shape):
    return gaussian(*shape[:-2], 1, *shape[-2:]) * np.array(factors)[:, None, None]


INF, EFFICIENT = math.inf, {"objective": "energy_efficiency"}
_FADING = gaussian(3, 1, 1, 1, seed=3)
ONE_USER = {
    "low_snr": lambda: Problem(gaussian(1, 1, 16), 2, 0.05, INF),
    "one_chain": lambda: Problem(gaussian(1, 1, 16), 1, 0.1, 3),
    "three_chains_many_antennas": lambda: Problem(gaussian(1, 1, 64), 3, 0.01, 2),
    "chain_per_antenna": lambda: Problem(gaussian(1, 1, 4), 4, 1, 1),
    "line_of_sight": lambda: Problem(phases(1, 1, 8), 2, 1, 6),
    "many_rrhs": lambda: Problem(gaussian(1, 5, 6) * np.logspace(0, -2, 5)[:, None], 2, 0.1, INF),
    "near_and_far_rrh": lambda: Problem(gaussian(1, 2, 6) * np.array([[30], [1]]), 2, 1e4, [10, 12]),
    "given_stage": lambda: Problem(gaussian(1, 2, 8), 3, 1, 4, rf=phases(2, 8, 3)),
    "efficiency": lambda: Problem(gaussian(1, 1, 16) / 10, 2, 1e3, 8, **EFFICIENT),
    "efficiency_two_rrhs": lambda: Problem(gaussian(1, 2, 8) * np.array([[30], [1]]), 2, 1e3, INF, **EFFICIENT),
    "wideband_one_direction": lambda: Problem(gaussian(1, 1, 1, 12) * _FADING, 2, 0.1, INF),
    "wideband_two_chains_each": lambda: Problem(gaussian(2, 1, 1, 12), 4, 0.1, 4),
    "identical": lambda: Problem(_collinear([1, 1, 1, 1], 1, 8), 2, 10, INF),
    "identical_two_rrhs": lambda: Problem(_collinear([1, 1, 1], 2, 6), 2, 100, 5),
    "identical_one_chain": lambda: Problem(_collinear([1, 1], 1, 6), 1, 1e5, INF),
    "collinear_weighted": lambda: Problem(_collinear([1, 2j, -0.5], 1, 8), 4, 100, 12, weights=[1, 0.5, 2]),
    "identical_given_stage": lambda: Problem(_collinear([1, 1, 1], 1, 8), 2, 100, INF, rf=phases(1, 8, 2)),
    "identical_efficiency": lambda: Problem(_collinear([1, 1, 1], 1, 8), 2, 100, INF, **EFFICIENT),
    "identical_wideband": lambda: Problem(_collinear([1, 1, 1], 1, 1, 8) * _FADING, 2, 10, INF),
    "one_user_counts": lambda: Problem(gaussian(3, 1, 12), 2, 0.1, INF, weights=[0, 1, 0]),
    "very_low_snr": lambda: Problem(gaussian(4, 1, 12), 2, 1e-3, INF),
}
ZERO_FORCING = {
    "square": lambda: Problem(gaussian(4, 1, 4), 4, 1e7, INF),
    "moderate_snr": lambda: Problem(gaussian(4, 1, 4), 4, 1e3, INF),
    "two_chains_each": lambda: Problem(gaussian(2, 1, 12), 4, 1e5, INF),
    "finite_capacity": lambda: Problem(gaussian(3, 1, 4), 4, 1e6, 40),
    "weighted": lambda: Problem(gaussian(3, 1, 3), 3, 1e6, INF, weights=[1, 4, 0.2]),
    "crowd": lambda: Problem(gaussian(6, 1, 3), 3, 1e6, INF),
    "single_antenna_rrhs": lambda: Problem(gaussian(3, 4, 1), 1, 1e6, INF),
    "twins": lambda: Problem(gaussian(2, 1, 8).repeat(2, 1), 4, 1e4, INF),
    "given_stage": lambda: Problem(gaussian(4, 2, 6), 2, 1e6, INF, rf=phases(2, 6, 2)),
    "efficiency": lambda: Problem(1e3 * gaussian(3, 1, 4), 4, 100, INF, **EFFICIENT),
    "wideband": lambda: Problem(gaussian(3, 3, 1, 3), 3, 1e6, INF),
}
CASES = {f"one_user-{name}": (make, one_user) for name, make in ONE_USER.items()}
CASES |= {f"zero_forcing-{name}": (make, zero_forcing) for name, make in ZERO_FORCING.items()}
