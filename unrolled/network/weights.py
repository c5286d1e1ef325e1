"""What training sets, and what it begins with: plain WMMSE layers with fixed step sizes, and random recipes."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled.network.advice import ADVISER
from unrolled.network.constants import RECIPE_RRHS, RECIPE_USERS
from unrolled.network.controls import PERCEPTRONS
from unrolled.network.perceptron import Perceptron
from unrolled.network.schedule import UNTRAINED_START
from unrolled.system.draws import Seed, Stream, generator

RECIPES = 96
POLISH_LAYERS = 2
SHORT_LAYERS = 4


class Depths(NamedTuple):
    """How many layers a network's two stacks have."""

    layers: int
    short: int = SHORT_LAYERS

    @property
    def short_rows(self) -> tuple[int, ...]:
        first = self.layers + POLISH_LAYERS
        return tuple(range(first, first + self.short))


def abridged(layers: int, count: int) -> tuple[int, ...]:
    """The `count` of that many deep layers that do best alone: the first ones and the last two."""
    return tuple(min(max(row, 0), layers - 1) for row in (*range(count - 2), layers - 2, layers - 1))


@dataclass(frozen=True)
class Weights:
    """Everything that training sets."""

    layers: Tensor  # [L, LAYER_WEIGHTS]
    polish: Tensor  # layers that can be repeated after those [POLISH_LAYERS, LAYER_WEIGHTS]
    start: Tensor  # [6]
    recipes: Tensor  # for a free and for a given analog stage, most useful first [2, RECIPES, RECIPE_LENGTH]
    short: Tensor  # a second stack, trained for its own depth, if there is one [SHORT_LAYERS or 0, LAYER_WEIGHTS]
    adviser: Tensor  # the scheduler's perceptron [ADVISER.size]

    @property
    def depths(self) -> Depths:
        return Depths(len(self.layers), len(self.short))

    def rows(self) -> Tensor:
        """All layers, in the order in which a `Plan` counts them."""
        return torch.cat([self.layers, self.polish, self.short])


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


def _untrained(perceptron: Perceptron, source: np.random.Generator) -> Tensor:
    """The output matrix is zero, so each output has its untrained value whatever the hidden units do."""
    weights = torch.zeros(perceptron.size)
    matrix, bias, _, output = perceptron.split(weights)
    matrix.copy_(torch.from_numpy(source.normal(0, 2 / math.sqrt(perceptron.inputs), matrix.shape)))
    bias.copy_(0.2 - 0.4 * matrix.sum(1))
    output.copy_(torch.tensor([each.untrained for each in perceptron.outputs.values()]))
    return weights


def shortened(layers: Tensor) -> Tensor:
    """A short stack from the deep `layers`."""
    return layers[list(abridged(len(layers), SHORT_LAYERS))]


def untrained_weights(layers: int = 10, seed: Seed = 0) -> Weights:
    """Plain layers, and a scheduler that takes no advice."""
    source = generator(seed, Stream.WEIGHTS)
    rows = torch.stack(
        [torch.cat([_untrained(each, source) for each in PERCEPTRONS]) for _ in range(layers + POLISH_LAYERS)]
    )
    recipes = torch.stack([random_recipes(RECIPES, source) for _ in range(2)])
    deep, start = rows[:layers], torch.tensor(UNTRAINED_START)
    return Weights(deep, rows[layers:], start, recipes, shortened(deep), _untrained(ADVISER, source))
