"""The diagonal metric with which L-BFGS begins, from the curvature of the WMMSE surrogate."""

import torch
from torch import Tensor

from unrolled.network.algebra import SUBCARRIER, TINY, Complex, diagonal, repeated
from unrolled.network.layer.quantization import fronthaul_multiplier
from unrolled.network.layer.receivers import multipliers_at
from unrolled.network.layer.view import View
from unrolled.network.refine.parametrisation import Point, as_vector, pooled_price
from unrolled.network.state import Streams, by_column

HEARD_SHARE = 0.2
"""The metric counts this share of the cost of what users hear, since other RRHs and streams cancel most of it."""
METRIC_FLOOR = 0.02
"""The metric adds this share of an RRH's power to each stream's and chain's, so that idle ones take no huge steps."""


def _may_cancel(streams: Streams) -> Tensor:
    """Return a mask `[columns, ...]` that is 1 for the users and for the errors of RRHs that are quantized earlier."""
    assert streams.order is not None
    chains, columns = streams.precoder.shape[:2]
    earlier = (streams.order[:, None] < streams.order).to(streams.order.dtype)
    return by_column(columns, errors=repeated(earlier, chains))


def metric(view: View, point: Point, move_rf: bool) -> Tensor:
    """Return the diagonal preconditioner `[n, P, B]`: one over the objective's rough curvature along each variable.

    The curvature at the `point` of `view` is what a variable costs in power and fronthaul, plus a share of what it
    disturbs the users who hear it. Both differ by orders of magnitude between RRHs. The result is zero for the entries
    of Z that the serving sets or the order forbid, so those never move.

    Subcarriers that pool their limits pay one price for each. By its own prices, a dead one would take huge steps.
    """
    setting, state, now, share = view.setting, view.state, view.now, view.share
    multipliers, streams = multipliers_at(view), state.streams
    marginal, pooling = pooled_price(view, multipliers.marginal)
    mu, curvature = marginal / setting.pooled(streams.power), multipliers.terms.curvature

    def heard(channel: Complex) -> Tensor:
        return (channel.squared() * curvature).sum(1)

    def floored(powers: Tensor) -> Tensor:
        return powers + METRIC_FLOOR * powers.sum(0)

    def inverse(value: Tensor) -> Complex:
        value = 1 / (value * share + TINY)
        return Complex(value, value)

    spent, loud = mu * diagonal(streams.in_basis(state.analog.gram).real), heard(now.channel)
    lambdas = fronthaul_multiplier(streams, spent + loud, pooling=pooling)
    precoder = (spent + HEARD_SHARE * loud + lambdas) * streams.noise
    chains = mu * diagonal(state.analog.gram.real) + HEARD_SHARE * heard(state.analog.channel)
    basis = floored(point.precoder.squared().sum(1) + 1)[:, None] * chains
    slack = marginal + HEARD_SHARE * multipliers.coupling * point.slack * point.slack
    phases = None
    if move_rf:
        sent = floored(diagonal(streams.covariance().real))
        phases = 1 / (
            ((mu + HEARD_SHARE * heard(setting.h))[:, None] * (sent * share)).sum(SUBCARRIER, keepdim=True) + TINY
        )
    movable = _may_cancel(streams) if streams.cancels else torch.ones_like(point.precoder.real[0])
    return as_vector(inverse(basis), setting.served(inverse(precoder[:, None]) * movable), inverse(slack).real, phases)
