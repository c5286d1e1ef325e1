"""Degenerate problems. In each, instance 0 is ordinary and instance 1 is the hard one."""

import math

import torch

from unrolled import Problem, random_channels


def _edited(edit, sizes=(4, 2, 6), **settings):
    h = random_channels(2, *sizes, seed=5)
    edit(h[1])
    return Problem(h, **settings)


def _plain(sizes=(4, 2, 6), **settings):
    return _edited(lambda h: None, sizes, **settings)


def _rank_one(h):
    h.copy_(h[:1].clone() * torch.arange(1, 5)[:, None, None])


HARD = {
    "silent_user": lambda: _edited(lambda h: h[1].zero_()),
    "silent_rrh": lambda: _edited(lambda h: h[:, 0].zero_()),
    "silent_instance": lambda: _edited(lambda h: h.zero_()),
    "identical_users": lambda: _edited(lambda h: h[1].copy_(h[0])),
    "identity": lambda: _edited(lambda h: h.copy_(torch.eye(4, 6)[:, None])),
    "real": lambda: _edited(lambda h: h.imag.zero_()),
    "rank_one": lambda: _edited(_rank_one),
    "all_ones": lambda: _edited(lambda h: h.fill_(1)),
    "low_snr": lambda: _plain().replace(power=1e-4),
    "high_snr": lambda: _plain(power=1e8),
    "high_snr_no_fronthaul_limit": lambda: _plain(power=1e8, capacity=math.inf),
    "one_unlimited_fronthaul": lambda: _plain(capacity=[math.inf, 0.5]),
    "tiny_capacity": lambda: _plain(capacity=1e-3),
    "zero_weight": lambda: _plain(weights=[0, 1, 2, 0]),
    "one_user": lambda: _plain((1, 2, 6)),
    "more_users_than_streams": lambda: _plain((7, 2, 6)),
    "more_chains_than_users": lambda: _plain((2, 2, 6), rf_chains=3),
    "chain_per_antenna": lambda: _plain((4, 2, 3), rf_chains=3),
    "one_antenna": lambda: _plain((4, 2, 1), rf_chains=1),
    "one_of_each": lambda: _plain((1, 1, 1), rf_chains=1),
}


WIDER = {
    "max_min_multivariate": {"objective": "max_min", "compression": "multivariate"},
    "fair_subarrays_two_antennas": {"objective": "proportional_fair", "connection": "subarray", "user_antennas": 2},
}


def widened(problem, changes):
    """`problem` under the wider model. A second user antenna hears the first one's channel in reverse."""
    h = problem.h
    if changes.get("user_antennas"):
        h = torch.stack([h, h.flip(-1)], 2).flatten(1, 2)
    return problem.replace(h=h, **changes)


def usual_hard_instances():
    """The hard instances of the commonest size as one problem, and their names."""
    found = {name: problem for name, make in HARD.items() if (problem := make()).sizes == _plain().sizes}
    limits = {
        name: torch.stack([getattr(p, name) for p in found.values()]) for name in ("power", "capacity", "weights")
    }
    return Problem(torch.stack([p.h[1] for p in found.values()]), **limits), list(found)
