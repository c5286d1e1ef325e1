"""The quadratic WMMSE surrogate of the rates, its multipliers, and the precoder that maximises it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, RRH, Complex, diagonal, diagonal_matrix, joint_product, over_rrhs, solve
from unrolled.network.layer.quantization import fronthaul_multiplier
from unrolled.network.layer.receivers import PowerMultipliers, error_cost
from unrolled.network.layer.step_sizes import RrhSteps, Steps
from unrolled.network.layer.view import View
from unrolled.network.state import Analog, Streams

EXCESS_RANGE = (-3.0, 3.0)
"""The logarithm of an RRH's demand for power over the usual one, as far as it moves the RRH's multiplier."""
LEAST_STREAM_SHARE = 1e-9
"""Of its RRH's power, in the fronthaul multiplier of a stream that has died."""


@dataclass(frozen=True)
class Surrogate:
    """In the streams' basis, the paper's `A = G G^H + leak` and `B = G diag(target)`, with the multipliers."""

    scale: Complex  # √a u, with a learned factor [K, ...]
    target: Tensor  # [K, ...]
    channel: Complex  # G [N, K, ...]
    gram: Complex  # [N, N, ...]
    leak: Complex | None  # [N, N, ...]
    mu: Tensor  # μ [...]
    lambdas: Tensor  # λ over each stream's power [N, ...]
    serving: Tensor | None  # as in the setting

    def local_cost(self, mu: Tensor) -> Complex:
        """What the streams cost in power and estimation error `[N, N, ...]`."""
        return self.gram * mu if self.leak is None else self.gram * mu + self.leak


def wmmse_surrogate(view: View, multipliers: PowerMultipliers, steps: Steps) -> Surrogate:
    """The surrogate, with the multipliers at which the present state would be stationary, all with learned factors."""
    setting, state, now = view.setting, view.state, view.now
    streams, terms, (user, rrh, stream) = state.streams, multipliers.terms, steps
    scale = terms.receiver * (terms.strength * user.curvature.exp())
    leak = error_cost(setting, scale.squared())
    # At a stationary point no slope exceeds the sum of all; far from one, at high SNR, it can be a thousand times that.
    slope = torch.maximum(torch.minimum(terms.slope, over_rrhs(multipliers.power)), multipliers.energy)
    surrogate = Surrogate(
        scale=scale,
        target=terms.strength * user.target.exp(),
        channel=now.channel * scale,
        gram=streams.in_basis(state.analog.gram),
        leak=None if leak is None else streams.in_basis(leak),
        mu=(rrh.slope_factor.exp() * slope + rrh.share_factor.exp() * multipliers.marginal) / streams.power,
        lambdas=stream.fronthaul_factor.exp(),
        serving=setting.serving,
    )
    noise_cost = surrogate.channel.squared().sum(1) + diagonal(surrogate.local_cost(surrogate.mu).real)
    return replace(surrogate, lambdas=surrogate.lambdas * fronthaul_multiplier(streams, noise_cost, LEAST_STREAM_SHARE))


class Update(NamedTuple):
    """The maximum of a surrogate."""

    precoder: Complex  # Z [N, K, ...]
    residual: Complex  # diag(target) − G^H Z [K, K, ...]


def _exchanged(part: Tensor) -> Tensor:
    """With the columns and the RRHs in each other's place."""
    return part.transpose(1, RRH)


def update_precoder(surrogate: Surrogate) -> Update:
    """`Z = (G G^H + blockdiag penalty)⁻¹ G diag(target)`.

    The K × K form stays accurate when users' gains differ by many orders of magnitude.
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
    surrogate: Surrogate, update: Update, streams: Streams, multipliers: PowerMultipliers, rrh: RrhSteps
) -> Surrogate:
    """A step of dual ascent on μ: higher where the update asks for more power than the other RRHs' do.

    Where RRHs can stand in for each other, a small error in μ moves much power between them.
    """
    found = (
        surrogate.gram.dot((update.precoder @ update.precoder.H).plus_diagonal(streams.noise))
        .sum((0, 1))
        .clamp_min(FAINT)
    )
    usual = over_rrhs(multipliers.power * found) / over_rrhs(multipliers.power)
    excess = found.log() - torch.where(over_rrhs(multipliers.energy) > 0, 0.0, usual.log())
    mu, change = surrogate.mu, (rrh.balance * excess.clamp(*EXCESS_RANGE)).exp()
    least = torch.minimum(mu, multipliers.energy / streams.power)
    return replace(surrogate, mu=torch.maximum(mu * change, least))


def follow_analog(surrogate: Surrogate, streams: Streams, analog: Analog) -> Surrogate:
    """The same surrogate behind another analog stage."""
    return replace(
        surrogate, channel=(streams.basis @ analog.channel) * surrogate.scale, gram=streams.in_basis(analog.gram)
    )
