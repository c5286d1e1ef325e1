"""The whole network: many starts go through the stages of a plan, and after each only the best go on."""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network import units
from unrolled.network.algebra import SAMPLE, Complex
from unrolled.network.ascent import ascend
from unrolled.network.combiners import combine
from unrolled.network.constants import PROMISE, START_RANGE
from unrolled.network.layer import layer
from unrolled.network.loop import Loop
from unrolled.network.measure import observe
from unrolled.network.orders import in_orders
from unrolled.network.plan import Plan, restart_plan
from unrolled.network.rounding import round_phases
from unrolled.network.schedule import Chooser, Scheduler, StartWeights
from unrolled.network.signature import Signature
from unrolled.network.span import full_stage
from unrolled.network.starts import propose
from unrolled.network.state import Candidates, Setting, State, map_tensors, select, take_starts
from unrolled.network.weights import Weights


def begin(
    weights: Weights, setting: Setting, rf: Complex | None, which: slice | Tensor, chooser: Chooser | None = None
) -> State:
    """The starts from the recipes `which`; `rf` is the analog stage if that is given."""
    kind = setting.kind
    if not kind.moves_rf:
        rf = full_stage(kind.antennas, kind.subarray, setting.capacity) if rf is None else rf.map(Tensor.float)
    recipes, scalars = weights.recipes[int(rf is not None)][which], weights.start.clamp(*START_RANGE).unbind()
    state = propose(setting, rf, Scheduler(recipes, StartWeights(*scalars), weights.adviser, chooser or Chooser()))
    # This gives the channels an axis of starts, which the loops need from their first step on.
    return combine(setting, state)[1]


@dataclass(frozen=True)
class _Descent:
    state: State  # after the last layer
    best: Candidates  # before any layer so far

    @property
    def score(self) -> Tensor:
        return self.best.score


def _one_layer(index: Tensor, carry: _Descent, fixed: tuple[Tensor, Setting], *, move_rf: bool) -> _Descent:
    rows, setting = fixed
    outcome = layer(rows.index_select(0, index)[0], setting, carry.state, move_rf=move_rf)
    # An analog stage that all starts share stays shared, so that the loop's values keep their shapes.
    met = carry.state if move_rf else replace(carry.best.state, streams=carry.state.streams, rates=carry.state.rates)
    return _Descent(outcome.state, Candidates(met, outcome.score).or_else(carry.best))


def _descend(
    weights: Weights, layers: tuple[int, ...], setting: Setting, state: State, move_rf: bool, loop: Loop
) -> tuple[Candidates, Tensor]:
    """What `through_layers` gives, and what the last layer added to each score `[P, B]`."""
    best = Candidates(state, -torch.ones_like(state.rates[0, 0, 0]))
    if layers:
        table = weights.rows()
        rows = torch.stack([table[index] for index in layers])
        last = loop(partial(_one_layer, move_rf=move_rf), len(layers), _Descent(state, best), (rows, setting))
        state, best = last.state, last.best
    found = Candidates(state, observe(setting, state).score).or_else(best)
    return found, found.score - (best if layers else found).score


def through_layers(
    weights: Weights, layers: tuple[int, ...], setting: Setting, state: State, move_rf: bool, loop: Loop
) -> Candidates:
    """The best state that each start meets on its way through those rows of the weights."""
    return _descend(weights, layers, setting, state, move_rf, loop)[0]


def _restarted(weights: Weights, setting: Setting, state: State, loop: Loop) -> State:
    """`state`, with each sample's digital stage replaced where its own starts find a better one behind the same F.

    Within a start all samples share a recipe, which suits few of them.
    """
    shape = state.rates.shape[SAMPLE:]

    def as_instances(value: Tensor) -> Tensor:
        return value.expand(*value.shape[:SAMPLE], *shape[:2], -1).reshape(*value.shape[:SAMPLE], 1, 1, -1)

    narrow, rf = map_tensors(as_instances, (setting, state.analog.rf))
    narrow = replace(narrow, kind=replace(setting.kind, given_rf=True, subcarriers=1))
    fresh = follow(weights, narrow, rf, restart_plan(len(weights.layers)), loop.aside())
    found = map_tensors(lambda x: x.reshape(*x.shape[:SAMPLE], *shape), (fresh.state.streams, fresh.state.rates))
    better = fresh.score.reshape(shape) > observe(setting, state).efficiency[0]
    streams, rates = select(better, found, (state.streams, state.rates))
    return replace(state, streams=streams, rates=rates)


def _search(weights: Weights, setting: Setting, state: State, plan: Plan, loop: Loop) -> Candidates:
    """Take the starts in `state` through the stages of `plan`, and return those that the last one keeps."""
    move_rf = setting.kind.moves_rf
    for stage in plan.stages:
        if stage.rounds:
            state, move_rf = round_phases(setting, state), False
        if stage.orders:
            state = in_orders(state, stage.orders)
        if stage.restarts:
            state = _restarted(weights, setting, state, loop)
        if stage.layers or not stage.steps:
            found, gain = _descend(weights, stage.layers, setting, state, move_rf, loop)
            state, rank = found.state, found.score + PROMISE * gain if stage.keep > 1 else found.score
        if stage.steps:
            found = ascend(setting, state, stage.steps, move_rf, loop)
            rank = found.score
        if stage.keep < state.starts:
            found = take_starts(found, rank.topk(stage.keep, 0).indices)
        state = found.state
    return found


def follow(weights: Weights, setting: Setting, rf: Complex | None, plan: Plan, loop: Loop) -> Candidates:
    """Each instance's best design from `plan` and its rivals; `rf` is the analog stage if that is given."""
    found = _search(weights, setting, begin(weights, setting, rf, slice(plan.starts)), plan, loop)
    return found if plan.rival is None else found.or_else(follow(weights, setting, rf, plan.rival, loop.aside()))


def run(weights: Weights, inputs: units.Inputs, kind: Signature, plan: Plan, loop: Loop) -> list[Tensor]:
    """F, V, Ω and, for multivariate compression, G as real arrays."""
    setting, frame = units.normalize(inputs, kind)
    found = follow(weights, setting, frame.rf, plan, loop)
    loop.note(found.score)
    return units.finish(setting, found.state, frame)
