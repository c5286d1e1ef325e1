"""Analog stages in closed form."""

from itertools import product

import torch
from torch import Tensor

from unrolled.reference.surrogate import behind
from unrolled.system import metrics
from unrolled.system.phases import fourier_columns, project_phases
from unrolled.system.problem import Problem

_NEGLIGIBLE = 1e-9
"""A singular value, or a gap between the squares of two, below this counts as zero beside entries of size 1."""
_SWEEPS = 8
_FAINT = 1e-5
"""What is this small beside 1 comes from the damping. Its phase has a huge derivative, which sweeps would multiply."""
_PAIR_REACH = 0.8
"""The cosine of half the least angle within a pair of phases. At 1 the angle would have no derivative."""


def divided(value: Tensor, size: Tensor) -> Tensor:
    """`value / size`, and zero where `size` vanishes, so that the gradient stays finite."""
    present = size.detach() > 1e-100
    return torch.where(present, value / torch.where(present, size, 1), 0)


def can_span_all(problem: Problem) -> bool:
    """Whether a closed form gives an invertible F, behind which each RRH is fully digital."""
    return problem.rf_chains == problem.antennas and problem.mask is None


def live_antennas(problem: Problem) -> Tensor:
    """`[B, R, M]`: 1 where an antenna has a phase shifter, else 0."""
    return problem.wiring().amax(-1).expand(len(problem), problem.rrhs, -1)


def damped_gram(rf: Tensor, ridge: float) -> Tensor:
    """`F^H F` and `ridge` times M, so that F may have low rank. A chain without antennas counts as one with all."""
    return rf.mH @ rf + torch.diag_embed(rf.shape[-2] * (ridge + (rf == 0).all(-2).double()))


def channel_columns(problem: Problem) -> Tensor:
    """The channels of the users that each RRH serves, over the noise amplitude and else zero, `[B, R, M, S·K]`."""
    columns = (problem.served_channel() / problem.stacked().noise.sqrt()[..., None, None]).flatten(1, 2).movedim(1, -1)
    return columns * live_antennas(problem)[..., None]


def _leading_vectors(columns: Tensor, count: int) -> Tensor:
    """The leading left singular vectors `[..., M, count]`; tiny Fourier columns where those run out or vanish."""
    columns = divided(columns, columns.detach().abs().amax((-1, -2), keepdim=True))
    basis, values, _ = torch.linalg.svd(columns.detach(), full_matrices=False)
    vectors = basis[..., :count]
    if columns.requires_grad:
        # First-order perturbation, without the turns among equal singular values that make torch's own infinite.
        pushed = columns @ (columns.mH @ vectors)
        change, squares = pushed - pushed.detach(), values.square()
        inside, gaps = basis.mH @ change, squares[..., None, :count] - squares[..., None]
        vectors = vectors + basis @ (inside * torch.where(gaps.abs() > _NEGLIGIBLE, 1 / gaps, 0))
        vectors = vectors + (change - basis @ inside) / squares[..., None, :count].clamp_min(_NEGLIGIBLE**2)
    vectors = vectors * (values[..., None, :count] > _NEGLIGIBLE)
    # A singular vector's phase is arbitrary; fixing it makes the result a smooth function of the channel.
    first = vectors[..., :1, :]
    vectors = vectors * project_phases(first * (first.detach().abs() > _NEGLIGIBLE)).conj()
    fourier = fourier_columns(columns.shape[-2], count).to(columns.device)
    return torch.nn.functional.pad(vectors, (0, count - vectors.shape[-1])) + 1e-6 * fourier


def principal_phases(columns: Tensor, rf_chains: int, pairs: int = 0) -> Tensor:
    """An analog stage `[..., M, N]` from the N − `pairs` leading left singular vectors of `columns [..., M, L]`.

    Each of the first `pairs` gets two chains, whose sum has its amplitudes too. The others give only their phases.
    When N = M, the Fourier matrix spans everything.
    """
    antennas = columns.shape[-2]
    if rf_chains == antennas:
        return fourier_columns(antennas, rf_chains).to(columns.device).expand(*columns.shape[:-1], rf_chains)
    vectors = _leading_vectors(columns, rf_chains - pairs)
    phases, size = project_phases(vectors), vectors[..., :pairs].abs()
    cosine = _PAIR_REACH * size / size.amax(-2, keepdim=True)
    # Alternating signs keep the two chains apart where all amplitudes are equal.
    signs = 1 - 2 * (torch.arange(antennas, device=columns.device)[:, None] % 2)
    turn = torch.complex(cosine, signs * (1 - cosine.square()).sqrt())
    return torch.cat([phases[..., :pairs] * turn, phases[..., :pairs] * turn.conj(), phases[..., pairs:]], -1)


