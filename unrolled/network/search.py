"""The search: many starts go through the layers and L-BFGS, and after each stage only the best go on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, nn

from unrolled.network.algebra import SUBCARRIER, TINY, Complex
from unrolled.network.budget import RESTART_LAYERS, Pass, Stage
from unrolled.network.layer.view import observe
from unrolled.network.loop import Loop
from unrolled.network.refine.multipliers import refine
from unrolled.network.refine.orders import with_orders
from unrolled.network.refine.rounding import round_phases
from unrolled.network.starts.scheduler import Scheduler
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import Candidates, Setting, State, map_tensors, select, take_starts

LAST_LAYERS = 3
"""How many of the first stage's last layers a design gets whose phases were just rounded."""
WARM_LAYERS, JOINT_LAYERS = 2, 1
"""A caller's start gets so many layers of its own, and then so many in place of the first start if it is ahead."""
TURNING_STARTS, TURNS_PER_NAT = 3, 97.0
"""While a channel is tracked, so many starts take turns to be the first, as fast as this in the first link's gain."""


@dataclass(frozen=True)
class _Progress:
    state: State  # after the last layer
    best: Candidates  # before any layer so far

    @property
    def score(self) -> Tensor:
        return self.best.score


def _one_layer(layer: nn.Module, carry: _Progress, setting: Setting, *, move_rf: bool) -> _Progress:
    state, score = layer(setting, carry.state, move_rf)
    # An analog stage that all starts share stays shared, so that the loop's values keep their shapes.
    met = carry.state if move_rf else replace(carry.best.state, streams=carry.state.streams, rates=carry.state.rates)
    return _Progress(state, Candidates(met, score).or_else(carry.best))


def _leading(own: Candidates, found: Candidates) -> Candidates:
    """`found`, with `own` in place of the first start where it is better."""
    first = torch.arange(len(found.score), device=own.score.device)[:, None] == 0
    return select(first & (own.score > found.score), own, found)


@dataclass(frozen=True)
class Search:
    """A network's parts, with the loop that runs them."""

    scheduler: Scheduler
    layers: Sequence[nn.Module]
    loop: Loop

    def through_layers(self, setting: Setting, state: State, numbers: range, move_rf: bool) -> Candidates:
        """The best state that each start meets on its way through the layers of those `numbers`."""
        carry = _Progress(state, Candidates(state, -torch.ones_like(state.rates[0, 0, 0])))
        if layers := [self.layers[min(number, len(self.layers) - 1)] for number in numbers]:
            carry = self.loop.through(partial(_one_layer, move_rf=move_rf), layers, carry, setting)
        return Candidates(carry.state, observe(setting, carry.state).score).or_else(carry.best)

    def _feasible(self, setting: Setting, state: State, numbers: range) -> Candidates:
        """The same from a start. Phases of few bits then go to their grid, and the last layers adapt the rest."""
        found = self.through_layers(setting, state, numbers, setting.signature.moves_rf)
        if not setting.signature.phase_bits:
            return found
        return self.through_layers(
            setting, round_phases(setting, found.state, self.loop), numbers[-LAST_LAYERS:], False
        )

    def _in_turns(self, setting: Setting, width: int) -> Tensor:
        """The biases `[P, B, BIASES]` beside a caller's start. Over the slots, even one start tries the first few."""
        turn = (TURNS_PER_NAT * (setting.gains[0, 0, 0] + TINY).log().abs()).long()
        numbers = torch.arange(width, device=turn.device)[:, None]
        numbers = torch.where(numbers < TURNING_STARTS, (numbers + turn) % TURNING_STARTS, numbers)
        return self.scheduler.rows(setting.signature, max(width, TURNING_STARTS))[numbers]

    def _begin(self, setting: Setting, rf: Complex | None, plan: Pass, warm: State | None) -> Candidates:
        """The starts after the first stage's layers. The first gives way to `warm` if that is ahead before the last."""
        signature, (width, numbers, *_), aside = setting.signature, plan.stages[0], self._aside()
        starts = propose(self.scheduler, setting, rf, width if warm is None else self._in_turns(setting, width))
        if warm is not None and not signature.multivariate:
            early, numbers = numbers[:-JOINT_LAYERS], numbers[-JOINT_LAYERS:]
            own = aside.through_layers(setting, warm, early[-WARM_LAYERS:], signature.moves_rf)
            starts = _leading(own, aside.through_layers(setting, starts, early, signature.moves_rf)).state
        found = self._feasible(setting, starts, numbers)
        if plan.cancels:
            found = replace(found, state=with_orders(found.state))
        # Layers keep neither the phases' grid nor cancellation, so there the caller's start competes again as it is.
        if warm is not None and (plan.cancels if signature.multivariate else signature.phase_bits):
            found = _leading(aside.through_layers(setting, warm, range(0), False), found)
        return found

    def _restarted(self, setting: Setting, state: State, starts: int) -> State:
        """`state`, with each sample's digital stage replaced where its own starts find a better one behind the same F.

        Within a start all samples share their biases, which suit few of them.
        """
        shape, depth = state.rates.shape[SUBCARRIER:], len(self.layers)

        def as_instances(value: Tensor) -> Tensor:
            return value.expand(*value.shape[:SUBCARRIER], *shape[:2], -1).reshape(*value.shape[:SUBCARRIER], 1, 1, -1)

        narrow, rf = map_tensors(as_instances, (setting, state.analog.rf))
        narrow = replace(narrow, signature=replace(setting.signature, given_rf=True, phase_bits=None, subcarriers=1))
        stages = Stage(starts, range(RESTART_LAYERS), 0, 0), Stage(1, range(RESTART_LAYERS, depth), 0, 0)
        fresh = self._aside()._spend(narrow, rf, Pass(False, stages), None)
        found = map_tensors(
            lambda x: x.reshape(*x.shape[:SUBCARRIER], *shape), (fresh.state.streams, fresh.state.rates)
        )
        view = observe(setting, state)
        better = fresh.score.reshape(shape) > (view.sum_rate / view.now.consumption)[0]
        streams, rates = select(better, found, (state.streams, state.rates))
        return replace(state, streams=streams, rates=rates)

    def _spend(self, setting: Setting, rf: Complex | None, plan: Pass, warm: State | None) -> Candidates:
        """Each instance's best design after the stages of one pass."""
        found, first = self._begin(setting, rf, plan, warm), plan.stages[0]
        move_rf = setting.signature.moves_rf and not setting.signature.phase_bits
        for stage, keep in zip(plan.stages, (*(stage.width for stage in plan.stages[1:]), 1), strict=True):
            if stage.layers and stage is not first:
                found = self.through_layers(setting, found.state, stage.layers, move_rf)
            if stage.restarts:
                found = self.through_layers(
                    setting, self._restarted(setting, found.state, stage.restarts), range(0), False
                )
            if stage.steps:
                found = refine(setting, found.state, stage.steps, move_rf, self.loop)
            if keep < stage.width:
                found = take_starts(found, found.score.topk(keep, 0).indices)
        return found

    def _aside(self) -> "Search":
        return replace(self, loop=self.loop.aside())

    def run(self, setting: Setting, rf: Complex | None, plans: Sequence[Pass], warm: State | None = None) -> Candidates:
        """Each instance's best design from all passes; `rf` is the analog stage if that is given."""
        best = None
        for plan in plans:
            found = (self if plan is plans[-1] else self._aside())._spend(setting, rf, plan, warm)
            if setting.signature.multivariate and not plan.cancels:
                found = replace(found, state=with_orders(found.state))
            best = found if best is None else found.or_else(best)
        assert best is not None
        return best
