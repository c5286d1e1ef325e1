"""Generated training problems: many sizes, SNRs, capacities, weights and path losses."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from unrolled.channels import cell_free, one_ring
from unrolled.channels.clustered import clustered_channels
from unrolled.errors import InputError
from unrolled.reference.baselines import covariance_stage
from unrolled.system import checks
from unrolled.system.draws import Stream, gaussian, generator
from unrolled.system.estimation import estimate_channels
from unrolled.system.problem import Problem

KINDS = ("perfect", "estimated", "wideband", "cell_free", "massive", "mmwave", "clustered", "rayleigh", "plain")
WIDEBAND_KINDS = ("wideband", "mmwave")
WIDER = ("objective", "user_antennas", "streams", "connection", "compression", "serving", "limits")
LIMITS = ("mask", "antenna_power", "total_power", "min_rates", "pooled")
WIDEBAND_SUBCARRIERS = 8


@dataclass(frozen=True)
class Family:
    """Problems of one size, which can share a batch.

    Attributes:
        kind: One-ring channels that are `perfect`ly known, `estimated` behind a given analog stage, or `wideband`;
            channels like those of the scenario `cell_free`, `massive` or `mmwave`; `clustered` or `rayleigh` channels;
            or `plain`, which is either of those without a fronthaul limit.
        share: How often it is trained on, relative to the others.
        batch: Its batch size, relative to the configured one.
        objective: The only one to train for; by default both the sum rate and the energy efficiency.
        user_antennas, streams, connection, compression, serving: As for `Problem`.
        limits: Any of `LIMITS`, joined by `+`. Each instance draws its own values.
        short_share: Has no effect; earlier commands may set it.
    """

    users: int
    rrhs: int
    antennas: int
    rf_chains: int
    kind: str = "perfect"
    share: float = 1.0
    batch: float = 1.0
    objective: str | None = None
    user_antennas: int = 1
    streams: int | None = None
    connection: str = "full"
    compression: str = "independent"
    short_share: float | None = None
    serving: int | None = None
    limits: str = ""

    def widening(self) -> dict[str, Any]:
        """Those of the `WIDER` fields that are set."""
        return {name: getattr(self, name) for name in WIDER if getattr(self, name) != getattr(Family, name)}

    @property
    def name(self) -> str:
        """A name for the family's curves in TensorBoard."""
        sizes = f"{self.kind}_K{self.users}_R{self.rrhs}_M{self.antennas}_N{self.rf_chains}"
        return "_".join([sizes, *(f"{key}_{value}" for key, value in self.widening().items())])

    def __post_init__(self) -> None:
        checks.check_sizes(users=self.users, rrhs=self.rrhs, antennas=self.antennas, rf_chains=self.rf_chains)
        if self.kind not in KINDS or not all(x > 0 for x in (self.share, self.batch, self.short_share or 1)):
            raise InputError(f"{self} is no valid family; set kind to one of {KINDS}, and shares and batch above zero")
        if not isinstance(self.limits, str) or set(self.limits.split("+")) - {"", *LIMITS}:
            raise InputError(f"a family has limits={self.limits!r}; set it to any of {LIMITS}, joined by +")


def _limits(problem: Problem, names: list[str], source: np.random.Generator) -> dict[str, Any]:
    """Values for these limits. They mostly bind, and most of the minimum rates can be met."""
    given, (users, rrhs, antennas, chains) = problem.stacked(), problem.sizes.values()

    def uniform(low: float, high: float, *shape: int) -> torch.Tensor:
        return torch.from_numpy(source.uniform(low, high, (len(problem), *shape)))

    heard = (problem.served_channel().abs().square().sum(-1) * given.power[:, :, None]).sum(-1).mean(1)
    alone = (1 + heard.unflatten(1, (users, -1)).sum(-1) / (users * given.noise[:, 0])).log2()
    usual = torch.minimum(alone * min(1, rrhs * chains / users), given.capacity.sum(-1) / users)
    size = uniform(0.2, 1.3, rrhs, 1, 1)
    drawn = {
        "mask": (torch.arange(antennas)[:, None] < size * antennas) & (torch.arange(chains) < size * chains),
        "antenna_power": given.power[:, 0] / antennas * uniform(0.8, 2, 1),
        "total_power": given.power[:, 0].sum(-1) * uniform(0.1, 1) ** 2,
        "min_rates": usual * uniform(0.2, 0.7, 1) * uniform(0.6, 1, users),
        "pooled": True,
    }
    return {"connection" if name == "mask" else name: drawn[name] for name in names if name}


def generate(family: Family, count: int, objective: str, seed: tuple[int, ...]) -> Problem:
    """`count` instances. Half resemble the paper's setting at other SNRs and capacities; the rest vary everything."""
    source = generator(seed, Stream.SYSTEMS)
    problem = _unlimited(family, count, "sum_rate" if objective == "min_power" else objective, source, seed)
    if not family.limits and objective != "min_power":
        return problem
    return problem.replace(objective=objective, **_limits(problem, family.limits.split("+"), source))


