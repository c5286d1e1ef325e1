"""The greedy scheduler: which users each RRH serves, and with how many streams.

It fills the stream slots one by one. Each start runs it with its own recipe, a short vector of biases that training
chooses.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, SAMPLE, Complex, diagonal, diagonal_matrix, join, over_rrhs
from unrolled.network.constants import (
    CLUSTER_RRHS,
    LEAST_RELATIVE_RIDGE,
    MAX_GAIN_RIDGE,
    MAX_SCHEDULED_NATS,
    RECIPE_RRHS,
    RECIPE_USERS,
    TINY,
)
from unrolled.network.state import Setting, map_tensors


class StartWeights(NamedTuple):
    """The learned scalars of a start: logarithms of factors, but for the logit `contrast`."""

    noise_ridge: Tensor
    gain_ridge: Tensor
    leak: Tensor
    idle: Tensor
    contrast: Tensor
    backoff: Tensor


UNTRAINED_START = (0.5, -3.5, -2.5, -2.5, 1.5, 1.0)


class _Recipe(NamedTuple):
    pairs: Tensor  # bias on each user at each RRH [K, ...]
    streams: Tensor  # bias towards one more stream [...]
    greed: Tensor  # how much a high gain counts beyond the rate that it gives
    reuse: Tensor  # penalty on a user who has a stream already
    ridge: Tensor  # added to `gain_ridge`


def _read(recipes: Tensor, users: int, rrhs: int) -> _Recipe:
    columns = recipes.T[:, None, :, None]
    rrh = torch.arange(rrhs, device=recipes.device) % RECIPE_RRHS
    pair = torch.arange(users, device=recipes.device)[:, None] % RECIPE_USERS * RECIPE_RRHS + rrh
    return _Recipe(columns[pair], columns[RECIPE_USERS * RECIPE_RRHS + rrh], *columns[-3:, None].unbind())


def _rate(snr: Tensor, capacity: Tensor, streams: Tensor | float) -> Tensor:
    """The rate of a lone stream that has an equal share of its RRH's power and fronthaul."""
    distortion = (-(capacity / streams).clamp_max(MAX_SCHEDULED_NATS)).exp()
    sinr = snr * (1 - distortion) / (streams + snr * distortion)
    return torch.where(sinr < 1e-3, sinr, (1 + sinr).log())


def _first_maximum(scores: Tensor) -> Tensor:
    """One-hot over users and RRHs together, for `scores [K, R, S, P, B]`."""
    flat = scores.flatten(0, 1)
    index = torch.arange(flat.shape[0], device=flat.device)[:, None, None, None]
    return (index == flat.argmax(0)).to(flat.dtype).reshape(scores.shape)


@dataclass(frozen=True)
class Schedule:
    picks: Tensor  # one-hot: the user of each slot [N, K, ...]
    active: Tensor  # 1 where the slot carries a stream [N, ...]
    nulling: Complex  # `H nulling` are beams that spare the scheduled users [K, K, ...]


def _fill_slots(
    user_weights: Tensor,
    capacity: Tensor,
    present: Tensor,
    overlaps: Complex,
    chains: int,
    recipe: _Recipe,
    learned: StartWeights,
) -> Schedule:
    """Give each slot to the user who would gain most, once those before are nulled; it idles if that loses rate.

    `present [...]` is 0 for the RRHs that only pad a cluster.
    """
    users, rrhs = overlaps.shape[1:3]
    gains = diagonal(overlaps.real)
    relative = (learned.gain_ridge + recipe.ridge).clamp_max(MAX_GAIN_RIDGE).exp() + LEAST_RELATIVE_RIDGE
    ridge = learned.noise_ridge.exp() + relative * gains
    zero = torch.zeros_like(ridge)
    rows = join([overlaps.map(lambda part: part + zero), diagonal_matrix(zero + 1)], 0)
    served, count, utility = over_rrhs(zero), zero[0], zero[0]
    picks, active, snrs, weights = (list[Tensor]() for _ in range(4))
    for slot in range(chains):
        waiting, pick, on, snr, weight = zero[0] + present, zero, zero[0], zero[0], zero[0]
        for _ in range(rrhs):
            residual = diagonal(rows.real[:users]).detach().clamp_min(0) + 1e-6 * gains + TINY
            merit = user_weights * _rate(residual, capacity, count + 1) + 1e-30
            merit = merit.log() + recipe.greed * residual.log() + recipe.pairs - recipe.reuse * served
            chosen = _first_maximum(merit - 1e4 * (1 - waiting)) * waiting
            here = chosen.sum(0)
            snr, weight = snr + (chosen * residual).sum(0), weight + (chosen * user_weights).sum(0)
            total = weight * _rate(snr, capacity, count + 1)
            if slot:
                total = total + (torch.stack(weights) * _rate(torch.stack(snrs), capacity, count + 1)).sum(0)
            taken = here * (total * recipe.streams.exp() > utility) if slot else here
            utility, count = utility + taken * (total - utility), count + taken
            waiting, pick, on = waiting - here, pick + chosen, on + taken

            # A Schur complement takes the scheduled user out of every RRH's channels.
            user = over_rrhs(chosen * taken)
            served = served + user
            column = (rows * user).sum(1, keepdim=True)
            pivot = ((column.real[:users, 0].clamp_min(0) + ridge) * user).sum(0) + (1 - user.sum(0))
            rows = rows - column * (column[:users].H / pivot)
        picks.append(pick)
        active.append(on)
        snrs.append(snr)
        weights.append(weight * on)
    return Schedule(torch.stack(picks), torch.stack(active), rows[users:])


def schedule(setting: Setting, overlaps: Complex, chains: int, recipes: Tensor, learned: StartWeights) -> Schedule:
    """The schedule of each of `recipes [P, RECIPE_LENGTH]`, for the channels' inner products `overlaps [K, K, ...]`.

    With G clusters, RRH r belongs to cluster r mod G, and each cluster is scheduled as if it were a sample.
    """
    users, _, rrhs, samples = overlaps.shape[:4]
    recipe, present = _read(recipes, users, rrhs), torch.ones_like(setting.capacity)
    clusters = math.ceil(rrhs / CLUSTER_RRHS)
    if clusters == 1:
        return _fill_slots(setting.weights, setting.capacity, present, overlaps, chains, recipe, learned)
    size = math.ceil(rrhs / clusters)

    def folded(value: Tensor) -> Tensor:
        value = torch.cat([value, torch.zeros_like(value[..., : size * clusters - rrhs, :, :, :])], RRH)
        value = value.expand(*value.shape[:SAMPLE], samples, -1, -1)
        return value.reshape(*value.shape[:RRH], size, clusters * samples, *value.shape[-2:])

    def unfolded(value: Tensor) -> Tensor:
        return value.reshape(*value.shape[:RRH], size * clusters, samples, *value.shape[-2:])[..., :rrhs, :, :, :]

    recipe = recipe._replace(pairs=folded(recipe.pairs), streams=folded(recipe.streams))
    capacity, present = folded(setting.capacity), folded(present)
    found = _fill_slots(setting.weights, capacity, present, overlaps.map(folded), chains, recipe, learned)
    return map_tensors(unfolded, found)
