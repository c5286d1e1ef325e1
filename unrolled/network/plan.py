"""How an effort spends its fixed cost on starts, layers and ascent steps, for given sizes."""

import math
from dataclasses import dataclass, replace
from functools import cache

from unrolled.network.constants import CLUSTER_RRHS, ROUNDINGS
from unrolled.network.signature import Signature
from unrolled.network.weights import POLISH_LAYERS, RECIPES

_WIDEBAND_STEPS = 20


@dataclass(frozen=True)
class Stage:
    """What each candidate goes through, in this order, before the best `keep` go on.

    Attributes:
        rounds: Whether its phases are rounded in `ROUNDINGS` ways. The analog stage stays fixed from then on.
        orders: In how many orders of the RRHs it starts to cancel quantization errors; no layers can follow.
        restarts: Whether each sample gets its own digital starts behind the present analog stage.
        layers: Rows of the weights.
        steps: Of the ascent.
    """

    keep: int
    layers: tuple[int, ...] = ()
    steps: int = 0
    rounds: bool = False
    restarts: bool = False
    orders: int = 0

    @property
    def copies(self) -> int:
        """How many candidates it makes of each that it is given."""
        return ROUNDINGS if self.rounds else max(1, self.orders)


@dataclass(frozen=True)
class Plan:
    """`starts` go through `stages`. Where the `rival` plan finds a better design, that one is kept."""

    starts: int
    stages: tuple[Stage, ...]
    rival: "Plan | None" = None

    def searches(self) -> list["Plan"]:
        """The rivals, and then this plan."""
        return [*(self.rival.searches() if self.rival else []), self]

    def widths(self) -> list[int]:
        """How many candidates go through each stage."""
        before = [self.starts, *(stage.keep for stage in self.stages)]
        return [count * stage.copies for count, stage in zip(before, self.stages, strict=False)]


def screening_depth(layers: int) -> int:
    """How many of the layers every start goes through."""
    return math.ceil(0.3 * layers)


def layers_plan(layers: int, starts: int, survivors: int, keep: int = 1) -> Plan:
    """All `starts` are screened by the first layers, and the `survivors` are refined by the rest."""
    cut, every = screening_depth(layers), tuple(range(layers))
    return Plan(starts, (Stage(survivors, every[:cut]), Stage(keep, every[cut:])))


def restart_plan(layers: int) -> Plan:
    """What one sample goes through when a stage restarts it."""
    return layers_plan(layers, 8, 1)


def _plan(signature: Signature, layers: int, widths: tuple[int, int, int], steps: int, polish: int = 0) -> Plan:
    """Starts, survivors and finalists go through the layers, and the finalists through `steps` of the ascent."""
    starts, survivors, finalists = widths
    wideband, rounds = signature.subcarriers > 1, bool(signature.phase_bits)
    screening, refining = layers_plan(layers, starts, survivors, finalists).stages
    stages = [
        screening,
        replace(refining, layers=refining.layers + tuple(range(layers, layers + POLISH_LAYERS)) * polish),
    ]
    if wideband:
        stages[-1] = replace(stages[-1], keep=min(survivors, 2 * finalists))
        stages.append(Stage(finalists, steps=_WIDEBAND_STEPS, restarts=True))
    if rounds:
        if not wideband:
            stages[-1] = replace(stages[-1], keep=min(survivors, 4 * finalists))
        stages.append(Stage(finalists, refining.layers, rounds=True))
    return Plan(
        starts, (*stages, Stage(1, steps=max(steps, _WIDEBAND_STEPS) if wideband else steps, restarts=wideband))
    )


def _fast(signature: Signature, layers: int) -> Plan:
    steps = min(2 * signature.rrhs * signature.rf_chains, 40)
    if signature.rrhs > CLUSTER_RRHS:
        # The starts end alike, and the time goes further in the ascent.
        return _plan(signature, layers, (1, 1, 1), 50)
    return _plan(signature, layers, (4, 2, 1) if _is_massive(signature) else (16, 4, 1), steps)


def _best(signature: Signature, layers: int) -> Plan:
    few = signature.rrhs > CLUSTER_RRHS or _is_massive(signature)
    steps = min(15 * signature.rrhs * signature.rf_chains, 300)
    plan = _plan(signature, layers, (16, 8, 4) if few else (RECIPES, 24, 4), steps // 3, polish=2)
    last = Stage(1, steps=steps, restarts=signature.subcarriers > 1)
    return Plan(plan.starts, (*plan.stages, last), rival=_fast(signature, layers))


def _is_massive(signature: Signature) -> bool:
    """With this many streams and users, no single choice of the scheduler matters much."""
    return signature.users * signature.rf_chains >= 128


_PLANS = {"fast": _fast, "best": _best}
EFFORTS = tuple(_PLANS)


@cache
def plan_for(effort: str, signature: Signature, layers: int) -> Plan:
    """The plan of an effort, for a network of that many layers."""
    return _PLANS[effort](signature, layers)
