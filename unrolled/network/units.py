"""Between a problem's arrays and the network's own form. `normalize` leads in and `finish` leads out, in float64.

A problem has the batch first, as in `h [B, S, K·A, R, M]`. The network has it last, as in `h [M, K·A, R, S, P, B]`,
where P counts the starts of a search; comments write those last four axes as `...`. It sees users and RRHs sorted by
strength and all limits scaled to 1, so neither their order nor the units can change what it does.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import RRH, TINY, Complex, diagonal, over_subcarriers, repeated, solve
from unrolled.network.constraints import power_ratios
from unrolled.network.layer.combiners import strongest_modes
from unrolled.network.layer.view import rescaled
from unrolled.network.objectives import objective_of
from unrolled.network.signature import Signature
from unrolled.network.span import Span, full_stage, reduce
from unrolled.network.starts.sharing import with_sharing
from unrolled.network.state import DAMPING_PER_SNR, GRAM_DAMPING, MOST_DAMPING, Setting, State
from unrolled.system.consistency import require_finite_power
from unrolled.system.fields import LIMITS, MASKS, OPTIONAL_LIMITS
from unrolled.system.limits import QUANTIZATION_FLOOR
from unrolled.system.problem import UNREACHABLE_SNR, Problem

MAX_SNR = 1e12
"""A user with a higher SNR is treated as having more noise, which keeps float32 in range."""
LEAST_CAPACITY, MOST_CAPACITY = 1e-9, 1e4
"""The range of a capacity in nats. Less carries nothing, and more is as good as infinite."""
MAX_COST = 1e9
"""The highest ratio of an RRH's power limit to the circuit power."""
FLOOR_FALL, FLOOR_REST = 4.0, 0.01
"""The floor on Ω is `QUANTIZATION_FLOOR · (tr Σ / (1 + FLOOR_FALL · C) + FLOOR_REST · tr Ω / N)`, with C in nats."""
DOUBLE_RIDGE = 1e-14
"""This takes the place of `RIDGE` in the float64 elimination that gives the cancellation matrix G."""


class Inputs(NamedTuple):
    """A problem as real float64 arrays. Complex ones end in an axis for the real and the imaginary part."""

    h: Tensor  # [B, S, K·A, R, M, 2]
    power: Tensor  # [B, R]
    capacity: Tensor  # [B, R]
    noise: Tensor  # [B, K]
    weights: Tensor  # [B, K]
    circuit_power: Tensor  # [B]; infinite but for energy efficiency, so that transmit power costs nothing
    rf: Tensor | None = None  # [B, R, M, N, 2]
    error: Tensor | None = None  # [B, S, K, R, M, M, 2]
    serving: Tensor | None = None  # [B, K, R] of 0 and 1
    antenna_power: Tensor | None = None  # [B, R]
    total_power: Tensor | None = None  # [B]
    min_rates: Tensor | None = None  # [B, K]
    connection: Tensor | None = None  # [B, R, M, N] of 0 and 1

    @staticmethod
    def of(problem: Problem) -> "Inputs":
        require_finite_power(problem, "the network of layers")
        given = problem.stacked()
        arrays = {name: getattr(given, name) for name in (*LIMITS, *MASKS, *OPTIONAL_LIMITS)}
        limits = {name: x[:, 0].double() for name, x in arrays.items() if x is not None}
        if problem.mask is not None:
            limits["connection"] = problem.wiring().expand(len(problem), -1, -1, -1)
        circuit = problem.circuit_powers() + (0 if problem.objective == "energy_efficiency" else math.inf)
        rf, error = (None if x is None else torch.view_as_real(x) for x in (problem.rf, given.error))
        return Inputs(torch.view_as_real(given.h), circuit_power=circuit, rf=rf, error=error, **limits)


def circuit_power(problem: Problem) -> float:
    """Return the problem's circuit power as the network takes it, or the highest if the instances' masks differ."""
    circuit = problem.circuit_power() if problem.objective == "energy_efficiency" else math.inf
    return float(circuit.max()) if isinstance(circuit, Tensor) else circuit


