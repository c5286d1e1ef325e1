"""The second phase: the scheduler's adviser and the short stack, for an effort with one start and few layers."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network import stack
from unrolled.network.constants import RECIPE_LENGTH, RECIPE_RRHS
from unrolled.network.loop import Loop
from unrolled.network.state import take_starts
from unrolled.network.weights import Weights, shortened
from unrolled.training import data
from unrolled.training.exploring import Explorer
from unrolled.training.phase import Group, Phase, gains
from unrolled.training.recipes import forcing
from unrolled.training.settings import Settings

_FREE = 4
"""Of the schedules that are drawn, so many leave all to the adviser."""
_RIDGE_SPREAD = 1.5
_EMPHASIS = 1.0
"""On energy efficiency, which the layers are slowest to converge on."""


def _practice_recipes(source: np.random.Generator) -> Tensor:
    """Recipes, twice each: the adviser decides, every RRH opens all its streams, or some RRHs do.

    Left alone, the adviser settles on the number of streams that is best on average, and learns nothing about others.
    """
    recipes = torch.zeros(3, RECIPE_LENGTH)
    recipes[1:, -1] = torch.from_numpy(source.normal(0, _RIDGE_SPREAD, 2))
    signs = np.stack([np.zeros(RECIPE_RRHS), np.ones(RECIPE_RRHS), source.choice([-1, 1], RECIPE_RRHS)])
    return forcing(recipes, signs).repeat_interleave(torch.tensor([_FREE, 2, 2]), 0)


class Short(Phase):
    """Goes on from `weights`. Without a short stack of their own, it begins with some of their deep layers."""

    short: nn.Parameter
    adviser: nn.Parameter

    def __init__(self, weights: Weights, sources: list[data.Source], settings: Settings, cache: Path) -> None:
        weights = weights if len(weights.short) else replace(weights, short=shortened(weights.layers))
        super().__init__(weights, ("short", "adviser"), sources, settings, cache)

    @property
    def steps(self) -> int:
        return self.settings.short_steps

    @property
    def rows(self) -> tuple[int, ...]:
        return self.weights.depths.short_rows

    def groups(self) -> list[Group]:
        return [Group({self.short: 0.05}, 2.0), Group({self.adviser: 1.0}, 3.0)]

    def share(self, source: data.Source) -> float:
        return source.short_share

    def loss(self, batch: data.Batch, source: np.random.Generator) -> tuple[Tensor, Tensor]:
        """The loss and the mean final ratio to the reference.

        The adviser learns which of the schedules that it draws end best. The layers learn from the first, good
        or bad, since they will have no other.
        """
        setting, explorer = batch.setting, Explorer(source)
        weights = replace(self.weights, recipes=_practice_recipes(source).to(self.device).expand(2, -1, -1))
        state = stack.begin(weights, setting, batch.frame.rf, slice(None), explorer)
        with torch.no_grad():
            scores = stack.through_layers(weights, self.rows, setting, state, setting.kind.moves_rf, Loop()).score
        ratios = gains(self.short.unbind(), batch, take_starts(state, torch.zeros_like(scores[:1], dtype=torch.int64)))[
            1
        ]
        loss = -(ratios[-1] + 0.05 * ratios.mean())
        return loss + explorer.loss(scores / (scores.amax(0) + 1e-20)), ratios[-1].detach()

    def training_step(self, _: int) -> Tensor:
        batch, source = self.draw(_EMPHASIS)
        loss, ratio = self.loss(batch, source)
        self.log("train/percent_of_label", 100 * ratio, batch_size=len(batch))
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        if self.settings.recipe_candidates and self.global_step == self.steps:
            self.choose_recipes(2, advised=True)
