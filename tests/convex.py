"""The proven optima of the problems that are convex, from CVXPY, in the units of a report's `objective`.

Each problem has fully digital RRHs, unlimited fronthaul and users of one antenna. It may have `serving`,
`antenna_power` and `total_power`. Nothing here shares code with a solver.
"""

import math

import cvxpy as cp
import numpy as np
import torch

_BISECTIONS = 18


class _Instance:
    """One instance's beams `[R·M, K]` for each subcarrier, in units where each noise and the largest power are 1."""

    def __init__(self, problem):
        assert problem.rf_chains == problem.antennas and problem.mask is None and not problem.subarray
        assert problem.capacity.isinf().all() and problem.user_antennas == 1 and problem.error is None
        self.given = given = problem.stacked()
        self.unit, self.antennas = given.power.max().item(), problem.antennas
        self.h = (given.h[0].flatten(-2) * (self.unit / given.noise[0, 0, :, None]).sqrt()).numpy()
        served = np.ones((problem.users, problem.rrhs), bool) if given.serving is None else given.serving[0, 0].numpy()
        self.served = served.repeat(problem.antennas, 1).T

    def limits(self, radiated, load=1):
        """Constraints that hold the antennas' powers `[R·M]` to `load` times each limit."""
        given, found = self.given, []
        for rrh, power in enumerate(given.power[0, 0].tolist()):
            own = radiated[rrh * self.antennas : (rrh + 1) * self.antennas]
            found.append((cp.sum(own), power))
            if given.antenna_power is not None:
                found.append((own, given.antenna_power[0, 0, rrh].item()))
        if given.total_power is not None:
            found.append((cp.sum(radiated), given.total_power.item()))
        return [used * (self.unit / limit) <= load for used, limit in found if math.isfinite(limit)]

    def beams(self, subcarrier):
        """What each user receives of each stream `[K, K]`, and each antenna's power `[R·M]`."""
        beams = cp.multiply(self.served, cp.Variable(self.served.shape, complex=True))
        return self.h[subcarrier].conj() @ beams, cp.sum(cp.square(cp.real(beams)) + cp.square(cp.imag(beams)), axis=1)

    def reaching(self):
        """The antennas' powers, cones that give each user an SINR, and their parameter: the root of each SINR."""
        assert len(self.h) == 1
        (gains, radiated), users = self.beams(0), self.h.shape[1]
        roots, cones = cp.Parameter(users, nonneg=True), []
        for k in range(users):
            rest = cp.hstack([*(gains[k, j] for j in range(users) if j != k), 1])
            cones.append(roots[k] * cp.norm(rest) <= cp.real(gains[k, k]))
        return radiated, cones, roots


def _each(problem, optimum):
    return torch.tensor([optimum(_Instance(problem[i])) for i in range(len(problem))], dtype=torch.float64)


def max_min_optimum(problem):
    """The highest least rate over its weight `[B]`, by bisection on the load that the rates need."""

    def optimum(one):
        (radiated, cones, roots), load = one.reaching(), cp.Variable()
        program = cp.Problem(cp.Minimize(load), cones + one.limits(radiated, load))
        weights = one.given.weights[0, 0].numpy()
        alone = np.log2(1 + (abs(one.h[0]) ** 2).sum(1) * problem.rrhs)
        low, high = 0.0, (alone[weights > 0] / weights[weights > 0]).min()
        for _ in range(_BISECTIONS):
            level = (low + high) / 2
            roots.value = np.sqrt(2 ** (level * weights) - 1)
            low, high = (level, high) if program.solve(solver="CLARABEL") <= 1 else (low, level)
        return low

    return _each(problem, optimum)


def min_power_optimum(problem):
    """One over the least total power that meets `min_rates` `[B]`; zero where they cannot be met."""

    def optimum(one):
        radiated, cones, roots = one.reaching()
        roots.value = np.sqrt(2 ** one.given.min_rates[0, 0].numpy() - 1)
        program = cp.Problem(cp.Minimize(cp.sum(radiated)), cones + one.limits(radiated))
        return 1 / (program.solve(solver="CLARABEL") * one.unit)

    return _each(problem, optimum)


def pooled_optimum(problem):
    """The highest weighted mean rate `[B]` of one user whose power is pooled over the subcarriers.

    With the phases aligned, the SNR `(Σ |h| √p)²` is concave in the antennas' powers p.
    """
    assert problem.users == 1 and problem.pooled

    def optimum(one):
        gains = abs(one.h[:, 0]) * one.served[:, 0]
        powers = cp.Variable(gains.shape, nonneg=True)
        snr = cp.hstack([cp.pnorm(cp.multiply(gain**2, powers[s]), 0.5) for s, gain in enumerate(gains)])
        program = cp.Problem(cp.Maximize(cp.sum(cp.log1p(snr))), one.limits(cp.sum(powers, axis=0) / len(gains)))
        return program.solve(solver="CLARABEL") * one.given.weights.item() / len(gains) / math.log(2)

    return _each(problem, optimum)
