"""How much of an effort an export's check runs, so that the check does not outlast the build.

Torch is far slower than an export, and a build takes about as long for a large size as for a small one. So the forecast
for torch decides: first the instances get fewer, and then the budget smaller, where the export takes one.
"""

from dataclasses import astuple, replace
from typing import NamedTuple

from unrolled.export.samples import sample_problem
from unrolled.network.budget import Budget, Effort
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature

SECONDS = {"instant": 0.6, "fast": 2.6, "best": 4.4}
"""The time that an effort's comparisons share. Their sum is about that of the shortest build."""
_OVERHEAD_FACTOR, _ARITHMETIC_FACTOR = 0.5, 2.5
"""A comparison's time over the two parts of torch's forecast, as measured. The second holds the export's own run."""
FEW_INSTANCES = 3
"""The fewest of which one may tip into another local optimum without failing the check."""
_MOST_INSTANCES, _ENTRIES = 64, 2**14


class Plan(NamedTuple):
    """A comparison at that `effort` on so many `instances`, and the forecast for it."""

    effort: Effort
    instances: int
    seconds: float


def usual_count(signature: Signature, effort: Effort) -> int:
    """The instances of a comparison that time does not limit."""
    rows = signature.users * signature.user_antennas
    entries = signature.subcarriers * signature.rrhs * rows * (rows + signature.antennas)
    return max(FEW_INSTANCES, min(_MOST_INSTANCES, _ENTRIES // (entries * (4 if effort == "best" else 1))))


def _halved(budget: Budget) -> Budget:
    """Half of each number, rounded up, so that a start, a layer and a step of L-BFGS always run.

    Each layer has weights of its own to check, so all of them stay while the steps cost more.
    """
    halved = Budget(*((number + 1) // 2 for number in astuple(budget)))
    return replace(halved, layers=budget.layers) if (halved.steps or 0) > 2 * (budget.layers or 0) else halved


def plans(
    network: UnrolledWMMSE, signature: Signature, effort: Effort, seconds: float, *, adjustable: bool
) -> list[Plan]:
    """The largest comparison with a forecast within `seconds`. If there is none, the smallest ones, the better first.

    If the export is `adjustable`, its budget is halved until a few instances fit. The last resort has no layer.
    """
    problem, most = sample_problem(signature, 1), usual_count(signature, effort)

    def planned(effort: Effort, count: int) -> Plan:
        one, two = (network.cost(problem, effort, each).seconds for each in (1, 2))
        return Plan(effort, count, _OVERHEAD_FACTOR * (2 * one - two) + _ARITHMETIC_FACTOR * (two - one) * count)

    last_resort = []
    while planned(effort, FEW_INSTANCES).seconds > seconds:
        budget = network.budget(problem, effort)
        if not adjustable or _halved(budget) == budget:
            last_resort = [planned(replace(budget, layers=0), 1)] if adjustable else []
            # Where the steps' number and not their size takes the time, further instances cost next to nothing.
            seconds = max(seconds, 1.25 * planned(effort, 1).seconds)
            break
        effort = _halved(budget)
    # Of two instances, the check's quantiles would look at the better one alone.
    found = (planned(effort, count) for count in (*range(most, FEW_INSTANCES - 1, -1), 1))
    return [next(each for each in found if each.seconds <= seconds), *last_resort]
