"""The quadratic WMMSE surrogate of the rates, its multipliers, and the precoder that maximises it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import (
    FAINT,
    RRH,
    TINY,
    Complex,
    diagonal,
    diagonal_matrix,
    joint_product,
    over_rrhs,
    solve,
)
from unrolled.network.layer.quantization import fronthaul_multiplier
from unrolled.network.layer.receivers import PowerMultipliers, error_cost
from unrolled.network.layer.step_sizes import RrhSteps, Steps
from unrolled.network.layer.view import View
from unrolled.network.state import Analog, Setting, Streams

EXCESS_RANGE = (-3.0, 3.0)
"""The logarithm of an RRH's demand for power over the usual one moves its multiplier only within this range."""
LEAST_STREAM_SHARE = 1e-9
"""A stream that has died counts as having this share of its RRH's power, which keeps its multiplier finite."""
LEAST_NOISE_SHARE = 0.03
"""For μ, noise is at least this share of all that disturbs a user, which bounds the condition of the K × K system."""


@dataclass(frozen=True)
class Surrogate:
    """The quadratic function of the precoder Z that a layer maximises, for fixed receivers and weights.

    With sums over the RRHs, it is

        −‖diag(t) − Σ G^H Z‖² − Σ tr(Z^H (μ Γ + leak + diag(λ)) Z)

    The first term is the users' weighted mean squared error. The second prices power, estimation error and fronthaul.
    """

    scale: Complex  # √a u, with a learned factor [K, ...]
    target: Tensor  # t = √a, with a learned factor [K, ...]
    channel: Complex  # G, whose column k is g_k times that user's `scale` [N, K, ...]
    gram: Complex  # Γ = T^H F^H F T [N, N, ...]
    leak: Complex | None  # the cost of any estimation error [N, N, ...]
    mu: Tensor  # μ, the multiplier of the power limit [...]
    lambdas: Tensor  # λ, the multiplier of the fronthaul limit over each stream's power [N, ...]
    serving: Tensor | None  # as in the setting
    antenna_costs: Tensor | None = None  # d, if the antennas have limits; Γ is then T^H F^H diag(d) F T [M, ...]

    def local_cost(self, mu: Tensor) -> Complex:
        """Return `mu Γ + leak` `[N, N, ...]`, which is what the streams cost in power and through estimation error."""
        return self.gram * mu if self.leak is None else self.gram * mu + self.leak


def _antenna_costs(view: View) -> Tensor | None:
    """Return what a unit of power costs at each antenna `[M, ...]`, or None if the antennas have no limits.

    The cost goes with 1 plus the antenna's ratio of use to limit, which moves power away from the loudest antennas.
    It is scaled so that the present state costs as much as its power.
    """
    if view.power_ratio is None or view.power_ratio.radiated is None or view.setting.antenna is None:
        return None
    radiated = view.power_ratio.radiated + TINY
    costs = 1 + view.setting.antenna * radiated
    return costs * (radiated.sum(0) / (costs * radiated).sum(0))


def _power_cost(streams: Streams, analog: Analog, antenna_costs: Tensor | None) -> Complex:
    """Return Γ `[N, N, ...]`, for which `tr(Z^H Γ Z)` is the power of Z, with each antenna's weighed by its cost."""
    if antenna_costs is None:
        return streams.in_basis(analog.gram)
    return streams.in_basis(analog.gram + analog.rf.H @ (analog.rf * (antenna_costs - 1)[:, None]))


