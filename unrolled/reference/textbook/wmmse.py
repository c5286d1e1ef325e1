"""WMMSE (Shi, Razaviyayn, Luo and He) for the weighted sum rate, with a power limit at each RRH."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from unrolled.reference.scheduling import served_users
from unrolled.reference.stages import divided, streams_as_users
from unrolled.reference.textbook import linear, quantizing
from unrolled.reference.textbook.downlink import Downlink, Receivers, trace
from unrolled.reference.textbook.quantizing import Sent
from unrolled.system import metrics

MULTIPLIER_STEPS = 3
"""Updates of the power multipliers in each step. They go on from the last step's, so a few keep up."""
_LEAST_MULTIPLIER = 1e-6
"""Of an RRH with power to spare, relative to the mean. At zero its system could be singular."""


class Iterate(NamedTuple):
    """A design within the limits, and its weighted sum rate `[B, S]`."""

    sent: Sent
    value: Tensor

    def or_better(self, other: "Iterate") -> "Iterate":
        """The better of the two in each sample."""
        ahead = other.value > self.value
        arrays = (torch.where(ahead[..., None, None, None], *pair) for pair in zip(other.sent, self.sent, strict=True))
        return Iterate(Sent(*arrays), torch.where(ahead, other.value, self.value))


def starts(link: Downlink) -> list[Tensor]:
    """Regularised zero forcing with water-filling: among all streams, and among greedily chosen ones."""
    problem = link.problem
    channel = (link.stream_channel * link.mask * link.budget.sqrt()[..., None, None]).flatten(2, 3)
    chosen = served_users(streams_as_users(problem), (channel.mH @ channel)[:, :, None], problem.rf_chains)
    groups = [None] if chosen.all() else [None, chosen]
    return [linear.water_filled(link, linear.regularised_inverse(link, among)) for among in groups]


def _precoder_update(link: Downlink, sent: Sent, receivers: Receivers, shares: Tensor) -> tuple[Tensor, Tensor]:
    """The precoder of least weighted MSE, and the RRHs' `shares [B, S, R]` of the multipliers for the next step.

    Scaling the signal and the noise alike changes no rate, so at a stationary point `Σ_r μ_r P_r = tr C`. That
    settles a lone RRH's multiplier. Among several, the share of one that wants more than its power grows.
    Ω is taken to keep its shape and to grow with its RRH's signal, which adds to that RRH's ridge.
    """
    channel, rrhs = link.channel, link.problem.rrhs
    noise_cost, usage = torch.zeros_like(shares), 1 / link.budget
    if link.quantizes:
        signal = metrics.squared(sent.precoder).sum((-1, -2))
        noise_cost = divided((receivers.noise_cost * sent.quantization.mT).real.sum((-1, -2)), signal)
        usage = usage * (1 + divided(trace(sent.quantization), signal))
    power_cost = receivers.power_cost[..., None] * usage
    for _ in range(MULTIPLIER_STEPS if rrhs > 1 else 1):
        ridge = noise_cost + shares * power_cost
        if receivers.error_cost is None:
            filtered = channel * (1 / ridge)[..., None, None]
        else:
            identity = torch.eye(channel.shape[-2], device=channel.device)
            filtered = torch.linalg.solve_ex(receivers.error_cost + ridge[..., None, None] * identity, channel).result
        precoder = link.regularised(channel, receivers.weighted, filtered, receivers.target)
        if rrhs > 1:
            used = metrics.squared(precoder).sum((-1, -2)) * usage + 1e-100
            # An RRH's power falls at most as the square of its ridge, so the root never overshoots.
            wanted = ridge * (used / (shares * used).sum(-1, keepdim=True)).sqrt()
            shares = ((wanted - noise_cost) / power_cost).clamp_min(_LEAST_MULTIPLIER / rrhs)
            shares = shares / shares.sum(-1, keepdim=True)
    return precoder, shares


def _run(link: Downlink, precoder: Tensor) -> Iterator[Iterate]:
    """`precoder`, and then what each step makes of it."""
    sent, shares = quantizing.fitted(link, precoder), link.budget
    while True:
        receivers = link.receivers(*sent)
        yield Iterate(sent, receivers.value)
        precoder, shares = _precoder_update(link, sent, receivers, shares)
        sent = quantizing.quantized(link, precoder, receivers)


def iterates(link: Downlink, firsts: Sequence[Tensor]) -> Iterator[Iterate]:
    """The best of the precoders `firsts`, and then the best so far after each step from all of them."""
    steps = zip(*(_run(link, first) for first in firsts), strict=True)
    return accumulate((reduce(Iterate.or_better, found) for found in steps), Iterate.or_better)
