"""The greedy scheduler: which users each RRH serves, and with how many streams.

It fills the stream slots one by one, with a learned adviser's corrections. Each start runs it with its own recipe, a
short vector of biases that training chooses.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.advice import Board, Prospects, advise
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
from unrolled.network.perceptron import squash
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


def start_power(setting: Setting, learned: StartWeights) -> Tensor:
    """The share of its limit `[...]` with which each RRH starts: all of it, but for energy efficiency."""
    return 1 / (1 + learned.backoff.exp() * over_rrhs(setting.cost))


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


def _lone_stream(snr: Tensor, capacity: Tensor, streams: Tensor) -> tuple[Tensor, Tensor]:
    """The rate of a stream with an equal share of power and fronthaul, and noise's share of its disturbance."""
    distortion = (-(capacity / streams).clamp_max(MAX_SCHEDULED_NATS)).exp()
    quiet = 1 / (streams + snr * distortion)
    sinr = snr * (1 - distortion) * quiet
    return torch.where(sinr < 1e-3, sinr, (1 + sinr).log()), streams * quiet


class Chooser:
    """Takes the scheduler's decisions, always for the highest score. Training explores instead."""

    def pick(self, scores: Tensor) -> Tensor:
        """One-hot over users and RRHs together, for `scores [K, R, S, P, B]`."""
        flat = scores.flatten(0, 1)
        index = torch.arange(flat.shape[0], device=flat.device)[:, None, None, None]
        return (index == flat.argmax(0)).to(flat.dtype).reshape(scores.shape)

    def accept(self, margin: Tensor, asked: Tensor) -> Tensor:
        """`[...]`: 1 where an RRH is `asked` and opens a stream, which `margin` speaks for if it is positive."""
        return asked * (margin > 0)


@dataclass(frozen=True)
class Scheduler:
    """All that is learned about the starts, with who takes the decisions."""

    recipes: Tensor  # [P, RECIPE_LENGTH]
    scalars: StartWeights
    adviser: Tensor  # [ADVISER.size]
    chooser: Chooser


@dataclass(frozen=True)
class Schedule:
    picks: Tensor  # one-hot: the user of each slot [N, K, ...]
    active: Tensor  # 1 where the slot carries a stream [N, ...]
    nulling: Complex  # `H nulling` are beams that spare the scheduled users [K, K, ...]


@dataclass(frozen=True)
class _Cluster:
    """RRHs that are scheduled together; `[...]` each, and `[K, ...]` for the biases on `pairs`."""

    overlaps: Complex  # [K, K, ...]
    capacity: Tensor
    cost: Tensor
    present: Tensor  # 0 for the RRHs that only pad it
    pairs: Tensor
    streams: Tensor


def _null(rows: Complex, user: Tensor, ridge: Tensor) -> Complex:
    """A Schur complement takes the one-hot `user [K, ...]`, if any, out of every RRH's channels."""
    column = (rows * user).sum(1, keepdim=True)
    pivot = ((column.real[: len(user), 0].clamp_min(0) + ridge) * user).sum(0) + (1 - user.sum(0))
    return rows - column * (column[: len(user)].H / pivot)


