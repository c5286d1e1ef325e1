"""The first phase: the deep stack of layers, the polishing layers and the start's scalars."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor, nn

from unrolled.network import stack
from unrolled.network.loop import Loop
from unrolled.network.plan import screening_depth
from unrolled.network.state import Candidates, State, map_tensors, take_starts
from unrolled.network.weights import Weights
from unrolled.training import data
from unrolled.training.phase import Group, Phase, gains
from unrolled.training.settings import Settings

_TRIED_STARTS, _TRAINED_RECIPES = 4, 32
_POLISH_REPEATS = 2


class Deep(Phase):
    """Its weights have no short stack, so that validation and the stored networks use the layers that it trains."""

    layers: nn.Parameter
    polish: nn.Parameter

    def __init__(self, weights: Weights, sources: list[data.Source], settings: Settings, cache: Path) -> None:
        weights = replace(weights, short=weights.short[:0])
        super().__init__(weights, ("layers", "polish", "start"), sources, settings, cache)

    @property
    def steps(self) -> int:
        return self.settings.steps

    @property
    def rows(self) -> tuple[int, ...]:
        return tuple(range(len(self.layers)))

    def groups(self) -> list[Group]:
        return [Group({self.layers: 0.05, self.start: 0.02}, 1.0), Group({self.polish: 0.02}, 0.5)]

    def loss(self, batch: data.Batch, tried: Tensor, polished: int) -> tuple[Tensor, Tensor]:
        """The loss and the mean final ratio to the reference, for each instance's best start among `tried`.

        The polishing layers learn from where `polished` of their own repeats have left it, so that more do no harm.
        """
        setting, depth, cut = batch.setting, len(self.layers), screening_depth(len(self.layers))
        state, move_rf = stack.begin(self.weights, setting, batch.frame.rf, tried), setting.kind.moves_rf

        @torch.no_grad()
        def unwatched(layers: Iterable[int], state: State) -> Candidates:
            return stack.through_layers(self.weights, tuple(layers), setting, state, move_rf, Loop())

        winner = unwatched(range(max(1, cut - 1)), state).score.argmax(0, keepdim=True)
        state, ratios = gains(self.layers.unbind(), batch, take_starts(state, winner))
        # Every layer counts a little, and more where the starts are screened.
        loss = -(ratios[-1] + 0.2 * ratios[cut - 1] + 0.3 * ratios.mean())
        polish = tuple(range(depth, depth + len(self.polish))) * polished
        state = unwatched(polish, map_tensors(torch.Tensor.detach, state)).state
        loss = loss - gains(self.polish.repeat(_POLISH_REPEATS, 1).unbind(), batch, state)[1][-1]
        return loss, ratios[-1].detach()

    def training_step(self, _: int) -> Tensor:
        batch, source = self.draw()
        tried = torch.from_numpy(source.choice(_TRAINED_RECIPES, _TRIED_STARTS, replace=False))
        loss, ratio = self.loss(batch, tried, int(source.choice([0, 0, 1, 4])))
        self.log("train/percent_of_label", 100 * ratio, batch_size=len(batch))
        return loss

    def on_train_batch_end(self, *_: object) -> None:
        # Early enough for the layers to adapt to the chosen starts, and again when they have.
        rounds = [max(1, self.settings.steps // 4), self.settings.steps]
        if self.settings.recipe_candidates and self.global_step in rounds:
            self.choose_recipes(rounds.index(self.global_step))
