"""What a search spends, the rule that gives each effort its budget, and the stages in which it is spent."""

import math
from dataclasses import astuple, dataclass, replace
from functools import lru_cache
from typing import NamedTuple

from unrolled.errors import InputError
from unrolled.network.signature import Signature
from unrolled.system import checks

MOST_STARTS, MOST_LAYERS, MOST_STEPS = 1024, 1000, 100000
RESTARTS, RESTART_LAYERS = 6, 3
"""The most starts that a sample gets of its own, and the layers after which the best is chosen."""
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
        layers: WMMSE layers. Beyond the network's own, its last one is repeated.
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


def _rule(effort: str, kind: Signature, depth: int) -> tuple[int, int, int, int]:
    """An effort's budget for a network of `depth` layers. The numbers are fitted; `docs/method.md` has the reasons."""
    streams, rrhs, chains = kind.users * kind.streams, kind.rrhs, kind.reduced.rf_chains
    links, wideband = streams * rrhs * chains, kind.subcarriers > 1
    cost = links * (streams + chains + kind.reduced.antennas)  # of a layer, in multiply-adds
    size, spread = min(1, math.log2(max(1, links / 16))), min(2.5, math.log2(max(1, rrhs / 2)))
    contest = size * min(3.5, math.log2(rrhs)) / (1 + (0.3 / kind.crowding) ** 4)  # how much who serves whom decides
    # In layers: how long each thing that moves along with the precoder delays the judging of a start.
    slowness = 6 * (kind.user_antennas > 1) + 8 * kind.fair + 20 * kind.has_smooth_maximum + 12 * kind.multivariate
    slowness += (28 - 16 * kind.has_smooth_maximum) * kind.pooled
    work = int(4 + 4 * size + 5 * spread + slowness)
    layers = min(depth, 3 if kind.multivariate else depth if kind.phase_bits else work)
    screening = 2 * max(0, work - layers)  # a step costs half a layer
    orders = 1 + min(7, 1 + rrhs**2 / 5) * kind.multivariate
    starts = (1.1 + 6 / (1 + (cost / 3e3) ** 2) + 4 * contest) * orders
    starts *= (
        (1 + (wideband and not kind.fair))
        * (1 - kind.max_min / 4)
        / (1 + (kind.min_rates or kind.has_further_power_limits))
    )
    starts = min(starts, links * links)  # there are no more schedules to try
    steps = 20 + 8 * size + (10 + 22 * min(1, contest)) * min(1, spread) / (1 + cost / 6e4) + 3 * slowness
    steps += 2 * spread + (104 - 44 * kind.fair) * wideband - 24 * kind.min_power
    if effort == "instant":
        return 1, 1, layers, screening
    starts, steps = max(1, int(starts)), screening + int(steps)
    if effort == "best":
        starts, steps = 16 + 8 * starts, 200 + 3 * steps
    return starts, max(1, starts // 4), layers, steps


def overlaid(budget: Budget, usual: tuple[int, int, int, int]) -> tuple[int, int, int, int]:
    """The `usual` starts, survivors, layers and steps, but for those that `budget` sets."""
    own = zip(astuple(budget), usual, strict=True)
    starts, survivors, layers, steps = (default if given is None else given for given, default in own)
    starts = max(starts, budget.survivors or 1)
    return starts, min(starts, survivors), layers, steps


def spent(effort: Effort, kind: Signature, depth: int) -> tuple[int, int, int, int]:
    """The starts, survivors, layers and steps of an effort, for problems of that kind."""
    check_effort(effort)
    return overlaid(effort, _rule("fast", kind, depth)) if isinstance(effort, Budget) else _rule(effort, kind, depth)


class Stage(NamedTuple):
    """What each of `width` candidates goes through, in this order. The best of them are the next stage's."""

    width: int
    layers: range
    restarts: int  # starts of each sample's own, behind the candidate's analog stage
    steps: int


class Pass(NamedTuple):
    """One search from fresh starts."""

    cancels: bool  # whether RRHs cancel each other's quantization errors
    stages: tuple[Stage, ...]


def _stages(effort: Effort, kind: Signature, depth: int) -> tuple[Stage, ...]:
    """The first stage does to each start what `instant` does to its own, so no effort ends below that."""
    starts, survivors, layers, steps = spent(effort, kind, depth)
    *_, cut, screening = _rule("instant", kind, depth)
    # No layer can follow L-BFGS, the phases' grid or cancellation.
    cut = layers if screening or kind.phase_bits or kind.multivariate else min(layers, cut)
    # L-BFGS loses its memory between stages, so a lone start goes straight on where the steps so far stay the same.
    screening = steps if screening and starts == 1 and not kind.has_smooth_maximum else min(steps, screening)
    racing = (steps - screening) // 24 * 8 * (survivors > 1)
    # A sample's own starts would chase the multipliers that all samples share.
    tied = kind.fair or kind.multivariate or kind.has_further_power_limits or kind.pooled
    restarts = min(starts, RESTARTS) * (starts > 1 and kind.subcarriers > 1 and not tied)
    later = (
        Stage(survivors, range(cut, layers), restarts if racing else 0, racing),
        Stage(1, range(0), restarts, steps - screening - racing),
    )
    return Stage(starts, range(cut), 0, screening), *(s for s in later if s.layers or s.restarts or s.steps)


@lru_cache(256)
def passes(effort: Effort, kind: Signature, depth: int) -> tuple[Pass, ...]:
    """An effort's searches. So that they never lose to those, `best` runs `fast` and cancelling runs without, too."""
    return tuple(
        Pass(each.multivariate, _stages(part, each, depth))
        for part in (("fast", effort) if effort == "best" else (effort,))
        for each in dict.fromkeys((replace(kind, multivariate=False), kind))
    )
