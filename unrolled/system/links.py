"""What joins RF chains to antennas, and RRHs to users."""

from torch import Tensor

from unrolled.system.phases import wiring

UNREACHABLE_SNR = 1e-10
"""Below this, or this share of the best user's SNR if that is under 1, no RRH reaches a user."""


class Links:
    """A `Problem`'s wiring and reach. The problem sets these attributes."""

    h: Tensor  # [B, (S,) K·A, R, M]
    power: Tensor  # [(B,) R]
    noise: Tensor  # [(B,) K]
    connection: str | Tensor  # a name, or [(B,) R, M, N] of booleans
    serving: Tensor | None  # [(B,) K, R] of booleans
    wideband: bool
    user_antennas: int
    rf_chains: int

    @property
    def subarray(self) -> bool:
        return isinstance(self.connection, str) and self.connection == "subarray"

    @property
    def mask(self) -> Tensor | None:
        """`connection`, if that is one."""
        return None if isinstance(self.connection, str) else self.connection

    def wiring(self) -> Tensor:
        """`[M, N]`, or a mask's `[(B,) R, M, N]`: 1 where a phase shifter joins an antenna to an RF chain, else 0."""
        if self.mask is not None:
            return self.mask.double()
        return wiring(self.h.shape[-1], self.rf_chains, self.subarray, self.h.device).double()

    def wired_antennas(self) -> Tensor:
        """`[B, R, M]`: the antennas that exist, which is all but those that a mask joins to no RF chain."""
        return self.wiring().bool().any(-1).expand(len(self.h), *self.h.shape[-2:])

    def served_channel(self) -> Tensor:
        """`[B, S, K·A, R, M]`: the channel that carries each user's own streams, zero where no antenna serves it."""
        h = self.h if self.wideband else self.h[:, None]
        if self.mask is not None:
            h = h * self.wired_antennas()[:, None, None]
        if self.serving is None:
            return h
        return h * self.serving.repeat_interleave(self.user_antennas, -2)[..., None, :, :, None]

    def unreachable(self) -> Tensor:
        """`[B, K]`: the users whom no RRH that serves them can reach. Solvers leave them out of a fair objective."""
        gains = self.served_channel().detach().abs().square().sum(-1)
        heard = (gains * self.power.detach()[..., None, None, :]).sum(-1).mean(1)
        snr = heard.unflatten(-1, (-1, self.user_antennas)).sum(-1) / self.noise.detach()
        return snr <= UNREACHABLE_SNR * snr.amax(-1, keepdim=True).clamp_max(1)
