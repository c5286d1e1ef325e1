"""Multivariate compression: the order in which the RRHs are quantized."""

from dataclasses import replace

import torch

from unrolled.network.algebra import Complex, join
from unrolled.network.state import Setting, State

ORDER_STRIDE, ORDERED_RRHS = 2654435761, 8
"""A prime that steps through the orders of that many RRHs."""


def places(number: int, rrhs: int) -> list[int]:
    """Each RRH's place in the order of this `number`: 0 is strongest first, and an odd one reverses the one before.

    A digit in mixed radix says where each RRH is inserted, so a few RRHs meet all their orders before any repeats.
    """
    found, digits = list[int](), number // 2 * ORDER_STRIDE
    for rrh in range(rrhs):
        if rrh >= ORDERED_RRHS:
            digits = number // 2 * ORDER_STRIDE * rrh >> 16
        digits, digit = divmod(digits, 1 if rrh < 2 else rrh + 1)
        found = [*(place + (place >= rrh - digit) for place in found), rrh - digit]
    return [rrhs - 1 - place for place in found] if number % 2 else found


def with_orders(state: State) -> State:
    """The starts, all in different orders, with room for cancelling errors and none cancelled yet."""
    precoder = state.streams.precoder
    chains, _, rrhs = precoder.shape[:3]
    nothing = torch.zeros_like(precoder.real[:, :1]).expand(-1, rrhs * chains, -1, -1, -1, -1)
    precoder = join([precoder, Complex(nothing, nothing)], 1)
    order = torch.tensor([places(number, rrhs) for number in range(state.starts)], device=nothing.device).float().T
    order = order[:, None, :, None] + torch.zeros_like(state.rates[0, :, :1])
    return replace(state, streams=replace(state.streams, precoder=precoder, previous=precoder, order=order))


def without_order(setting: Setting, state: State) -> State:
    """`state` without what it cancels, as the layers take it."""
    precoder = state.streams.precoder[:, : setting.h.shape[1]]
    return replace(state, streams=replace(state.streams, precoder=precoder, previous=precoder, order=None))
