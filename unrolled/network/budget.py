"""What a search spends, and the stages in which it is spent. `budget_rule.py` gives each effort its budget."""

from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from unrolled.errors import InputError
from unrolled.network.budget_rule import Features, rule
from unrolled.network.signature import Signature
from unrolled.system import checks

MOST_STARTS, MOST_LAYERS, MOST_STEPS = 1024, 1000, 100000
RESTARTS, RESTART_LAYERS = 6, 3
"""The most starts that a subcarrier gets of its own, and the layers after which the best is chosen."""
EFFORTS = ("fast", "best", "instant")
"""In the order of C's `unrolled_effort`."""
BY_COST = ("instant", "fast", "best")
RANGES = {
    "starts": (1, MOST_STARTS),
    "survivors": (1, MOST_STARTS),
    "layers": (0, MOST_LAYERS),
    "steps": (0, MOST_STEPS),
}


@dataclass(frozen=True)
class Budget:
    """What the network spends on each instance, as an `effort`. What is left out is as in `fast`.

    For a fully digital problem all are upper limits, since an instance stops once it has converged: `layers` limits
    the rounds of each start, which gets at least one, and `steps` the winner's further rounds. `survivors` is unused.

    Attributes:
        starts: First guesses at who serves whom. Each gets as many of the layers and steps as `instant` has.
        survivors: How many of the best go on, through the other layers and a third of the other steps.
        layers: WMMSE layers. Beyond the network's own, its middle one is repeated.
        steps: L-BFGS steps in all, for the design that wins.
    """

    starts: int | None = None
    survivors: int | None = None
    layers: int | None = None
    steps: int | None = None

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None:
                object.__setattr__(self, name, checks.whole_number(f"the budget's {name}", value, *RANGES[name]))
        if self.starts and (self.survivors or 1) > self.starts:
            raise InputError(f"{self} has more survivors than starts; set survivors to {self.starts} or less")


Effort = str | Budget


def check_effort(effort: Effort) -> None:
    """Refuse an unknown effort."""
    if not isinstance(effort, Budget) and effort not in BY_COST:
        raise InputError(f"effort is {effort!r}; set it to instant, fast or best, or to a Budget")


def overlaid(budget: Budget, usual: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The `usual` starts, survivors, layers and steps, but for those that `budget` sets."""
    own = zip(astuple(budget), usual, strict=True)
    starts, survivors, layers, steps = (default if given is None else given for given, default in own)
    starts = max(starts, budget.survivors or 1)
    return starts, min(starts, survivors), layers, steps


def spent(effort: Effort, signature: Signature, depth: int) -> tuple[int, int, int, int]:
    """The starts, survivors, layers and steps of an effort, for problems of that signature."""
    check_effort(effort)
    if isinstance(effort, Budget):
        return overlaid(effort, rule("fast", signature, depth))
    return rule(effort, signature, depth)


class Stage(NamedTuple):
    """What each of `width` candidates goes through, in this order. The best of them are the next stage's."""

    width: int
    layers: range
    restarts: int  # starts of each subcarrier's own, behind the candidate's analog stage
    steps: int


class Pass(NamedTuple):
    """One search from fresh starts."""

    cancels: bool  # whether RRHs cancel each other's quantization errors
    stages: tuple[Stage, ...]


def _is_tied(features: Features) -> bool:
    """Whether subcarriers share multipliers or an order. Starts of a subcarrier's own would only chase those."""
    shared = features.fair or features.multivariate or features.further_power_limits or features.pooled
    return bool(features.wideband and shared)


def _stages(effort: Effort, signature: Signature, depth: int) -> tuple[Stage, ...]:
    """The first stage does to each start what `instant` does to its own, so no effort ends below that."""
    starts, survivors, layers, steps = spent(effort, signature, depth)
    *_, cut, screening = rule("instant", signature, depth)
    features = Features.of(signature)
    # No layer can follow the phases' grid or cancellation, and after L-BFGS one gains only by turning free phases.
    is_final = signature.phase_bits or features.multivariate or screening and not features.free_phases
    cut = layers if is_final else min(layers, cut)
    # L-BFGS loses its memory between stages, so a lone start goes straight on where the steps so far stay the same.
    goes_on = screening and starts == 1 and cut == layers and not features.smooth_maximum
    screening = steps if goes_on else min(steps, screening)
    racing = (steps - screening) // 24 * 8 * (survivors > 1)
    restarts = min(starts, RESTARTS) * (starts > 1 and features.wideband > 0 and not _is_tied(features))
    later = (
        Stage(survivors, range(cut, layers), restarts if racing else 0, racing),
        Stage(1, range(0), restarts, steps - screening - racing),
    )
    return Stage(starts, range(cut), 0, screening), *(s for s in later if s.layers or s.restarts or s.steps)


@lru_cache(256)
def passes(effort: Effort, signature: Signature, depth: int) -> tuple[Pass, ...]:
    """An effort's searches. So that they never lose to those, `best` runs `fast` and cancelling runs without, too.

    Tied subcarriers have no starts of their own, and the layers draw the common ones towards the same few optima. So
    there `best` first searches without layers, except under multivariate compression, which has few layers anyway.
    """
    searches = [
        (part, each)
        for part in (("fast", effort) if effort == "best" else (effort,))
        for each in dict.fromkeys((replace(signature, multivariate=False), signature))
    ]
    if effort == "best" and _is_tied(Features.of(signature)) and not signature.multivariate:
        searches.insert(0, (replace(Budget(*spent(effort, signature, depth)), layers=0), signature))
    return tuple(Pass(each.multivariate, _stages(part, each, depth)) for part, each in searches)
