"""Training the scheduler's scores: try schedules at random, and make those that ended best more likely."""

import numpy as np
import torch
from torch import Tensor

from unrolled.network.algebra import over_rrhs
from unrolled.network.starts.scheduler import Chooser

_TEMPERATURE = 0.1
_LEAST_SPREAD = 1e-2
_CURIOSITY = 0.015


class Explorer(Chooser):
    """Draws each decision from the softmax of its scores. `likelihood [P, B]` is the logarithm of all draws' chance."""

    def __init__(self, source: np.random.Generator) -> None:
        self.source, self.likelihood = source, torch.zeros(())

    def _noise(self, values: np.ndarray, like: Tensor) -> Tensor:
        return _TEMPERATURE * torch.from_numpy(values).to(like)

    def pick(self, scores: Tensor) -> Tensor:
        chosen = super().pick(scores.detach() + self._noise(self.source.gumbel(size=scores.shape), scores))
        chances = (scores / _TEMPERATURE).flatten(0, 1).log_softmax(0)
        self.likelihood = self.likelihood + (chosen.flatten(0, 1) * chances).sum((0, 1))
        return chosen

    def accept(self, margin: Tensor, asked: Tensor) -> Tensor:
        taken = super().accept(margin.detach() + self._noise(self.source.logistic(size=margin.shape), margin), asked)
        chances = torch.nn.functional.logsigmoid(margin / _TEMPERATURE * (2 * taken - 1))
        self.likelihood = self.likelihood + over_rrhs(asked * chances).sum((0, 1))
        return taken

    def loss(self, ratios: Tensor, weights: Tensor | float = 1.0) -> Tensor:
        """The policy gradient for schedules that ended at `ratios [P, B]`, of which neighbours had the same biases.

        Dividing by an instance's spread lets it count although its local optima differ by under a percent. A reward
        for unlikely draws keeps the scores of nearly equal choices close, so that biases can tip them. Each instance
        counts by its entry in `weights [B]`.
        """
        rewards = (
            (ratios / (ratios.std(0) + _LEAST_SPREAD) - _CURIOSITY * self.likelihood).detach().unflatten(0, (-1, 2))
        )
        return -((rewards - rewards.flip(1)).flatten(0, 1) * self.likelihood * weights).mean()
