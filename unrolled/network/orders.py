"""Multivariate compression: the order in which the RRHs are quantized."""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import START, Complex, join
from unrolled.network.constants import CLUSTER_RRHS, ORDER_STRIDE
from unrolled.network.state import State, map_tensors


def places(number: int, rrhs: int) -> list[int]:
    """Each RRH's place in the order of this `number`: 0 is strongest first, and an odd one reverses the one before.

    A digit in mixed radix says where each RRH is inserted, so a cluster meets all its orders before any repeats.
    """
    found, digits = list[int](), number // 2 * ORDER_STRIDE
    for rrh in range(rrhs):
        if rrh >= CLUSTER_RRHS:
            digits = number // 2 * ORDER_STRIDE * rrh >> 16
        digits, digit = divmod(digits, 1 if rrh < 2 else rrh + 1)
        found = [*(place + (place >= rrh - digit) for place in found), rrh - digit]
    return [rrhs - 1 - place for place in found] if number % 2 else found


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
    order = torch.tensor([places(number, rrhs) for number in range(len(index))], device=index.device).float().T
    order = order[:, None, :, None] + torch.zeros_like(state.rates[0, :, :1])
    return replace(state, streams=replace(state.streams, beams=beams, previous=beams, order=order))
