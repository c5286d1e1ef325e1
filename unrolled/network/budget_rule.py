"""The rule that gives each effort its budget. Its coefficients are data, in `budget_rule.json`.

Four sums decide a budget. Each term of a sum is a coefficient times a product of the `Features` that its name lists.

- `work`: the layers that a start needs before it can be judged. This is `instant`. Beyond the network's depth, two
  steps of L-BFGS stand for a layer.
- `steps`: the further steps of L-BFGS that `fast` gives the winner.
- `starts` and `log_factor`: `fast` has `starts · exp(log_factor)` starts.

With `free_phases`, layers then take the place of most of the steps. A turn of the phases undoes the digital stage's
nulls, which a layer mends at once and L-BFGS only over many steps.

`benchmarks/fit_budgets.py` fits the coefficients, and the C source gets its sums from the same file.
"""

import json
import math
from collections.abc import Mapping
from importlib.resources import files
from typing import NamedTuple

from unrolled.network.signature import Signature

Coefficients = Mapping[str, Mapping[str, float]]
"""By sum and by term. A term's name is `base`, or features joined by ` * `."""

COEFFICIENTS: Coefficients = json.loads(files("unrolled.network").joinpath("budget_rule.json").read_text("utf-8"))
FEW_LINKS, EVEN_CROWDING = 16.0, 0.3
"""The links up to which `size` is zero, and the `Signature.crowding` at which `contest` has half its full value."""
MOST_SPREAD, MOST_CONTEST, MOST_ORDERS = 2.5, 3.5, 8.0
"""Where those features stop growing, so that the cost stays linear in the RRHs."""
PAPER_LAYER_COST, CHEAP_START_COST, CHEAP_STEP_COST = 256.0, 3e3, 6e4
"""The multiply-adds of a layer in the paper's sizes, and those at which `cheap_start` and `cheap_step` are a half."""
CANCELLING_LAYERS = 3
"""Layers cannot move the cancellation of multivariate compression, so L-BFGS takes over after so many."""
LAYER_SHARE, INSTANT_KEPT_STEPS, FAST_KEPT_STEPS = 0.75, 4, 20
"""With `free_phases`, layers take this share of the steps beyond so many, at two steps for each layer."""
BEST_STARTS, BEST_START_FACTOR, BEST_STEPS, BEST_STEP_FACTOR = 16, 8, 200, 3
"""`best` has so many starts and steps, plus those of `fast` times the factor."""
STARTS_PER_SURVIVOR = 4
WHOLE_SLACK = 1e-4
"""Added before rounding down, so that torch and C agree where a sum is a whole number."""


