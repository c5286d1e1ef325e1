"""Multivariate compression: the order in which the RRHs are quantized."""

from dataclasses import replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from unrolled.network.algebra import START, Complex, join
from unrolled.network.state import State, map_tensors
from unrolled.system.draws import Stream, generator

MOST_ORDERS = 192


@cache
def order_table(rrhs: int) -> list[list[int]]:
    """Each RRH's place `[MOST_ORDERS, R]`: strongest first, strongest last, then fixed random orders."""
    source, forward = generator(rrhs, Stream.SYSTEMS), tuple(range(rrhs))
    drawn = [forward, forward[::-1], *(tuple(source.permutation(rrhs)) for _ in range(4 * MOST_ORDERS))]
    return np.resize(list(dict.fromkeys(drawn)), (MOST_ORDERS, rrhs)).tolist()


def in_orders(state: State, copies: int) -> State:
    """Copies of each start, all in different orders, with room for cancelling errors and none cancelled yet."""
    index = torch.arange(state.starts * copies, device=state.turn.device)

    def repeated(value: Tensor) -> Tensor:
        return value.index_select(START, index // copies % value.shape[START])

    state = map_tensors(repeated, state)
    beams = state.streams.beams
    chains, _, rrhs = beams.shape[:3]
    nothing = torch.zeros_like(beams.real[:, :1]).expand(-1, rrhs * chains, -1, -1, -1, -1)
    beams = join([beams, Complex(nothing, nothing)], 1)
    order = torch.tensor(order_table(rrhs)[: len(index)], device=index.device).float().T
    order = order[:, None, :, None] + torch.zeros_like(state.rates[0, :, :1])
    return replace(state, streams=replace(state.streams, beams=beams, previous=beams, order=order))
