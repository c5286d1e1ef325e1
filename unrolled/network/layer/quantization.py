"""The best quantization for a given precoder, and scaling onto the power limit. These make every iterate feasible.

A stream with the signal power s and the quantization noise q takes `ln(1 + s / q)` nats of the fronthaul.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, TINY, Complex, decorrelate, expm1, join, over_subcarriers, whiten
from unrolled.network.state import Setting, Streams

MAX_STREAM_NATS = 26.0
"""More fronthaul for one stream would lower its noise below the floor of the finished design."""
MAX_LEVEL = math.exp(MAX_STREAM_NATS / 2)
FRONTHAUL_MARGIN = 1e-5
"""The share of the capacity that is left unused to cover float32 rounding."""
NEWTON_STEPS = 2
"""The steps of Newton's method that find the level at which the streams fill the fronthaul."""
NEWTON_RANGE = (-10.0, 10.0)
"""The range of one such step on the logarithm of the level."""


def stream_signals(precoder: Complex) -> Tensor:
    """Return each stream's signal power `‖Z_n‖²` `[N, ...]`, rounded up so that none is zero."""
    signal = precoder.squared().sum(1)
    return signal + FAINT * signal.sum(0) + TINY


def noise_within(
    signal: Tensor, rates: Tensor, capacity: Tensor, pooled: Callable[[Tensor], Tensor] = lambda load: load
) -> Tensor:
    """Return the noises `[N, ...]` with which streams of power `signal` share `capacity` nats in the ratios of `rates`.

    The rates are scaled until their `pooled` sum is the capacity, and the noise is then `signal / (exp(rate) − 1)`.
    """
    load = pooled(rates.sum(0))
    return signal / expm1((rates * (capacity * (1 - FRONTHAUL_MARGIN) / load)).clamp_max(MAX_STREAM_NATS))


def allocate(signal: Tensor, capacity: Tensor) -> Tensor:
    """Return the quantization noises `[N, ...]` of nearly least sum that carry the powers `signal` in `capacity` nats.

    Minimising `Σ q` under `Σ ln(1 + s / q) = capacity` makes `q (q + s) / s` the same for all streams. So stream n
    takes `2 asinh(level · √s_n)` nats. Two Newton steps find the level, and the rates are then scaled to the capacity,
    so the limit holds however far those steps got.
    """
    amplitude = (signal / signal.sum(0)).sqrt()
    half = capacity.clamp_max(MAX_STREAM_NATS) / 2
    level = expm1(half) * (1 + (-half).exp()) / 2
    for step in range(NEWTON_STEPS + 1):
        ratio = amplitude * level
        root = (1 + ratio * ratio).sqrt()
        rates = 2 * torch.where(ratio < 0.01, ratio, (ratio + root).log())
        if step < NEWTON_STEPS:
            change = ((capacity - rates.sum(0)) / (2 * (ratio / root).sum(0))).clamp(*NEWTON_RANGE)
            level = (level * change.exp()).clamp_max(MAX_LEVEL)
    return noise_within(signal, rates, capacity)


def used_power(streams: Streams, gram: Complex) -> Tensor:
    """Return each RRH's transmit power `tr(F^H F Σ)` `[...]`, for the `gram` matrix `F^H F`."""
    return gram.dot(streams.covariance()).sum((0, 1)).clamp_min(TINY)


def requantize(setting: Setting, streams: Streams, cost: Complex, gram: Complex, sweeps: int = 1) -> Streams:
    """Keep V, and choose the Ω of least `tr(cost Ω)` that fills the fronthaul. The power may then exceed its limit.

    `cost [N, N, ...]` is in the streams' basis. A first change of basis whitens it, and Jacobi `sweeps` then make the
    rows of Z orthogonal. In that basis all noise costs the same and the streams are uncorrelated, so `allocate` can
    share out the fronthaul. The last layer's Z is carried into the new basis too.
    """
    users = streams.precoder.shape[1]
    upper, basis = whiten(cost, streams.basis)
    # Any common factor of the basis would do; this one keeps the streams' powers near the RRH's.
    size = basis.squared().sum((0, 1)).sqrt()
    rows = join([(upper * size) @ join([streams.precoder, streams.previous], 1), basis / size], 1)
    for _ in range(sweeps):
        rows = decorrelate(rows, users)
    if setting.serving is not None:
        # The basis of an RRH that serves nobody is arbitrary, and its derivative would overflow.
        busy = setting.serving.amax(0) > 0
        rows = rows.map(lambda part: torch.where(busy, part, part.detach()))
    precoder = rows[:, :users]
    noise = allocate(stream_signals(precoder), setting.capacity)
    streams = Streams(rows[:, 2 * users :], precoder, rows[:, users : 2 * users], noise, streams.power)
    return replace(streams, power=used_power(streams, gram))


def fronthaul_multiplier(
    streams: Streams, noise_cost: Tensor, least_share: float = 0.0, pooling: Tensor | None = None
) -> Tensor:
    """Return `λ_n = ν / (s_n + q_n)` `[N, ...]`, the cost of a unit of each stream's signal through the fronthaul.

    The fronthaul's multiplier ν makes a common factor on all noises stationary: `ν Σ s / (s + q) = Σ q noise_cost`.

    Args:
        noise_cost: The cost of a unit of each stream's noise `[N, ...]`.
        least_share: A stream counts as having at least this share of all streams' power.
        pooling: The weight of each subcarrier's cost `[...]`, if subcarriers share the fronthaul and so ν.
    """
    signal = streams.precoder.squared().sum(1)
    total = signal + streams.noise + TINY
    cost, active = (streams.noise * noise_cost).sum(0), (signal / total).sum(0) + 1e-6
    mu = cost / active if pooling is None else over_subcarriers(cost * pooling) / (over_subcarriers(active) * pooling)
    return mu / (total + least_share * total.sum(0))


def with_power(streams: Streams, power: Tensor) -> Streams:
    """Scale V and Ω together to `power [...]`, which leaves the fronthaul load as it is."""
    amplitude = power.sqrt() * streams.power.rsqrt()
    noise = streams.noise * amplitude * amplitude
    return replace(
        streams, precoder=streams.precoder * amplitude, previous=streams.previous * amplitude, noise=noise, power=power
    )
