"""Users with several antennas. Each stream counts as a single-antenna user, whose channel is `H_k u`.

The combiner u has unit norm, so the noise stays 1. It starts at an eigenmode of the user's channel, and is then renewed
as the MMSE combiner whenever a state is observed.
"""

from dataclasses import replace

import torch
from torch import Tensor

from unrolled.network.algebra import FAINT, RRH, TINY, Complex, fourier, identity, joint_product, orthonormal, solve
from unrolled.network.state import Setting, State

POWER_ITERATIONS = 8
"""The power iterations that find the leading eigenvectors over a user's subcarriers or antennas."""
MODE_DAMPING = 1e-2
"""This ridge keeps a user's modes apart where its channel has fewer modes than the user has streams."""


def _by_user(rows: Complex, users: int) -> Complex:
    """Arrange `[K·A, c, 1, S, P, B]` as `[A, c, K, S, P, B]`, so that users take the place of RRHs in the algebra."""
    return rows.map(lambda part: part.reshape(users, -1, part.shape[1], *part.shape[3:]).movedim(0, 2))


def _unit_columns(columns: Complex) -> Complex:
    """Scale each column to unit norm, in two steps so that no square underflows."""
    size = (columns.real.abs() + columns.imag.abs()).sum(0).detach()
    # The direction of a stream that has died is rounding noise, and its derivative would overflow.
    columns = columns.map(lambda part: torch.where(size > FAINT, part, part.detach()) / size.clamp_min(1e-30))
    return columns * (columns.squared().sum(0) + TINY).rsqrt()


def _through(rows: Complex, combiners: Complex) -> Complex:
    """Return the channels `H_k u` `[n, K·D, ...]`, from `rows [n, K·A, ...]` and `combiners [A, D, K, S, P, B]`."""
    antennas, _, users = combiners.shape[:3]
    rows = rows.map(lambda part: part.reshape(part.shape[0], users, antennas, 1, *part.shape[2:]))
    return (rows * combiners.map(lambda part: part.movedim(2, 0)[:, :, :, None])).sum(2).map(lambda x: x.flatten(1, 2))


def _own_blocks(by_user: Complex, width: int) -> Complex:
    """Keep each user's own `width` columns of `[A, K·width, K, S, P, B]`."""
    users = by_user.shape[2]
    own = identity(users, by_user.real)[:, None, :, 0]
    return by_user.map(lambda x: (x.reshape(x.shape[0], users, width, *x.shape[2:]) * own).sum(1))


def strongest_modes(rows: Complex, users: int, streams: int) -> Complex:
    """Return the streams' channels `[M, K·D, ...]` behind the D leading eigenvectors of each user's `H_k^H H_k`.

    They come from orthogonal iteration, on the sum of that matrix over the RRHs.
    """
    antennas = rows.shape[1] // users
    gram = _own_blocks(_by_user(joint_product(rows, rows), users), antennas)
    gram = (gram / (gram.real.abs().sum((0, 1)) + 1e-30)).plus_diagonal(MODE_DAMPING / antennas)
    modes = fourier(antennas, streams, rows.real)
    for _ in range(POWER_ITERATIONS):
        modes = orthonormal((gram @ modes).H).H
    return _through(rows, _unit_columns(modes))


def combine(setting: Setting, state: State, noise: Tensor | float = 1.0) -> tuple[Setting, State]:
    """Return `setting` and `state` with the streams' channels behind the MMSE combiners for `state`.

    A stream's combiner is `C⁻¹ y` at unit norm, where y `[A]` is its amplitude at its user's antennas and C is the
    covariance of all that they receive. With single-antenna users nothing changes.
    """
    if setting.rows is None:
        return setting, state
    signature, streams = setting.signature, state.streams
    seen = state.analog.rf.H @ setting.rows
    channel = streams.basis @ seen
    sources = streams.sources()
    heard = _by_user(joint_product(channel, sources), signature.users)
    total = heard @ heard.H
    if not streams.cancels:
        noises = (channel * streams.noise.sqrt()[:, None]).map(lambda x: x.movedim(RRH, 0).flatten(0, 1)[:, :, None])
        noises = _by_user(noises.H, signature.users)
        total = total + noises @ noises.H
    signal = _own_blocks(heard[:, : signature.users * signature.streams], signature.streams)
    combiners = _unit_columns(solve(total.plus_diagonal(noise), signal))
    analog = replace(state.analog, channel=_through(seen, combiners))
    return setting.with_channel(_through(setting.rows, combiners)), replace(state, analog=analog)