def _unlimited(
    family: Family, count: int, objective: str, source: np.random.Generator, seed: tuple[int, ...]
) -> Problem:
    users, rrhs, each = family.users, family.rrhs, checks.whole_number("user_antennas", family.user_antennas, 1, 256)
    model: dict[str, Any] = {name: getattr(family, name) for name in WIDER[1:-1]}

    def by_antenna(by_user: torch.Tensor) -> torch.Tensor:
        return by_user.repeat_interleave(each, 1)

    def uniform(low: float, high: float, *shape: int) -> np.ndarray:
        return source.uniform(low, high, (count, *shape))

    def chance(probability: float) -> np.ndarray:
        return uniform(0, 1, 1) < probability

    wild = chance(0.5)
    snr_db = np.where(wild, uniform(-10, 60, 1), uniform(-5, 25, 1))
    capacity = np.exp(np.where(wild, uniform(math.log(0.5), math.log(30), 1), uniform(math.log(1.5), math.log(12), 1)))
    # Without a fronthaul limit, fully digital systems go to the digital solver, and hybrid ones are at their hardest.
    unlimited = uniform(0, 1, 1) < 0.12 * wild + 0.2 * (family.rf_chains < family.antennas)
    capacity = np.where(unlimited, math.inf, capacity)
    uneven = wild & chance(0.5) | chance(0.15)
    capacity = capacity * np.exp(uneven * uniform(-0.6, 0.6, rrhs)) * (family.rf_chains / 2) ** uniform(0, 1, 1)
    weights = np.exp((uneven | chance(0.2)) * uniform(0.3, 2, 1) * uniform(-1, 1, users))
    power = 10 ** (np.where(wild, uniform(-10, 40, 1), snr_db) / 10 + uneven * uniform(-0.5, 0.5, rrhs))

    depth = (wild & chance(0.7) | chance(0.2)) * uniform(0, 1, 1) * np.clip(snr_db + 25, 0, 70)
    by_user = uniform(0, 1, 1, 1) * 0.7
    loss_db = depth[..., None] * (by_user * uniform(0, 1, users, 1) + (1 - by_user) * uniform(0, 1, users, rrhs))
    gain_db = snr_db[..., None] - loss_db + loss_db.min((1, 2), keepdims=True)
    gain = by_antenna(torch.from_numpy(10 ** (gain_db / 10) / power.mean(1)[:, None, None]))

    if objective == "energy_efficiency":
        # A limit far above the efficient power.
        power = power * np.where(chance(0.15), 10 ** uniform(0, 5, 1), 1)

    sizes = count, users, rrhs, family.antennas
    if family.kind == "cell_free":
        snr = cell_free.POWER / cell_free.NOISE * 10 ** (np.where(wild, uniform(-20, 10, 1), 0) / 10)
        amplitude = torch.from_numpy(snr / power.mean(1, keepdims=True)).sqrt()[..., None, None]
        h = cell_free.cell_free_channels(*sizes, user_antennas=each, seed=seed) * amplitude
        return Problem(h, family.rf_chains, power, capacity * 1.3, 1.0, weights, objective, **model)
    if family.kind == "massive":
        h = clustered_channels(*sizes, path_loss_db=20, user_antennas=each, seed=seed) * (3 * gain).sqrt()[..., None]
        capacity = np.where(chance(0.5), math.inf, capacity * math.sqrt(family.rf_chains / 2))
        return Problem(h, family.rf_chains, power, capacity, 1.0, weights, objective, **model)
    if family.kind in ("clustered", "rayleigh"):
        h = clustered_channels(*sizes, user_antennas=each, seed=seed)
        h = gaussian(source, *h.shape) if family.kind == "rayleigh" else h
        return Problem(h * gain.sqrt()[..., None], family.rf_chains, power, capacity, 1.0, weights, objective, **model)
    if family.kind == "plain":
        h = clustered_channels(*sizes, user_antennas=each, seed=seed)
        h = torch.where(torch.from_numpy(chance(0.3))[..., None, None], h, gaussian(source, *h.shape))
        gain = gain * torch.from_numpy(10 ** (~wild * uniform(0, 1, 1)))[..., None]
        return Problem(h * gain.sqrt()[..., None], family.rf_chains, power, math.inf, 1.0, weights, objective, **model)
    if family.kind == "mmwave":
        h = (
            clustered_channels(*sizes, subcarriers=WIDEBAND_SUBCARRIERS, user_antennas=each, seed=seed)
            * gain.sqrt()[:, None, ..., None]
        )
        return Problem(h, family.rf_chains, power, capacity, 1.0, weights, objective, **model)

    angle = by_antenna(torch.from_numpy(uniform(*one_ring.ANGLE_RANGE, users, rrhs)))
    narrow = np.where(wild & chance(0.4), 10 ** uniform(-1.5, 0, 1), 1)[..., None]
    spread = by_antenna(torch.from_numpy(uniform(*one_ring.SPREAD_RANGE, users, rrhs) * narrow))
    covariance = one_ring.one_ring_covariance(angle, spread, family.antennas) * gain[..., None, None]
    h = one_ring.draw_channels(covariance, WIDEBAND_SUBCARRIERS if family.kind == "wideband" else None, seed=seed)
    if family.kind == "perfect":
        # Some users stand close together, and then no beam tells them apart.
        own = np.where(chance(0.08) & (uniform(0, 1, users) < uniform(0.4, 1.4, 1)), 10 ** uniform(-4, -0.5, 1), 1)
        apart = by_antenna(torch.from_numpy(own))[..., None, None]
        h = h * apart.sqrt() + h[:, :each].repeat(1, users, 1, 1) * (1 - apart).sqrt()
    problem = Problem(h, family.rf_chains, power, capacity, 1.0, weights, objective, **model)
    if family.kind != "estimated":
        return problem
    rf = covariance_stage(covariance, family.rf_chains) * problem.wiring()
    pilot_power = np.where(chance(0.3), 1e6, 10 ** uniform(-0.5, 1, 1)) / gain.amax(2).numpy()
    h, error = estimate_channels(h, covariance, rf, pilot_power=pilot_power, seed=seed)
    return problem.replace(h=h, rf=rf, error=error)
