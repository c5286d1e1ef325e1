"""Whom zero forcing should serve, judged by its rates with all RRHs' power and fronthaul pooled."""

import torch
from torch import Tensor

from unrolled.system import limits, metrics
from unrolled.system.problem import Problem


def searches(users: int, streams: int) -> int:
    """How many first users are tried: several only where not all can be served, and fewer as each try gets dear."""
    return max(1, min(users, 8, 2048 // users**2)) if users > streams else 1


def _rates(weights: Tensor, cost: Tensor, nats: Tensor) -> Tensor:
    """The weighted sum rates `[..., J]` of J sets of users. `weights [..., K, J]` is zero outside a set.

    `cost` is the power that gives each user an SNR of 1. Power goes by weight, and the `nats` in equal parts.
    """
    noisy = (-nats / (weights > 0).sum(-2, keepdim=True)).exp()
    snr = weights / weights.sum(-2, keepdim=True) / cost.clamp_min(1e-100)
    return (weights * ((1 - noisy) * snr / (noisy * snr + 1)).log1p()).sum(-2).nan_to_num(-1)


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1).real


def _own(tables: Tensor) -> Tensor:
    """Each user's row `[..., K, K]` of its own of the `tables [..., K or 1, K, K]`."""
    return tables.expand(*tables.shape[:-3], tables.shape[-1], -1, -1).diagonal(dim1=-3, dim2=-2).mT


@torch.no_grad()
def served_users(problem: Problem, grams: Tensor, rf_chains: int, lacking: Tensor | float = 0) -> Tensor:
    """The best set `[B, S, K]` met while users join greedily until no stream is left, and then leave greedily.

    With more users than streams, each of the strongest few is tried as the first.
    `grams [B, S, K or 1, K, K]` holds all channels' inner products over each user's own RRHs, or over all RRHs, in
    units where noise and power limits are 1. `lacking [B, 1, K, 1]` is the share of the RRHs that are not a user's own.
    """
    given, users = problem.stacked(), problem.users
    nats = limits.usable_capacity(given.capacity, rf_chains).sum(-1)[..., None, None]
    most = min(users, problem.rrhs * rf_chains)
    tries = searches(users, most)
    # A few RRHs cannot null all users, so their beams are regularised, the more so the more RRHs they lack.
    noise = most * lacking
    firsts = (given.weights * _diagonal(_own(grams)).log1p()).topk(tries).indices.movedim(-1, 0)[..., None]
    alone = torch.eye(users, dtype=torch.bool, device=grams.device)
    ridge = torch.diag_embed(1e-12 * _diagonal(grams) + 1e-100 + noise / problem.rrhs)
    # Sweeping a user in or out keeps minus the inverse of the served users' block, and what the others would add.
    table = ((grams + ridge) * problem.rrhs).expand(tries, *grams.shape)
    served = best = torch.zeros_like(_diagonal(table)[..., 0, :], dtype=torch.bool)
    best_rate = torch.full_like(served[..., :1], -1, dtype=torch.float64)
    for move in range(2 * most - 1):
        joining = move < most
        # Column j is the set with user j swept.
        pivots, rows = _diagonal(table), _own(table)
        cost = torch.where(alone, 1 / pivots, metrics.squared(rows) / pivots - _diagonal(rows)[..., None]).abs()
        # With regularisation, `noise * cost` is the MSE of the dual uplink, 1 / (1 + SINR).
        cost = cost / (1 - noise * cost).clamp_min(1e-12)
        rates = _rates(given.weights[..., None] * (served[..., None] ^ alone), cost, nats)
        user = torch.where(served == joining, -2, rates).argmax(-1, keepdim=True) if move else firsts
        served, rate = served ^ alone[user[..., 0]], rates.gather(-1, user)
        best, best_rate = torch.where(rate > best_rate, served, best), torch.maximum(rate, best_rate)

        own, index = alone[user][..., None], user[..., None, None]
        column = table.take_along_dim(index, -1)
        pivot = column.take_along_dim(index, -2).real
        edge = torch.where(own, -1, column if joining else -column) / pivot
        table = torch.where(own.mT, edge, torch.where(own, edge.mH, table - column @ column.mH / pivot))
    chosen = best.take_along_dim(best_rate.argmax(0, keepdim=True), 0)[0]
    return chosen | ~(chosen & (given.weights > 0)).any(-1, keepdim=True)
