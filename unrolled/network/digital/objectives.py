"""The choice of the one class that holds all that is particular to a problem's objective."""

from unrolled.network.digital.objective import (
    Objective,
    ProportionalFair,
    SumRate,
)
from unrolled.network.digital.target_objectives import LeastPower, MaxMin, MaxMinAboveMinimum
from unrolled.network.signature import Signature

_BY_NAME = {
    "sum_rate": SumRate(),
    "proportional_fair": ProportionalFair(),
    "max_min": MaxMin(),
    "min_power": LeastPower(),
}


def objective_of(signature: Signature) -> Objective:
    """Return the objective of a signature. Sum rate and energy efficiency share one, and differ in `circuit`."""
    name = signature.objectives[0]
    return MaxMinAboveMinimum() if name == "max_min" and signature.min_rates else _BY_NAME[name]
