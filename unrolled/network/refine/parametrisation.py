"""Designs as unconstrained variables, and the objective's gradient in them.

Every point stands for a feasible design: `V = c T Z` and `Ω = c² τ T T^H`, where τ fills the fronthaul and
`c² = 1 / (power of T Z and τ T T^H + slack²)`. So power and precoder can move together, and no step needs a projection.
Subcarriers that pool their limits share τ and c.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, Complex, diagonal
from unrolled.network.constraints import Smoothing, SmoothingMultipliers
from unrolled.network.layer.phases import rotation
from unrolled.network.layer.quantization import (
    MAX_STREAM_NATS,
    NEWTON_RANGE,
    NEWTON_STEPS,
    fronthaul_multiplier,
    noise_within,
    stream_signals,
    used_power,
)
from unrolled.network.layer.receivers import Terms, error_cost, wmmse_terms
from unrolled.network.layer.view import View, observe
from unrolled.network.state import Analog, Setting, State, Streams

LEAST_SLACK = 1e-3
"""The share of its power that an RRH leaves unused at first, since one exactly at its limit would stay there."""


@dataclass(frozen=True)
class Point:
    """The variables: the phases of F, T, Z and the slack. Z is scaled so that all streams have the same noise."""

    analog: Analog
    basis: Complex  # T^H [N, N, ...]
    precoder: Complex  # Z [N, columns, ...]
    slack: Tensor  # the root of the power that is left unused, before the scaling by c [...]
    level: Tensor  # a guess of 1 / τ [...]

    @staticmethod
    def of(view: View) -> "Point":
        """Return the point of a state, but with at least `LEAST_SLACK` of each RRH's power unused."""
        analog, streams = view.state.analog, view.state.streams
        root = streams.noise.sqrt()[:, None]
        slack = (1 - view.setting.pooled(streams.power)).clamp_min(LEAST_SLACK).sqrt()
        slack = slack.expand_as(streams.power)
        return Point(analog, streams.basis * root, streams.precoder / root, slack, torch.ones_like(slack))


def as_vector(basis: Complex, precoder: Complex, slack: Tensor, phases: Tensor | None) -> Tensor:
    """Join one value for each real variable into the vector `[n, P, B]` that L-BFGS works on."""
    parts = [basis.real, basis.imag, precoder.real, precoder.imag, slack, phases]
    return torch.cat([part.flatten(0, SUBCARRIER) for part in parts if part is not None])


def moved(setting: Setting, point: Point, step: Tensor, move_rf: bool) -> Point:
    """Return `point` after `step [n, P, B]`. The phases turn by the angles whose tangents the step holds."""
    likes = [point.basis.real, point.basis.imag, point.precoder.real, point.precoder.imag, point.slack]
    if move_rf:
        likes.append(point.analog.rf.real)
    parts = step.split([like.shape[:-2].numel() for like in likes])
    parts = tuple(part.reshape(like.shape) for part, like in zip(parts, likes, strict=True))
    return Point(
        Analog.of(point.analog.rf * rotation(parts[5]), setting) if move_rf else point.analog,
        point.basis + Complex(*parts[:2]),
        point.precoder + Complex(*parts[2:4]),
        point.slack + parts[4],
        point.level,
    )


@dataclass(frozen=True)
class Realised:
    """The design that a point stands for."""

    streams: Streams
    scale: Tensor  # c [...]
    level: Tensor  # 1 / τ [...]


def realise(setting: Setting, point: Point, order: Tensor | None, steps: int = NEWTON_STEPS) -> Realised:
    """Return the feasible design that `point` stands for.

    Newton's `steps` solve `Σ_n ln(1 + ‖Z_n‖² / τ) = capacity` for τ. The streams' rates are then scaled to the
    capacity, so the limit holds however far those steps got.
    """
    signal, level = stream_signals(point.precoder), point.level
    capacity = setting.capacity.clamp_max(MAX_STREAM_NATS * signal.shape[0])
    for _ in range(steps):
        ratio = signal * level
        change = (capacity - setting.pooled(ratio.log1p().sum(0))) / setting.pooled((ratio / (1 + ratio)).sum(0))
        level = level * change.clamp(*NEWTON_RANGE).exp()
    rates = (signal * level).log1p()
    noise = noise_within(signal, rates, capacity, setting.pooled)
    streams = Streams(point.basis, point.precoder, point.precoder, noise, point.slack, order)
    used = used_power(streams, point.analog.gram)
    scale = setting.pooled(used + point.slack * point.slack).rsqrt()
    return Realised(replace(streams, basis=point.basis * scale, power=used * scale * scale), scale, level)


