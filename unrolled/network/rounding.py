"""Phase shifters of a few bits."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import START, Complex, diagonal, diagonal_matrix, join, over_samples, solve
from unrolled.network.constants import ROUNDING_DAMPING, ROUNDINGS, TINY
from unrolled.network.quantize import used_power, with_power
from unrolled.network.state import Analog, Setting, State, map_tensors


def _on_grid(rf: Complex, sent: Complex, bits: int, offsets: Tensor) -> Complex:
    """F on the grid, one column at a time, each making up for the errors of the others in what is sent.

    Args:
        sent: Σ `[N, N, ...]`.
        offsets: In grid steps, a turn of each column before rounding, which the digital stage can undo `[N, ...]`.
    """
    step = 2 * math.pi / 2**bits
    chains = rf.shape[1]
    twist = Complex((offsets * step).cos(), (offsets * step).sin())
    sent = sent.map(over_samples)
    powers = diagonal(sent.real)
    error = rf * twist * 0.0
    rounded = [rf[:, :1]] * chains
    for n in [*range(chains)] * 2:
        error = join([error[:, m : m + 1] * float(m != n) for m in range(chains)], 1)
        aim = rf[:, n : n + 1] - (error @ sent[:, n : n + 1]) / (powers[n] + ROUNDING_DAMPING * powers.sum(0) + TINY)
        aim = aim * twist[n]
        # ONNX has no atan2, and the grid is the same after half a turn.
        along = aim.real + TINY
        angle = ((aim.imag / along).atan() / step).round() * step + math.pi * (along < 0).to(along.dtype)
        rounded[n] = Complex(angle.cos(), angle.sin())
        miss = rounded[n] * twist[n].conj() - rf[:, n : n + 1]
        error = join([miss if m == n else error[:, m : m + 1] for m in range(chains)], 1)
    return join(rounded, 1)


def round_phases(setting: Setting, state: State) -> State:
    """Each start with its phases rounded in `ROUNDINGS` ways, and its beams projected on the new span."""
    bits = setting.kind.phase_bits
    assert bits
    index = torch.arange(state.starts * ROUNDINGS, device=state.turn.device)
    state = map_tensors(lambda value: value.index_select(START, index // ROUNDINGS), state)
    columns = torch.arange(state.turn.shape[1], device=index.device)[:, None]
    offsets = (index % ROUNDINGS * (2 * columns + 1)).float() / ROUNDINGS
    old, streams = state.analog.rf, state.streams
    sent = streams.covariance()
    if setting.kind.subarray:
        # An antenna has one phase, so no other can make up for its error.
        sent = diagonal_matrix(diagonal(sent.real))
    analog = Analog.of(setting.wired(_on_grid(old, sent, bits, offsets[:, None, None, :, None])), setting.h)
    carry = solve(analog.gram, analog.rf.H @ (old - analog.rf)).plus_diagonal(1.0)
    moved = replace(streams, basis=streams.basis @ carry.H, previous=streams.beams)
    moved = with_power(replace(moved, power=used_power(moved, analog.gram)), streams.power)
    return State(analog, moved, state.turn, state.rates)
