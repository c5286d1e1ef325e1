"""The best quantization for a given precoder, and scaling onto the power limit: what makes every iterate feasible."""

import math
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
NEWTON_RANGE = (-10.0, 10.0)
"""Of one Newton step on the logarithm of a water level."""


def stream_signals(precoder: Complex) -> Tensor:
    """Each stream's signal power `[N, ...]`, rounded up so that none is zero."""
    signal = precoder.squared().sum(1)
    return signal + FAINT * signal.sum(0) + TINY


def noise_within(signal: Tensor, rates: Tensor, capacity: Tensor, *, pooled: bool = False) -> Tensor:
    """The noises `[N, ...]` with which streams of power `signal` share `capacity` nats in the proportions `rates`."""
    load = over_subcarriers(rates.sum(0)) if pooled else rates.sum(0)
    return signal / expm1((rates * (capacity * (1 - FRONTHAUL_MARGIN) / load)).clamp_max(MAX_STREAM_NATS))


def allocate(signal: Tensor, capacity: Tensor) -> Tensor:
    """Quantization noises `[N, ...]` of nearly least sum that carry streams of power `signal` in `capacity` nats.

    At the optimum stream n takes `2 asinh(level · √signal_n)` nats. Two Newton steps find the level, and the rates are
    then scaled to the capacity, so the limit holds however far those steps got.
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
    """`tr(F^H F Σ)` `[...]`."""
    return gram.dot(streams.covariance()).sum((0, 1)).clamp_min(TINY)


def requantize(setting: Setting, streams: Streams, cost: Complex, gram: Complex, sweeps: int = 1) -> Streams:
    """Keep V, and choose the Ω of least `tr(cost Ω)` that fills the fronthaul. `cost` is in the streams' basis.

    The new basis makes both the cost and the signal's covariance diagonal. The result's power may exceed the limit.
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
    """λ over each stream's total power `[N, ...]`: what its signal costs through the noise that it forces on all.

    `noise_cost [N, ...]` is the cost of a unit of each stream's noise. A stream counts as having at least
    `least_share` of all streams' power. If samples share the fronthaul, `pooling [...]` weighs their costs.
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
