"""What each effort spends on a fully digital problem. All are upper limits: an instance stops once it has converged."""

from functools import lru_cache
from typing import NamedTuple

from unrolled.network.budget import Budget, Effort, check_effort, overlaid
from unrolled.network.digital.limits import is_by_gram, is_convex, level_sizes
from unrolled.network.signature import Signature

INSTANT_TOLERANCE, FAST_TOLERANCE = 2e-4, 2e-5
"""A start ends once a round is expected to gain a smaller share of the objective."""
CONVEX_LENIENCE = 12.0
"""The factor on both tolerances for a convex problem, where the expected gain is all that is left to gain."""
INSTANT_HOPE, FAST_HOPE = 3e-2, 4e-3
"""Further starts are made only where switching streams might gain this share in all."""
LEAST_ROUNDS, COMBINER_ROUNDS, LIMIT_ROUNDS, FAIR_ROUNDS = 8, 4, 8, 30
"""A start's rounds, and its further ones with several user antennas, several power limits and a fair objective."""
CONVEX_ROUNDS = 1000
"""The last rounds of `fast` for a convex problem. Few instances need a twentieth of them, but all must converge."""
MOST_FAST_STARTS, COSTLY_ROUND = 12, 400000
"""The most starts of `fast`, and the multiply-adds of a round at which it keeps half of those beyond the first two."""


class Plan(NamedTuple):
    """What is spent on each instance."""

    starts: int
    rounds: int  # of each start
    last_rounds: int  # for the winner
    early_starts: int  # after so many starts, the winner so far gets `early_rounds`
    early_rounds: int
    tolerance: float
    least_hope: float


def round_cost(signature: Signature) -> int:
    """About how many complex multiply-adds a round takes on one subcarrier."""
    streams, antennas = signature.users * signature.streams, signature.rrhs * signature.antennas
    return streams**2 * (streams if is_by_gram(signature) else streams + 3 * antennas)


def _rule(effort: str, signature: Signature) -> tuple[int, int, int, int]:
    """An effort's starts, survivors, rounds for each start, and last rounds."""
    streams = signature.users * signature.streams
    rounds = LEAST_ROUNDS + streams // 8 + COMBINER_ROUNDS * (signature.user_antennas > 1)
    rounds += LIMIT_ROUNDS * (len(level_sizes(signature)) > 1) + FAIR_ROUNDS * signature.fair
    if effort == "instant":
        return 2, 1, rounds, 0
    further = min(MOST_FAST_STARTS - 2, 2 * streams) * COSTLY_ROUND // (COSTLY_ROUND + round_cost(signature))
    starts, last_rounds = 2 + further, CONVEX_ROUNDS if is_convex(signature) else 6 * rounds
    return (starts, 1, rounds, last_rounds) if effort == "fast" else (16 + 4 * starts, 1, rounds, 4 * last_rounds)


def spent(effort: Effort, signature: Signature) -> tuple[int, int, int, int]:
    """The numbers of a `Budget` for an effort. Its layers are the rounds of a start, and its steps the last rounds."""
    check_effort(effort)
    return overlaid(effort, _rule("fast", signature)) if isinstance(effort, Budget) else _rule(effort, signature)


@lru_cache(256)
def plan_of(effort: Effort, signature: Signature) -> Plan:
    """An effort's plan. Each effort first does all that the one below it does, so it never ends lower."""
    starts, _, rounds, last_rounds = spent(effort, signature)
    early_starts, *_, early_rounds = _rule("fast", signature)
    tolerance, hope = (INSTANT_TOLERANCE, INSTANT_HOPE) if effort == "instant" else (FAST_TOLERANCE, FAST_HOPE)
    tolerance *= CONVEX_LENIENCE if is_convex(signature) else 1
    return Plan(starts, max(1, rounds), last_rounds, early_starts, early_rounds * (effort == "best"), tolerance, hope)


def usual_rounds(effort: Effort, signature: Signature) -> int:
    """A guess at how many rounds an instance takes, for forecasts. Most starts end early or are never made."""
    plan = plan_of(effort, signature)
    return 1 + (plan.starts + 1) * plan.rounds // 4


def usual_flops(effort: Effort, signature: Signature) -> int:
    """Guess how many floating-point operations an instance takes, for forecasts."""
    streams, antennas = signature.users * signature.streams, signature.rrhs * signature.antennas
    each = round_cost(signature) + 40 * streams
    return 4 * signature.subcarriers * (usual_rounds(effort, signature) * each + 3 * streams**2 * antennas)


def entries(signature: Signature) -> int:
    """About how many complex numbers torch's largest array holds for one instance."""
    rows, antennas = signature.users * signature.user_antennas, signature.rrhs * signature.antennas
    return signature.subcarriers * rows * (rows + antennas) * (signature.users if signature.serving else 1)