def _fill_slots(setting: Setting, cluster: _Cluster, recipe: _Recipe, scheduler: Scheduler, given: bool) -> Schedule:
    """Give each slot to the user who would gain most, once those before are nulled; it idles if that loses rate."""
    users, rrhs = cluster.overlaps.shape[1:3]
    chains, learned, chooser = setting.kind.rf_chains, scheduler.scalars, scheduler.chooser
    gains = diagonal(cluster.overlaps.real)
    relative = (learned.gain_ridge + recipe.ridge).clamp_max(MAX_GAIN_RIDGE).exp() + LEAST_RELATIVE_RIDGE
    ridge = learned.noise_ridge.exp() + relative * gains
    zero = torch.zeros_like(ridge)
    rows = join([cluster.overlaps.map(lambda part: part + zero), diagonal_matrix(zero + 1)], 0)
    board = Board(rows, over_rrhs(zero), zero, zero[0], zero[0], zero[0])
    picks, active, snrs, weights = (list[Tensor]() for _ in range(4))
    for slot in range(chains):
        board, streams = replace(board, waiting=zero[0] + cluster.present), board.count + 1
        pick, on, snr, kept = zero, zero[0], zero[0], zero[0]
        if slot:
            kept = (torch.stack(weights) * _lone_stream(torch.stack(snrs), cluster.capacity, streams)[0]).sum(0)
        constants = (chains - 1 - slot) / chains, users / (users + setting.kind.rrhs * chains), float(given)
        context = [squash(cluster.capacity, 4.0), squash(cluster.cost), *(zero[0] + each for each in constants)]
        context.append(cluster.streams / (1 + cluster.streams.abs()))
        for _ in range(rrhs):
            residual = diagonal(board.rows.real[:users]).detach().clamp_min(0) + 1e-6 * gains + TINY
            rate, noisy = _lone_stream(residual, cluster.capacity, streams)
            rate = setting.weights * rate
            prospects = Prospects(residual, noisy, rate, rate + kept)
            advice = advise(scheduler.adviser, board, prospects, gains, ridge, context)
            merit = (rate + 1e-30).log() + recipe.greed * residual.log() + cluster.pairs - recipe.reuse * board.served
            chosen = chooser.pick(merit + advice.merit - 1e4 * (1 - board.waiting)) * board.waiting
            here, total = chosen.sum(0), (chosen * prospects.total).sum(0)
            taken = here
            if slot:
                growth = (total + 1e-30).log() - (board.utility + 1e-30).log()
                taken = chooser.accept(growth + cluster.streams + (chosen * advice.stream).sum(0), here)
            pick, on, snr = pick + chosen, on + taken, snr + (chosen * residual).sum(0)
            user = over_rrhs(chosen * taken)
            board = Board(
                rows=_null(board.rows, user, ridge),
                served=board.served + user,
                stakes=board.stakes + chosen * taken * residual * noisy * squash(rate),
                count=board.count + taken,
                utility=board.utility + taken * (total - board.utility),
                waiting=board.waiting - here,
            )
        picks.append(pick)
        active.append(on)
        snrs.append(snr)
        weights.append((pick * setting.weights).sum(0) * on)
    return Schedule(torch.stack(picks), torch.stack(active), board.rows[users:])


def schedule(setting: Setting, overlaps: Complex, scheduler: Scheduler, *, given: bool) -> Schedule:
    """The schedule of each recipe, for the channels' inner products `overlaps [K, K, ...]`, behind a `given` F or not.

    With G clusters, RRH r belongs to cluster r mod G, and each cluster is scheduled as if it were a sample.
    """
    users, _, rrhs, samples = overlaps.shape[:4]
    recipe, present = _read(scheduler.recipes, users, rrhs), torch.ones_like(setting.capacity)
    whole = _Cluster(
        overlaps * start_power(setting, scheduler.scalars),
        setting.capacity,
        setting.cost,
        present,
        recipe.pairs,
        recipe.streams,
    )
    clusters = math.ceil(rrhs / CLUSTER_RRHS)
    if clusters == 1:
        return _fill_slots(setting, whole, recipe, scheduler, given)
    size = math.ceil(rrhs / clusters)

    def folded(value: Tensor) -> Tensor:
        value = torch.cat([value, torch.zeros_like(value[..., : size * clusters - rrhs, :, :, :])], RRH)
        value = value.expand(*value.shape[:SAMPLE], samples, -1, -1)
        return value.reshape(*value.shape[:RRH], size, clusters * samples, *value.shape[-2:])

    def unfolded(value: Tensor) -> Tensor:
        return value.reshape(*value.shape[:RRH], size * clusters, samples, *value.shape[-2:])[..., :rrhs, :, :, :]

    return map_tensors(unfolded, _fill_slots(setting, map_tensors(folded, whole), recipe, scheduler, given))
