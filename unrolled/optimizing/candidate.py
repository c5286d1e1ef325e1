"""What a user's functions get, and what `optimize` returns."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks, metrics
from unrolled.system.design import Design
from unrolled.system.problem import Problem
from unrolled.system.report import Report


class Received(NamedTuple):
    """The power that arrives at T points, in the problem's unit and without the receivers' noise."""

    streams: Tensor
    """Of each stream `[B, (S,) T, K·D]`."""
    quantization: Tensor
    """Of all RRHs' quantization noise `[B, (S,) T]`."""
    total: Tensor
    """The sum of both `[B, (S,) T]`."""


@dataclass(frozen=True, repr=False)
class Candidate:
    """A design that `optimize` is trying, with the problem's own batch, in double precision and differentiable.

    Attributes:
        design: F, V and Ω, as a `Design`.
        report: What `evaluate` says of it, without the check of the hardware's limits.
        x: The user's variables: a tensor, a tuple of them, or None.
    """

    design: Design
    report: Report
    x: Any

    def received(self, g: Any) -> Received:
        """The power at T points with channels `g [B, (S,) T, R, M]`, where point t receives `Σ_r g_tr^H x_r`.

        All instances share a `g` whose first axis has length 1, and all subcarriers one without the axis S.

        Returns:
            A named tuple with `streams [B, (S,) T, K·D]`, `quantization [B, (S,) T]` and their sum `total [B, (S,) T]`.
            They are in the problem's unit of power, and leave out the receivers' noise.
        """
        design, wideband = self.design, self.design.digital.ndim == 5
        g = torch.as_tensor(checks.as_array("g", g)).to(design.rf)
        rrhs, antennas, chains = design.rf.shape[1:]
        lead = design.digital.shape[:-3]
        channel = g[:, None] if wideband and g.ndim == 4 else g
        fits = channel.ndim == design.digital.ndim and channel.shape[-2:] == (rrhs, antennas)
        if not fits or any(size not in (1, wanted) for size, wanted in zip(channel.shape, lead, strict=False)):
            raise InputError(
                f"received got channels of shape {list(g.shape)}; give them the shape [B, (S,) T, R, M] = "
                f"[{', '.join(map(str, lead))}, T, {rrhs}, {antennas}]"
            )
        heard = metrics.effective_channel(channel, design.rf[:, None] if wideband else design.rf).conj().flatten(-2)
        streams = metrics.squared(heard @ design.digital.flatten(-3, -2))
        if design.cancellation is not None:
            heard = heard + heard @ design.cancellation.flatten(-2).flatten(-3, -2)
        heard = heard.unflatten(-1, (rrhs, chains)).transpose(-3, -2)
        quantization = ((heard @ design.quantization) * heard.conj()).real.sum((-3, -1))
        return Received(streams, quantization, streams.sum(-1) + quantization)


@dataclass(frozen=True, repr=False)
class Result(Candidate):
    """The best candidate of each instance. `evaluate`, `plot`, `simulate` and `save_design` take it as it is.

    Attributes:
        problem: The one that was solved, with the channel of the final `x`.
        objective: Its value `[B]`; of several, the least.
        satisfied: Whether all constraints and minimum rates are met `[B]`.
        violation: The largest share of its bound by which one of those is missed `[B]`; zero if none is.
    """

    problem: Problem
    objective: Tensor
    satisfied: Tensor
    violation: Tensor

    def __len__(self) -> int:
        return len(self.objective)

    def __repr__(self) -> str:
        met, missed = self.objective[self.satisfied], (~self.satisfied).nonzero()[:, 0].tolist()
        lines = [f"Result(B={len(self)}): {len(met)} of {len(self)} meet the constraints"]
        if len(met):
            lines.append(f"  their objective: mean {met.mean():.4g}, from {met.min():.4g} to {met.max():.4g}")
        if missed:
            lines.append(f"  instances {checks.some(missed)} miss them, by up to {self.violation.max():.2%} of a bound")
        return "\n".join(lines)
