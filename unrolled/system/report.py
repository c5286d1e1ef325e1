"""What a design achieves on a problem, and whether it is feasible."""

import math
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import arrays, checks, metrics
from unrolled.system.arrays import as_numpy, as_tensor, like
from unrolled.system.batch import Batch
from unrolled.system.design import Design
from unrolled.system.fields import DIFFERENTIABLE
from unrolled.system.phases import grid_distance
from unrolled.system.problem import Problem, Stacked

_PRINTED = ("objective", "sum_rate", "energy_efficiency", "rates", "power", "fronthaul")


@dataclass(frozen=True, repr=False)
class Report(Batch):
    """Per-instance results in float64. With S subcarriers, the `[B]` values are means over them.

    `report[:8]` selects instances, and `report.numpy()` holds NumPy arrays.

    Attributes:
        rates: `[B, (S,) K]` in bit/s/Hz. If the problem has an `error`, these are the paper's lower bound.
        power: Transmit power `[B, (S,) R]`.
        fronthaul: Fronthaul load `[B, (S,) R]` in bit/s/Hz. A singular Ω makes it infinite, which only an infinite
            capacity carries.
        sum_rate: Weighted sum rate `[B]`.
        energy_efficiency: Weighted sum rate per unit of transmit and circuit power `[B]`.
        objective: The one that the problem asks for `[B]`. For `min_power`, one over the total transmit power.
        excess: By constraint of the hardware, the worst relative excess `[B]`; zero or less means that it holds.
        feasible: Whether no excess is above 1e-5 `[B]`. A constraint that the method drops still counts.
        relaxed: The constraints that the design's method drops.
        combiner: Each user's MMSE combiner U `[B, (S,) K, A, D]`; `U^H y` estimates its symbols.
        sinr: Of each stream `[B, (S,) K·D]`, linear, in the order of the precoder's columns. A user decodes its last
            stream first, by MMSE with successive cancellation, so `log2(1 + sinr)` adds up to its rate.
        rate_share: The least of the users' mean rates over their `min_rates` `[B]`; infinite without any.
    """

    rates: Tensor
    power: Tensor
    fronthaul: Tensor
    sum_rate: Tensor
    energy_efficiency: Tensor
    objective: Tensor
    excess: dict[str, Tensor]
    feasible: Tensor
    relaxed: tuple[str, ...] = ()
    combiner: Tensor | None = None
    sinr: Tensor | None = None
    rate_share: Tensor = field(kw_only=True)

    @property
    def satisfied(self) -> Tensor:
        """Whether the minimum rates are met, to 1e-5 of each `[B]`. `feasible` does not depend on it.

        With `error`, it speaks of the paper's lower bound on each user's mean rate over the error. On the one true
        channel a user may still miss its rate; `evaluate` with `true_channel` tells.
        """
        return self.rate_share >= 1 - checks.TOLERANCE

    @property
    def broken(self) -> list[str]:
        """The constraints that some instance breaks."""
        return [name for name, excess in self.excess.items() if not (excess <= checks.TOLERANCE).all()]

    def __len__(self) -> int:
        return self.feasible.shape[0]

    def __repr__(self) -> str:
        breaks = f"; breaks {', '.join(self.broken)}" if self.broken else ""
        lines = [f"Report(B={len(self)}): {int(self.feasible.sum())} of {len(self)} feasible{breaks}"]
        if (self.rate_share < math.inf).any():
            lines[0] += f"; {int(self.satisfied.sum())} meet min_rates"
        for name in _PRINTED if len(self) else ():
            values = as_numpy(getattr(self, name))
            spread = f"mean {values.mean():.4g}, from {values.min():.4g} to {values.max():.4g}"
            text = spread if values.size > 1 else f"{values.item():.4g}"
            lines.append(f"  {name:17}  {list(values.shape)!s:13}  {text}")
        return "\n".join(lines)


@runtime_checkable
class Solved(Protocol):
    """A design together with its problem, as `optimize` returns them."""

    @property
    def problem(self) -> Problem: ...

    @property
    def design(self) -> Design: ...


def paired(caller: str, problem: object, design: object) -> tuple[Problem, Design]:
    """The problem and the design that `caller` got. A result of `optimize` stands for both, or for the design."""
    if design is None and isinstance(problem, Solved):
        return problem.problem, problem.design
    if not isinstance(design, Design) and isinstance(design, Solved):
        design = design.design
    if not isinstance(problem, Problem) or not isinstance(design, Design):
        raise InputError(f"{caller} takes a Problem and a Design, in that order, or the result of optimize alone")
    return problem, design


