"""What `simulate` returns."""

from dataclasses import dataclass

from torch import Tensor

from unrolled.system.batch import Batch, as_numpy

_PRINTED = ("sum_rate", "rates", "power", "fronthaul", "symbol_error_rate")


@dataclass(frozen=True, repr=False)
class Measurement(Batch):
    """Results per instance, shaped as a `Report`'s. `measured[:8]` and `measured.numpy()` work as they do there.

    Attributes:
        sinr: Of each stream `[B, (S,) K·D]`, linear.
        rates: `log2(1 + sinr)` over each user's streams `[B, (S,) K]` in bit/s/Hz, whatever the modulation.
        sum_rate: Weighted, and the mean over subcarriers `[B]`.
        power: Transmit power `[B, (S,) R]`. A quantizer that is coarser than Ω can take it over the limit.
        fronthaul: `[B, (S,) R]` in bit/s/Hz: with `iq_bits` the mantissas and exponents of all RF chains, and
            otherwise the design's own load.
        symbol_errors: Of each stream, without coding `[B, (S,) K·D]`.
        symbols: How many each stream sent on each subcarrier.
    """

    sinr: Tensor
    rates: Tensor
    sum_rate: Tensor
    power: Tensor
    fronthaul: Tensor
    symbol_errors: Tensor
    symbols: int

    @property
    def symbol_error_rate(self) -> Tensor:
        """`[B, (S,) K·D]`. A stream without power has that of guessing."""
        return self.symbol_errors / self.symbols

    def __len__(self) -> int:
        return self.sum_rate.shape[0]

    def __repr__(self) -> str:
        lines = [f"Measurement(B={len(self)}) over {self.symbols:,} symbols"]
        for name in _PRINTED if len(self) else ():
            values = as_numpy(getattr(self, name))
            lines.append(f"  {name:17}  {list(values.shape)!s:13}  mean {values.mean():.4g}")
        return "\n".join(lines)
