"""Starts: an analog stage and a regularised zero-forcing precoder for the scheduled users. `propose` is the entry."""

import math
from functools import partial

import torch
from torch import Tensor

from unrolled.network.algebra import (
    FAINT,
    SUBCARRIER,
    TINY,
    Complex,
    diagonal,
    diagonal_matrix,
    fourier,
    over_subcarriers,
    solve,
)
from unrolled.network.layer.combiners import POWER_ITERATIONS, combine
from unrolled.network.layer.equalizing import equalize, is_equalized
from unrolled.network.layer.phases import unit
from unrolled.network.layer.quantization import requantize, with_power
from unrolled.network.layer.view import backed_off
from unrolled.network.starts.biases import Biases
from unrolled.network.starts.parameters import START_RANGE, Scalars, Scheduler, start_power
from unrolled.network.starts.scheduler import Chooser, Schedule, schedule
from unrolled.network.starts.scores import link_floor, shares
from unrolled.network.state import Analog, Setting, State, Streams

CONTRAST_RANGE = (-6.0, 6.0)
"""The range of the learned logit `contrast`."""
BAND_STRESS = 3.5
"""The logarithm of how much more a start's favourite subcarrier counts for its F than a middling one."""
FOURIER_SHARE = 1e-3
"""Each column of a start's F gets this share of a Fourier column, which keeps F at full rank."""


def _analog_start(h: Complex, plan: Schedule, learned: Scalars, setting: Setting) -> Complex:
    """Return an analog stage `[M, N, ...]` whose phases are those of the scheduled users' zero-forcing beams.

    Slot n is the partner of slot N − 1 − n. If only one of them is active, their columns `exp(j(∠x ± arccos|x|))` add
    up to twice its beam x exactly. If neither is, they are Fourier shifts of the first beam, which keeps F at full
    rank. Sub-arrays share no antenna, so there an idle slot just extends its partner's or the first beam.
    """
    antennas, chains, subarray, mask = h.shape[0], plan.picks.shape[0], setting.signature.subarray, setting.mask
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
    side = own - partner if mask is None else (own - partner) * mask * mask.flip(1)
    paired = side * side
    return unit(beams) * Complex(1 - paired + paired * cosine, side * (1 - cosine * cosine).sqrt())


def _scheduled_precoder(
    setting: Setting, analog: Analog, matched: Complex, plan: Schedule, scheduler: Scheduler, biases: Biases
) -> Complex:
    """Return a start's V `[N, K, ...]`: the zero-forcing beams within the span of F, each at its link's amplitude.

    `matched` is `(F^H F)⁻¹ F^H H`. A beam has unit power for each stream that the user has at the RRH, and every link
    gets a learned share on top.
    """
    learned, precoder = scheduler.learned, matched @ plan.nulling
    floor = link_floor(setting) * diagonal(plan.nulling.squared()) + TINY
    precoder = precoder * (precoder.dot(analog.gram @ precoder).sum(0).clamp_min(0) + floor).rsqrt()
    own, idle = ((plan.picks * slots[:, None]).sum(0) for slots in (plan.active, 1 - plan.active))
    others = shares(scheduler.shares, setting, own, plan.served, learned.leak.exp())
    amplitudes = own + idle * learned.idle.exp() + others * biases.leak.clamp(*START_RANGE).exp()
    return setting.served(precoder * (amplitudes * plan.retreat))


def _quantized(setting: Setting, analog: Analog, precoder: Complex, power: Tensor) -> Streams:
    """Quantize `precoder` with the least noise power that fills the fronthaul, and scale it to `power [...]`."""
    ones = torch.ones_like(precoder.real[:, 0])
    streams = Streams(diagonal_matrix(ones), precoder, precoder, ones, ones[0])
    cost = analog.gram.map(lambda part: part * ones[0])
    return with_power(
        requantize(setting, streams, cost, analog.gram, sweeps=1 if len(ones) <= 2 else 2), ones[0] * power
    )


def _typical_channel(h: Complex, band: Complex) -> Complex:
    """Return one channel `[M, K, ...]` that stands for all S subcarriers when F is chosen.

    It is the leading eigenvector of each user's covariance over the subcarriers, times the root of its eigenvalue.
    Subcarriers near the angle of `band` count most, so that different starts point at different paths.
    """
    index = torch.arange(h.shape[SUBCARRIER], device=h.real.device).to(h.real.dtype)[:, None, None]
    angle, shares = 2 * math.pi / len(index) * index, 1 / (1 + index)
    stress = (BAND_STRESS * band.dot(Complex(angle.cos(), angle.sin())) * (band.squared() + TINY).rsqrt()).exp()
    h = h * (stress / over_subcarriers(stress)).sqrt()
    typical = (h * shares).sum(SUBCARRIER, keepdim=True)
    for _ in range(POWER_ITERATIONS):
        along = (h.conj() * typical).sum(0)
        typical = (h * (along * (along.squared().sum(SUBCARRIER, keepdim=True) + TINY).rsqrt())).sum(
            SUBCARRIER, keepdim=True
        )
    return typical * h.shape[SUBCARRIER] ** -0.5


def propose(
    scheduler: Scheduler, setting: Setting, rf: Complex | None, starts: int | Tensor, chooser: Chooser | None = None
) -> State:
    """Make feasible starts: as many as `starts` says, or one for each of its rows of biases `[P, (B,) BIASES]`.

    Unless `rf` fixes the analog stage, a first schedule on the antennas' channels chooses F. Behind a fixed F, and with
    several subcarriers, the precoder gets a schedule of its own, on the channels that F leaves.
    """
    rows = scheduler.rows(setting.signature, starts) if isinstance(starts, int) else starts
    rows = rows[:, None] if rows.ndim == 2 else rows
    plan, biases = None, Biases.of(rows, *setting.h.shape[1:3])
    scheduled = partial(schedule, setting, scheduler=scheduler, biases=biases, chooser=chooser or Chooser())
    if rf is None:
        h = setting.h * setting.portion.sqrt() if isinstance(setting.portion, Tensor) else setting.h
        h = _typical_channel(h, biases.band) if h.shape[SUBCARRIER] > 1 else h
        plan = scheduled(h.H @ h if setting.overlaps is None else setting.overlaps, given=False)
        rf = setting.wired(_analog_start(h, plan, scheduler.learned, setting))
    analog = Analog.of(rf.map(lambda part: part.to(rows.dtype)), setting)
    power = start_power(setting, scheduler.learned) * setting.portion
    matched = solve(analog.gram.map(lambda x: x + torch.zeros_like(analog.channel.real[0, 0])), analog.channel)
    if plan is None or setting.h.shape[SUBCARRIER] > 1:
        plan = scheduled(analog.channel.H @ matched, given=True)
    precoder = _scheduled_precoder(setting, analog, matched, plan, scheduler, biases)
    if setting.serving is not None:
        # An RRH that serves nobody would send nothing but quantization noise.
        power = power * (setting.serving.amax(0) + FAINT)
    streams = _quantized(setting, analog, precoder, power)
    state = State(analog, streams, torch.zeros_like(analog.rf.real), torch.zeros_like(streams.precoder.real[0, :, :1]))
    # This gives the channels an axis of starts, which the loops need from their first step on.
    state = combine(setting, state)[1]
    return equalize(setting, state) if is_equalized(setting) else backed_off(setting, state)
