"""The starts' biases: those that the scheduler practises with, and the choice of those that cover the problems best."""

import numpy as np
import torch
from torch import Tensor

from unrolled.network.budget_rule import Features
from unrolled.network.layer.view import observe
from unrolled.network.loop import Loop
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.refine.multipliers import refine
from unrolled.network.search import Search
from unrolled.network.signature import Signature
from unrolled.network.starts.biases import BIAS_RRHS, BIAS_USERS, BIASES, random_biases
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import Setting, State
from unrolled.training.data import Batch

_CHUNK = 2**19
_STREAMS = slice(BIAS_USERS * BIAS_RRHS, BIAS_USERS * BIAS_RRHS + BIAS_RRHS)
_GREED, _RIDGE = BIASES - 4, BIASES - 2
_DECISIVE = 12.0
"""A bias that the scores cannot overrule."""
_JUDGING_STEPS = 10
"""Of L-BFGS, for judging a start where the layers crawl."""
FEWEST_LAYERS = 4
"""A start on a small system is judged after so many layers."""


def _forcing(rows: Tensor, signs: np.ndarray) -> Tensor:
    """`rows`, but where `signs [count, BIAS_RRHS]` is 1 or −1 an RRH opens all its streams or only one."""
    sign = torch.from_numpy(signs).to(rows)
    rows[:, _STREAMS] = torch.where(sign == 0, rows[:, _STREAMS], _DECISIVE * sign)
    return rows


def practice(source: np.random.Generator) -> Tensor:
    """Rows in equal pairs: twice the scores decide alone, then every RRH opens all its streams, then some RRHs do.

    Left alone, the scores settle on the number of streams that is best on average, and learn nothing about others.
    """
    rows = torch.zeros(4, BIASES)
    rows[2:, _RIDGE] = torch.from_numpy(source.normal(0, 1.5, 2))
    signs = np.stack([np.zeros(BIAS_RRHS), np.zeros(BIAS_RRHS), np.ones(BIAS_RRHS), source.choice([-1, 1], BIAS_RRHS)])
    return _forcing(rows, signs).repeat_interleave(2, 0)


def bold(count: int, source: np.random.Generator) -> Tensor:
    """Random rows that can overrule trained scores. Most of them force the number of streams."""
    rows = random_biases(count, source)
    rows[:, :_GREED] *= torch.from_numpy(np.exp(source.uniform(-1, 1.5, (count, 1))))
    rows[:, _GREED:_RIDGE] *= torch.from_numpy(source.normal(0, 1, (count, 2)))
    alike, own = source.choice([-1, 0, 1, 1], (count, 1)), source.choice([-1, 1], (count, BIAS_RRHS))
    return _forcing(rows, np.where(source.random((count, 1)) < 0.7, alike, own))


def objective_value(setting: Setting, state: State, score: Tensor) -> Tensor:
    """The `score [P, B]` of `state`. Under minimum rates that has a cliff, so the smoothed objective stands in."""
    return observe(setting, state).smoothed.exp() if setting.signature.min_rates else score


def judging(signature: Signature, depth: int) -> tuple[int, int]:
    """Return the layers and the steps of L-BFGS after which training judges a start.

    This is about what `instant` spends. It does not read the budgets, since those are fitted to the trained weights.
    """
    features = Features.of(signature)
    slow = features.user_antennas, features.fair, features.smooth_maximum, features.multivariate, features.pooled
    if features.spread or any(slow):
        return depth, _JUDGING_STEPS
    return min(depth, int(FEWEST_LAYERS * (1 + features.size))), 0


@torch.inference_mode()
def screened(net: UnrolledWMMSE, setting: Setting, starts: State, *, whole: bool = False) -> Tensor:
    """Each start's objective `[P, B]` about where a search compares them, or after the `whole` of the layers."""
    layers, steps = judging(setting.signature, net.depth)
    search, move_rf = Search(net.scheduler, list(net.layers), Loop()), setting.signature.moves_rf
    found = search.through_layers(setting, starts, range(net.depth if whole else layers), move_rf)
    found = refine(setting, found.state, steps, move_rf, Loop()) if steps else found
    return objective_value(setting, found.state, found.score)


def scores(net: UnrolledWMMSE, candidates: Tensor, batch: Batch) -> Tensor:
    """Each candidate's objective over the best one's `[candidates, B]`."""
    entries = batch.setting.h.real[..., 0].numel() * batch.setting.signature.users
    step, parts = max(1, _CHUNK // (len(candidates) * entries)), []
    for first in range(0, len(batch), step):
        part = batch.take(slice(first, first + step), candidates.device)
        parts.append(screened(net, part.setting, propose(net.scheduler, part.setting, part.rf, candidates), whole=True))
    found = torch.cat(parts, 1)
    return found / found.amax(0).clamp_min(1e-20)


def cover(found: Tensor, count: int) -> Tensor:
    """Indices of `count` candidates: the first, then each time the one that adds most to the mean best of `scores`."""
    chosen, best = [0], found[0]
    while len(chosen) < count:
        gain = (found - best).clamp_min(0).double().mean(1) + 1e-9 * found.double().mean(1)
        gain[chosen] = -1
        chosen.append(int(gain.argmax()))
        best = torch.maximum(best, found[chosen[-1]])
    return torch.tensor(chosen)
