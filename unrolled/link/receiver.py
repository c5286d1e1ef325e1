"""The users' receivers, which measure their SINR and count their symbol errors a stretch of symbols at a time."""

import torch
from torch import Tensor

from unrolled.link.modulation import detected, modulated
from unrolled.system import metrics


class Receivers:
    """MMSE with successive cancellation, last stream first, as `report.sinr` assumes.

    Args:
        gains: Of each user's own streams, as designed `[X, K, A, D]`.
        levels: Of the modulation.
    """

    def __init__(self, gains: Tensor, levels: int) -> None:
        self.gains, self.levels, self.count = gains, levels, 0
        size = sum(gains.shape[-2:])
        self.moments = gains.new_zeros(*gains.shape[:2], size, size)
        self.errors = torch.zeros_like(gains[..., 0, :], dtype=torch.long)

    def add(self, indices: Tensor, symbols: Tensor, received: Tensor) -> None:
        """Take `received [X, K, A, T]`, for which `symbols [X, K, D, T]` of `indices [X, K, D, T, 2]` were sent."""
        # Summing only what the design does not explain keeps the digits of a high SINR.
        both = torch.cat([symbols, received - self.gains @ symbols], -2)
        self.moments += both @ both.mH
        self.count += symbols.shape[-1]
        gains, disturbance = self._measured()
        for stream in reversed(range(gains.shape[-1])):
            own, undecoded = gains[..., stream, None], gains[..., :stream]
            combiner = metrics.solved(disturbance + undecoded @ undecoded.mH, own)
            unbiased = combiner.mH / (combiner.mH @ own).real.clamp_min(1e-200)
            decided = detected(unbiased @ received, self.levels)
            self.errors[..., stream] += (decided[:, :, 0] != indices[:, :, stream]).any(-1).sum(-1)
            if stream:
                received = received - own * modulated(decided, self.levels)

    def _measured(self) -> tuple[Tensor, Tensor]:
        """By least squares, the gains `[X, K, A, D]` and the covariance `[X, K, A, A]` of all else."""
        streams = self.gains.shape[-1]
        (sent, cross), (_, rest) = (x.tensor_split([streams], -1) for x in self.moments.tensor_split([streams], -2))
        correction = torch.linalg.solve_ex(sent, cross).result.mH
        # A stream that is not sent would otherwise get the estimate's own noise as its gain.
        gains = (self.gains + correction) * self.gains.any(-2, keepdim=True)
        return gains, (rest - correction @ cross) / (self.count - streams)

    def sinr(self) -> Tensor:
        """Of each stream so far `[X, K, D]`, once the later streams are cancelled without error."""
        gains, disturbance = self._measured()
        return metrics.stream_sinr(gains.mH @ metrics.solved(disturbance, gains))
