"""The convex step of Algorithm 2 as a quadratic program in F, and the linear systems of its Newton steps.

Its functions are J rate losses, the power of each sample and RRH, and the modulus of each entry.
Gradients are complex arrays shaped as F, so that a change Δ changes a function by `Re Σ conj(gradient) Δ`.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.system import metrics


def _real_form(matrix: Tensor) -> Tensor:
    """The real `[..., 2a, 2b]` matrix that acts on interleaved parts as the complex `[..., a, b]` one does."""
    top = torch.view_as_real(matrix.conj().resolve_conj())
    return torch.stack([top, torch.view_as_real(matrix.resolve_conj()).flip(-1)], -3).flatten(-4, -3).flatten(-2)


class Program(NamedTuple):
    """For each of B instances, with `z = F^H h` stacked over RRHs, stream l loses in sample s

        ‖root^H z_l‖² − 2 Re(z_l^H target_l).

    A rate loss is the sum of these over a sample or over a user, less its `constant`.
    """

    h: Tensor  # the streams' channels, scaled [B, R, M, S·K·D]
    root: Tensor  # a root of the covariance at all RF chains [B, S, RN, RN]
    target: Tensor  # [B, S, RN, K·D]
    constant: Tensor  # [B, S, 1] or [B, 1, K]
    sent: Tensor  # Σ_i / P_i [B, S, R, N, N]
    wired: Tensor | None  # with sub-arrays, 1 for the parts of F that may leave zero [2RMN]

    @property
    def losses(self) -> int:
        """J."""
        return self.constant.shape[1] * self.constant.shape[2]

    def take(self, rows: Tensor) -> "Program":
        """Some instances."""
        return Program(
            self.h[rows], self.root[rows], self.target[rows], self.constant[rows], self.sent[rows], self.wired
        )

    def _masked(self, rows: Tensor) -> Tensor:
        return rows if self.wired is None else rows * self.wired

    def _summed(self, terms: Tensor) -> Tensor:
        """Each loss `[B, J]` from `terms [B, S, RN, K·D]`."""
        if self.constant.shape[1:] == (terms.shape[1], 1):
            return terms.sum((2, 3))
        return terms.unflatten(-1, (self.losses, -1)).sum((1, 2, 4))

    def _effective(self, rf: Tensor) -> Tensor:
        return (rf.mH @ self.h).flatten(1, 2).unflatten(2, (self.root.shape[1], -1)).transpose(1, 2)

    def quadratic_parts(self, rf: Tensor) -> Tensor:
        """The terms of second order in `rf [B, R, M, N]` of all functions, `[B, J + S·R + R·M·N]`."""
        loss = self._summed(metrics.squared(self.root.mH @ self._effective(rf)))
        power = ((rf.mH @ rf)[:, None] * self.sent.mT).real.sum((-1, -2))
        return torch.cat([loss, power.flatten(1), metrics.squared(rf).flatten(1)], 1)

    def evaluate(self, rf: Tensor) -> tuple[Tensor, Tensor]:
        """All functions, with limits subtracted, and the real gradients of losses and powers `[B, J + S·R, 2RMN]`."""
        count, rrhs, antennas, chains = rf.shape
        samples = self.root.shape[1]
        effective = self._effective(rf)
        residual = self.root @ (self.root.mH @ effective) - self.target
        loss = self._summed((effective.conj() * (residual - self.target)).real) - self.constant.flatten(1)
        users = self.constant.shape[2]
        by_sample = self.h.unflatten(-1, (samples, users, -1)).permute(0, 3, 4, 1, 2, 5)
        loss_gradient = by_sample @ residual.reshape(count, samples, rrhs, chains, users, -1).movedim(4, 2).mH
        loss_gradient = loss_gradient.sum_to_size(*self.constant.shape, *rf.shape[1:]).flatten(1, 2)
        pushed = (
            (rf @ self.sent.permute(0, 2, 3, 1, 4).flatten(-2)).unflatten(-1, (samples, chains)).permute(0, 3, 1, 2, 4)
        )
        power = (rf[:, None].conj() * pushed).real.sum((-1, -2))
        own = torch.eye(rrhs, device=rf.device)[..., None, None]
        gradients = 2 * torch.cat([loss_gradient, (pushed[:, :, None] * own).flatten(1, 2)], 1)
        values = torch.cat([loss, power.flatten(1) - 1, metrics.squared(rf).flatten(1) - 1], 1)
        return values, self._masked(torch.view_as_real(gradients).flatten(2))

    def low_rank(self) -> bool:
        """Whether the losses see so little of F that the Woodbury identity pays, making time linear in M."""
        antennas, columns = self.h.shape[-2:]
        return 2 * columns <= antennas

    def loss_hessian(self, weights: Tensor) -> Tensor:
        """The real Hessian of the losses weighted by `[B, J]`: a root `[B, rank, 2RMN]` if low rank, else itself."""
        rrhs, sizes = self.h.shape[1], (self.root.shape[1], self.constant.shape[2], -1)
        scale = (2 * weights).sqrt().reshape(self.constant.shape)[:, None, None, :, :, None]
        h = (self.h.unflatten(-1, sizes) * scale).flatten(-2)
        root = self.root.unflatten(2, (rrhs, -1))
        if self.low_rank():
            rows = _real_form(torch.einsum("brmsk,bsrnc->bskcrmn", h.conj(), root).flatten(1, 3).flatten(2))
            return self._masked(rows)
        outer = torch.einsum("brmsk,bqpsk->brqmps", h, h.conj())
        covariance = torch.einsum("bsrnc,bsqoc->brqsno", root.conj(), root)
        hessian = torch.einsum("brqmps,brqsno->brmnqpo", outer, covariance)
        return self._masked(self._masked(_real_form(hessian.flatten(1, 3).flatten(2))).mT).mT

    def newton_solver(
        self, rf: Tensor, hessian: Tensor, gradients: Tensor, prices: Tensor, stiffness: Tensor
    ) -> Callable[[Tensor, bool], Tensor]:
        """Factor `Σ price · Hessian + Σ stiffness · gradient gradient^T` over all functions; return its solver.

        `hessian` is the losses' part. The solver maps `[B, 2RMN]` to the same shape, with refinement if asked.
        """
        count, rrhs, antennas, chains = rf.shape
        dense = gradients.shape[1]
        covariance = (prices[:, self.losses : dense].reshape(count, -1, rrhs, 1, 1) * self.sent).sum(1)
        blocks = _real_form(2 * covariance.mT)[:, :, None].repeat(1, 1, antennas, 1, 1)
        if self.wired is not None:
            wired = self.wired.view(rrhs, antennas, -1, 1)
            blocks *= wired * wired.mT
        parts = torch.view_as_real(rf)
        entry = 4 * stiffness[:, dense:].reshape(*rf.shape, 1, 1) * parts[..., None] * parts[..., None, :]
        entry.diagonal(dim1=-2, dim2=-1).add_(2 * prices[:, dense:].reshape(*rf.shape, 1))
        blocks.view(*rf.shape, 2, chains, 2).diagonal(dim1=3, dim2=5).add_(entry.movedim(3, -1))
        blocks = blocks.flatten(1, 2)
        rows = gradients * stiffness[:, :dense, None].sqrt()

        if not self.low_rank():
            matrix = torch.baddbmm(hessian, rows.mT, rows)
            shape = (count, rrhs * antennas, 2 * chains, rrhs * antennas, 2 * chains)
            matrix.view(shape).diagonal(dim1=1, dim2=3).add_(blocks.movedim(1, -1))
            matrix.diagonal(dim1=1, dim2=2).mul_(1 + 1e-14)
            factor = torch.linalg.cholesky_ex(matrix.mT, upper=True).L.mT
            return lambda right, refine: _substitute(factor, right[..., None])[..., 0]

        rows = torch.cat([hessian, rows], 1)
        identity = torch.eye(2 * chains, dtype=rows.dtype, device=rows.device)
        whiten = torch.linalg.solve_triangular(torch.linalg.cholesky_ex(blocks).L, identity, upper=False)
        white = (whiten @ rows.mT.unflatten(1, (rrhs * antennas, -1))).flatten(1, 2)
        core = white.mT @ white
        core.diagonal(dim1=1, dim2=2).mul_(1 + 1e-15).add_(1)
        factor = torch.linalg.cholesky_ex(core).L

        # Vectors multiply from the left, which batched BLAS does several times faster.
        def woodbury(right: Tensor) -> Tensor:
            right = (whiten @ right.reshape(count, rrhs * antennas, -1, 1)).flatten(1, 2)
            right = right - (_substitute(factor, (right.mT @ white).mT).mT @ white.mT).mT
            return (whiten.mT @ right.unflatten(1, (rrhs * antennas, -1))).flatten(1)

        def solve(right: Tensor, refine: bool) -> Tensor:
            step = woodbury(right)
            if not refine:
                return step
            # The identity loses digits when the blocks are small beside the low-rank part; this wins them back.
            local = (blocks @ step.reshape(count, rrhs * antennas, -1, 1)).flatten(1)
            return step + woodbury(right - local - (step[:, None] @ rows.mT @ rows)[:, 0])

        return solve


def _substitute(factor: Tensor, right: Tensor) -> Tensor:
    """`(L L^T)⁻¹ right`, without the copy of L that `cholesky_solve` makes."""
    return torch.linalg.solve_triangular(
        factor.mT, torch.linalg.solve_triangular(factor, right, upper=False), upper=True
    )
