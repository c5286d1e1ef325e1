"""The dual of Algorithm 1's convex step.

In the basis where each Σ_i is the identity, with multipliers κ_j on the rate bounds, λ_i on the fronthaul and μ_ic on
each limit on power, and a price η on power for energy efficiency and least power:

    D_i = λ_i I + Σ μ_ic Γ_ic + η Γ_i0        M = Σ κ_j A_j + blockdiag D        V = M⁻¹ Σ κ_j B_j

With serving sets, each user's columns of V solve that system in the rows and columns of its own RRHs, and are zero in
the others.

RRHs that are compressed together form a group, and with independent compression each is its own. If `L L^H` is a
group's block of M, its quantization noise has the upper triangular root `T = L^-H diag √λ`. So `Ω_i = T_ii T_ii^H`, and
RRH i forwards `T_iq` of the error of each RRH q after it in the group, which is quantized before it.
"""

from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference.cancelling import block_diagonal
from unrolled.reference.dual_newton import Dual


class Data(NamedTuple):
    """One convex step for each of P = B·S samples, with J rate bounds, C power limits and G groups of W RF chains."""

    quadratic: Tensor  # A_j [P, J, RN, RN]
    blocks: Tensor  # its block for each group [P, J, G, W, W]
    linear: Tensor  # B_j [P, J, RN, K·D]
    gram: Tensor  # Γ_ic, such as F_i^H F_i / P_i [P, R, C, N, N]
    capacity: Tensor  # nats [P, R]
    price: Tensor  # η [P, R]
    constant: Tensor  # [P, J]
    served: Tensor  # whether an RF chain may carry a user [P, K, RN]; without serving sets [P, 0, RN]


class Primal(NamedTuple):
    """The closed form for some multipliers."""

    digital: Tensor  # [P, RN, K·D]
    root: Tensor  # T [P, G, W, W]
    factor: Tensor  # of M within each user's set [P, K, RN, RN], or [P, 1, RN, RN] for all
    failed: Tensor  # [P]


class _Layout(NamedTuple):
    """Masks and indices that depend on the sizes alone."""

    own: Tensor  # the identity over RRHs [R, 1, 1, R, 1]
    chains: Tensor  # 1 where a group's RF chain belongs to its RRH [R / G, W]
    first: Tensor  # for two chains of a group, the RRH that comes first [W, W]
    positions: Tensor  # of each group's entries in the flat Hessian


@lru_cache(maxsize=8)
def _layout(rrhs: int, kinds: int, chains: int, groups: int, multipliers: int, device: torch.device) -> _Layout:
    members, identity = rrhs // groups, torch.eye(rrhs, device=device)
    owner, slots = torch.arange(members * chains, device=device) // chains, torch.arange(multipliers, device=device)
    by_group = slots[: kinds * rrhs].view(kinds, groups, members).transpose(0, 1).flatten(1)
    slots = torch.cat([by_group, slots[kinds * rrhs :].expand(groups, -1)], 1)
    positions = (slots[:, :, None] * multipliers + slots[:, None]).flatten()
    first = torch.minimum(owner, owner[:, None])
    return _Layout(identity[:, None, None, :, None], identity[:members, owner], first, positions)


def _inner(a: Tensor, b: Tensor) -> Tensor:
    """`Re tr(a^H b)` over the last two axes."""
    return (a.conj() * b).real.sum((-1, -2))


def _weighted(array: Tensor, weights: Tensor) -> Tensor:
    """The sum over the rate bounds. If the first has no multiplier, it is the objective."""
    if not weights.shape[1]:
        return array[:, 0]
    weights = torch.nn.functional.pad(weights, (array.shape[1] - weights.shape[1], 0), value=1)
    return (array * weights.reshape(*weights.shape, *[1] * (array.ndim - 2))).sum(1)


def _by_set(data: Data, columns: Tensor) -> Tensor:
    """`columns [P, RN, X, K·D]` as the right sides of each set's system, `[P, K or 1, RN, X, D or K·D]`."""
    if not data.served.shape[1]:
        return columns[:, None]
    return columns.unflatten(-1, (data.served.shape[1], -1)).movedim(3, 1) * data.served[..., None, None]


def primal(data: Data, multipliers: Tensor) -> Primal:
    """The closed form for `multipliers [P, R + C·R + (J or J − 1)]`, ordered λ, μ and κ."""
    (count, rrhs, kinds, chains, _), (groups, width) = data.gram.shape, data.blocks.shape[2:4]
    fronthaul_price, power_price, weights = multipliers.tensor_split([rrhs, (1 + kinds) * rrhs], 1)
    identity = torch.eye(width, dtype=data.gram.dtype, device=multipliers.device)
    power_price = power_price.unflatten(1, (kinds, rrhs)).mT
    power_price = power_price + torch.nn.functional.pad(data.price[..., None], (0, kinds - 1))
    penalty = (power_price[..., None, None] * data.gram).sum(2)
    penalty = penalty + fronthaul_price[..., None, None] * identity[:chains, :chains]

    whole = systems = (_weighted(data.quadratic, weights) + block_diagonal(penalty))[:, None]
    if data.served.shape[1]:
        inside = data.served[..., None] & data.served[..., None, :]
        systems = torch.where(inside, whole, torch.eye(rrhs * chains, device=whole.device))
    factor, failed = torch.linalg.cholesky_ex(systems)
    local, failed = factor, failed.sum(1)
    if groups > 1 or systems is not whole:
        local, local_failed = torch.linalg.cholesky_ex(
            _weighted(data.blocks, weights) + penalty if groups > 1 else whole
        )
        failed = failed + local_failed.sum(1)
    levels = fronthaul_price.sqrt().unsqueeze(2).expand(-1, -1, chains).reshape(count, groups, 1, width)
    root = torch.linalg.solve_triangular(local.mH, identity * levels, upper=True)
    digital = torch.cholesky_solve(_by_set(data, _weighted(data.linear, weights)[:, :, None])[:, :, :, 0], factor)
    return Primal(digital.movedim(1, 2).flatten(2), root, factor, failed > 0)


