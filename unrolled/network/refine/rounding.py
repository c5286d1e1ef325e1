"""Phase shifters of a few bits: rounding, and then a search on their grid.

Each move of a single phase is judged by the WMMSE surrogate, with the best precoder behind the new F. For one RRH that
is `tr Y^H F (F^H A F)⁻¹ F^H Y`, where `A = I + C C^H` is what a signal costs and Y is what the users ask for. With the
other columns fixed, column f adds `‖W^H f‖² / (f^H A f − ‖U^H f‖²)`, so a move costs one row of W, C and U.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from unrolled.network.algebra import TINY, Complex, diagonal, join, over_subcarriers, solve, whiten
from unrolled.network.layer.combiners import combine
from unrolled.network.layer.quantization import used_power, with_power
from unrolled.network.layer.receivers import multipliers_at
from unrolled.network.layer.view import observe
from unrolled.network.loop import Loop
from unrolled.network.state import Analog, Setting, State, map_tensors, select

GRID_SWEEPS = 3
"""How often the search on the grid visits each phase."""
GRID_DAMPING, GRID_USER_DAMPING = 1e-3, 1e-3
"""These keep the search from counting on columns that nearly cancel, and on nulls deeper than float32 resolves."""


def nearest_on_grid(rf: Complex, bits: int) -> Complex:
    """Round the phases of `rf` to the nearest multiples of `2π / 2^bits`."""
    step = 2 * math.pi / 2**bits
    # ONNX has no atan2, and the grid is the same after half a turn.
    along = rf.real + TINY
    angle = ((rf.imag / along).atan() / step).round() * step + math.pi * (along < 0).to(along.dtype)
    return Complex(angle.cos(), angle.sin())


def _cost(heard: Complex, rf: Complex) -> tuple[Complex, Complex]:
    """Return `A F` and the damped `F^H A F`, where `heard` is C."""
    weighed = rf + heard @ (heard.H @ rf)
    return weighed, (rf.H @ weighed).plus_diagonal(GRID_DAMPING * rf.shape[0])


@dataclass(frozen=True)
class _Column:
    """One column of F, with the products from which its worth follows."""

    phases: Complex  # f [M, ...]
    sums: Complex  # [W C U]^H f [2N + K, ...]


def _move_phase(index: Tensor, column: _Column, fixed: tuple[Complex, Tensor], *, chains: int, bits: int) -> _Column:
    """Move the phase of antenna `index` to a neighbour on the grid, if the column then adds more to the surrogate."""
    rows, own = fixed

    def added(sums: Complex) -> Tensor:
        powers = sums.squared()
        cost = (own + powers[chains:-chains].sum(0) - powers[-chains:].sum(0)).relu() + GRID_DAMPING * rows.shape[0]
        return over_subcarriers(powers[:chains].sum(0) / cost)

    row, phase = map_tensors(lambda x: x.index_select(0, index)[0], (rows, column.phases))
    here = (torch.arange(rows.shape[0], device=index.device) == index).to(own.dtype)[:, None, None, None, None]
    best, most = column, added(column.sums)
    for angle in (2 * math.pi / 2**bits, -2 * math.pi / 2**bits)[:bits]:
        change = phase * (math.cos(angle) - 1) + Complex(-phase.imag, phase.real) * math.sin(angle)
        moved = _Column(column.phases + change * here, column.sums + row.conj() * change)
        value = added(moved.sums)
        best, most = select(value > most * 1.0001, moved, best), torch.maximum(value, most)
    return best


def _sweep_column(index: Tensor, rf: Complex, fixed: tuple[Complex, Complex], *, bits: int, loop: Loop) -> Complex:
    """Visit each phase of column `index mod N` once, with the other columns fixed, and return the new F."""
    (heard, asked), chains = fixed, rf.shape[1]
    this = (torch.arange(chains, device=index.device) == index % chains).to(rf.real.dtype)[:, None, None, None, None]
    others, phases = rf * (1 - this), (rf * this).sum(1)
    weighed, gram = _cost(heard, others)
    white = whiten(gram, join([weighed.H, others.H @ asked], 1))[1]
    taken, met = white[:, : rf.shape[0]].H, white[:, rf.shape[0] :]
    rows = join([asked - taken @ met, heard, taken], 1)
    column = _Column(phases, (rows.conj() * phases[:, None]).sum(0))
    move = partial(_move_phase, chains=chains, bits=bits)
    return others + loop(move, rf.shape[0], column, (rows, phases.squared().sum(0))).phases[:, None] * this


def round_phases(setting: Setting, state: State, loop: Loop) -> State:
    """Return each start with its phases on their grid, and with the precoder that sends most nearly what it did.

    The phases are rounded and then improved one at a time. T is then fitted by least squares in the norm of A, and each
    RRH is scaled back to the power that it had.
    """
    view, bits = observe(setting, state), setting.signature.phase_bits
    assert bits
    multipliers, old, streams = multipliers_at(view), state.analog.rf, state.streams
    terms, h, precoder = multipliers.terms, view.setting.h, streams.precoder
    mu = multipliers.marginal / streams.power
    mu = mu + GRID_USER_DAMPING * (terms.curvature * view.setting.gains).sum(0)
    heard = h * (terms.curvature / mu + TINY).sqrt()
    wanted = ((view.now.channel.H @ precoder) * terms.curvature[:, None] + terms.by_amplitude) @ precoder.H
    sent = diagonal((precoder @ precoder.H).real) + streams.noise
    asked = h @ (wanted * (mu * sent + TINY).rsqrt())
    rf, fixed = map_tensors(Tensor.detach, (setting.wired(nearest_on_grid(old, bits)), (heard, asked)))
    rf = loop(partial(_sweep_column, bits=bits, loop=loop), GRID_SWEEPS * rf.shape[1], rf, fixed)
    analog = Analog.of(rf, setting)
    weighed, gram = _cost(heard, analog.rf)
    carry = solve(gram, weighed.H @ (old - analog.rf)).plus_diagonal(1.0)
    moved = replace(streams, basis=streams.basis @ carry.H, previous=precoder)
    moved = with_power(replace(moved, power=used_power(moved, analog.gram)), streams.power)
    return combine(setting, State(analog, moved, state.turn, state.rates))[1]