def _checked_design(problem: Problem, design: Design) -> list[Any]:
    """F, V, Ω and G or None, checked against the problem."""
    chains = problem.antennas if "rf_chains" in design.relaxed else problem.rf_chains
    lead = (*problem.h.shape[:-3], problem.rrhs)
    shapes = {
        "rf": ((len(problem), problem.rrhs, problem.antennas, chains), "[B, R, M, N]"),
        "digital": ((*lead, chains, problem.users * problem.streams), "[B, (S,) R, N, K·D]"),
        "quantization": ((*lead, chains, chains), "[B, (S,) R, N, N]"),
    }
    if design.cancellation is not None:
        shapes["cancellation"] = ((*lead, chains, problem.rrhs, chains), "[B, (S,) R, N, R, N]")
    found, device = [], problem.h.device
    for name, (shape, axes) in shapes.items():
        value, called = getattr(design, name), f"the design's {name}"
        checks.check_shape(called, value, shape, axes)
        found.append(checks.as_complex(called, value, device))
    return [*found, None][:4]


def _with_samples(problem: Problem, rf: Any, *rest: Any) -> Any:
    return rf[:, None], *(x if x is None or problem.wideband else x[:, None] for x in rest)


def stacked_design(problem: Problem, design: Design) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The design's arrays, checked against the problem, each with a sample axis."""
    return _with_samples(problem, *_checked_design(problem, design))


def _misordered(problem: Problem, cancellation: Tensor) -> Tensor:
    """1 where the RRHs can be quantized in no order, or cancel although the compression is independent `[B, S]`."""
    waits = (cancellation != 0).any(-1).any(-2).double()
    for _ in range(problem.rrhs.bit_length() if problem.compression == "multivariate" else 0):
        waits = (waits @ waits).sign()
    return waits.amax((-1, -2))


def _fronthaul_excess(load: Tensor, capacity: Tensor, quantization: Tensor) -> Tensor:
    """`[B, S, R]`. An infinite capacity carries the infinite load of a singular Ω, if that is a covariance."""
    xp, excess = arrays.library(load), load / capacity - 1
    if not xp.isinf(load).any():
        return excess
    carried = xp.isinf(capacity) & ~metrics.root(quantization)[1]
    return xp.where(xp.isinf(load), xp.where(carried, -1, load), excess)


def _design_excesses(problem: Problem, rf: Tensor, quantization: Tensor, cancellation: Tensor | None) -> dict[str, Any]:
    """By constraint, the relative excesses `[B, ...]` of what the hardware cannot do at any power."""
    more_chains = rf.shape[-1] != problem.rf_chains
    wired: Any = 1
    if not more_chains and (problem.subarray or problem.mask is not None):
        wired = like(problem.wiring(), rf)
        wired = wired[:, None] if wired.ndim == 4 else wired
    size = arrays.at_least(arrays.largest(abs(quantization), (-1, -2)), 1e-300)[..., None, None]
    excesses = {"modulus": abs(abs(rf) - wired), "hermitian": abs(quantization - arrays.adjoint(quantization)) / size}
    if problem.phase_bits:
        excesses["phase_grid"] = wired * like(grid_distance(as_tensor(rf), problem.phase_bits), rf)
    if cancellation is not None:
        excesses["order"] = like(_misordered(problem, as_tensor(cancellation)), rf)
    if more_chains:
        excesses["rf_chains"] = arrays.library(rf).full_like(size, rf.shape[-1] / problem.rf_chains - 1)
    elif problem.rf is not None and problem.rf_given:
        excesses["rf_moved"] = abs(rf - like(problem.rf, rf)[:, None])
    return excesses


def _unserved_beams(digital: Tensor, serving: Tensor) -> Tensor:
    """`[B, S, R, K]`: the largest entry of V on each link that may carry nothing, over the instance's largest."""
    beams = arrays.largest(arrays.reshaped(abs(digital), 1, serving.shape[-2], -1), (-3, -1))
    size = arrays.at_least(arrays.largest(beams, (1, 2, 3)), 1e-300)
    return beams * ~serving.swapaxes(-1, -2) / size[:, None, None, None]


def _excesses(problem: Problem, given: Stacked, matrices: list[Any], power: Tensor, load: Tensor) -> dict[str, Any]:
    """By constraint of the hardware, the relative excesses `[B, ...]` of a design with that power and fronthaul."""
    rf, digital, quantization, cancellation = _with_samples(problem, *matrices)

    def limited(value: Tensor) -> Tensor:
        return value.sum(1)[:, None] / problem.subcarriers if problem.pooled else value

    excesses = {
        "power": limited(power) / given.power - 1,
        "fronthaul": limited(_fronthaul_excess(load, given.capacity, quantization)),
        **_design_excesses(problem, rf, quantization, cancellation),
    }
    if given.antenna_power is not None:
        radiated = metrics.antenna_power(rf, metrics.columns(digital, quantization, cancellation), quantization)
        excesses["antenna_power"] = limited(radiated) / given.antenna_power[..., None] - 1
    if given.total_power is not None:
        excesses["total_power"] = limited(power).sum(-1) / given.total_power - 1
    if given.serving is not None:
        excesses["serving"] = _unserved_beams(digital, given.serving)
    return excesses


