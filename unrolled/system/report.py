"""What a design achieves on a problem, and whether it is feasible."""

from dataclasses import dataclass

import torch
from torch import Tensor

from unrolled.errors import InputError
from unrolled.system import checks, metrics
from unrolled.system.batch import Batch, as_numpy
from unrolled.system.design import Design
from unrolled.system.phases import grid_distance
from unrolled.system.problem import Problem

_PRINTED = ("objective", "sum_rate", "energy_efficiency", "rates", "power", "fronthaul")


@dataclass(frozen=True, repr=False)
class Report(Batch):
    """Per-instance results in float64. With S subcarriers, the `[B]` values are means over them.

    `report[:8]` selects instances, and `report.numpy()` holds NumPy arrays.

    Attributes:
        rates: `[B, (S,) K]` in bit/s/Hz. If the problem has an `error`, these are the paper's lower bound.
        power: Transmit power `[B, (S,) R]`.
        fronthaul: Fronthaul load `[B, (S,) R]` in bit/s/Hz.
        sum_rate: Weighted sum rate `[B]`.
        energy_efficiency: Weighted sum rate per unit of transmit and circuit power `[B]`.
        objective: The one that the problem asks for `[B]`.
        excess: By constraint, the worst relative excess `[B]`; zero or less means that it holds.
        feasible: Whether no excess is above 1e-5 `[B]`. A constraint that the method drops still counts.
        relaxed: The constraints that the design's method drops.
        combiner: Each user's MMSE combiner U `[B, (S,) K, A, D]`; `U^H y` estimates its symbols.
        sinr: Of each stream `[B, (S,) K·D]`, linear, in the order of the precoder's columns. A user decodes its last
            stream first, by MMSE with successive cancellation, so `log2(1 + sinr)` adds up to its rate.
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

    @property
    def broken(self) -> list[str]:
        """The constraints that some instance breaks."""
        return [name for name, excess in self.excess.items() if not (excess <= checks.TOLERANCE).all()]

    def __len__(self) -> int:
        return self.feasible.shape[0]

    def __repr__(self) -> str:
        breaks = f"; breaks {', '.join(self.broken)}" if self.broken else ""
        lines = [f"Report(B={len(self)}): {int(self.feasible.sum())} of {len(self)} feasible{breaks}"]
        for name in _PRINTED if len(self) else ():
            values = as_numpy(getattr(self, name))
            spread = f"mean {values.mean():.4g}, from {values.min():.4g} to {values.max():.4g}"
            text = spread if values.size > 1 else f"{values.item():.4g}"
            lines.append(f"  {name:17}  {list(values.shape)!s:13}  {text}")
        return "\n".join(lines)


def stacked_design(problem: Problem, design: Design) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
    """The design's arrays, checked against the problem, each with a sample axis."""
    chains = problem.antennas if "rf_chains" in design.relaxed else problem.rf_chains
    lead = (*problem.h.shape[:-3], problem.rrhs)
    shapes = {
        "rf": ((len(problem), problem.rrhs, problem.antennas, chains), "[B, R, M, N]"),
        "digital": ((*lead, chains, problem.users * problem.streams), "[B, (S,) R, N, K·D]"),
        "quantization": ((*lead, chains, chains), "[B, (S,) R, N, N]"),
    }
    if design.cancellation is not None:
        shapes["cancellation"] = ((*lead, chains, problem.rrhs, chains), "[B, (S,) R, N, R, N]")
    arrays = []
    for name, (shape, axes) in shapes.items():
        checks.check_shape(f"the design's {name}", getattr(design, name), shape, axes)
        array = checks.as_complex(f"the design's {name}", getattr(design, name), problem.h.device)
        arrays.append(array if problem.wideband and name != "rf" else array[:, None])
    return arrays[0], arrays[1], arrays[2], arrays[3] if len(arrays) > 3 else None


def _misordered(problem: Problem, cancellation: Tensor) -> Tensor:
    """1 where the RRHs can be quantized in no order, or cancel although the compression is independent `[B, S]`."""
    waits = (cancellation != 0).any(-1).any(-2).double()
    for _ in range(problem.rrhs.bit_length() if problem.compression == "multivariate" else 0):
        waits = (waits @ waits).sign()
    return waits.amax((-1, -2))


def evaluate(problem: Problem, design: Design, *, true_channel: object = None) -> Report:
    """Score `design` on `problem`, differentiably.

    With `true_channel`, shaped as `problem.h`, the rates are those on that channel, with no estimation error term.
    """
    if not isinstance(problem, Problem) or not isinstance(design, Design):
        raise InputError("evaluate takes a Problem and a Design, in that order")
    if true_channel is not None:
        checks.check_shape("true_channel", true_channel, tuple(problem.h.shape), "of h")
        problem = problem.replace(h=checks.as_complex("true_channel", true_channel, problem.h.device), error=None)
    given = problem.stacked()
    rf, digital, quantization, cancellation = stacked_design(problem, design)
    channel, error = metrics.effective_channel(given.h, rf), metrics.effective_error(given.error, rf)
    signal, disturbance = metrics.reception(channel, error, digital, quantization, cancellation, given.noise)
    sinr = metrics.stream_sinr(signal.mH @ metrics.solved(disturbance, signal))
    rates, combiner = metrics.total_rate(sinr), metrics.combiners(signal, disturbance)
    columns = metrics.columns(digital, quantization, cancellation)
    power = metrics.transmit_power(rf, columns, quantization)
    fronthaul = metrics.fronthaul_load(columns, quantization)
    sum_rate = (given.weights * rates).sum(-1)
    efficiency = metrics.energy_efficiency(sum_rate, power.sum(-1), problem.circuit_power(rf.shape[-1]))

    if problem.fair:
        objective = metrics.fair_value(problem.objective, rates.mean(1), given.weights[:, 0])
    else:
        objective = (sum_rate if problem.objective == "sum_rate" else efficiency).mean(1)

    wired = problem.wiring() if rf.shape[-1] == problem.rf_chains else 1
    size = quantization.abs().amax((-1, -2), keepdim=True).clamp_min(1e-300)
    excesses = {
        "power": power / given.power - 1,
        "fronthaul": torch.where(fronthaul.isinf(), fronthaul, fronthaul / given.capacity - 1),
        "modulus": (rf.abs() - wired).abs(),
        "hermitian": (quantization - quantization.mH).abs() / size,
    }
    if problem.phase_bits:
        excesses["phase_grid"] = wired * grid_distance(rf, problem.phase_bits)
    if cancellation is not None:
        excesses["order"] = _misordered(problem, cancellation)
    if rf.shape[-1] != problem.rf_chains:
        excesses["rf_chains"] = torch.full_like(power, rf.shape[-1] / problem.rf_chains - 1)
    elif problem.rf is not None:
        excesses["rf_moved"] = (rf - problem.rf[:, None]).abs()
    excess = {name: value.detach().flatten(1).amax(1) for name, value in excesses.items()}

    if not problem.wideband:
        rates, power, fronthaul, combiner, sinr = (x[:, 0] for x in (rates, power, fronthaul, combiner, sinr))
    return Report(
        rates=rates,
        power=power,
        fronthaul=fronthaul,
        sum_rate=sum_rate.mean(1),
        energy_efficiency=efficiency.mean(1),
        objective=objective,
        excess=excess,
        feasible=torch.stack(list(excess.values())).amax(0) <= checks.TOLERANCE,
        relaxed=design.relaxed,
        combiner=combiner,
        sinr=sinr.flatten(-2),
    )
