"""Symbols through the precoder, the fronthaul and the channel, in pieces of bounded size."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from unrolled import progress
from unrolled.errors import InputError
from unrolled.link import block_float
from unrolled.link.block_float import BLOCK
from unrolled.link.fronthaul import BlockFloatFronthaul, GaussianFronthaul
from unrolled.link.measurement import Measurement
from unrolled.link.modulation import LEVELS, modulated
from unrolled.link.receiver import Receivers
from unrolled.system import checks, metrics
from unrolled.system.design import Design
from unrolled.system.draws import Seed, Stream, gaussian, generator
from unrolled.system.problem import Problem
from unrolled.system.report import Solved, evaluate, paired, stacked_design

SYMBOLS = 48_000
"""The default. It measures a stream's rate to about 0.01 bit/s/Hz."""
_LEAST_SYMBOLS = 240
_PIECE_ENTRIES = 2**17
_ENTRY_SECONDS = 1e-7


class Settings(NamedTuple):
    """The checked arguments of `simulate`."""

    iq_bits: int | None
    levels: int
    symbols: int
    rounding: str


class _Subcarriers(NamedTuple):
    """X subcarriers of any instances."""

    channel: Tensor  # F^H h [X, K·A, R, N]
    error: Tensor | None  # F^H E F [X, K, R, N, N]
    noise: Tensor  # [X, K]
    gram: Tensor  # F^H F [X, R, N, N]
    digital: Tensor  # [X, R, N, K·D]
    quantization: Tensor  # [X, R, N, N]
    cancellation: Tensor | None  # [X, R, N, R, N]
    step: Tensor  # the amplitude of a fixed-point unit [X, R]


def _whole_blocks(symbols: int) -> int:
    return BLOCK * math.ceil(symbols / BLOCK)


def _least_symbols(problem: Problem) -> int:
    """Enough to estimate a user's gains and covariance."""
    return max(_LEAST_SYMBOLS, _whole_blocks(8 * problem.user_antennas))


def checked(problem: Problem, iq_bits: Any, modulation: Any, symbols: Any, rounding: Any) -> Settings:
    """The settings, with the symbols rounded up to whole blocks."""
    return Settings(
        None if iq_bits is None else checks.whole_number("iq_bits", iq_bits, 1, block_float.WORD_BITS),
        LEVELS[checks.one_of("modulation", modulation, tuple(LEVELS))],
        _whole_blocks(checks.whole_number("symbols", symbols, _least_symbols(problem), 2**40)),
        checks.one_of("rounding", rounding, block_float.ROUNDINGS),
    )


def _entries(problem: Problem, chains: int) -> int:
    """The numbers that one symbol on one subcarrier takes."""
    at_chains = problem.rrhs * chains * (1 if problem.error is None else 1 + chains)
    return at_chains + problem.users * (problem.user_antennas + problem.streams)


def cost(problem: Problem, symbols: int, count: int) -> progress.Cost:
    """Of `count` instances like those of `problem`."""
    entries = count * problem.subcarriers * symbols * _entries(problem, problem.rf_chains)
    return progress.Cost(_ENTRY_SECONDS * entries, 200 * _PIECE_ENTRIES)


def _send(
    part: _Subcarriers, settings: Settings, stretch: int, sources: list[np.random.Generator]
) -> tuple[Tensor, Tensor, Tensor]:
    """The SINR `[X, K, D]`, the symbol errors `[X, K, D]` and the power `[X, R]`, from `stretch` symbols at a time."""
    (count, users), device, (source, quantizing) = part.noise.shape, part.noise.device, sources
    channel, precoder = part.channel.flatten(-2).conj().resolve_conj(), part.digital.flatten(1, 2)
    gains = metrics.reception(part.channel, None, part.digital, part.quantization, None, part.noise)[0]
    receivers, covariance = Receivers(gains, settings.levels), torch.zeros_like(part.gram)
    fronthaul = (
        GaussianFronthaul(part.quantization, part.cancellation, quantizing)
        if settings.iq_bits is None
        else BlockFloatFronthaul(settings.iq_bits, part.step, part.cancellation, settings.rounding)
    )
    with progress.steps(settings.symbols, "simulating", stretch) as advance:
        for done in range(0, settings.symbols, stretch):
            shape = (count, users, gains.shape[-1], min(stretch, settings.symbols - done), 2)
            indices = torch.from_numpy(source.integers(0, settings.levels, shape, np.int8)).to(device)
            symbols = modulated(indices, settings.levels)
            sent = fronthaul((precoder @ symbols.flatten(1, 2)).unflatten(1, part.digital.shape[1:3]))
            covariance += sent @ sent.mH
            variance = part.noise[..., None]
            if part.error is not None:
                # A channel error drawn anew for each symbol adds Gaussian noise of the variance x^H E x.
                products = sent.conj()[:, :, :, None] * sent[:, :, None]
                variance = variance + (part.error.flatten(2) @ products.flatten(1, 3)).real.clamp_min(0)
            received = (channel @ sent.flatten(1, 2)).unflatten(1, (users, -1))
            received += variance.sqrt()[:, :, None] * gaussian(source, *received.shape).to(device)
            receivers.add(indices, symbols, received)
            advance()
    return receivers.sinr(), receivers.errors, (part.gram * covariance.mT).real.sum((-1, -2)) / settings.symbols


