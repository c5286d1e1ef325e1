"""Ten problems for `unrolled.optimize`, each of eight instances.

Their functions take a candidate: that of the package while it searches, and that of `judging.py` afterwards.
"""

import json
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from benchmarks import channels

B = 8
"""The instances of each problem."""
Function = Callable[[Any], Tensor]


class Limit(NamedTuple):
    """A constraint with one bound, which is above zero."""

    function: Function
    lower: float | None = None
    upper: float | None = None


class Task(NamedTuple):
    """The arguments of `optimize`, without any of the package's types.

    Attributes:
        problem: The arrays of a problem file.
        objective: Gives `[B]`, or `[B, n]` of which the least counts; None for the problem's own.
        channel: Gives h `[B, K, R, M]` from the variable x.
        phases: The number of phases in x, if it consists of those.
        reals: The start `[B, n]` and the lower and upper bound of x, if it is real.
    """

    problem: dict[str, Any]
    objective: Function | None = None
    constraints: Sequence[Limit] = ()
    channel: Callable[[Tensor], Tensor] | None = None
    phases: int | None = None
    reals: tuple[Tensor, float, float] | None = None


def _system(h: Tensor, power: float = 10.0, capacity: float = np.inf, **changes: Any) -> dict[str, Any]:
    """Return a problem file's arrays for h `[B, K, R, M]`. By default the RRHs are digital and the noise is 1."""
    _, users, rrhs, antennas = h.shape
    limits = {"power": np.full(rrhs, power), "capacity": np.full(rrhs, capacity)}
    usual = {"rf_chains": antennas, "noise": 1.0, "weights": np.ones(users), "objective": "sum_rate"}
    return {"h": h.numpy()} | limits | usual | changes


def _rayleigh(rng: Generator, *shape: int) -> Tensor:
    return torch.from_numpy(channels.rayleigh(rng, *shape))


def _steering(rng: Generator, antennas: int, *shape: int) -> Tensor:
    return torch.from_numpy(channels.steering(rng, antennas, *shape))


def _four_paths(rng: Generator, antennas: int, *shape: int) -> Tensor:
    """Return channels `[*shape, antennas]` of four paths each."""
    gains = channels.rayleigh(rng, *shape, 4, 1)
    return torch.from_numpy(channels.multipath(gains, channels.steering(rng, antennas, *shape, 4)))


def sensing(rng: Generator) -> Task:
    """The sum rate, while each of two hybrid RRHs delivers a power of 36 to two radar targets of its own."""
    own_rrh = torch.eye(2)[:, None, :, None]
    points = (_steering(rng, 12, B, 2, 2, 1) * own_rrh).flatten(1, 2)
    system = _system(_four_paths(rng, 12, B, 4, 2), capacity=12.0, rf_chains=3)
    return Task(system, constraints=[Limit(lambda c: c.received(points).total, lower=36.0)])


def shared_spectrum(rng: Generator) -> Task:
    """Max-min in watts, with a cap on the interference at three protected receivers."""
    h, protected = 1e-5 * _rayleigh(rng, B, 4, 1, 6), 1e-5 * _rayleigh(rng, B, 3, 1, 6)
    system = _system(h, power=0.2, noise=1e-12, objective="max_min")
    return Task(system, constraints=[Limit(lambda c: c.received(protected).total, upper=5e-13)])


def secrecy(rng: Generator) -> Task:
    """One user's rate less that of an eavesdropper with three antennas."""
    h, eavesdropper = _rayleigh(rng, B, 1, 1, 4), _rayleigh(rng, B, 3, 1, 4)

    def secrecy_rate(c: Any) -> Tensor:
        return c.report.sum_rate - torch.log2(1 + c.received(eavesdropper).streams.sum((-1, -2)))

    return Task(_system(h), secrecy_rate)


def short_packets(rng: Generator) -> Task:
    """The least rate at a block length n = 200 and an error rate ε = 1e-5, by the normal approximation.

    A user loses √(V / n) Q⁻¹(ε) / ln 2 = 0.435 √V bit/s/Hz, with the dispersion V = 1 − (1 + SINR)⁻². The 0.0001 added
    to the SINR keeps the root's slope finite for a silent user.
    """
    h = _rayleigh(rng, B, 5, 6, 2) * torch.from_numpy(10 ** -rng.uniform(0, 1.2, (B, 5, 6, 1)))

    def rates(c: Any) -> Tensor:
        return c.report.rates - 0.435 * (1 - (1.0001 + c.report.sinr) ** -2).sqrt()

    return Task(_system(h, capacity=6.0), rates)


