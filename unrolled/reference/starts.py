"""Feasible digital stages in closed form, behind an analog stage `rf [B, 1, R, M, N]`, for users of one antenna."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from unrolled.reference import power
from unrolled.reference.scheduling import served_users
from unrolled.reference.stages import damped_gram, divided
from unrolled.reference.surrogate import Point, sample_values
from unrolled.system import limits, metrics
from unrolled.system.problem import Problem

_BACKOFFS_DB = range(0, 162, 2)
_DEEPEST_NEPERS, _BISECTIONS = 100, 36
_IDLE = 1e-20
"""The share of its power that keeps Ω positive definite at an RRH that sends nothing."""
_OFF_BEAM = 1e-8
"""Quantization noise outside the beams' span only wastes power, and Algorithm 1 is slow to remove it."""


def inverse_gram(rf: Tensor) -> Tensor:
    """`(F^H F)⁻¹`, damped so that F may have low rank."""
    return torch.linalg.inv(damped_gram(rf, 1e-6))


def at_full_power(
    problem: Problem, rf: Tensor, digital: Tensor, quantization: Tensor, *, together: bool = False
) -> Point:
    """Scale Ω until the fronthaul is full, then V and Ω to the power limit: each RRH alone, or all by one factor."""
    quantization = limits.floored(digital, limits.fill_fronthaul(digital, quantization, problem.stacked().capacity))
    return power.filled(problem, Point(rf, digital, quantization), together=together)


def _rates_at(problem: Problem, point: Point) -> Callable[[Tensor], Tensor]:
    """The rates `[..., B, S, K]` as a function of a factor `[..., B or 1, 1]` on all power."""
    given = problem.stacked()
    channel, error = metrics.effective_channel(given.h, point.rf), metrics.effective_error(given.error, point.rf)
    signal, disturbance = metrics.reception(channel, error, *point[1:], None, 0 * given.noise)
    noise = given.noise[..., None, None] * torch.eye(signal.shape[-2], device=signal.device)
    return lambda factor: metrics.user_rates(signal, disturbance + noise / factor[..., None, None, None])


@torch.no_grad()
def _efficient_factor(problem: Problem, point: Point) -> Tensor:
    """Each sample's best factor on power `[B, S]`, in steps of 2 dB."""
    given = problem.stacked()
    factors = 10 ** (-given.power.new_tensor(_BACKOFFS_DB).view(-1, 1, 1) / 10)
    bits, sent = _rates_at(problem, point)(factors), factors * metrics.transmit_power(*point).sum(-1)
    values = sample_values(problem, bits, given.weights, sent, point.rf)
    if given.min_rates is not None:
        # The rates may fall no further than to their minimums, which only a factor for all samples can promise.
        share = metrics.rate_share(bits.mean(-2, keepdim=True), given.min_rates)
        values = torch.where(share >= 1, values.mean(-1, keepdim=True), share - 1)
    return factors.flatten()[values.argmax(0)]


def _least_factor(problem: Problem, point: Point, min_rates: Tensor) -> Tensor:
    """The least factor on power `[B, 1]` that meets `min_rates [B, 1, K]`, or 1 where none up to that does."""
    rates = _rates_at(problem, point)

    def share(nepers: Tensor) -> Tensor:
        return metrics.rate_share(rates(nepers.exp()).mean(1, keepdim=True), min_rates)

    with torch.no_grad():
        nepers = torch.zeros_like(min_rates[..., 0])
        for halving in range(_BISECTIONS):
            lower = nepers - _DEEPEST_NEPERS / 2 ** (halving + 1)
            nepers = torch.where(share(lower) >= 1, lower, nepers)
        slope = (share(nepers + 1e-4) - share(nepers - 1e-4)) / 2e-4
    # A Newton step at the solution has no length, and its derivative is that of the solution.
    reached = share(nepers)
    return (nepers - divided(reached - reached.detach(), slope * (nepers < 0))).exp()


def backed_off(problem: Problem, point: Point) -> Point:
    """`point` with all RRHs' power lowered together, as far as energy efficiency or least power gains by it.

    From full power, the steps can take hundreds of rounds to get down there.
    """
    min_rates = problem.stacked().min_rates
    if problem.objective == "energy_efficiency":
        factor = _efficient_factor(problem, point)
    elif problem.objective == "min_power" and min_rates is not None:
        factor = _least_factor(problem, point, min_rates)
    else:
        return point
    return Point(point.rf, *limits.scaled(*point[1:], factor[..., None]))


def _served(problem: Problem, links: Tensor) -> Tensor:
    """`links [B, S, R, X, K]`, and zero where the RRH does not serve the user."""
    serving = problem.stacked().serving
    return links if serving is None else links * serving.mT[:, :, :, None]


def _at_work(problem: Problem, users: Tensor) -> Tensor:
    """A factor `[B, S or 1, R]` on the power that silences the RRHs which serve none of `users [B, S or 1, K]`."""
    links = _served(problem, users[:, :, None, None].double())
    return links.amax((-1, -2)).clamp_min(_IDLE)


def _matched_filter(problem: Problem, rf: Tensor) -> tuple[Tensor, Tensor]:
    """`F^H h` in units where noise and power limits are 1, and the matched filter in F's span, `[B, S, R, N, K]`."""
    given = problem.stacked()
    h = given.h * (power.budget(problem)[:, :, None] / given.noise[..., None]).sqrt()[..., None]
    channel = metrics.effective_channel(h, rf).movedim(-3, -1)
    return channel, inverse_gram(rf) @ channel