def wmmse_surrogate(view: View, multipliers: PowerMultipliers, steps: Steps) -> Surrogate:
    """Build the surrogate, with the multipliers at which the present state would be stationary, and learned factors.

    At a stationary point, μ times an RRH's power equals its slope. Elsewhere the slope can be negative, so μ mixes it
    with the RRH's share of all slopes. λ follows from the condition that the quantization noise is stationary.

    Where users drown each other at a high SNR, all slopes are next to zero. If the channels also have a low rank, the
    identity in `update_precoder` would vanish in rounding, and with it the weights by which WMMSE drops users. So μ
    also pays for the noise that each user lacks to `LEAST_NOISE_SHARE`, which is none once the interference is low.
    """
    setting, state, now = view.setting, view.state, view.now
    streams, terms, (user, rrh, stream) = state.streams, multipliers.terms, steps
    scale = terms.receiver * (terms.strength * user.curvature.exp())
    leak = error_cost(setting, scale.squared())
    # At a stationary point no slope exceeds the sum of all; far from one, at high SNR, it can be a thousand times that.
    slope = torch.maximum(torch.minimum(terms.slope, over_rrhs(multipliers.power)), multipliers.energy)
    worth = rrh.slope_factor.exp() * slope + rrh.share_factor.exp() * multipliers.marginal
    noise = now.noise + over_rrhs(now.distortion)
    lacking = (terms.curvature * (LEAST_NOISE_SHARE * now.interference - noise).relu()).sum(0)
    antenna_costs = _antenna_costs(view)
    surrogate = Surrogate(
        scale=scale,
        target=terms.strength * user.target.exp(),
        channel=now.channel * scale,
        gram=_power_cost(streams, state.analog, antenna_costs),
        leak=None if leak is None else streams.in_basis(leak),
        mu=(worth + lacking / setting.signature.rrhs) / streams.power,
        lambdas=stream.fronthaul_factor.exp(),
        serving=setting.serving,
        antenna_costs=antenna_costs,
    )
    noise_cost = surrogate.channel.squared().sum(1) + diagonal(surrogate.local_cost(surrogate.mu).real)
    return replace(surrogate, lambdas=surrogate.lambdas * fronthaul_multiplier(streams, noise_cost, LEAST_STREAM_SHARE))


class Update(NamedTuple):
    """The precoder that maximises a surrogate, and the error that it leaves at the users."""

    precoder: Complex  # Z [N, K, ...]
    residual: Complex  # diag(target) − G^H Z [K, K, ...]


def _exchanged(part: Tensor) -> Tensor:
    """Swap the axis of the columns with that of the RRHs."""
    return part.transpose(1, RRH)


def update_precoder(surrogate: Surrogate) -> Update:
    """Maximise the surrogate: `Z = (G G^H + blockdiag B)⁻¹ G diag(t)` over all RRHs, with `B = μ Γ + leak + diag(λ)`.

    By the matrix inversion lemma, each RRH's part is `B⁻¹ G (I + Σ_r G^H B⁻¹ G)⁻¹ diag(t)`. This K × K form costs time
    linear in R, and stays accurate when users' gains differ by many orders of magnitude.
    """
    spread = solve(surrogate.local_cost(surrogate.mu).plus_diagonal(surrogate.lambdas), surrogate.channel)
    targets, serving = diagonal_matrix(surrogate.target), surrogate.serving
    if serving is None:
        residual = solve(joint_product(surrogate.channel, spread).plus_diagonal(1.0), targets)
        return Update(spread @ residual, residual)
    # Each user's column has its own system, over the RRHs that serve it. Users take the RRHs' place in the algebra.
    shares = (surrogate.channel.H @ spread).map(lambda part: part.flatten(0, 1)[:, :, None])
    sets = serving.transpose(0, 1)[:, :, None]
    systems = (shares @ Complex(sets, 0 * sets)).map(lambda x: x.reshape(*[len(serving)] * 3, *x.shape[3:]))
    residual = solve(systems.plus_diagonal(1.0), targets.map(_exchanged)).map(_exchanged)
    return Update((spread @ residual) * serving, residual)


def balance(
    setting: Setting,
    surrogate: Surrogate,
    update: Update,
    streams: Streams,
    multipliers: PowerMultipliers,
    rrh: RrhSteps,
) -> Surrogate:
    """Take a step of dual ascent, `μ ← μ (p* / usual)^balance`, where p* is the power that the update asks of an RRH.

    Where RRHs can stand in for each other, a small error in μ moves much power between them. The usual power is the
    weighted mean of p* over the RRHs, or the limit itself where power costs. μ does not fall below that cost.
    """
    sent = (update.precoder @ update.precoder.H).plus_diagonal(streams.noise)
    found = surrogate.gram.dot(sent).sum((0, 1)).clamp_min(FAINT) / setting.portion
    usual = over_rrhs(multipliers.power * found) / over_rrhs(multipliers.power)
    excess = found.log() - torch.where(over_rrhs(multipliers.energy) > 0, 0.0, usual.log())
    mu, change = surrogate.mu, (rrh.balance * excess.clamp(*EXCESS_RANGE)).exp()
    least = torch.minimum(mu, multipliers.energy / streams.power)
    return replace(surrogate, mu=torch.maximum(mu * change, least))


def follow_analog(surrogate: Surrogate, streams: Streams, analog: Analog) -> Surrogate:
    """Return the same surrogate behind another analog stage, which changes G and Γ."""
    channel = (streams.basis @ analog.channel) * surrogate.scale
    return replace(surrogate, channel=channel, gram=_power_cost(streams, analog, surrogate.antenna_costs))
