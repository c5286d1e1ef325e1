"""Starts: an analog and a digital stage that serve the scheduled users."""

import torch

from unrolled.network.algebra import SAMPLE, Complex, diagonal_matrix, fourier, solve
from unrolled.network.constants import (
    CONTRAST_RANGE,
    FAINT,
    FAIR_LEAK,
    FEW_RRHS,
    FOURIER_SHARE,
    LEAK_RRHS,
    POWER_ITERATIONS,
    TINY,
)
from unrolled.network.phase_step import unit
from unrolled.network.quantize import requantize, with_power
from unrolled.network.schedule import Schedule, Scheduler, StartWeights, schedule, start_power
from unrolled.network.signature import Signature
from unrolled.network.state import Analog, Setting, State, Streams


def _analog_start(h: Complex, plan: Schedule, learned: StartWeights, subarray: bool) -> Complex:
    """Phases that point at the scheduled users.

    Slot n is the partner of slot N − 1 − n. If only one of them is active, their columns `exp(j(∠x ± arccos|x|))` add
    up to its beam x exactly. If neither is, they are Fourier shifts of the first beam, which keeps F at full rank.
    Sub-arrays share no antenna, so there an idle slot just extends its partner's or the first beam.
    """
    antennas, chains = h.shape[0], plan.picks.shape[0]
    beams = h @ (plan.nulling[:, None] * plan.picks).sum(2)
    own, partner = plan.active, plan.active.flip(0)
    borrowed, spare = (1 - own) * partner, (1 - own) * (1 - partner)
    shifts = fourier(antennas, 1 if subarray else chains, own)
    beams = beams * own + beams.map(lambda part: part.flip(1)) * borrowed + beams[:, :1] * shifts * spare
    beams = beams * (beams.squared().amax(0) + TINY).rsqrt() + shifts * FOURIER_SHARE
    if subarray:
        return unit(beams)
    power = beams.squared()
    cosine = (power / power.amax(0) + FAINT).sqrt() * learned.contrast.clamp(*CONTRAST_RANGE).sigmoid()
    side = own - partner
    paired = side * side
    return unit(beams) * Complex(1 - paired + paired * cosine, side * (1 - cosine * cosine).sqrt())


def shared_leak(kind: Signature) -> float:
    """What every beam's amplitude gets on top, relative to a scheduled one's.

    Many RRHs can serve all users together, and a schedule that left some out would end in a poor optimum. A fair
    objective must serve all.
    """
    if kind.fair:
        return FAIR_LEAK
    supply = min(1.0, kind.rrhs * kind.rf_chains / (kind.users * kind.streams))
    return min(1.0, max(0, kind.rrhs - FEW_RRHS) / LEAK_RRHS) * supply**2


def _digital_start(
    setting: Setting, analog: Analog, matched: Complex, plan: Schedule, learned: StartWeights
) -> Streams:
    """The scheduled beams within the span of F. Every user gets a little, as WMMSE revives no silent one."""
    beams = matched @ plan.nulling
    beams = beams * (beams.dot(analog.gram @ beams).sum(0).clamp_min(0) + TINY).rsqrt()
    slots = plan.active + (1 - plan.active) * learned.idle.exp()
    beams = beams * ((plan.picks * slots[:, None]).sum(0) + (learned.leak.exp() + shared_leak(setting.kind)))
    ones = torch.ones_like(beams.real[:, 0])
    streams = Streams(diagonal_matrix(ones), beams, beams, ones, ones[0])
    cost = analog.gram.map(lambda part: part * ones[0])
    streams = requantize(streams, cost, analog.gram, setting.capacity, sweeps=1 if len(ones) <= 2 else 2)
    return with_power(streams, ones[0] * start_power(setting, learned))


def _typical_channel(h: Complex) -> Complex:
    """For S samples, each user's leading eigenvector of their covariance, times the root of its eigenvalue."""
    shares = 1 / (1 + torch.arange(h.shape[SAMPLE], device=h.real.device).to(h.real.dtype))[:, None, None]
    typical = (h * shares).sum(SAMPLE, keepdim=True)
    for _ in range(POWER_ITERATIONS):
        along = (h.conj() * typical).sum(0)
        typical = (h * (along * (along.squared().sum(SAMPLE, keepdim=True) + TINY).rsqrt())).sum(SAMPLE, keepdim=True)
    return typical * h.shape[SAMPLE] ** -0.5


def propose(setting: Setting, rf: Complex | None, scheduler: Scheduler) -> State:
    """One feasible start for each of the scheduler's recipes; `rf` is the analog stage if that is given."""
    plan, learned = None, scheduler.scalars
    if rf is None:
        h = _typical_channel(setting.h) if setting.h.shape[SAMPLE] > 1 else setting.h
        plan = schedule(setting, h.H @ h if setting.overlaps is None else setting.overlaps, scheduler, given=False)
        rf = setting.wired(_analog_start(h, plan, learned, setting.kind.subarray))
    analog = Analog.of(rf, setting.h)
    matched = solve(analog.gram.map(lambda part: part + torch.zeros_like(analog.channel.real[0, 0])), analog.channel)
    if plan is None or setting.h.shape[SAMPLE] > 1:
        plan = schedule(setting, analog.channel.H @ matched, scheduler, given=True)
    streams = _digital_start(setting, analog, matched, plan, learned)
    return State(analog, streams, torch.zeros_like(rf.real), torch.zeros_like(streams.beams.real[0, :, :1]))
