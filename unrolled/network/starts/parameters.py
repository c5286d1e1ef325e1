"""The parameters of a start: what the scheduler has learned, and the power at which an RRH begins."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from unrolled.network.algebra import over_rrhs
from unrolled.network.signature import Signature
from unrolled.network.starts.biases import BIASED_STARTS, random_biases
from unrolled.network.starts.scores import SCORES, SHARES
from unrolled.network.state import Setting

START_RANGE = (-8.0, 8.0)
"""The range of the start's learned scalars."""


class Scalars(NamedTuple):
    """The learned scalars of a start. All are logarithms of factors, except for the logit `contrast`.

    Attributes:
        noise_ridge, gain_ridge: Regularise the zero forcing, relative to the noise and to the user's own gain.
        leak: Sets the amplitude that every link gets beside the schedule.
        idle: Sets the amplitude of a user who was picked for a slot that stays idle.
        contrast: Sets how far a pair of columns of F follows the moduli of its beam.
        backoff: Lowers the first power where power costs.
    """

    noise_ridge: Tensor
    gain_ridge: Tensor
    leak: Tensor
    idle: Tensor
    contrast: Tensor
    backoff: Tensor


class Scheduler(nn.Module):
    """All that is learned about the starts. Its `scores` only take decisions, so no loss has a gradient in them."""

    biases: Tensor

    def __init__(self, source: np.random.Generator) -> None:
        super().__init__()
        self.scalars = nn.Parameter(torch.tensor([0.5, -3.5, -2.5, -2.5, 1.5, 1.0], dtype=torch.float32))
        self.scores, self.shares = SCORES.module(source), SHARES.module(source)
        # For a free and for a fixed analog stage, the most useful first. The very first start has no bias.
        self.register_buffer("biases", torch.stack([random_biases(BIASED_STARTS, source) for _ in range(2)]))
        self.biases[:, 0] = 0

    @property
    def learned(self) -> Scalars:
        """The learned scalars by name, within their range."""
        return Scalars(*self.scalars.clamp(*START_RANGE).unbind())

    def rows(self, signature: Signature, starts: int) -> Tensor:
        """Return the biases `[starts, BIASES]`. Once all stored rows are used, they come again, ever stronger."""
        own = self.biases[int(not signature.moves_rf)]
        return torch.cat([own * (1 + lap) for lap in range(math.ceil(starts / BIASED_STARTS))])[:starts]


def counted_share(setting: Setting) -> Tensor:
    """Return the share of the power limits `[...]` that a start counts: where power costs, the circuit power at most.

    The most efficient power does not depend on a limit that lies far above it, and so the schedule must not either.
    """
    return 1 / over_rrhs(setting.cost).clamp_min(1)


def start_power(setting: Setting, learned: Scalars) -> Tensor:
    """Return the share of its limit `[...]` with which each RRH starts: all of it, unless power costs or is shared."""
    counted = counted_share(setting)
    share = counted / (1 + learned.backoff.exp() * over_rrhs(setting.cost) * counted)
    return share if setting.total is None else share / over_rrhs(setting.total).clamp_min(1)
