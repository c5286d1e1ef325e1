"""What every form of the network offers, whether torch or an export."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network import work
from unrolled.network.budget import Budget, Effort, passes, spent
from unrolled.network.digital import budget as digital
from unrolled.network.signature import Signature
from unrolled.system.design import Design, concatenate
from unrolled.system.devices import slice_bytes
from unrolled.system.fields import LIMITS, MASKS, OPTIONAL_LIMITS
from unrolled.system.problem import Problem

_BYTES_PER_ENTRY, _FLOPS_PER_SECOND, _SECONDS_PER_LAYER = 100, 1.2e9, 0.01
"""Rough figures for eager torch on one core, from which forecasts are made."""
_SLICE_BYTES = 2**22 * _BYTES_PER_ENTRY
_BY_SUBCARRIER = ("digital", "quantization", "cancellation")


class Model:
    """A solver that `unrolled.solve` can use.

    It is no `ABC`, because the slow `isinstance` of those shows in the time of a compiled solve.
    """

    name: str
    """`torch`, `c`, `onnx` or `pt2`."""
    fingerprint: str
    """A hash of the parameters."""
    depth: int
    """How many layers the network has."""

    @abstractmethod
    def solve(self, problem: Problem, effort: Effort = "fast", start: Design | None = None) -> Design:
        """Return a feasible design for each instance."""

    def _signature_of(self, problem: Problem) -> Signature:
        """Return the signature under which this model solves the problem."""
        return Signature.of(problem)

    def budget(self, problem: Problem, effort: Effort = "fast") -> Budget:
        """Return the `Budget` that `effort` spends on each instance of `problem`."""
        signature = self._signature_of(problem)
        return Budget(
            *(digital.spent(effort, signature) if signature.digital else spent(effort, signature, self.depth))
        )

    def _slice_length(self, problem: Problem, effort: Effort) -> int:
        instance_bytes = _BYTES_PER_ENTRY * self._entries(self._signature_of(problem), effort)
        return max(1, slice_bytes(problem.h.device, _SLICE_BYTES) // instance_bytes)

    def _entries(self, signature: Signature, effort: Effort) -> int:
        return (
            digital.entries(signature)
            if signature.digital
            else work.entries(signature, passes(effort, signature, self.depth))
        )

    def in_slices(
        self, problem: Problem, effort: Effort, start: Design | None, solve: Callable[[Problem, Design | None], Design]
    ) -> Design:
        """Solve a few instances at a time, so that the working memory does not grow with the batch."""
        step, parts = self._slice_length(problem, effort), []
        with progress.steps(len(problem), "solving", min(step, len(problem))) as advance:
            for part in (slice(first, first + step) for first in range(0, len(problem), step)):
                parts.append(solve(problem[part], None if start is None else start[part]))
                advance()
        return concatenate(parts)

    def cost(self, problem: Problem, effort: Effort, count: int) -> progress.Cost:
        """Forecast time and memory for `count` instances like those of `problem`, by default at torch's speed."""
        signature = self._signature_of(problem)
        plans, count = passes(effort, signature, self.depth), signature.instances(problem, count)
        step = min(count, self._slice_length(problem, effort))
        depth, flops = work.depth(plans, self.depth), work.flops(signature, plans, self.depth)
        if signature.digital:
            depth, flops = digital.usual_rounds(effort, signature), 4 * digital.usual_flops(effort, signature)
        seconds = count * flops / _FLOPS_PER_SECOND + count / step * depth * _SECONDS_PER_LAYER
        return progress.Cost(seconds, step * self._entries(signature, effort) * _BYTES_PER_ENTRY)


@lru_cache(64)
def _design_shapes(h: torch.Size, chains: int, streams: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
    *lead, _, rrhs, antennas = h
    rows = (*lead, rrhs, chains)
    shapes = {"digital": (*rows, streams), "quantization": (*rows, chains), "rf": (h[0], rrhs, antennas, chains)}
    return (*shapes.items(), ("cancellation", (*rows, rrhs, chains)))


def checked_start(problem: Problem, start: Design | None) -> Design | None:
    """Return `start` if it has the shapes of a design for `problem`, and refuse it if not. It need not be feasible."""
    if start is None:
        return None
    if not isinstance(start, Design):
        raise InputError(f"start takes a Design, not {type(start).__name__}; use the result of solve or load_design")
    for name, shape in _design_shapes(problem.h.shape, problem.rf_chains, problem.users * problem.streams):
        array = getattr(start, name)
        if (array is not None or name != "cancellation") and (found := getattr(array, "shape", ())) != shape:
            raise InputError(
                f"start does not fit {problem}: its {name} has shape {list(found)}, not {list(shape)}; "
                "pass a design for a problem of the same sizes"
            )
    return start


def as_design(problem: Problem, outputs: Sequence[Tensor]) -> Design:
    """Turn the network's real outputs into a design."""
    rf, *rest = (torch.view_as_complex(x.contiguous()) for x in outputs)
    digital, quantization, *cancellation = (x if problem.wideband else x[:, 0] for x in rest)
    return Design(rf, digital, quantization, cancellation=cancellation[0] if cancellation else None)


def _stays_whole(problem: Problem) -> bool:
    return not problem.wideband or Signature.of(problem).subcarriers > 1


def apart(problem: Problem, start: Design | None) -> tuple[Problem, Design | None]:
    """Return the problem and the start, with each subcarrier as an instance if the signature solves them one by one."""
    if _stays_whole(problem):
        return problem, start
    given, count = problem.stacked(), problem.subcarriers
    own = {name: getattr(given, name) for name in (*LIMITS, *MASKS, *OPTIONAL_LIMITS)}
    limits = {name: x[:, 0].repeat_interleave(count, 0) for name, x in own.items() if x is not None}
    if problem.mask is not None and problem.mask.ndim == 4:
        limits["connection"] = problem.mask.repeat_interleave(count, 0)
    error = None if given.error is None else given.error.flatten(0, 1)
    rf = None if problem.rf is None else problem.rf.repeat_interleave(count, 0)
    if start is not None:
        arrays = {
            name: torch.as_tensor(x).flatten(0, 1) for name, x in start.arrays().items() if name in _BY_SUBCARRIER
        }
        start = Design(torch.as_tensor(start.rf).repeat_interleave(count, 0), **arrays)  # type: ignore[arg-type]
    return problem.replace(h=given.h.flatten(0, 1), rf=rf, error=error, **limits), start


def together(problem: Problem, design: Design) -> Design:
    """Return the design for `problem`, from a design for what `apart` made of it."""
    if _stays_whole(problem):
        return design
    arrays = {name: x.unflatten(0, (len(problem), -1)) for name, x in design.arrays().items() if name in _BY_SUBCARRIER}
    return replace(design, rf=design.rf[:: problem.subcarriers], history=None, **arrays)


def on_cpu(
    solve: Callable[[Problem, Effort, Design | None], Design], problem: Problem, effort: Effort, start: Design | None
) -> Design:
    """Run the `solve` of a compiled solver or an export, which takes what `apart` makes, and only on the CPU."""
    problem = problem if problem.h.is_cpu else problem.to(torch.device("cpu"))
    part, start = apart(problem, checked_start(problem, start))
    return together(problem, solve(part, effort, start))