class Features(NamedTuple):
    """What a budget depends on. The first nine are continuous in the sizes, and the others are 0 or 1."""

    size: float  # from 0 for few links between streams and RF chains, to 1 for twice as many
    tiny: float  # from 0 where a layer costs as much as in the paper's sizes, to 1 where it costs half of that
    spread: float  # log₂ of the RRHs over 2
    distributed: float  # the same, up to 1
    contest: float  # how much who serves whom decides: it grows with the RRHs if users are about as many or more
    contested: float  # the same, up to 1
    cheap_start: float  # near 1 where a start costs little
    cheap_step: float  # near 1 where a step costs little
    orders: float  # the logarithm of how many orders of the RRHs are worth trying with multivariate compression
    free_phases: float  # F turns freely for one subcarrier, and no limit or objective needs L-BFGS's multipliers
    given_rf: float
    user_antennas: float
    fair: float
    max_min: float
    min_rates: float
    min_power: float
    further_power_limits: float
    smooth_maximum: float
    serving: float
    multivariate: float
    wideband: float
    pooled: float

    @staticmethod
    def of(signature: Signature) -> "Features":
        rrhs, cost = signature.rrhs, _layer_cost(signature)
        size = min(1, math.log2(max(1, links(signature) / FEW_LINKS)))
        spread = min(MOST_SPREAD, math.log2(max(1, rrhs / 2)))
        contest = size * min(MOST_CONTEST, math.log2(rrhs)) / (1 + (EVEN_CROWDING / signature.crowding) ** 4)
        restricted = signature.phase_bits or signature.has_smooth_maximum or signature.multivariate
        return Features(
            size=size,
            tiny=min(1, math.log2(max(1, PAPER_LAYER_COST / cost))),
            spread=spread,
            distributed=min(1, spread),
            contest=contest,
            contested=min(1, contest),
            cheap_start=1 / (1 + (cost / CHEAP_START_COST) ** 2),
            cheap_step=1 / (1 + cost / CHEAP_STEP_COST),
            orders=math.log(min(MOST_ORDERS, 2 + rrhs**2 / 5)),
            free_phases=signature.moves_rf and signature.subcarriers == 1 and not restricted,
            given_rf=signature.given_rf,
            user_antennas=signature.user_antennas > 1,
            fair=signature.fair,
            max_min=signature.max_min,
            min_rates=signature.min_rates,
            min_power=signature.min_power,
            further_power_limits=signature.has_further_power_limits,
            smooth_maximum=signature.has_smooth_maximum,
            serving=signature.serving,
            multivariate=signature.multivariate,
            wideband=signature.subcarriers > 1,
            pooled=signature.pooled,
        )

    def term(self, name: str) -> float:
        """Return the product of the features in a term's `name`."""
        return math.prod(getattr(self, feature) for feature in factors(name))


def factors(term: str) -> list[str]:
    """Return the names of the features that a `term` multiplies."""
    return [] if term == "base" else term.split(" * ")


def links(signature: Signature) -> int:
    """Count the pairs of a stream and an RF chain that the layers see."""
    return signature.users * signature.streams * signature.rrhs * signature.reduced.rf_chains


def _layer_cost(signature: Signature) -> int:
    """Return about how many multiply-adds a layer takes for one subcarrier."""
    reduced = signature.reduced
    return links(signature) * (signature.users * signature.streams + reduced.rf_chains + reduced.antennas)


def _traded(features: Features, steps: int, kept: int) -> tuple[int, int]:
    """Return the layers that take the place of some of the `steps` beyond `kept`, and the steps that remain."""
    layers = int(features.free_phases * LAYER_SHARE * max(0, steps - kept) / 2)
    return layers, steps - 2 * layers


def rule(effort: str, signature: Signature, depth: int) -> tuple[int, int, int, int]:
    """Return the starts, survivors, layers and steps of an `effort`, for a network of `depth` layers."""
    features = Features.of(signature)
    sums = {name: sum(x * features.term(term) for term, x in terms.items()) for name, terms in COEFFICIENTS.items()}
    work = max(1, int(sums["work"] + WHOLE_SLACK))
    # Phases of few bits are rounded after the layers, and L-BFGS cannot move them, so they get every layer.
    layers = min(depth, CANCELLING_LAYERS if signature.multivariate else depth if signature.phase_bits else work)
    repeats, screening = _traded(features, 2 * max(0, work - layers), INSTANT_KEPT_STEPS)
    if effort == "instant":
        return 1, 1, layers + repeats, screening
    # There are no more schedules to try than the square of the links.
    starts = max(1, int(min(sums["starts"] * math.exp(sums["log_factor"]), links(signature) ** 2) + WHOLE_SLACK))
    further, steps = _traded(features, max(0, int(sums["steps"] + WHOLE_SLACK)), FAST_KEPT_STEPS)
    layers, steps = layers + repeats + further, screening + steps
    if effort == "best":
        starts, steps = BEST_STARTS + BEST_START_FACTOR * starts, BEST_STEPS + BEST_STEP_FACTOR * steps
    return starts, max(1, starts // STARTS_PER_SURVIVOR), layers, steps