def _root(value: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    return value.clamp_min(1e-200).sqrt()


def matched_start(problem: Problem, rf: Tensor) -> Point:
    """The matched filter for all users, with white quantization noise, on both limits."""
    digital = _served(problem, _matched_filter(problem, rf)[1])
    quantization = inverse_gram(rf).expand(*digital.shape[:-1], -1)
    if rf.shape[-1] > problem.users:
        beams = divided(digital, digital.abs().amax(-2, keepdim=True))
        quantization = beams @ inverse_gram(rf @ beams) @ beams.mH + _OFF_BEAM * quantization
    point, everyone = at_full_power(problem, rf, digital, quantization), torch.ones_like(problem.stacked().weights)
    return backed_off(problem, Point(rf, *limits.scaled(*point[1:], _at_work(problem, everyone))))


def _along_beams(problem: Problem, rf: Tensor, digital: Tensor, *, together: bool) -> Point:
    """On both limits with Ω shaped as `V V^H`: all streams get equal bits, and nulls hold for their noise too."""
    # An RRH that sends nothing keeps its Ω, so that must be negligible.
    level = metrics.squared(rf @ digital).sum((-1, -2)) + _IDLE * power.budget(problem)
    quantization = metrics.sent_covariance(digital, _OFF_BEAM * level[..., None, None] * inverse_gram(rf))
    return at_full_power(problem, rf, digital, quantization, together=together)


def served_alone(problem: Problem, snr: Tensor) -> tuple[Tensor, Tensor]:
    """Each user's best weighted rate `[B, S, K]` if it alone is served, and the RRHs' shares of power `[B, S, R, K]`.

    `snr [B, S, R, K]` is each link's at full power. With amplitudes x and `q = 2^−C`, the SINR is
    `(Σ √(1 − q) x)² / (Σ q x² + 1)`. It is highest at `x = min(√snr, t √(1 − q) / q)` for one level t.
    """
    given = problem.stacked()
    nats = limits.usable_capacity(given.capacity, 1)[..., None]
    noisy, clean, full = (-nats).exp(), (-(-nats).expm1()).sqrt(), _root(snr)
    order = (full * noisy / clean).argsort(-2)
    noise, signal = (x.gather(-2, order).cumsum(-2) for x in (noisy * snr, clean * full))
    amplitude = full.minimum(((1 + noise) / signal).amin(-2, keepdim=True) * clean / noisy)
    sinr = (clean * amplitude).sum(-2).square() / ((noisy * amplitude.square()).sum(-2) + 1)
    return given.weights * sinr.log1p(), torch.where(amplitude < full, amplitude / full.clamp_min(1), 1).square()


def single_user_start(problem: Problem, rf: Tensor) -> Point:
    """In each sample, the best design that serves one user."""
    channel, matched = (_served(problem, x) for x in _matched_filter(problem, rf))
    rates, shares = served_alone(problem, (channel.conj() * matched).real.sum(-2))
    chosen = torch.nn.functional.one_hot(rates.argmax(-1), problem.users)[:, :, None]
    point = _along_beams(problem, rf, matched * chosen[..., None, :], together=False)
    factor = (shares * chosen).sum(-1) * _at_work(problem, chosen[:, :, 0])
    return backed_off(problem, Point(rf, *limits.scaled(*point[1:], factor)))


def _grams(problem: Problem, channel: Tensor, matched: Tensor) -> Tensor:
    """The channels' inner products `[B, S, K or 1, K, K]` over each user's own RRHs, or over all."""
    grams, sets = channel.mH @ matched, problem.stacked().serving
    return grams.sum(2, keepdim=True) if sets is None else torch.einsum("bukr,bsrij->bskij", sets.to(grams), grams)


def zero_forcing_beams(problem: Problem, rf: Tensor, shares: Tensor) -> Tensor:
    """Regularised zero forcing among the users whose `shares [B, S, K]` of the power are not zero.

    Each user's beam nulls the others with the RRHs that serve it alone.
    """
    served = (shares > 0)[:, :, None, None]
    channel, matched = (x * served for x in _matched_filter(problem, rf))
    gram = _grams(problem, channel, matched)
    count = (shares > 0).sum(-1).clamp_min(1).double()[..., None, None]
    ridge = count / problem.rrhs + 1e-13 * gram.diagonal(0, -2, -1).real
    inverses = torch.linalg.inv(gram + torch.diag_embed(ridge)).expand(-1, -1, problem.users, -1, -1)
    beams = _served(problem, matched @ inverses.diagonal(dim1=2, dim2=4)[:, :, None])
    beams = divided(beams, _root(metrics.squared(rf @ beams).sum((2, 3), keepdim=True)))
    return beams * _root(power.budget(problem)[..., None, None] * shares[:, :, None, None]) * served


def _to_own_limits(problem: Problem, rf: Tensor, digital: Tensor) -> Tensor:
    """Each beam scaled by the load of its own busiest RRH, which keeps its nulls and lets no cell hold back another."""
    if problem.serving is None:
        return digital
    load = metrics.squared(rf @ digital).sum((-1, -2), keepdim=True) / power.budget(problem)[..., None, None]
    return divided(digital, _root(_served(problem, load).amax(2, keepdim=True)))


def zero_forcing_starts(problem: Problem, rf: Tensor) -> Iterator[Point]:
    """Zero forcing with powers in the ratio of the weights: among chosen users, and among all if streams suffice."""
    given = problem.stacked()
    lacking = 0 if given.serving is None else (~given.serving).double().mean(-1, keepdim=True)
    served = served_users(problem, _grams(problem, *_matched_filter(problem, rf)), rf.shape[-1], lacking)
    for users in [served, torch.ones_like(served)] if problem.users <= problem.rrhs * rf.shape[-1] else [served]:
        weights = given.weights * users
        digital = zero_forcing_beams(problem, rf, weights / weights.sum(-1, keepdim=True))
        yield backed_off(problem, _along_beams(problem, rf, _to_own_limits(problem, rf, digital), together=True))