def _report(
    problem: Problem, given: Stacked, matrices: list[Any], relaxed: tuple[str, ...], *, judged: bool = True
) -> Report:
    """The report on the design's `matrices`. They and `given` are all torch's or all NumPy's."""
    rf, digital, quantization, cancellation = _with_samples(problem, *matrices)
    channel, error = metrics.effective_channel(given.h, rf), metrics.effective_error(given.error, rf)
    signal, disturbance = metrics.reception(channel, error, digital, quantization, cancellation, given.noise)
    sinr = metrics.stream_sinr(arrays.adjoint(signal) @ metrics.solved(disturbance, signal))
    rates = metrics.total_rate(sinr)
    columns = metrics.columns(digital, quantization, cancellation)
    power = metrics.transmit_power(rf, columns, quantization)
    fronthaul = metrics.fronthaul_load(columns, quantization)
    sum_rate = (given.weights * rates).sum(-1)
    efficiency = metrics.energy_efficiency(sum_rate, power.sum(-1), problem.circuit_power(rf))

    def mean(value: Tensor) -> Tensor:
        return value.sum(1) / problem.subcarriers if problem.wideband else value[:, 0]

    def shown(value: Tensor) -> Tensor:
        return as_tensor(value if problem.wideband else value[:, 0])

    if problem.fair:
        objective = metrics.fair_value(problem.objective, mean(rates), given.weights[:, 0])
    elif problem.objective == "min_power":
        objective = 1 / mean(power).sum(-1)
    else:
        # A tensor of its own, which a change to `sum_rate` leaves alone.
        objective = 1 * mean(sum_rate if problem.objective == "sum_rate" else efficiency)

    xp, excesses = arrays.library(rf), _excesses(problem, given, matrices, power, fronthaul) if judged else {}
    if given.min_rates is None:
        share = xp.full_like(sum_rate[:, 0], math.inf)
    else:
        share = metrics.rate_share(mean(rates), given.min_rates[:, 0])
    worst = {name: arrays.largest(value.reshape(len(value), -1), 1) for name, value in excesses.items()}
    return Report(
        rates=shown(rates),
        power=shown(power),
        fronthaul=shown(fronthaul),
        sum_rate=as_tensor(mean(sum_rate)),
        energy_efficiency=as_tensor(mean(efficiency)),
        objective=as_tensor(objective),
        excess={name: x.detach() if isinstance(x, Tensor) else torch.from_numpy(x) for name, x in worst.items()},
        feasible=as_tensor(reduce(xp.maximum, worst.values(), xp.zeros_like(share)) <= checks.TOLERANCE),
        relaxed=relaxed,
        combiner=shown(metrics.combiners(signal, disturbance)),
        sinr=shown(arrays.reshaped(sinr, 2, math.prod(sinr.shape[-2:]))),
        rate_share=as_tensor(share),
    )


def unchecked_report(problem: Problem, design: Design, *, judged: bool) -> Report:
    """`evaluate` for a solver's own complex128 design. A NaN is no error, and spoils only its own instance.

    Unless `judged`, the design is taken to be feasible, and `excess` is empty.
    """
    matrices = [design.rf, design.digital, design.quantization, design.cancellation]
    return _report(problem, problem.stacked(), matrices, design.relaxed, judged=judged)


def evaluate(
    problem: Problem | Solved, design: Design | Solved | None = None, *, true_channel: object = None
) -> Report:
    """Score `design` on `problem`, differentiably. A result of `optimize` stands for both.

    With `true_channel`, shaped as `problem.h`, the rates are those on that channel, with no estimation error term.
    """
    problem, design = paired("evaluate", problem, design)
    if true_channel is not None:
        checks.check_shape("true_channel", true_channel, tuple(problem.h.shape), "of h")
        truth = checks.as_complex("true_channel", true_channel, problem.h.device)
        problem = problem.replace(h=truth, error=None, serving=problem.serving)
    matrices = _checked_design(problem, design)
    if arrays.suit_numpy(matrices + [getattr(problem, name) for name in DIFFERENTIABLE]):
        # NumPy gives up a whole batch for one singular matrix, so torch takes those.
        with suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
            views = [None if x is None else x.numpy() for x in matrices]
            return _report(problem, problem.stacked(numpy=True), views, design.relaxed)
    return _report(problem, problem.stacked(), matrices, design.relaxed)