@dataclass(frozen=True)
class Frame:
    """What `finish` needs to undo `normalize`."""

    users: Tensor  # the problem's index of each sorted user [K, 1, 1, 1, B]
    rrhs: Tensor  # [R, 1, 1, B]
    power: Tensor  # sorted [R, 1, 1, B]
    rf: Complex | None  # the analog stage if the layers do not move it, sorted [M, N, ...]
    span: Span | None  # if they see fewer RF chains than there are


def _parts(array: Tensor, *order: int) -> Complex:
    """Reorder the axes of an input to `[*, R, S, B]`, and add the axis of starts."""
    return Complex(array[..., 0], array[..., 1]).map(lambda part: part.permute(*order).unsqueeze(-2))


def _take(array: Tensor, index: Tensor, axis: int) -> Tensor:
    """Reorder `array` along `axis`, by each instance's own `index`."""
    return array.gather(axis, index.expand_as(array))


def _order(key: Tensor) -> Tensor:
    """Return the indices that sort the first axis from the largest `key` down."""
    return key.topk(key.shape[0], 0).indices


def _each(index: Tensor, count: int) -> Tensor:
    """Turn the users' `index [K, ...]` into that of their `count` consecutive rows each."""
    return torch.stack([index * count + row for row in range(count)], 1).flatten(0, 1)


