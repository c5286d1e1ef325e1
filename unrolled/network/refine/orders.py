"""Multivariate compression: the order in which the RRHs are quantized.

An RRH can cancel only the quantization errors of those before it, as in the successive scheme of Park, Simeone, Sahin
and Shamai (2013). No step changes the order, so each start of a search gets another one.
"""

from dataclasses import replace

import torch

from unrolled.network.algebra import Complex, join
from unrolled.network.state import Setting, State

ORDER_STRIDE, ORDERED_RRHS = 2654435761, 8
"""This prime steps through all orders of up to this many RRHs."""


def places(number: int, rrhs: int) -> list[int]:
    """Return each RRH's place in the order with this `number`.

    Number 0 has the strongest RRH first, and an odd number reverses the order before it. A digit in mixed radix says
    where each RRH is inserted, so a few RRHs meet all their orders before any repeats.
    """
    found, digits = list[int](), number // 2 * ORDER_STRIDE
    for rrh in range(rrhs):
        if rrh >= ORDERED_RRHS:
            digits = number // 2 * ORDER_STRIDE * rrh >> 16
        digits, digit = divmod(digits, 1 if rrh < 2 else rrh + 1)
        found = [*(place + (place >= rrh - digit) for place in found), rrh - digit]
    return [rrhs - 1 - place for place in found] if number % 2 else found


def with_orders(state: State) -> State:
    """Give each start its own order, and give Z its R·N columns for the errors, which are zero at first."""
    precoder = state.streams.precoder
    chains, _, rrhs = precoder.shape[:3]
    nothing = torch.zeros_like(precoder.real[:, :1]).expand(-1, rrhs * chains, -1, -1, -1, -1)
    precoder = join([precoder, Complex(nothing, nothing)], 1)
    order = torch.tensor([places(number, rrhs) for number in range(state.starts)], device=nothing.device).float().T
    order = order[:, None, :, None] + torch.zeros_like(state.rates[0, :, :1])
    return replace(state, streams=replace(state.streams, precoder=precoder, previous=precoder, order=order))


def without_order(setting: Setting, state: State) -> State:
    """Drop the order and the columns for the errors, since the layers take neither."""
    precoder = state.streams.precoder[:, : setting.h.shape[1]]
    return replace(state, streams=replace(state.streams, precoder=precoder, previous=precoder, order=None))
