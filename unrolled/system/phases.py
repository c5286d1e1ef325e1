"""Phase shifters: unit modulus, and the grid of a few bits."""

import math

import torch
from torch import Tensor


def project_phases(rf: Tensor, bits: int | None = None, wired: Tensor | None = None) -> Tensor:
    """The nearest entries of unit modulus, on the grid `exp(2πj n / 2**bits)` if `bits` is set. Zero becomes 1.

    Entries where `wired` is 0 have no phase shifter, and become zero.
    """
    angle = torch.where(rf == 0, 1, rf).angle()
    if bits:
        step = 2 * math.pi / 2**bits
        angle = (angle / step).round() * step
    phases = torch.polar(torch.ones_like(angle), angle)
    return phases if wired is None else phases * wired


def grid_distance(rf: Tensor, bits: int) -> Tensor:
    """Each entry's angle to the nearest grid point, in radians."""
    return (rf * project_phases(rf, bits).conj()).angle().abs()


def fourier_columns(antennas: int, columns: int) -> Tensor:
    """The first columns of the M-point Fourier matrix, complex128 `[M, columns]`: orthogonal and of unit modulus."""
    angle = 2 * math.pi / antennas * torch.outer(torch.arange(antennas), torch.arange(columns)).double()
    return torch.polar(torch.ones_like(angle), angle)


def wiring(antennas: int, chains: int, subarray: bool, device: torch.device | None = None) -> Tensor:
    """Whether each antenna is wired to each RF chain `[M, N]`: to all, or in a sub-array to chain `m·N // M`."""
    own = torch.arange(antennas, device=device)[:, None] * chains // antennas
    chain = torch.arange(chains, device=device)
    return own == chain if subarray else own + chain >= 0


def invertible_stage(wired: Tensor, bits: int | None) -> Tensor:
    """An analog stage `[M, M]` that loses nothing, for the wiring `[M, M]` and phases of `bits` bits."""
    if not bits:
        return fourier_columns(*wired.shape).to(wired.device) * wired
    # I plus a skew-symmetric matrix is never singular, and ±1 lies on every grid.
    return (2 * wired.triu() - wired).to(torch.complex128)
