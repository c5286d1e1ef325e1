"""Problems of the wider model, and feasible designs for them that need no solver."""

import itertools

import torch

import unrolled
from unrolled.system import limits, metrics, phases
from unrolled.system.problem import OBJECTIVES

EVERYTHING = {"user_antennas": 2, "connection": "subarray", "compression": "multivariate"}
FEATURES = [
    {"user_antennas": 2},
    {"user_antennas": 3, "streams": 2},
    {"objective": "proportional_fair"},
    {"objective": "max_min"},
    {"connection": "subarray"},
    {"compression": "multivariate"},
]
COMBINED = [
    EVERYTHING | {"objective": objective, "subcarriers": subcarriers}
    for objective, subcarriers in itertools.product(OBJECTIVES, (None, 2))
    if objective != "min_power"  # which needs min_rates
]


def name_of(changes):
    return "-".join(str(value) for value in changes.values())


def small(count=3, **changes):
    return unrolled.scenario("paper", count, **{"users": 3, "rrhs": 2, "antennas": 4} | changes)


def feasible_design(problem, seed=0):
    """Random phases and roughly matched beams, at every limit. Each RRH forwards errors of those before it."""
    source = torch.Generator().manual_seed(seed)

    def random(*shape):
        return torch.randn(*shape, dtype=torch.complex128, generator=source)

    given, rrhs, chains = problem.stacked(), problem.rrhs, problem.rf_chains
    rf = random(len(problem), rrhs, problem.antennas, chains).sgn()
    if problem.phase_bits:
        rf = phases.project_phases(rf, problem.phase_bits)
    rf = rf * problem.wiring() if problem.rf is None else problem.rf
    heard = metrics.effective_channel(given.h, rf[:, None]).unflatten(2, (problem.users, -1))
    digital = heard[:, :, :, : problem.streams].flatten(2, 3).permute(0, 1, 3, 4, 2)
    digital = digital + 0.3 * digital.abs().mean() * random(*digital.shape)
    root = random(*digital.shape[:-1], chains)
    quantization = root @ root.mH + torch.eye(chains)
    forwarded = 0.1 * digital.abs().mean() * random(*digital.shape[:-1], rrhs, chains)
    forwarded *= torch.ones(rrhs, rrhs).tril(-1)[:, None, :, None] * (problem.compression == "multivariate")
    columns = torch.cat([digital, forwarded.flatten(-2)], -1)
    quantization = limits.fill_fronthaul(columns, quantization, given.capacity)
    share = given.power / metrics.transmit_power(rf[:, None], columns, quantization)
    columns, quantization = limits.scaled(columns, quantization, share)
    digital, forwarded = columns.split([digital.shape[-1], rrhs * chains], -1)
    whitening = torch.linalg.inv(torch.linalg.cholesky(quantization))
    cancellation = torch.einsum("bsrnqp,bsqpo->bsrnqo", forwarded.unflatten(-1, (rrhs, chains)), whitening)
    arrays = [x if problem.wideband else x[:, 0] for x in (digital, quantization, cancellation)]
    cancellation = arrays[2] if problem.compression == "multivariate" else None
    return unrolled.Design(rf, arrays[0], arrays[1], cancellation=cancellation)
