"""What the subcarriers of an instance share, planned once before any start: pooled limits, and the users' turns.

The scheduler and the layers treat each subcarrier alone. Without a plan, a dead subcarrier would hold on to its part of
a pooled limit. Equal subcarriers would all serve the same users, which under a fair objective is a saddle point.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, RRH, SUBCARRIER, over_rrhs, over_subcarriers, repeated
from unrolled.network.objectives import objective_of
from unrolled.network.starts.scheduler import lone_stream
from unrolled.network.state import Setting

LEAST_PORTION = 1e-3
"""Each subcarrier gets about this part of an equal share at least, from which L-BFGS can revive it."""
FIRST_CREDIT, TIE_BREAK = 0.01, 0.01
"""Before its first turn, user k counts as having had `FIRST_CREDIT (1 + TIE_BREAK k)` of an average subcarrier."""
SECOND_TURN = 0.9
"""The strength of a subcarrier's second turn, which is below that of its first so that twins know who gives way."""


def with_sharing(setting: Setting) -> Setting:
    """Return `setting` with the `portion` that pooled limits need, and the `turns` that a fair objective needs."""
    if setting.signature.fair and setting.signature.subcarriers > 1:
        setting = replace(setting, turns=_turns(setting, _lone_rates(setting).detach()))
    if setting.signature.pooled:
        setting = replace(setting, portion=_portions(setting, _lone_rates(setting)))
    return setting


def _lone_rates(setting: Setting) -> Tensor:
    """Return the rate `[K, ...]` that each stream would have alone at each RRH that may serve it."""
    rates = lone_stream(setting.gains, setting.capacity, torch.ones_like(setting.capacity))[0]
    return rates if setting.serving is None else rates * setting.serving


def _portions(setting: Setting, rates: Tensor) -> Tensor:
    """Split each RRH's limits `[...]` in proportion to the weighted `rates [K, ...]` that users would have alone.

    The mean over the subcarriers is 1. Where the fronthaul or a high SNR makes all of them about as good, they get
    about the same. Under a fair objective, each rate counts relative to that user's mean.
    """
    weights = setting.weights
    if setting.signature.fair:
        weights = weights / (over_rrhs(over_subcarriers(rates)) + FAINT)
    worth = (weights * rates).sum(0) + FAINT
    return (worth / over_subcarriers(worth) + LEAST_PORTION) / (1 + LEAST_PORTION)


def _turns(setting: Setting, rates: Tensor) -> Tensor:
    """Return `[K, ...]` 1 where it is a user's turn on a subcarrier, `SECOND_TURN` for a second one there, and else 0.

    One subcarrier after the other goes to the user with the highest claim, until all subcarriers and as many as there
    are users have been given out. Where the chains can serve several users but not all, a second lap follows.
    """
    signature, objective = setting.signature, objective_of(setting.signature)
    users, subcarriers, chains = signature.users, signature.subcarriers, signature.rrhs * signature.rf_chains
    rates = rates[:: signature.streams].amax(RRH, keepdim=True)
    mean, index = over_subcarriers(rates) + FAINT, torch.arange(users, device=rates.device)[:, None, None, None, None]
    credit, turns = FIRST_CREDIT * (1 + TIE_BREAK * index.to(mean.dtype)) * mean, [torch.zeros_like(mean)] * subcarriers
    firsts, laps = max(users, subcarriers), 2 if 1 < chains < len(setting.weights) else 1
    for number in range(max(firsts, laps * subcarriers)):
        subcarrier = number % subcarriers
        rate = rates[:, :, subcarrier, None]
        claims = torch.where(turns[subcarrier] > 0, 0.0, objective.claims(setting, rate, credit, rate / mean / credit))
        chosen = (index == claims.argmax(0)).to(mean.dtype) * (claims > 0)
        credit = credit + chosen * rate
        turns[subcarrier] = turns[subcarrier] + chosen * (1.0 if number < firsts else SECOND_TURN)
    return repeated(torch.cat(turns, SUBCARRIER), signature.streams)