def consumption(rng: Generator) -> Task:
    """Energy efficiency with amplifiers of 30% and a fronthaul that draws power by the bit, so no limit is used up."""

    def efficiency(c: Any) -> Tensor:
        return c.report.sum_rate / (c.report.power.sum(-1) / 0.3 + 1.5 * c.report.fronthaul.sum(-1) + 8)

    return Task(_system(_four_paths(rng, 10, B, 4, 2), power=100.0, capacity=14.0, rf_chains=2), efficiency)


def rate_splitting(rng: Generator) -> Task:
    """Three users with similar channels decode and remove a common stream, that of a fourth user without weight."""
    h = _rayleigh(rng, B, 3, 1, 4) + 3 * _rayleigh(rng, B, 1, 1, 4)

    def sum_rates(c: Any) -> Tensor:
        """The private rates' sum plus the common rate that each user can decode, `[B, 3]`."""
        heard = c.received(h)
        private, common = heard.streams.diagonal(dim1=-2, dim2=-1), heard.streams[..., 3]
        rest = heard.streams[..., :3].sum(-1) + heard.quantization + 1
        return torch.log2(rest / (rest - private)).sum(-1, keepdim=True) + torch.log2(1 + common / rest)

    with_common = torch.cat([h, h.mean(1, keepdim=True)], 1)
    return Task(_system(with_common, weights=np.array([1.0, 1.0, 1.0, 0.0])), sum_rates)


def _with_surface(rng: Generator, users: int, rrhs: int, antennas: int, elements: int, **changes: Any) -> Task:
    """Return the sum rate over a weak direct link and a reflecting surface, whose phases are x."""
    direct = 0.1 * _rayleigh(rng, B, users, rrhs, antennas)
    to_users = _rayleigh(rng, B, users, elements) / elements**0.5
    to_surface = 0.3 * _four_paths(rng, antennas, B, elements, rrhs)

    def channel(x: Tensor) -> Tensor:
        return direct + torch.einsum("...bl,bkl,blrm->...bkrm", x, to_users, to_surface)

    return Task(_system(direct, **changes), channel=channel, phases=elements)


def surface(rng: Generator) -> Task:
    """A reflecting surface of 32 elements, designed together with two hybrid RRHs."""
    return _with_surface(rng, users=3, rrhs=2, antennas=6, elements=32, rf_chains=2, capacity=8.0)


def surface_one_link(rng: Generator) -> Task:
    """A surface of 64 elements between two single antennas. At the optimum, all paths arrive in phase."""
    return _with_surface(rng, users=1, rrhs=1, antennas=1, elements=64)


def hybrid_receivers(rng: Generator) -> Task:
    """Four users who each combine four antennas through phase shifters, over links of three paths."""
    gains = _rayleigh(rng, B, 4, 2, 3, 1, 1)
    arrival, departure = _steering(rng, 4, B, 4, 2, 3), _steering(rng, 12, B, 4, 2, 3)
    links = (gains * arrival[..., None] * departure[..., None, :]).sum(3) / 6

    def channel(x: Tensor) -> Tensor:
        return torch.einsum("...bka,bkram->...bkrm", x.unflatten(-1, (4, 4)), links)

    return Task(_system(links[..., 0, :], capacity=12.0, rf_chains=2), channel=channel, phases=16)


def movable_antennas(rng: Generator) -> Task:
    """Four antennas on a rail of three wavelengths, at least half a wavelength apart. Their places are x."""
    gains = _rayleigh(rng, B, 3, 1, 3, 1) / 3**0.5
    cosines = torch.from_numpy(rng.uniform(-1, 1, (B, 3, 1, 3, 1)))
    start = torch.linspace(0.6, 2.4, 4, dtype=torch.float64).expand(B, 4)

    def channel(x: Tensor) -> Tensor:
        return (gains * torch.exp(2j * np.pi * cosines * x[..., None, None, None, :])).sum(-2)

    spacing = Limit(lambda c: c.x.diff(), lower=0.5)
    return Task(_system(channel(start)), constraints=[spacing], channel=channel, reals=(start, 0.0, 3.0))


PROBLEMS = {
    make.__name__: make
    for make in (
        sensing,
        shared_spectrum,
        secrecy,
        short_packets,
        consumption,
        rate_splitting,
        surface,
        surface_one_link,
        hybrid_receivers,
        movable_antennas,
    )
}


def draw(name: str) -> Task:
    """Return the instances to which the targets belong. The length of the name is part of their seed."""
    return PROBLEMS[name](np.random.default_rng([0, len(name)]))


def targets(name: str) -> tuple[str, np.ndarray]:
    """Return the kind of a problem's targets, `optimum` or `best_known`, and their values `[B]`."""
    stored = json.loads(Path(__file__).with_name("targets.json").read_text(encoding="utf-8"))
    ((kind, values),) = stored[name].items()
    return kind, np.array(values)
