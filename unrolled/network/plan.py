"""How an effort spends its fixed cost on starts, layers and ascent steps, for given sizes."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple

from unrolled.network.constants import ROUND_STEPS, ROUNDINGS
from unrolled.network.signature import Signature
from unrolled.network.traits import Size, Traits
from unrolled.network.weights import POLISH_LAYERS, RECIPES, SHORT_LAYERS, Depths, abridged

_WIDEBAND_STEPS, _INSTANT_STEPS = 24, 8
_SCREENING_STEPS = 2 * ROUND_STEPS
_SHALLOW = 0.6
"""The share of the layers that many RRHs get. Later ones can drop a user whom the ascent would have served well."""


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

    @property
    def width(self) -> int:
        """The most candidates in any stage, those of the rivals included."""
        return max(max(search.widths()) for search in self.searches())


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


class _Budget(NamedTuple):
    """How many starts there are, how many survive the screening and reach the ascent, and what those then get."""

    starts: int
    survivors: int
    finalists: int
    steps: int
    polish: int = 0  # repeats of the polishing layers
    last_steps: int = 0  # for the winner alone
    depth: float = 1.0  # the share of the deep layers that is used
    hurried: bool = False  # whether the middle layer is left out, for which steps of the ascent make up at less cost


_FAST = {
    Size.MANY_RRHS: _Budget(1, 1, 1, 50, depth=_SHALLOW),
    Size.MASSIVE: _Budget(4, 2, 1, 32),
    Size.SEVERAL_RRHS: _Budget(16, 4, 1, 50),
    # The layers are slow to settle how many of these chains carry a stream, so the ascent ranks the survivors.
    Size.MANY_CHAINS: _Budget(16, 4, 4, 16, last_steps=32),
    Size.MEDIUM: _Budget(16, 4, 1, 16),
    Size.SMALL: _Budget(16, 4, 1, 8),
}
_ADVISED = {
    Size.MANY_RRHS: _Budget(1, 1, 1, 28),
    Size.MASSIVE: _Budget(2, 1, 1, 24, depth=0.5),
    Size.SMALL: _Budget(6, 2, 1, 7, hurried=True),
}
"""Fewer starts do for the plain model, once the second phase of training has taught the adviser and chosen them."""


def _fast_budget(traits: Traits, depths: Depths) -> _Budget:
    if depths.short and traits.plain and traits.size in _ADVISED:
        return _ADVISED[traits.size]
    budget = _FAST[traits.size]
    if traits.misleading or traits.restarts:
        budget = budget._replace(finalists=1, steps=72 if traits.misleading else budget.steps, last_steps=0)
    if traits.restarts and traits.size > Size.MASSIVE:
        # Beside the restarts, more starts and survivors cost little, and the layers rank them poorly.
        budget = budget._replace(starts=2 * budget.starts, survivors=2 * budget.survivors)
    return budget


def _best_budget(traits: Traits) -> _Budget:
    size = traits.size
    steps = 300 if size < Size.MEDIUM else 200 if traits.misleading else 120 if size == Size.MEDIUM else 60
    if size == Size.MANY_RRHS:
        return _Budget(16, 8, 4, steps // 3, last_steps=steps, depth=_SHALLOW)
    starts, survivors = (16, 8) if size == Size.MASSIVE else (RECIPES, 24)
    return _Budget(starts, survivors, 4, steps // 3, polish=2, last_steps=steps)


def _joined(starts: int, stages: list[Stage]) -> Plan:
    """The plan of `stages`, in which one that keeps all its candidates runs straight into the next."""
    joined, width = list[Stage](), starts
    for stage in stages:
        last = joined[-1] if joined else None
        if last and last.keep == width and not (last.steps or stage.rounds or stage.restarts or stage.orders):
            joined[-1] = replace(last, keep=stage.keep, layers=last.layers + stage.layers, steps=stage.steps)
        elif not last or stage != Stage(last.keep):
            width = (last.keep if last else starts) * stage.copies
            joined.append(stage)
    return Plan(starts, tuple(joined))


def _independent(traits: Traits, depths: Depths, budget: _Budget) -> Plan:
    """The plan for independent compression."""
    restarts, rounds = traits.restarts, traits.rounds
    # Rounding can reorder the survivors, so all of them are rounded.
    keep = min(budget.survivors, budget.finalists + 5) if restarts else budget.survivors if rounds else budget.finalists
    layers = math.ceil(budget.depth * depths.layers)
    screening, refining = layers_plan(layers, budget.starts, budget.survivors, keep).stages
    if budget.hurried and len(refining.layers) > len(screening.layers):
        refining = replace(refining, layers=tuple(row for row in refining.layers if row != layers // 2))
    rounding = Stage(budget.finalists, refining.layers, rounds=True)
    if traits.misleading:
        screening = Stage(budget.survivors, screening.layers + refining.layers, _SCREENING_STEPS)
        refining, rounding = Stage(keep, steps=2 * _SCREENING_STEPS), replace(rounding, steps=_SCREENING_STEPS)
    elif not rounds:
        # Before rounding, polishing would only let the phases of idle chains drift.
        polish = tuple(range(depths.layers, depths.layers + POLISH_LAYERS)) * budget.polish
        refining = replace(refining, layers=refining.layers + polish)
    stages = [screening, refining]
    if restarts:
        for kept in (min(keep, max(2, budget.finalists)), budget.finalists):
            stages.append(Stage(kept, steps=_WIDEBAND_STEPS, restarts=True))
    if rounds:
        stages.append(rounding)
    stages.append(Stage(1, steps=max(budget.steps, _WIDEBAND_STEPS if restarts else 0), restarts=restarts))
    if budget.last_steps:
        stages.append(Stage(1, steps=budget.last_steps, restarts=restarts))
    return _joined(budget.starts, stages)


def _multivariate(traits: Traits, layers: int, budget: _Budget, steps: int, independent: Plan) -> Plan:
    """Young starts in many orders, since cancelling can serve users that the layers would go on to drop.

    Its rival goes on from the `independent` plan's design, so the result is never below that.
    """
    onward = Stage(1, steps=_SCREENING_STEPS, orders=2), Stage(1, steps=steps)
    rival = Plan(independent.starts, (*independent.stages, *onward))
    young = min(2 * budget.survivors, budget.starts)
    stages = [Stage(young, tuple(range(screening_depth(layers))))]
    if traits.rounds:
        stages.append(Stage(young, rounds=True))
    stages += [Stage(budget.survivors, steps=_SCREENING_STEPS, orders=3), Stage(1, steps=36), Stage(1, steps=steps)]
    return Plan(budget.starts, tuple(stages), rival)


def _instant(traits: Traits, depths: Depths) -> Plan:
    """One start and a few layers, with only those stages that the problem's kind and size cannot do without."""
    rows = depths.short_rows or abridged(depths.layers, SHORT_LAYERS)
    if traits.size == Size.MANY_RRHS:
        # So few layers would only get the clusters to work together.
        rows = tuple(range(depths.layers))
    stages = [Stage(1, rows)]
    if traits.rounds:
        stages.append(Stage(1, rows[-2:], rounds=True))
    if traits.misleading or traits.size != Size.SMALL:
        stages.append(Stage(1, steps=_SCREENING_STEPS if traits.misleading else _INSTANT_STEPS))
    if traits.multivariate:
        stages.append(Stage(1, steps=_SCREENING_STEPS, orders=1))
    return _joined(1, stages)


def _followed_by(plan: Plan, rival: Plan) -> Plan:
    return replace(plan, rival=rival if plan.rival is None else _followed_by(plan.rival, rival))


EFFORTS = ("fast", "best", "instant")
"""In the order of C's `unrolled_effort`."""
BY_COST = ("instant", "fast", "best")


@cache
def plan_of(effort: str, traits: Traits, depths: Depths) -> Plan:
    """The plan of an effort, for a network of those depths. `best` has `fast` as a rival, so it is never worse."""
    if effort == "instant":
        return _instant(traits, depths)
    budget = _fast_budget(traits, depths) if effort == "fast" else _best_budget(traits)
    plan = _independent(traits, depths, budget)
    if traits.multivariate:
        plan = _multivariate(traits, depths.layers, budget, 200 if effort == "best" else 72, plan)
    return _followed_by(plan, plan_of("fast", traits, depths)) if effort == "best" else plan


def plan_for(effort: str, signature: Signature, depths: Depths) -> Plan:
    """The same, for problems of that kind."""
    return plan_of(effort, Traits.of(signature), depths)
