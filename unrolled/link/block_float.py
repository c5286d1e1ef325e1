"""Block floating point, as in O-RAN's open fronthaul: the I and Q of twelve samples share one exponent."""

import torch
from torch import Tensor

BLOCK = 12
"""The samples of a resource block."""
WORD_BITS = 16
"""Of the fixed-point I and Q that are compressed, and so the widest mantissa."""
ROUNDINGS = ("nearest", "truncate")
_EXPONENT_BITS = 8
"""The exponent has four bits, and is sent in a byte of its own."""
NOMINAL_RMS = 2 ** (WORD_BITS - 1) * 10 ** (-15 / 20)
"""The fixed-point level of an RRH's strongest RF chain: 15 dB under full scale, where I and Q clip at 8 σ."""


def bits_per_sample(iq_bits: int) -> float:
    """What one complex sample of one RF chain takes, without packet headers."""
    return 2 * iq_bits + _EXPONENT_BITS / BLOCK


def _saturated(values: Tensor, bits: int) -> Tensor:
    return values.round().clamp(-(2 ** (bits - 1)), 2 ** (bits - 1) - 1)


def compress(samples: Tensor, iq_bits: int, rounding: str = "nearest") -> tuple[Tensor, Tensor]:
    """The signed mantissas `[..., T / 12, 24]` and exponents `[..., T / 12, 1]` of complex `samples [..., T]`.

    The samples are in fixed-point units, and `iq_bits` includes the sign. To `truncate` is to shift the 16-bit words
    right, which rounds towards minus infinity.
    """
    words = _saturated(torch.view_as_real(samples).reshape(*samples.shape[:-1], -1, 2 * BLOCK), WORD_BITS)
    # Two's complement reaches one further on the negative side.
    largest = torch.maximum(words.amax(-1, keepdim=True), -words.amin(-1, keepdim=True) - 1)
    exponents = (torch.frexp(largest).exponent - (iq_bits - 1)).clamp_min(0).double()
    shifted = words * (-exponents).exp2()
    return _saturated(shifted.floor() if rounding == "truncate" else shifted, iq_bits), exponents


def decompress(mantissas: Tensor, exponents: Tensor) -> Tensor:
    """The samples `[..., T]` that the results of `compress` stand for."""
    return torch.view_as_complex((mantissas * exponents.exp2()).reshape(*mantissas.shape[:-2], -1, 2))