def normalize(
    inputs: Inputs, signature: Signature, dtype: torch.dtype = torch.float32, *, fixed_span: bool = False
) -> tuple[Setting, Frame]:
    """Scale and sort a problem, and return it with the frame that leads back.

    The channel becomes `h √(power / noise)`, and capacities and rates are turned from bits into nats. With
    `fixed_span`, the basis of `span.py` has no derivative.
    """
    # 1. Bring all arrays into the layout. No RRH can use more power than the further limits leave it.
    power, capacity = (x.T[:, None, None] for x in (inputs.power, inputs.capacity))
    noise, weights = (x.T[:, None, None, None] for x in (inputs.noise, inputs.weights))
    weights, circuit = weights / weights.mean(0), objective_of(signature).power_unit(power, inputs.circuit_power)
    antenna = None if inputs.antenna_power is None else inputs.antenna_power.T[:, None, None]
    power = power if antenna is None else torch.minimum(power, antenna * signature.antennas)
    power = power if inputs.total_power is None else torch.minimum(power, inputs.total_power)
    capacity = (capacity * math.log(2)).clamp_max(MOST_CAPACITY)
    h = _parts(inputs.h, 4, 2, 3, 1, 0)
    mask = None if inputs.connection is None else inputs.connection.permute(2, 3, 1, 0)[:, :, :, None, None]
    h = h if mask is None else h * mask.amax(1, keepdim=True)
    error = None if inputs.error is None else _parts(inputs.error, 4, 5, 2, 3, 1, 0)

    # 2. Order users and RRHs by their SNRs. The second term tells apart channels that were scaled to equal norms.
    received = (h.squared().sum(0) + 1e-3 * h.sum(0).squared() / h.shape[0]) * power
    received = received.reshape(signature.users, signature.user_antennas, *received.shape[1:]).sum(1)
    heard = received if error is None else received + diagonal(error.real).sum(0) * power
    noise = torch.maximum(noise, heard.sum(RRH, keepdim=True) / MAX_SNR)
    snr = (received / noise).mean(2, keepdim=True)
    serving = None if inputs.serving is None else inputs.serving.permute(1, 2, 0)[:, :, None, None]
    snr = snr if serving is None else snr * serving
    reach = snr.sum(1, keepdim=True)
    if signature.fair:
        weights = torch.where(reach > UNREACHABLE_SNR * reach.amax(0).clamp_max(1), weights, 0.0)
    users = _order((reach + 1e-30).sqrt().sqrt() * (weights + 1e-6))
    rrhs = _order((snr.sum(0) + 1e-30).sqrt().sqrt() * capacity / (capacity + 4))

    def sort(array: Tensor, user_axis: int) -> Tensor:
        return _take(_take(array, _each(users, signature.user_antennas), user_axis), rrhs, RRH)

    def by_rrh(array: Tensor) -> Tensor:
        return _take(array, rrhs, RRH).to(dtype)

    def by_stream(array: Tensor) -> Tensor:
        return repeated(_take(array, users, 0).to(dtype), signature.streams)

    # 3. Sort all arrays, and move the noise and the power limits into the channel.
    gain = repeated(power / noise, signature.user_antennas)
    h = (h * gain.sqrt()).map(lambda part: sort(part, 1).to(dtype).contiguous())
    rf = None
    if inputs.rf is not None:
        rf = _parts(inputs.rf[:, None], 3, 4, 2, 1, 0).map(lambda part: _take(part, rrhs, RRH))
    if error is not None and rf is not None:
        error = (error * gain).map(lambda part: sort(part, 2))
        error = (error[:, :, None] * rf[:, :, None]).sum(1)
        error = (rf.conj()[:, :, None, None] * error[:, None]).sum(0).map(lambda part: part.movedim(2, 0).to(dtype))
    limits: dict[str, Any] = {
        "serving": None if serving is None else by_stream(by_rrh(serving)),
        "mask": None if mask is None else by_rrh(mask),
        "antenna": None if antenna is None else by_rrh(power / antenna),
        "total": None if inputs.total_power is None else by_rrh(power / inputs.total_power),
    }
    if inputs.min_rates is not None:
        min_rates = (inputs.min_rates.T[:, None, None, None] * math.log(2)).clamp_max(MOST_CAPACITY)
        limits["min_rates"] = _take(min_rates, users, 0).to(dtype)
    power = _take(power, rrhs, 0)

    # 4. Fix the analog stage if there is none to design, in the span of the channels where that is smaller.
    several, span = signature.user_antennas > 1, None
    if signature.reduced != signature:
        h, rf, span = reduce(h, rf, signature, fixed_span)
    elif rf is None and not signature.moves_rf:
        rf = full_stage(signature.antennas, signature.subarray, power)
    setting = Setting(
        signature=signature.reduced,
        h=h,
        gains=h.real[0],
        overlaps=None,
        rows=h if several else None,
        error=error,
        capacity=_take(capacity, rrhs, 0).clamp_min(LEAST_CAPACITY).to(dtype),
        weights=by_stream(weights),
        cost=(power / circuit).clamp_max(MAX_COST).to(dtype),
        **limits,
    )
    setting = setting.with_channel(strongest_modes(h, signature.users, signature.streams) if several else h)
    if rf is None:
        more = DAMPING_PER_SNR * over_subcarriers(setting.gains.sum(0))
        setting = replace(setting, damping=GRAM_DAMPING + more.clamp_max(MOST_DAMPING))
    return with_sharing(setting), Frame(users, rrhs, power, rf, span)


def _cancellation(errors: Complex, root: Complex, quantization: Complex, factor: Tensor, rrhs: Tensor) -> Complex:
    """Return G `[N, R·N, ...]`, with its columns in the problem's order and scaled with each RRH's power `factor`.

    `errors [N, R·N, ...]` act on errors ẽ of unit power, and an RRH's true error is `root ẽ` plus the floor's share. G
    acts on that through the MMSE estimate of ẽ, so it takes no more power or fronthaul than `errors` do.
    """
    chains, _, count = errors.shape[:3]
    level = diagonal(quantization.real).mean(0)
    estimate = solve(quantization / level, root, DOUBLE_RIDGE).H * (factor.rsqrt() / level)
    errors = errors.map(lambda part: part.reshape(chains, count, root.shape[1], 1, *part.shape[2:]))
    found = (errors * estimate.map(lambda part: part.movedim(2, 0)[:, :, :, None])).sum(2) * factor.sqrt()
    return found.map(lambda part: _take(part, rrhs[:, None, None], 1).flatten(1, 2))


