"""Choosing the starts: out of many random recipes, those that together cover the training problems best."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from unrolled.network import stack
from unrolled.network.constants import RECIPE_RRHS, RECIPE_USERS
from unrolled.network.loop import Loop
from unrolled.network.weights import Weights
from unrolled.training.data import Batch

_CHUNK = 2**21
_BEYOND_ADVICE = 12.0
"""A bias that the adviser cannot overrule."""


def forcing(recipes: Tensor, signs: np.ndarray) -> Tensor:
    """`recipes`, but where `signs [count, RECIPE_RRHS]` is 1 or −1 an RRH opens all its streams or only one."""
    forced, first = recipes.clone(), RECIPE_USERS * RECIPE_RRHS
    own, sign = forced[..., first : first + RECIPE_RRHS], torch.from_numpy(signs).to(recipes)
    own.copy_(torch.where(sign == 0, own, _BEYOND_ADVICE * sign))
    return forced


def bolder(recipes: Tensor, source: np.random.Generator) -> Tensor:
    """`recipes [count, RECIPE_LENGTH]` with stronger biases of both signs. Most of them force the number of streams."""
    count, length = recipes.shape
    factors = [np.exp(source.uniform(-1, 1.5, (count, 1))).repeat(length - 3, 1), source.normal(0, 1, (count, 2))]
    recipes = recipes * torch.from_numpy(np.concatenate([*factors, np.ones((count, 1))], 1)).float()
    alike, own = source.choice([-1, 0, 1, 1], (count, 1)), source.choice([-1, 1], (count, RECIPE_RRHS))
    return forcing(recipes, np.where(source.random((count, 1)) < 0.7, alike, own))


@torch.no_grad()
def recipe_scores(weights: Weights, candidates: Tensor, batch: Batch) -> Tensor:
    """Each candidate's objective after the deep layers over the best one's `[candidates, B]`."""
    kind = batch.setting.kind
    weights = replace(weights, recipes=candidates.expand(2, -1, -1))
    step = max(1, _CHUNK // (len(candidates) * batch.setting.h.real[..., 0].numel() * kind.rf_chains))
    parts, layers = [], tuple(range(len(weights.layers)))
    for first in range(0, len(batch), step):
        part = batch.take(slice(first, first + step), candidates.device)
        state = stack.begin(weights, part.setting, part.frame.rf, slice(None))
        parts.append(stack.through_layers(weights, layers, part.setting, state, kind.moves_rf, Loop()).score)
    scores = torch.cat(parts, 1)
    return scores / scores.amax(0).clamp_min(1e-20)


def cover(scores: Tensor, count: int, first: Sequence[int] = ()) -> Tensor:
    """Indices of `count` candidates: the `first`, then each time the one that adds most to the mean best score."""
    chosen = list(first)
    best = scores[chosen].amax(0) if chosen else torch.zeros_like(scores[0])
    while len(chosen) < count:
        gain = (scores - best).clamp_min(0).double().mean(1) + 1e-9 * scores.double().mean(1)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        best = torch.maximum(best, scores[chosen[-1]])
    return torch.tensor(chosen)
