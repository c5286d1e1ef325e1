"""One step of training: the scheduler learns from schedules that it tries, and the layers from where they end."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from unrolled.network.algebra import Complex
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.layer.view import observe
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.search import JOINT_LAYERS, WARM_LAYERS
from unrolled.network.starts.biases import BIASED_STARTS
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import Analog, Setting, State, map_tensors, take_starts
from unrolled.system.draws import Stream, generator
from unrolled.training import biases, data, ranking
from unrolled.training.exploring import Explorer
from unrolled.training.settings import Settings

_STEP_CLIP = 0.2
"""The bound on the norm of one instance's gradient in the outputs of one perceptron."""
_FREE_RANGE, _PULL = 1.5, 0.01
"""A step size may stray so far from its untrained value, and then gets this gradient for each unit beyond.

Outside its range it has no other, and would never come back.
"""
_EVERY_LAYER, _TRACKING = 2.0, 2.0
"""Shares of the loss, beside 1 for the last layer and 1 for the fourth."""
_BEHIND = 2.0
"""How much more an instance counts while the network is behind the reference on it."""
_LEADING_BIASES, _MORE_INSTANCES = 40, 4
"""So many biases are judged again. They, and each round of the scores' fit, get this multiple of `recipe_instances`."""


class _Yardstick(NamedTuple):
    """What each instance is held against."""

    value: Tensor  # an objective [B]
    behind: Tensor  # the factor on a shortfall [B]

    @staticmethod
    def of(best_tried: Tensor, reference: Tensor | None) -> "_Yardstick":
        """Take the `reference`'s objective. Where there is none or it is not positive, take the `best_tried`."""
        if reference is None:
            return _Yardstick(best_tried, torch.ones_like(best_tried))
        known = reference > 0
        return _Yardstick(torch.where(known, reference, best_tried), torch.where(known, _BEHIND, 1.0))

    def ratio(self, objective: Tensor) -> Tensor:
        return (objective + 1e-9) / (self.value + 1e-9)

    def gain(self, objective: Tensor) -> Tensor:
        """Return `behind · (ρ − 1)` for a ratio ρ below 1, and `ln ρ` above, so that no lucky instance dominates."""
        ratio = self.ratio(objective)
        return torch.where(ratio > 1, ratio.clamp_min(1).log(), self.behind * (ratio - 1))


def _faded(setting: Setting, source: np.random.Generator) -> Setting:
    """`setting` one slot later."""
    rows, change = setting.rows or setting.h, 10 ** source.uniform(-2.1, -1.4)
    noise = Complex(*torch.from_numpy(source.normal(size=(2, *rows.shape))).to(rows.real))
    rows = rows * math.sqrt(1 - change) + noise * (rows.squared().mean(0) * change / 2).sqrt()
    return replace(setting, rows=rows) if setting.rows else setting.with_channel(rows)


