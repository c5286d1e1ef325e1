"""What a solver returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from unrolled.system.batch import Batch


@dataclass(repr=False)
class Design(Batch):
    """Beamformers and quantization for B instances, in complex128 and the problem's units.

    `design[:8]` selects instances, and `design.numpy()` holds NumPy arrays. The instances of a design from `solve`
    can share one `rf` and one `quantization` in memory, so `clone` those before you write into them.

    Attributes:
        rf: Analog beamformers F `[B, R, M, N]`.
        digital: Digital beamformers V `[B, (S,) R, N, K·D]`, with each user's D streams side by side.
        quantization: Quantization noise covariances Ω `[B, (S,) R, N, N]`.
        method: The method that made it.
        relaxed: The constraints that the method drops, out of `unit_modulus` and `rf_chains`.
        history: For the reference and the iterative baselines, the objective at the start and after each round
            `[B, rounds + 1]`. For the network in torch, its search's best after each layer and step, and at the end
            `[B, T]`. For the digital solver in torch, the best after each round that any instance ran, and then the
            final value up to the most rounds that the effort allows. Both give None where they solve the subcarriers
            apart. Compiled solvers and exports have none.
        converged: For iterative methods, whether the objective had settled `[B]`, which does not mean the global
            optimum. For the reference, the last five rounds raised the best objective by under 0.1%, and rounding
            errors undid none of them. With `phase_bits`, the runs before and after rounding both settled. With a
            `start`, the result is also within 2% of the closed forms.
        cancellation: With multivariate compression, G `[B, (S,) R, N, R, N]`: RRH r also sends `Σ_q G_rq e_q`,
            where e_q is RRH q's quantization error. None for independent compression.
    """

    rf: Tensor
    digital: Tensor
    quantization: Tensor
    method: str = "network"
    relaxed: tuple[str, ...] = ()
    history: Tensor | None = None
    converged: Tensor | None = None
    cancellation: Tensor | None = None

    @property
    def precoder(self) -> Tensor:
        """`rf @ digital` `[B, (S,) R, M, K·D]`: what each antenna sends of each stream."""
        rf, digital = self.rf, self.digital
        if isinstance(rf, Tensor) or isinstance(digital, Tensor):
            device = (digital if isinstance(digital, Tensor) else rf).device
            rf, digital = (torch.as_tensor(x, dtype=torch.complex128, device=device) for x in (rf, digital))
        return (rf[:, None] if digital.ndim == 5 else rf) @ digital

    @property
    def label(self) -> str:
        """The method's name, with the constraints that it drops."""
        return f"{self.method} (drops {', '.join(self.relaxed)})" if self.relaxed else self.method

    def __len__(self) -> int:
        return self.rf.shape[0]

    def __repr__(self) -> str:
        shapes = (f"  {name:12}  {list(array.shape)}" for name, array in self.arrays().items())
        return "\n".join([f"Design(B={len(self)}) by {self.label}", *shapes])


def concatenate(parts: Sequence[Design]) -> Design:
    """Join the designs of consecutive slices of one problem."""
    joined: dict[str, Any] = {name: torch.cat([getattr(part, name) for part in parts]) for name in parts[0].arrays()}
    return replace(parts[0], **joined)
