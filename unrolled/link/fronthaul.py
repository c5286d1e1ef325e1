"""What the RF chains get for the precoded samples. Every array leads with X subcarriers of any instances."""

import numpy as np
import torch
from torch import Tensor

from unrolled.link import block_float
from unrolled.system.devices import eigh
from unrolled.system.draws import gaussian


class GaussianFronthaul:
    """The model's quantizer: independent noise of covariance Ω.

    Args:
        quantization: Ω `[X, R, N, N]`, which may be singular.
        cancellation: G `[X, R, N, R, N]`, if any.
    """

    def __init__(self, quantization: Tensor, cancellation: Tensor | None, source: np.random.Generator) -> None:
        powers, directions = eigh(quantization)
        self.root = directions * powers.clamp_min(0).sqrt()[..., None, :]
        self.cancellation, self.source = cancellation, source

    def __call__(self, samples: Tensor) -> Tensor:
        """`[X, R, N, T]` in and out."""
        errors = self.root @ gaussian(self.source, *samples.shape).to(samples.device)
        if self.cancellation is not None:
            samples = samples + torch.einsum("xrnqp,xqpt->xrnt", self.cancellation, errors)
        return samples + errors


class BlockFloatFronthaul:
    """Block floating point on each RF chain.

    Args:
        step: The amplitude of one fixed-point unit at each RRH `[X, R]`.
        cancellation: G `[X, R, N, R, N]`, if any. It is applied to the real errors, so it must have no cycle.
        rounding: Of the mantissas, as in `block_float.compress`.
    """

    def __init__(self, iq_bits: int, step: Tensor, cancellation: Tensor | None, rounding: str = "nearest") -> None:
        self.iq_bits, self.step, self.cancellation = iq_bits, step[..., None, None], cancellation
        self.rounding = rounding
        self.order = None if cancellation is None else self._order(cancellation)

    @staticmethod
    def _order(cancellation: Tensor) -> Tensor:
        """The RRHs `[X, R]`, each after those whose errors it cancels."""
        waits = (cancellation != 0).any(-1).any(-2)
        depth = torch.zeros_like(waits[..., 0], dtype=torch.long)
        for _ in range(waits.shape[-1]):
            depth = (waits * (depth[:, None] + 1)).amax(-1)
        return depth.argsort(-1)

    def _carried(self, samples: Tensor, step: Tensor) -> Tensor:
        return step * block_float.decompress(*block_float.compress(samples / step, self.iq_bits, self.rounding))

    def __call__(self, samples: Tensor) -> Tensor:
        """`[X, R, N, T]` in and out, with T a multiple of 12."""
        if self.cancellation is None or self.order is None:
            return self._carried(samples, self.step)
        sent, errors = torch.empty_like(samples), torch.zeros_like(samples)
        rows = torch.arange(len(samples), device=samples.device)
        for rrh in self.order.unbind(-1):
            wanted = samples[rows, rrh] + self.cancellation[rows, rrh].flatten(-2) @ errors.flatten(1, 2)
            sent[rows, rrh] = self._carried(wanted, self.step[rows, rrh])
            errors[rows, rrh] = sent[rows, rrh] - wanted
        return sent
