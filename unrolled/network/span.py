"""Behind a fixed analog stage, an RRH needs no more RF chains than there are user antennas.

Whatever it sends outside the span of their channels costs power and reaches nobody. So the network solves a problem
with one antenna and chain for each direction of that span, and its design is lifted to the true chains.
"""

from dataclasses import dataclass

from torch import Tensor

from unrolled.network.algebra import Complex, fourier, identity, orthonormal, whiten
from unrolled.network.signature import Signature
from unrolled.network.state import GRAM_DAMPING


@dataclass(frozen=True)
class Span:
    """What lifts a design for the smaller problem to the true RF chains."""

    rf: Complex  # the true analog stage, in float64 [M, N, ...]
    lift: Complex  # the true T^H is the smaller problem's times this [K·A, N, ...]


def full_stage(antennas: int, subarray: bool, like: Tensor) -> Complex:
    """Return the fixed analog stage for N = M, which loses nothing against fully digital beamforming.

    It is the wired part of the Fourier matrix `[M, M, ...]`, with the type, the RRHs and the instances of `like [...]`.
    """
    rf = fourier(antennas, antennas, like)
    return (rf * identity(antennas, like) if subarray else rf).map(lambda part: part + 0 * like[:, :1].detach())


def reduce(h: Complex, rf: Complex | None, signature: Signature, fixed: bool) -> tuple[Complex, Complex, Span]:
    """Return the smaller problem's channel and analog stage `[K·A, K·A, ...]`, and the span that leads back.

    The channel `h [M, K·A, ...]` is seen through the given `rf` or the full stage, in coordinates where power is the
    squared norm, and is then written in an orthonormal basis of its own columns. With `fixed`, that basis has no
    derivative.
    """
    stage = full_stage(signature.antennas, signature.subarray, h.real[0, 0].double()) if rf is None else rf
    single = stage.map(lambda part: part.to(h.real.dtype))
    seen, whitening = single.H @ h, None
    if rf is not None:
        gram = (single.H @ single).plus_diagonal(GRAM_DAMPING * signature.antennas)
        unit = identity(signature.rf_chains, gram.real).expand_as(gram.real)
        whitening = whiten(gram, Complex(unit, 0 * unit))[1]
    # The full stage's columns are orthogonal already.
    scale = 1 if signature.subarray or whitening else signature.antennas**-0.5
    seen = whitening @ seen if whitening else seen * scale
    # One pass leaves directions short in which the users' channels nearly agree.
    directions = orthonormal(orthonormal(seen.H.map(Tensor.detach) if fixed else seen.H))
    gain = h.shape[1] ** 0.5
    own = identity(h.shape[1], h.real) * gain + 0 * h.real[0, 0, :, :1].detach()
    lift = (directions @ whitening if whitening else directions) * (scale * gain)
    return directions @ seen, Complex(own, 0 * own), Span(stage, lift)
