"""The convex step of Algorithm 2 as a quadratic program in F, and the linear systems of its Newton steps.

Its functions are the price of all power, J rate losses, Q limits on power, and the modulus of each entry.
Gradients are complex arrays shaped as F, so that a change Δ changes a function by `Re Σ conj(gradient) Δ`.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.reference.goal import Bounds
from unrolled.system import metrics


def _real_form(matrix: Tensor) -> Tensor:
    """The real `[..., 2a, 2b]` matrix that acts on interleaved parts as the complex `[..., a, b]` one does."""
    top = torch.view_as_real(matrix.conj().resolve_conj())
    return torch.stack([top, torch.view_as_real(matrix.resolve_conj()).flip(-1)], -3).flatten(-4, -3).flatten(-2)


class Program(NamedTuple):
    """For each of B instances, with `z = F^H h` stacked over RRHs, stream l loses in sample s

        ‖root^H z_l‖² − 2 Re(z_l^H target_l).

    A rate loss is a sum of these over a sample or over a user, times its `factor` and less its `constant`.
    """

    h: Tensor  # the streams' channels [B, R, M, S·K·D]
    root: Tensor  # a root of the covariance at all RF chains [B, S, RN, RN]
    target: Tensor  # [B, S, RN, K·D]
    sent: Tensor  # the Σ_i that the limits hold [B, S or 1, R, N, N]
    shares: Tensor  # of each limit, for a unit of power at each antenna [B, limits, R, M]
    priced: Tensor  # the sum over samples of Σ_i times the price of power [B, R, N, N]
    pull: Tensor  # taken off half the gradient of that price, whose value no step needs [B, R, M, N]
    wired: Tensor  # 1 for the parts of F that may leave zero [B, 1, 2RMN]
    bounds: list[Bounds]

    @property
    def losses(self) -> int:
        """J."""
        return sum(scaled.constant[0].numel() for scaled in self.bounds)

    def take(self, rows: Tensor) -> "Program":
        """Some instances."""
        arrays: list[Any] = [x[rows] for x in self[:-1]]
        return Program._make([*arrays, [Bounds(*(x[rows] for x in scaled)) for scaled in self.bounds]])

    def _summed(self, terms: Tensor) -> Tensor:
        """Each loss `[B, J]`, without its constant, from `terms [B, S, RN, K·D]`."""
        by_user = terms.unflatten(-1, (self.bounds[0].factor.shape[2], -1)).sum((2, 4))
        return torch.cat([(by_user * x.factor).sum_to_size(x.constant.shape).flatten(1) for x in self.bounds], 1)

    def _effective(self, rf: Tensor) -> Tensor:
        return (rf.mH @ self.h).flatten(1, 2).unflatten(2, (self.root.shape[1], -1)).transpose(1, 2)

    def _pushed(self, rf: Tensor) -> Tensor:
        """`F_i Σ_i` `[B, S or 1, R, M, N]`."""
        pushed = rf @ self.sent.permute(0, 2, 3, 1, 4).flatten(-2)
        return pushed.unflatten(-1, (-1, rf.shape[-1])).permute(0, 3, 1, 2, 4)

    def _functions(self, rf: Tensor, loss: Tensor, pushed: Tensor, limit: float) -> Tensor:
        price = (rf.conj() * (rf @ self.priced)).real.sum((1, 2, 3))
        power = (rf[:, None].conj() * pushed).real.sum(-1).flatten(2) @ self.shares.flatten(2).mT
        return torch.cat([price[:, None], loss, power.flatten(1) - limit, metrics.squared(rf).flatten(1) - limit], 1)

    def quadratic_parts(self, rf: Tensor) -> Tensor:
        """The terms of second order in `rf [B, R, M, N]` of all functions, `[B, 1 + J + Q + R·M·N]`."""
        return self._functions(
            rf, self._summed(metrics.squared(self.root.mH @ self._effective(rf))), self._pushed(rf), 0
        )

    def _loss_gradients(self, residual: Tensor, scaled: Bounds) -> Tensor:
        """Half those `[B, J, R, M, N]` of one kind of sums, from half the streams' in z `[B, S, RN, K·D]`."""
        (count, rrhs, antennas, _), samples, sums = self.h.shape, self.root.shape[1], scaled.constant.shape[2]
        residual = residual.unflatten(-1, (scaled.factor.shape[2], -1)) * scaled.factor[:, :, None, :, None]
        by_sample = self.h.unflatten(-1, (samples, sums, -1)).permute(0, 3, 4, 1, 2, 5)
        gradient = by_sample @ residual.reshape(count, samples, rrhs, -1, sums, by_sample.shape[-1]).movedim(4, 2).mH
        return gradient.sum_to_size(*scaled.constant.shape, rrhs, antennas, gradient.shape[-1]).flatten(1, 2)

    def evaluate(self, rf: Tensor) -> tuple[Tensor, Tensor]:
        """All functions, with limits subtracted, and real gradients of all but the moduli `[B, 1 + J + Q, 2RMN]`."""
        effective, pushed = self._effective(rf), self._pushed(rf)
        residual = self.root @ (self.root.mH @ effective) - self.target
        constant = torch.cat([scaled.constant.flatten(1) for scaled in self.bounds], 1)
        loss = self._summed((effective.conj() * (residual - self.target)).real) - constant
        gradients = [(rf @ self.priced - self.pull)[:, None]]
        gradients += [self._loss_gradients(residual, scaled) for scaled in self.bounds]
        gradients.append((pushed[:, :, None] * self.shares[:, None, ..., None]).flatten(1, 2))
        return self._functions(rf, loss, pushed, 1), torch.view_as_real(torch.cat(gradients, 1)).flatten(2) * (
            2 * self.wired
        )

    def low_rank(self) -> bool:
        """Whether the losses see so little of F that the Woodbury identity pays, making time linear in M."""
        antennas, columns = self.h.shape[-2:]
        return 2 * columns <= antennas

    def loss_hessian(self, weights: Tensor) -> Tensor:
        """The real Hessian of the losses weighted by `[B, J]`: a root `[B, rank, 2RMN]` if low rank, else itself."""
        parts = zip(weights.split([x.constant[0].numel() for x in self.bounds], 1), self.bounds, strict=True)
        by_user = reduce(torch.add, (part.reshape(x.constant.shape) * x.factor for part, x in parts))
        rrhs, sizes = self.h.shape[1], (self.root.shape[1], by_user.shape[2], -1)
        scale = (2 * by_user).sqrt()[:, None, None, :, :, None]
        h = (self.h.unflatten(-1, sizes) * scale).flatten(-2)
        root = self.root.unflatten(2, (rrhs, -1))
        if self.low_rank():
            rows = _real_form(torch.einsum("brmsk,bsrnc->bskcrmn", h.conj(), root).flatten(1, 3).flatten(2))
            return rows * self.wired
        outer = torch.einsum("brmsk,bqpsk->brqmps", h, h.conj())
        covariance = torch.einsum("bsrnc,bsqoc->brqsno", root.conj(), root)
        hessian = torch.einsum("brqmps,brqsno->brmnqpo", outer, covariance)
        return _real_form(hessian.flatten(1, 3).flatten(2)).mul_(self.wired).mul_(self.wired.mT)

    def newton_solver(
        self, rf: Tensor, hessian: Tensor, gradients: Tensor, prices: Tensor, stiffness: Tensor
    ) -> Callable[[Tensor, bool], Tensor]:
        """Factor `Σ price · Hessian + Σ stiffness · gradient gradient^T` over all functions; return its solver.

        `hessian` is the losses' part. The solver maps `[B, 2RMN]` to the same shape, with refinement if asked.
        """
        count, rrhs, antennas, chains = rf.shape
        dense = gradients.shape[1]
        by_antenna = prices[:, 1 + self.losses : dense].unflatten(1, (self.sent.shape[1], -1)) @ self.shares.flatten(2)
        by_antenna = by_antenna.unflatten(2, (rrhs, antennas)).to(rf.dtype)
        covariance = torch.einsum("bsrm,bsrnp->brmnp", by_antenna, self.sent) + self.priced[:, :, None]
        wired = self.wired.view(count, rrhs, antennas, -1, 1)
        blocks = (_real_form(2 * covariance.mT) * (wired * wired.mT)).contiguous()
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