def noise_floor(signal: Tensor, noise: Tensor, capacity: Tensor) -> Tensor:
    """Return the floor on Ω `[...]`, from the diagonals `[N, ...]` of `V V^H` and of Ω, and the capacity in nats.

    It is just so high that the load's determinants are right to a small share of C in float64. More would be heard at
    a high SNR, since behind an ill-conditioned F, V and Ω far exceed what is sent.
    """
    return QUANTIZATION_FLOOR * ((signal + noise).sum(0) / (1 + FLOOR_FALL * capacity) + FLOOR_REST * noise.mean(0))


def finish(setting: Setting, state: State, frame: Frame) -> list[Tensor]:
    """Return F, V, Ω and any G of a state with one start, in the problem's order and units, shaped as `Inputs` are.

    It forms `V = T Z` and `Ω = T diag(q) T^H`, adds the floor to Ω, and scales both down to any power limit that they
    exceed. All of this is in float64, where a nearly singular Ω keeps its digits.
    """
    rf, streams, count = frame.rf, rescaled(setting, state).streams, setting.h.shape[1]
    if rf is None:
        rf = state.analog.rf.map(torch.Tensor.double)
        rf = setting.wired(rf / rf.squared().clamp_min(TINY).sqrt())
    basis, noise = streams.basis.map(torch.Tensor.double), streams.noise.double()
    if frame.span:
        rf, basis = frame.span.rf, basis @ frame.span.lift.map(torch.Tensor.double)
    columns = basis.H @ streams.precoder.map(torch.Tensor.double)
    quantization = (basis.H * noise) @ basis
    signal = columns @ columns.H
    floor = noise_floor(diagonal(signal.real), diagonal(quantization.real), setting.capacity.double())
    quantization = ((quantization + quantization.H) * 0.5).plus_diagonal(floor + 1e-30)
    used = (rf.H @ rf).dot(signal + quantization).sum((0, 1))
    # All RRHs share one factor, since at a high SNR the least difference would fill the nulls that they form together.
    excess = setting.pooled(used).amax(RRH, keepdim=True).clamp_min(1)
    if setting.antenna is not None or setting.total is not None:
        radiated = rf.dot(rf @ (signal + quantization)).sum(1)
        excess = torch.maximum(excess, power_ratios(setting, radiated, used).amax(0))
    factor = frame.power / excess
    users, rrhs = _each(_order(-frame.users.double()), setting.signature.streams), _order(-frame.rrhs.double())
    digital = (columns[:, :count] * factor.sqrt()).map(lambda part: _take(part, users, 1))

    def restore(matrix: Complex) -> Tensor:
        parts = [_take(part, rrhs, RRH)[..., 0, :].permute(4, 3, 2, 0, 1) for part in (matrix.real, matrix.imag)]
        return torch.stack(parts, -1)

    outputs = [restore(rf)[:, 0], restore(digital), restore(quantization * factor)]
    if streams.cancels:
        found = _cancellation(columns[:, count:], basis.H * noise.sqrt(), quantization, factor, rrhs)
        outputs.append(torch.stack(restore(found).split([rf.shape[1]] * len(rrhs), 4), 4))
    return outputs


def objective_unit(problem: Problem) -> Tensor:
    """Return the factor from the network's objective to the problem's, as a scalar or `[B]`."""
    if problem.objective == "min_power":
        return 1 / problem.power.sum(-1)
    if problem.fair:
        unit = 1 / (problem.users * math.log(2))
        return unit / problem.weights.mean(-1) if problem.objective == "max_min" else problem.weights.new_tensor(unit)
    return problem.weights.mean(-1) / math.log(2) / (1 if problem.objective == "sum_rate" else problem.circuit_powers())
