"""The search: many starts go through the layers and L-BFGS, and after each stage only the best go on.

All starts of all instances run side by side, along the last two axes `[P, B]` of every array. `budget.py` plans the
passes and their stages. `Search.run` is the entry.
"""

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
from unrolled.network.starts.parameters import Scheduler
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import Candidates, Setting, State, map_tensors, select, take_starts

LAST_LAYERS = 3
"""A design whose phases were just rounded goes through this many of the first stage's last layers again."""
WARM_LAYERS, JOINT_LAYERS = 2, 1
"""A caller's start gets this many layers on its own, and then this many in the first start's place if it leads."""
TURNING_STARTS, TURNS_PER_NAT = 3, 97.0
"""While a channel is tracked, this many starts take turns to be first, and this many turns pass per nat of a gain."""


@dataclass(frozen=True)
class _Progress:
    """What the loop over the layers carries."""

    state: State  # after the last layer
    best: Candidates  # the best of the states that have entered a layer so far

    @property
    def score(self) -> Tensor:
        return self.best.score


def _one_layer(layer: nn.Module, carry: _Progress, setting: Setting, *, move_rf: bool) -> _Progress:
    """Run one layer, and keep the state that entered it if that is the best so far."""
    state, score = layer(setting, carry.state, move_rf)
    # An analog stage that all starts share stays shared, so that the loop's values keep their shapes.
    met = carry.state if move_rf else replace(carry.best.state, streams=carry.state.streams, rates=carry.state.rates)
    return _Progress(state, Candidates(met, score).or_else(carry.best))


def _leading(own: Candidates, found: Candidates) -> Candidates:
    """Return `found`, with `own` in place of the first start in the instances where `own` is better."""
    first = torch.arange(len(found.score), device=own.score.device)[:, None] == 0
    return select(first & (own.score > found.score), own, found)


@dataclass(frozen=True)
class Search:
    """A network's parts, with the loop that runs them. In all methods, `rf` is the analog stage if that is fixed."""

    scheduler: Scheduler
    layers: Sequence[nn.Module]
    loop: Loop

    def through_layers(self, setting: Setting, state: State, numbers: range, move_rf: bool) -> Candidates:
        """Return the best state that each start meets on its way through the layers of those `numbers`.

        Numbers that end beyond the network's depth repeat its middle layer. That one still takes bold steps, where the
        last layer has learned to settle, so the later layers come last.
        """
        middle, repeats = len(self.layers) // 2, max(0, numbers.stop - len(self.layers))
        carry = _Progress(state, Candidates(state, -torch.ones_like(state.rates[0, 0, 0])))
        if layers := [self.layers[max(min(number, middle), number - repeats)] for number in numbers]:
            carry = self.loop.through(partial(_one_layer, move_rf=move_rf), layers, carry, setting)
        return Candidates(carry.state, observe(setting, carry.state).score).or_else(carry.best)

    def _scored(self, setting: Setting, state: State) -> Candidates:
        """Return `state` as it is, with its score."""
        return self.through_layers(setting, state, range(0), False)

    def _onto_grid(self, setting: Setting, state: State, numbers: range) -> Candidates:
        """Round the phases to their grid, and let the last of those layers adapt the digital stage to them."""
        return self.through_layers(setting, round_phases(setting, state, self.loop), numbers[-LAST_LAYERS:], False)

    def _in_turns(self, setting: Setting, width: int) -> Tensor:
        """Return the biases `[P, B, BIASES]` of the starts that run beside a caller's start.

        The first few are rotated by the low digits of the first link's gain. So as a tracked channel changes from slot
        to slot, even a search with a single start tries each of them.
        """
        turn = (TURNS_PER_NAT * (setting.gains[0, 0, 0] + TINY).log().abs()).long()
        numbers = torch.arange(width, device=turn.device)[:, None]
        numbers = torch.where(numbers < TURNING_STARTS, (numbers + turn) % TURNING_STARTS, numbers)
        return self.scheduler.rows(setting.signature, max(width, TURNING_STARTS))[numbers]

    def _raced(self, setting: Setting, starts: State, warm: State, numbers: range, move_rf: bool) -> State:
        """Return the `starts` after those layers. `warm` gets the last few, and replaces the first if it is ahead."""
        aside = self._aside()
        own = aside.through_layers(setting, warm, numbers[-WARM_LAYERS:], move_rf)
        return _leading(own, aside.through_layers(setting, starts, numbers, move_rf)).state

    def _begin(self, setting: Setting, rf: Complex | None, plan: Pass, warm: State | None) -> Candidates:
        """Make the starts of a pass, and return them after the first stage's layers. `warm` is a caller's start."""
        width, numbers = plan.stages[0].width, plan.stages[0].layers
        move_rf, has_grid = rf is None, bool(setting.signature.phase_bits)

        # 1. The scheduler makes the starts.
        starts = propose(self.scheduler, setting, rf, width if warm is None else self._in_turns(setting, width))

        # 2. The caller's start races the first of them. Layers cannot take a design that cancels errors.
        if warm is not None and not warm.streams.cancels:
            starts = self._raced(setting, starts, warm, numbers[:-JOINT_LAYERS], move_rf)
            numbers = numbers[-JOINT_LAYERS:]

        # 3. All go through the remaining layers, and then get what layers do not keep: the grid and the orders.
        found = self.through_layers(setting, starts, numbers, move_rf)
        if has_grid:
            found = self._onto_grid(setting, found.state, numbers)
        if plan.cancels:
            found = replace(found, state=with_orders(found.state))

        # 4. If the caller's start has a grid or an order to lose, it competes once more, as it was given.
        if warm is not None and (plan.cancels if warm.streams.cancels else has_grid):
            found = _leading(self._aside()._scored(setting, warm), found)
        return found

    def _restarted(self, setting: Setting, state: State, starts: int) -> State:
        """Return `state`, with each subcarrier's digital stage replaced where new `starts` find a better one.

        Within a start all subcarriers share their biases, which suit few of them. So each subcarrier of each candidate
        becomes an instance of its own, and gets a small search behind the candidate's F.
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
        """Run the stages of one pass, and return each instance's best design."""
        found, first = self._begin(setting, rf, plan, warm), plan.stages[0]
        move_rf = rf is None and not setting.signature.phase_bits
        for stage, keep in zip(plan.stages, (*(stage.width for stage in plan.stages[1:]), 1), strict=True):
            if stage.layers and stage is not first:
                found = self.through_layers(setting, found.state, stage.layers, move_rf)
            if stage.restarts:
                found = self._scored(setting, self._restarted(setting, found.state, stage.restarts))
            if stage.steps:
                found = refine(setting, found.state, stage.steps, move_rf, self.loop)
            if keep < stage.width:
                found = take_starts(found, found.score.topk(keep, 0).indices)
        return found

    def _aside(self) -> "Search":
        """Return the same search with a loop whose steps do not enter the history."""
        return replace(self, loop=self.loop.aside())

    def run(self, setting: Setting, rf: Complex | None, plans: Sequence[Pass], warm: State | None = None) -> Candidates:
        """Run all passes, and return each instance's best design from any of them. `warm` is a caller's start."""
        best = None
        for plan in plans:
            found = (self if plan is plans[-1] else self._aside())._spend(setting, rf, plan, warm)
            if plans[-1].cancels and not plan.cancels:
                found = replace(found, state=with_orders(found.state))
            best = found if best is None else found.or_else(best)
        assert best is not None
        return best