def _beam_curvature(data: Data, layout: _Layout, found: Primal, by_rrh: Tensor, by_bound: Tensor | None) -> Tensor:
    """V's part of minus the Hessian, from the gradients in V of the limits `[P, R, N, 1 + C, K·D]` and bounds."""
    count, rrhs, chains, kinds = by_rrh.shape[:4]
    pulls = (by_rrh[..., None, :] * layout.own).reshape(count, rrhs * chains, kinds * rrhs, -1)
    if by_bound is not None:
        pulls = torch.cat([pulls, by_bound.transpose(1, 2)], 2)
    pulls = _by_set(data, pulls)
    white = torch.linalg.solve_triangular(found.factor, pulls.flatten(3), upper=False).unflatten(3, pulls.shape[3:])
    white = torch.view_as_real(white.movedim(3, 1).contiguous()).flatten(2)
    return 2 * white @ white.mT


def _add_noise_curvature(
    curvature: Tensor, layout: _Layout, found: Primal, by_rrh: Tensor, by_bound: Tensor | None, fronthaul_price: Tensor
) -> None:
    """Add the noise's part, from the like gradients in T: `[P, R, N, 1 + C, W]` and `[P, J, G, W, W]`.

    Each multiplier has a matrix `T^H gradient`, less the identity on its own RRH for a λ. The Hessian holds their inner
    products, with each entry divided by the λ of its row or column, whichever comes first.
    """
    (count, groups, width, _), members = found.root.shape, len(layout.chains)
    shifts = (by_rrh.select(-2, 0).mH @ by_rrh.flatten(-2)).view(count, groups, members, width, -1, width)
    shifts.select(-2, 0).diagonal(dim1=-2, dim2=-1).sub_(layout.chains)
    shifts = shifts.movedim(4, 2).flatten(2, 3)
    if by_bound is not None:
        shifts = torch.cat([shifts, (found.root.mH[:, None] @ by_bound).transpose(1, 2)], 2)
    scale = fronthaul_price.rsqrt().view(count, groups, 1, members)[..., layout.first]
    parts = torch.view_as_real(shifts * scale).flatten(3)
    curvature.view(count, -1).index_add_(1, layout.positions, (parts @ parts.mT).flatten(1))


def dual(data: Data, multipliers: Tensor) -> Dual:
    """Each sample's dual function, its gradient and its Hessian at `multipliers`."""
    count, rrhs, kinds, chains, _ = data.gram.shape
    found, streams = primal(data, multipliers), data.linear.shape[-1]
    fronthaul_price, weights = multipliers[:, :rrhs], multipliers[:, (1 + kinds) * rrhs :]
    first = data.constant.shape[1] - weights.shape[1]  # of the bounds that have a multiplier
    columns = torch.cat([found.digital, found.root.flatten(1, 2)], -1).unflatten(1, (rrhs, 1, chains))
    by_rrh = torch.cat([columns, data.gram @ columns], 2)
    sent, used = (columns.conj() * by_rrh).real.sum((-2, -1)).mT.flatten(1).tensor_split([rrhs], 1)
    logdet = 2 * found.root.diagonal(dim1=-2, dim2=-1).real.log().reshape(count, rrhs, chains).sum(-1)
    load = sent - logdet - chains
    digital, root = found.digital[:, None], found.root[:, None]
    gain, pushed, spread = _inner(data.linear, digital), data.quadratic @ digital, data.blocks @ root
    loss = _inner(digital, pushed) - 2 * gain + _inner(root, spread).sum(2) - data.constant
    constraints = torch.cat([load - data.capacity, used - 1, loss[:, first:]], 1)

    with torch.no_grad():
        value = (multipliers * constraints).sum(1) + (data.price * used[:, :rrhs]).sum(1) + loss[:, :first].sum(1)
        value = torch.where(found.failed, torch.nan, value)
        magnitude = _weighted(gain.abs() + data.constant.abs(), weights)
        magnitude = magnitude + (fronthaul_price * (data.capacity + chains)).sum(1) + 1
        beams, noise = by_rrh.transpose(2, 3).tensor_split([streams], -1)
        layout = _layout(rrhs, 1 + kinds, chains, found.root.shape[1], multipliers.shape[1], multipliers.device)
        by_beams, by_noise = ((pushed - data.linear)[:, first:], spread[:, first:]) if weights.shape[1] else (None,) * 2
        curvature = _beam_curvature(data, layout, found, beams, by_beams)
        _add_noise_curvature(curvature, layout, found, noise, by_noise, fronthaul_price)
        curvature *= multipliers[:, None] * multipliers[..., None]
    return Dual(value, 10 * magnitude, constraints, curvature)