def _noise_cost(view: View, terms: Terms) -> Tensor:
    """Return the sum rate that a unit of each stream's quantization noise costs at the users `[N, ...]`."""
    streams = view.state.streams
    if streams.cancels:
        return -(terms.by_precoder.real * streams.own_errors()).sum(1) * streams.noise.rsqrt()
    return (view.now.channel.squared() * terms.curvature).sum(1)


def pooled_price(view: View, price: Tensor) -> tuple[Tensor, Tensor | None]:
    """Return the `price [...]` of a limit as each subcarrier pays it, and the `pooling` for `fronthaul_multiplier`.

    Subcarriers that pool their limits pay the mean price, weighted by their shares of the objective.
    """
    if not view.setting.signature.pooled:
        return price, None
    return view.setting.pooled(price * view.share) / view.share, view.share


def gradient(point: Point, found: Realised, view: View, move_rf: bool) -> Tensor:
    """Return half the gradient `[n, P, B]` of the smoothed objective. `view` is that of the design that was `found`.

    That is the derivative in the conjugate of each complex variable. Since c and τ follow the variables, it is the
    gradient of a Lagrangian. Its multiplier μ for the power is the RRH's own slope, and λ is the fronthaul's at which τ
    is stationary. For Z, as an example, it is the slope through the amplitudes less `(μ Γ + leak + diag(λ)) Z`. The
    combiners are the best ones, so their change adds nothing.
    """
    setting, now, share = view.setting, view.now, view.share
    streams, analog, terms = view.state.streams, view.state.analog, wmmse_terms(view)
    # Unless a line says otherwise, derivatives are those of a subcarrier's weighted sum rate.
    gain = terms.slope - terms.energy * streams.power
    radiated = None if view.power_ratio is None else view.power_ratio.radiated
    if terms.radiation is not None and radiated is not None:
        gain = gain - (terms.radiation * radiated).sum(0)
    gain, pooling = pooled_price(view, gain)
    # Power that T and Z take is paid for by a smaller c.
    mu, leak = gain + terms.energy, error_cost(setting, terms.curvature)
    cost = analog.gram * mu if leak is None else analog.gram * mu + leak
    radiating = None if terms.radiation is None else analog.rf * terms.radiation[:, None]
    weighed = streams.basis @ (cost if radiating is None else cost + analog.rf.H @ radiating)
    local = weighed @ streams.basis.H
    lambdas = fronthaul_multiplier(streams, _noise_cost(view, terms) + diagonal(local.real), pooling=pooling)
    by_precoder = terms.by_precoder - local.plus_diagonal(lambdas) @ streams.precoder

    by_channel = streams.sources() @ terms.by_amplitude.H
    if not streams.cancels:
        by_channel = by_channel - now.channel * (streams.noise[:, None] * terms.curvature)
    sent = (streams.precoder @ streams.precoder.H).plus_diagonal(streams.noise)
    by_basis = by_channel @ analog.channel.H - sent @ weighed
    by_phases = None
    if move_rf:
        covariance = streams.basis.H @ sent @ streams.basis * share
        heard = setting.h @ (by_channel.H @ streams.basis * share)
        heard = (heard if radiating is None else heard - radiating @ covariance).sum(SUBCARRIER, keepdim=True)
        by_phases = analog.rf.cross(heard - analog.rf @ (covariance * mu).sum(SUBCARRIER, keepdim=True))
    by_slack = -point.slack * found.scale * found.scale * gain
    return as_vector(by_basis * (found.scale * share), by_precoder * share, by_slack * share, by_phases)


@dataclass(frozen=True)
class Trial:
    """A point with its true and its smoothed objective `[P, B]`, and half the gradient `[n, P, B]` of the latter."""

    point: Point
    score: Tensor
    smoothed: Tensor
    gradient: Tensor
    shares: SmoothingMultipliers  # each limit's part in the gradient


def try_point(setting: Setting, state: State, point: Point, step: Tensor, smoothing: Smoothing, move_rf: bool) -> Trial:
    """Evaluate `point` after `step`. `state` supplies what a point does not hold."""
    point = moved(setting, point, step, move_rf)
    found = realise(setting, point, state.streams.order)
    view = observe(setting, replace(state, analog=point.analog, streams=found.streams), smoothing)
    slopes = gradient(point, found, view, move_rf)
    return Trial(replace(point, level=found.level), view.score, view.smoothed, slopes, view.shares)
