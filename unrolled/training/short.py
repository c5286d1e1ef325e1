"""The second phase: the scheduler's adviser and the short stack, for the efforts that have few starts and layers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network import stack
from unrolled.network.loop import Loop
from unrolled.network.plan import INSTANT_LAYERS
from unrolled.network.state import take_starts
from unrolled.network.weights import Weights, shortened
from unrolled.training import data
from unrolled.training.exploring import Explorer
from unrolled.training.phase import Group, Phase, gains
from unrolled.training.settings import Settings

_SCHEDULES = 6
_RIDGE_SPREAD = 2.0
_EMPHASIS = 1.0
"""On energy efficiency, which the layers are slowest to converge on."""


class Short(Phase):
    """Goes on from `weights`. Without a short stack of their own, it begins with some of their deep layers."""

    short: nn.Parameter
    adviser: nn.Parameter

    def __init__(self, weights: Weights, sources: list[data.Source], settings: Settings, cache: Path) -> None:
        weights = weights if len(weights.short) else replace(weights, short=shortened(weights.layers))
        super().__init__(weights, ("short", "start", "adviser"), sources, settings, cache)

    @property
    def steps(self) -> int:
        return self.settings.short_steps

    @property
    def rows(self) -> tuple[int, ...]:
        return self.weights.depths.short_rows

    def groups(self) -> list[Group]:
        return [Group({self.short: 0.05, self.start: 0.02}, 2.5), Group({self.adviser: 1.0}, 3.0)]

    def share(self, source: data.Source) -> float:
        return source.short_share

    def loss(self, batch: data.Batch, source: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The loss and the mean final ratio to the reference.

        The adviser learns which of several schedules that it draws end best, and the layers learn from the best one.
        """
        setting, explorer = batch.setting, Explorer(source)
        # The recipes also vary how strictly a start nulls, so the layers must see that.
        recipes = torch.zeros_like(self.recipes)
        recipes[:, :2, -1] = torch.from_numpy(source.normal(0, _RIDGE_SPREAD, 2))
        unbiased = replace(self.weights, recipes=recipes)
        state = stack.begin(unbiased, setting, batch.frame.rf, slice(_SCHEDULES), explorer)
        with torch.no_grad():
            scores = stack.through_layers(unbiased, self.rows, setting, state, setting.kind.moves_rf, Loop()).score
        ratios = gains(self.short.unbind(), batch, take_starts(state, scores.argmax(0, keepdim=True)))[1]
        loss = -(ratios[-1] + 0.3 * ratios[INSTANT_LAYERS - 1] + 0.02 * ratios.mean())
        return loss + explorer.loss(scores / (scores.amax(0) + 1e-20)), ratios[-1].detach()

    def training_step(self, _: int) -> Tensor:
        batch, source = self.draw(_EMPHASIS)
        loss, ratio = self.loss(batch, source)
        self.log("train/percent_of_label", 100 * ratio, batch_size=len(batch))
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        if self.settings.recipe_candidates and self.global_step == self.steps:
            self.choose_recipes(2, advised=True)
