"""What training sets, and what it begins with: plain WMMSE layers with fixed step sizes, and random recipes."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from unrolled.network import controls
from unrolled.network.constants import RECIPE_RRHS, RECIPE_USERS
from unrolled.network.schedule import UNTRAINED_START
from unrolled.system.draws import Seed, Stream, generator

RECIPES = 96
POLISH_LAYERS = 2


@dataclass(frozen=True)
class Weights:
    """Everything that training sets."""

    layers: Tensor  # [L, LAYER_WEIGHTS]
    polish: Tensor  # layers that can be repeated after those [POLISH_LAYERS, LAYER_WEIGHTS]
    start: Tensor  # [6]
    recipes: Tensor  # for a free and for a given analog stage, most useful first [2, RECIPES, RECIPE_LENGTH]

    def rows(self) -> Tensor:
        """All layers, in the order in which a `Plan` counts them."""
        return torch.cat([self.layers, self.polish])


def random_recipes(count: int, source: np.random.Generator) -> Tensor:
    """Recipes `[count, RECIPE_LENGTH]` from nearly greedy to nearly random."""
    parts = [
        source.normal(size=(count, RECIPE_USERS * RECIPE_RRHS)) * np.exp(source.uniform(-3, -0.5, (count, 1))),
        source.normal(0, 0.2, (count, 1)) + source.normal(0, 0.15, (count, RECIPE_RRHS)),
        source.uniform(0, 0.3, (count, 1)),
        source.uniform(0, 1.4, (count, 1)) ** 2,
        source.normal(0, 1.5, (count, 1)),
    ]
    return torch.from_numpy(np.concatenate(parts, 1)).float()


def untrained_weights(layers: int = 10, seed: Seed = 0) -> Weights:
    """Output matrices are zero, so each control has its untrained value whatever the hidden units do."""
    source = generator(seed, Stream.WEIGHTS)
    rows = torch.zeros(layers + POLISH_LAYERS, controls.LAYER_WEIGHTS)
    for row in rows:
        for perceptron, (matrix, bias, _, output) in zip(controls.PERCEPTRONS, controls.split(row), strict=True):
            matrix.copy_(torch.from_numpy(source.normal(0, 2 / math.sqrt(perceptron.inputs), matrix.shape)))
            bias.copy_(0.2 - 0.4 * matrix.sum(1))
            output.copy_(torch.tensor([each.untrained for each in perceptron.outputs.values()]))
    recipes = torch.stack([random_recipes(RECIPES, source) for _ in range(2)])
    return Weights(rows[:layers], rows[layers:], torch.tensor(UNTRAINED_START), recipes)