def _subcarriers(problem: Problem, design: Design) -> _Subcarriers:
    """All B·S of them."""
    given, (rf, digital, quantization, cancellation) = problem.stacked(), stacked_design(problem, design)
    # One gain takes all of an RRH's chains and subcarriers to fixed point.
    strongest = metrics.squared(metrics.columns(digital, quantization, cancellation)).sum(-1).amax((1, 3))[:, None]
    step = torch.where(strongest > 0, strongest.sqrt(), 1) / block_float.NOMINAL_RMS
    channel, error = metrics.effective_channel(given.h, rf), metrics.effective_error(given.error, rf)
    arrays: list[Any] = [channel, error, given.noise, rf.mH @ rf, digital, quantization, cancellation, step]
    return _Subcarriers._make(
        x if x is None else x.expand(*digital.shape[:2], *x.shape[2:]).flatten(0, 1) for x in arrays
    )


@torch.no_grad()
def simulate(
    problem: Problem | Solved,
    design: Design | Solved | None = None,
    iq_bits: int | None = None,
    modulation: str = "16qam",
    seed: Seed = 0,
    *,
    symbols: int = SYMBOLS,
    true_channel: object = None,
    rounding: str = "nearest",
) -> Measurement:
    """Send random symbols through `design`, and measure what the users receive.

    Memory does not grow with `symbols`. If the problem has an `error`, each symbol meets a channel error of its own,
    which is the case that the rate bound of `evaluate` describes.

    The measured rates are `log2(1 + SINR)`, to about 0.01 bit/s/Hz for each stream at the default number of symbols.
    With `iq_bits=b`, each RF chain goes through O-RAN's block floating point:

    - Samples become 16-bit integers, with each RRH's strongest chain 15 dB under full scale.
    - Twelve samples share an exponent, and I and Q are rounded to b bits with their sign.
    - The exponent takes a byte, so an RRH needs `N (2b + 2/3)` bit/s/Hz, without packet headers.
    - Ω plays no part and nothing is rescaled, so check the measured `power`. With multivariate compression, the RRHs
      cancel the real errors.

    Args:
        problem: What was solved, or the result of `optimize`, which holds the design too.
        design: Its design, with as many instances.
        iq_bits: The width of I and of Q, from 1 to 16, in O-RAN's block floating point. Twelve samples of one RF chain
            share an exponent, and each of the problem's subcarriers stands for a flat resource block. Without it,
            the fronthaul adds Gaussian noise of covariance Ω.
        modulation: `qpsk`, `16qam`, `64qam` or `256qam`.
        seed: Seeds the symbols and the noise, which are the same for every `iq_bits`.
        symbols: For each stream and subcarrier; rounded up to a multiple of 12.
        true_channel: Shaped as `problem.h`, to send through in place of that, with no estimation error.
        rounding: How `iq_bits` shortens a mantissa: to the `nearest` value, or `truncate`, which shifts it right as
            srsRAN and xRAN do. That has four times the error power, and so costs one bit.
    """
    problem, design = paired("simulate", problem, design)
    settings, report = (
        checked(problem, iq_bits, modulation, symbols, rounding),
        evaluate(problem, design, true_channel=true_channel),
    )
    if iq_bits is not None and "order" in report.broken:
        raise InputError(
            "the design cancels quantization errors in a cycle, or although compression is independent; "
            "set compression=multivariate, and let each RRH cancel only the errors of those before it"
        )
    if true_channel is not None:
        truth = checks.as_complex("true_channel", true_channel, problem.h.device)
        problem = problem.replace(h=truth, error=None, serving=problem.serving)
    if not progress.is_watched():
        progress.announce("the simulation", cost(problem, settings.symbols, len(problem)), "fewer symbols shorten it")
    whole, sources = _subcarriers(problem, design), generator(seed, Stream.LINK).spawn(2)
    total, chains = len(whole.noise), whole.gram.shape[-1]
    room = max(_PIECE_ENTRIES // _entries(problem, chains), _least_symbols(problem))
    stretch, group = _whole_blocks(min(room, settings.symbols)), max(1, room // settings.symbols)
    found = []
    with progress.steps(total, "simulating", group) as advance:
        for first in range(0, total, group):
            part = _Subcarriers._make(x if x is None else x[first : first + group] for x in whole)
            found.append(_send(part, settings, stretch, sources))
            advance()
    sinr, errors, power = (torch.cat(parts).unflatten(0, problem.h.shape[:-3]) for parts in zip(*found, strict=True))
    rates, load = metrics.total_rate(sinr), report.fronthaul
    if settings.iq_bits is not None:
        load = torch.full_like(power, chains * block_float.bits_per_sample(settings.iq_bits))
    sum_rate = (problem.stacked().weights * rates.view(len(problem), -1, problem.users)).sum(-1).mean(1)
    return Measurement(sinr.flatten(-2), rates, sum_rate, power, load, errors.flatten(-2), settings.symbols)