def paired_phases(columns: Tensor, rf_chains: int) -> Tensor:
    """`principal_phases` with a pair for each chain that `columns` leave spare, or all in pairs if none is spare."""
    spare = rf_chains - columns.shape[-1]
    return principal_phases(columns, rf_chains, min(spare, rf_chains // 2) if spare > 0 else rf_chains // 2)


def subarray_phases(columns: Tensor, wired: Tensor) -> Tensor:
    """An analog stage `[..., M, N]` with the phases of each sub-array's own leading singular vector."""
    vectors = [_leading_vectors(part, 1) for part in columns.split(wired.sum(0).long().tolist(), -2)]
    return project_phases(torch.cat(vectors, -2), wired=wired)


def masked_phases(columns: Tensor, wired: Tensor) -> Tensor:
    """An analog stage `[..., M, N]` in which each chain takes the most of `columns` that those before it have left."""
    chains = []
    for own in wired[..., None].unbind(-2):
        chain = project_phases(_leading_vectors(columns * own, 1), wired=own)
        columns = columns - chain @ (chain.mH @ columns) / own.sum(-2, keepdim=True).clamp_min(1)
        chains.append(chain)
    return torch.cat(chains, -1)


def joint_phases(channels: Tensor, wired: Tensor) -> Tensor:
    """An analog stage `[B, R, M, N]` whose chains, in turn, add most to what all other chains of all RRHs carry.

    That is `Σ_s ln det(I + Σ_i H_is^H P_i H_is)`, where P_i projects on the span of F_i. `channels [B, R, S, M, K]`
    are in units where noise and the power of a stream are 1.
    """
    (count, rrhs, samples, antennas, users), chains = channels.shape, wired.shape[-1]
    wired, others = wired.expand(count, rrhs, -1, -1), 1 - torch.eye(chains, device=wired.device)

    def within_span(stage: Tensor, h: Tensor) -> Tensor:
        return (stage @ torch.linalg.solve(damped_gram(stage, 1e-6), stage.mH))[:, None] @ h

    stages = [channels.new_zeros(count, antennas, chains)] * rrhs
    grams = [channels.new_zeros(count, samples, users, users)] * rrhs
    for _, chain, rrh in product(range(_SWEEPS), range(chains), range(rrhs)):
        h, own, rest = channels[:, rrh], wired[:, rrh, :, chain, None], stages[rrh] * others[chain]
        taken = within_span(rest, h)
        grams[rrh] = taken.mH @ taken
        carried = torch.stack(grams).sum(0)
        # The second term is at the level of the rounding in a sum that may have low rank.
        root = torch.linalg.cholesky(carried + torch.diag_embed(1 + 1e-12 * carried.diagonal(0, -2, -1).real))
        left = (h - taken) * own[:, None]
        left = left * (left.abs().amax((1, 2, 3), keepdim=True) > _FAINT * h.abs().amax((1, 2, 3), keepdim=True))
        new = torch.linalg.solve_triangular(root.mH, left, upper=True, left=False).transpose(1, 2).flatten(2)
        vector = _leading_vectors(new, 1)
        vector = torch.where(vector.abs() > _FAINT, vector, vector.detach())
        stages[rrh] = rest + project_phases(vector, wired=own) * (1 - others[chain])
        taken = within_span(stages[rrh], h)
        grams[rrh] = taken.mH @ taken
    return torch.stack(stages, 1)


def streams_as_users(problem: Problem) -> Problem:
    """The problem in which each stream is a user with one antenna: one of its user's D strongest directions."""
    if problem.user_antennas == 1:
        return problem
    given, each = problem.stacked(), problem.streams
    heard = (
        (problem.served_channel() * given.power.sqrt()[:, :, None, :, None])
        .flatten(-2)
        .unflatten(2, (problem.users, -1))
    )
    h = behind(_leading_vectors(heard, each).conj(), given.h)
    return problem.replace(
        h=h if problem.wideband else h[:, 0],
        noise=given.noise[:, 0].repeat_interleave(each, 1),
        weights=given.weights[:, 0].repeat_interleave(each, 1),
        serving=None if problem.serving is None else problem.serving.repeat_interleave(each, -2),
        min_rates=None if given.min_rates is None else given.min_rates[:, 0].repeat_interleave(each, 1) / each,
        user_circuit_power=problem.user_circuit_power / each,
        user_antennas=1,
        streams=1,
    )


def single_user_gains(problem: Problem) -> Tensor:
    """Each link's power gain over the noise `[B, S, R, K]`, were the analog stage made for it alone."""
    given, h = problem.stacked(), problem.served_channel() * live_antennas(problem)[:, None, None]
    if problem.subarray:
        wired = problem.wiring()
        gain = ((h.abs() @ wired).square() / wired.sum(0)).sum(-1)
    elif problem.rf_chains == 1:
        gain = h.abs().sum(-1).square() / problem.antennas
    else:
        gain = metrics.squared(h).sum(-1)
    return (gain / given.noise[..., None]).mT
