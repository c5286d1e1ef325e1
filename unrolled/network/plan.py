"""How an effort spends its fixed cost on starts, layers and ascent steps, for given sizes."""

import math
from dataclasses import dataclass, replace
from functools import cache

from unrolled.network.constants import CLUSTER_RRHS, ROUNDINGS
from unrolled.network.signature import Signature
from unrolled.network.weights import POLISH_LAYERS, RECIPES


@dataclass(frozen=True)
class Stage:
    """What each candidate goes through, in this order, before the best `keep` go on.

    Attributes:
        rounds: Whether its phases are rounded in `ROUNDINGS` ways. The analog stage stays fixed from then on.
        restarts: Whether each sample gets its own digital starts behind the present analog stage.
        layers: Rows of the weights.
        steps: Of the ascent.
        sheltered: How many of `keep` are chosen among the sheltered candidates alone, and stay sheltered.
    """

    keep: int
    layers: tuple[int, ...] = ()
    steps: int = 0
    rounds: bool = False
    restarts: bool = False
    sheltered: int = 0


@dataclass(frozen=True)
class Plan:
    """`starts` go through `stages`. The first `sheltered` compete only with each other until a stage ends that."""

    starts: int
    stages: tuple[Stage, ...]
    sheltered: int = 0

    def widths(self) -> list[int]:
        """How many candidates go through each stage."""
        before = [self.starts, *(stage.keep for stage in self.stages)]
        return [count * (ROUNDINGS if stage.rounds else 1) for count, stage in zip(before, self.stages, strict=False)]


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


def _fast(signature: Signature, layers: int) -> Plan:
    # With many RRHs the starts end alike, and the time goes further in the ascent.
    starts, survivors = (16, 4) if signature.rrhs <= CLUSTER_RRHS else (1, 1)
    steps = min(2 * signature.rrhs * signature.rf_chains, 40)
    if signature.subcarriers > 1:
        plan = layers_plan(layers, starts, survivors, min(survivors, 2))
        stages = [*plan.stages, Stage(1, steps=20, restarts=True), Stage(1, steps=20, restarts=True)]
    else:
        plan = layers_plan(layers, starts, survivors, survivors if signature.phase_bits else 1)
        stages = list(plan.stages)
    if signature.phase_bits:
        stages.append(Stage(1, plan.stages[1].layers, rounds=True))
    if signature.phase_bits or signature.subcarriers == 1:
        stages.append(Stage(1, steps=steps, restarts=signature.subcarriers > 1))
    return Plan(starts, tuple(stages))


def _best(signature: Signature, layers: int) -> Plan:
    """All of `fast`, sheltered so that it ends as it would alone; beside it more starts, and after it more steps."""
    fast = _fast(signature, layers)
    starts, others = (RECIPES, [20] + [5] * len(fast.stages)) if fast.starts > 1 else (8, [3] * len(fast.stages))
    stages = [
        replace(stage, keep=stage.keep + extra, sheltered=stage.keep)
        for stage, extra in zip(fast.stages[:-1], others, strict=False)
    ]
    polish = tuple(range(layers, layers + POLISH_LAYERS)) * 5
    steps, restarts = min(10 * signature.rrhs * signature.rf_chains, 200), signature.subcarriers > 1
    stages += [replace(fast.stages[-1], keep=4), Stage(1, polish, steps // 2, restarts=restarts)]
    return Plan(starts, (*stages, Stage(1, steps=steps, restarts=restarts)), fast.starts)


_PLANS = {"fast": _fast, "best": _best}
EFFORTS = tuple(_PLANS)


@cache
def plan_for(effort: str, signature: Signature, layers: int) -> Plan:
    """The plan of an effort, for a network of that many layers."""
    return _PLANS[effort](signature, layers)