class Learner(LightningModule):
    """Trains `net` on the `pools`, from step `done` on, with Adam's `moments` if they were stored."""

    def __init__(
        self, net: UnrolledWMMSE, pools: list[data.Pool], settings: Settings, done: int = 0, moments: Any = None
    ) -> None:
        super().__init__()
        self.net, self.pools, self.settings, self.done, self.moments = net, pools, settings, done, moments
        self.batch = 1.0  # of the present step, relative to the largest

    @property
    def step(self) -> int:
        """How many steps the whole run has taken."""
        return self.done + self.global_step

    def _groups(self) -> list[tuple[list[nn.Parameter], float, float]]:
        """Parameters, the limit on their gradient's norm, and their factor on the learning rate."""
        scheduler = self.net.scheduler
        return [
            (list(self.net.layers.parameters()), 0.07, 1.0),
            ([scheduler.scalars], 0.02, 0.6),
            (list(scheduler.shares.parameters()), 0.02, 3.0),
            (list(scheduler.scores.parameters()), 1.0, 1.8),
        ]

    def configure_optimizers(self) -> Any:
        rate, steps = self.settings.learning_rate, self.settings.total_steps
        groups = [{"params": group, "lr": rate * factor} for group, _, factor in self._groups()]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.98))
        if self.moments:
            optimizer.load_state_dict(self.moments)

        def factor(step: int) -> float:
            step += self.done
            return min(1, (step + 1) / (0.03 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        for group, limit, _ in self._groups():
            for parameter in group:
                assert parameter.grad is not None
                parameter.grad.nan_to_num_(0, 0, 0).clamp_(-1e3, 1e3)
            # A small batch has a noisy gradient, and must not move the parameters as far.
            nn.utils.clip_grad_norm_(group, limit * self.batch ** (1 / 3))

    def train_dataloader(self) -> Iterable[int]:
        return range(self.settings.validate_every)

    def _clipping(self, count: int) -> list[Any]:
        """Add hooks with which gradients skip the features, and are bounded for each of the `count` instances.

        The few instances that sit between two local optima would otherwise drown all the others. An instance's gradient
        is shortened as a whole. Clipping single entries would turn it, since one RRH's often balances all the others'.
        """

        def clip(output: Tensor, pull: Tensor | float = 0.0) -> None:
            def clipped(gradient: Tensor) -> Tensor:
                by_instance = gradient.nan_to_num(0).clamp(-1e9, 1e9).unflatten(0, (-1, count))
                excess = count * torch.linalg.vector_norm(by_instance, dim=(0, 2), keepdim=True) / _STEP_CLIP
                return (by_instance / excess.clamp_min(1)).flatten(0, 1) + pull / count

            if output.requires_grad:
                output.register_hook(clipped)

        def clip_and_pull(_: nn.Module, __: Any, outputs: tuple[Tensor, ...]) -> None:
            for perceptron, output in zip(PERCEPTRONS, outputs, strict=True):
                untrained = output.new_tensor([each.untrained for each in perceptron.outputs.values()])
                clip(output, _PULL * nn.functional.softshrink(output.detach() - untrained, _FREE_RANGE))

        shares = self.net.scheduler.shares
        steps: list[Any] = [layer.step_sizes for layer in self.net.layers]
        hooks = [
            each.register_forward_pre_hook(lambda _, x: map_tensors(Tensor.detach, x)) for each in (shares, *steps)
        ]
        hooks.append(shares.register_forward_hook(lambda _, __, output: clip(output)))
        return hooks + [each.register_forward_hook(clip_and_pull) for each in steps]

    def _objectives(self, layers: Iterable[nn.Module], setting: Setting, state: State) -> tuple[State, Tensor]:
        """Return the state after the `layers`, and the objective `[layers, B]` after each of them."""
        states, scores = [state], []
        for layer in layers:
            state, score = layer(setting, state, setting.signature.moves_rf)
            states.append(state)
            scores.append(score)
        after = zip(states[1:], (*scores[1:], observe(setting, state).score), strict=True)
        return state, torch.cat([biases.objective_value(setting, *each) for each in after])

    def _tracked(self, setting: Setting, state: State, depth: int, source: np.random.Generator) -> Tensor:
        """Return the objective `[B]` one slot later, from `state` as a caller's start in a search of `depth` layers."""
        later, state = _faded(setting, source), map_tensors(Tensor.detach, state)
        streams = replace(state.streams, previous=state.streams.precoder)
        state = replace(state, analog=Analog.of(state.analog.rf, later), streams=streams, turn=0 * state.turn)
        state = replace(state, rates=observe(later, state).now.rates)
        return self._objectives(self.net.layers[:depth][-WARM_LAYERS - JOINT_LAYERS :], later, state)[1][-1]

    def loss(self, batch: data.Batch, source: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Return the loss, and the geometric mean of the last layer's objective over the instances' yardstick.

        The yardstick is the reference's result, or without labels the best that any tried schedule reached. Half of
        the instances teach the layers the first schedule, good or bad, as `instant` has no other. The rest teach them
        the best, as in a search.
        """
        net, setting, explorer = self.net, batch.setting, Explorer(source)
        cut, steps = biases.judging(setting.signature, net.depth)
        hooks = self._clipping(len(batch))
        try:
            starts = propose(net.scheduler, setting, batch.rf, biases.practice(source).to(self.device), explorer)
            reached = biases.screened(net, setting, starts).clone()
            best_tried, best = reached.max(0)
            yardstick = _Yardstick.of(best_tried, batch.reference)
            chosen = best * (torch.arange(len(batch), device=self.device) % 2)
            state, objectives = self._objectives(net.layers, setting, take_starts(starts, chosen[None]))
            gains = yardstick.gain(objectives).mean(1)
            weights = torch.where(yardstick.ratio(reached.mean(0)) < 1, yardstick.behind, 1.0)
            loss = explorer.loss(reached / (best_tried + 1e-20), weights)
            loss = loss - gains[-1] - gains[: biases.FEWEST_LAYERS][-1] - _EVERY_LAYER * gains.mean()
            # Where `instant` has no L-BFGS, the layers alone must follow a channel that fades.
            if not steps:
                loss = loss - _TRACKING * yardstick.gain(self._tracked(setting, state, cut, source)).mean()
        finally:
            for hook in hooks:
                hook.remove()
        return loss, yardstick.ratio(objectives[-1].detach()).clamp_min(1e-9).log().mean().exp()

    def training_step(self, _: int) -> Tensor:
        pool, index, source = data.draw(self.pools, self.settings, self.step, self.global_rank)
        batch = pool.train.take(index, self.device)
        self.batch = pool.source.batch / max(each.source.batch for each in self.pools)
        loss, share = self.loss(batch, source)
        if self.logger and self.step % 10 == 0:
            yardstick = "best_schedule" if batch.reference is None else "reference"
            self.logger.log_metrics({f"train/percent_of_{yardstick}": 100 * float(share)}, self.step)
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        if self.settings.recipe_candidates and self.step == self.settings.total_steps:
            self.fit_scores()
            self.choose_biases()

    def _sample(self, instances: float, source: np.random.Generator, ranks: int = 1) -> Iterator[data.Batch]:
        """Draw about so many `instances` from the pools, as training does. Each of so many `ranks` gets its part."""
        total = sum(pool.source.share * pool.source.batch for pool in self.pools) * ranks
        for pool in self.pools:
            count = math.ceil(instances * pool.source.share * pool.source.batch / total)
            index = source.integers(len(pool.train), size=(ranks, count))[self.global_rank % ranks]
            yield pool.train.take(torch.from_numpy(index), self.device)

    def fit_scores(self) -> None:
        """Fit the scheduler's scores to the finished layers. All processes do the same, so they stay alike."""
        source, instances = generator((self.settings.seed, 2), Stream.WEIGHTS), self.settings.recipe_instances
        rounds = (self._sample(_MORE_INSTANCES * instances, source) for _ in range(ranking.ROUNDS))
        ranking.fit_scores(self.net, rounds, source)

    def _reached(self, candidates: Tensor, fixed: int, instances: int, source: np.random.Generator) -> Tensor:
        """Return the `biases.scores` on the instances of a sample whose analog stage is `fixed`, or on the others."""
        found = [candidates[:, :0]]
        for batch in self._sample(instances, source, self.trainer.world_size):
            if batch.setting.signature.moves_rf != fixed:
                own = biases.scores(self.net, candidates, batch)
                shared: Any = self.all_gather(own)
                found.append(shared.reshape(-1, *own.shape).transpose(0, 1).flatten(1))
        return torch.cat(found, 1)

    @torch.no_grad()
    def choose_biases(self) -> None:
        """Choose among the present biases and new random ones. Each process scores its own instances.

        `fast` uses only the first few, and the best of many candidates owes its place partly to luck. So the leading
        ones are put in order again, with more instances.
        """
        settings, table = self.settings, self.net.scheduler.biases
        source = generator((settings.seed, 1), Stream.WEIGHTS)
        fresh = biases.bold(settings.recipe_candidates, source).to(self.device)
        for fixed in (0, 1):
            # Pools with a fixed analog stage are few, and they alone choose their biases.
            candidates, instances = torch.cat([table[fixed], fresh]), settings.recipe_instances * (1 + fixed)
            candidates[0] = 0
            if not (reached := self._reached(candidates, fixed, instances, source)).numel():
                continue
            order = biases.cover(reached, BIASED_STARTS)
            leading = order[:_LEADING_BIASES]
            more = self._reached(candidates[leading], fixed, _MORE_INSTANCES * instances, source)
            leading = leading[biases.cover(torch.cat([reached[leading], more], 1), len(leading))]
            table[fixed] = candidates[torch.cat([leading, order[len(leading) :]])]
