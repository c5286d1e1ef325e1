"""What both phases of training share: the data, the optimizer, validation against the reference, and the curves."""

import math
from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from lightning import LightningModule
from torch import Tensor, nn

from unrolled.network import stack
from unrolled.network.layer import layer
from unrolled.network.loop import Trace
from unrolled.network.measure import observe
from unrolled.network.plan import plan_for
from unrolled.network.state import State
from unrolled.network.weights import RECIPES, Weights, random_recipes
from unrolled.system.draws import Stream, generator
from unrolled.training import data, labels, recipes
from unrolled.training.settings import Settings

_CONTROL_CLIP = 0.03


def _ratio(objective: Tensor, batch: data.Batch) -> Tensor:
    """Over the reference's value; an instance that it could not serve at all counts as matched."""
    return (objective + 1e-9) / (batch.reference + 1e-9)


def gains(rows: Iterable[Tensor], batch: data.Batch, state: State) -> tuple[State, Tensor]:
    """One start of each instance after the layers `rows`, and the mean ratio to the reference after each `[rows]`."""
    setting, ratios = batch.setting, []
    for weights in rows:
        state, score, _ = layer(weights, setting, state, move_rf=setting.kind.moves_rf, clip=_CONTROL_CLIP / len(batch))
        ratios.append(_ratio(score[0], batch))
    stacked = torch.stack([*ratios[1:], _ratio(observe(setting, state).score[0], batch)])
    # Above the reference the gain is logarithmic, so that an instance where it does badly does not dominate.
    return state, torch.where(stacked > 1, 1 + stacked.clamp_min(1).log(), stacked).mean(1)


class Group(NamedTuple):
    """Parameters, each with the limit on its gradient's norm, and their factor on the learning rate."""

    limits: dict[nn.Parameter, float]
    rate: float


class Phase(LightningModule):
    """Trains the fields `trained` of `weights`, and their recipes, on `sources`, whose labels are cached in `cache`."""

    start: nn.Parameter
    recipes: Tensor

    def __init__(
        self, weights: Weights, trained: tuple[str, ...], sources: list[data.Source], settings: Settings, cache: Path
    ) -> None:
        super().__init__()
        for name, values in vars(weights).items():
            if name in trained:
                self.register_parameter(name, nn.Parameter(values.detach().clone()))
            else:
                self.register_buffer(name, values.detach().clone(), persistent=name == "recipes")
        self.sources, self.settings, self.cache = sources, settings, cache
        self.pools: list[data.Pool] = []

    @property
    def weights(self) -> Weights:
        return Weights(*(getattr(self, field.name) for field in fields(Weights)))

    @property
    @abstractmethod
    def steps(self) -> int:
        """How many it takes."""

    @property
    @abstractmethod
    def rows(self) -> tuple[int, ...]:
        """The stack of layers that it is about."""

    @abstractmethod
    def groups(self) -> list[Group]:
        """The start's gradient passes through every layer unclipped, so each parameter has its own limit."""

    def share(self, source: data.Source) -> float:
        """How often it trains on a source, relative to the others."""
        return source.share

    def setup(self, stage: str) -> None:
        trainer, device = self.trainer, self.trainer.strategy.root_device
        jobs = data.label_jobs(self.sources, self.settings)
        labels.label_share(jobs, self.cache, device, trainer.global_rank, trainer.world_size)
        trainer.strategy.barrier()
        self.pools = [data.labelled_pool(source, self.settings, self.cache, device) for source in self.sources]

    def configure_optimizers(self) -> Any:
        rate, steps = self.settings.learning_rate, self.steps
        groups = [{"params": list(group.limits), "lr": rate * group.rate} for group in self.groups()]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.98))

        def factor(step: int) -> float:
            return min(1, (step + 1) / (0.05 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        for parameter, limit in (each for group in self.groups() for each in group.limits.items()):
            assert parameter.grad is not None
            parameter.grad.nan_to_num_(0, 0, 0).clamp_(-1e3, 1e3)
            nn.utils.clip_grad_norm_(parameter, limit)

    def train_dataloader(self) -> Iterable[int]:
        return range(self.settings.validate_every)

    def val_dataloader(self) -> Iterable[int]:
        return range(1)

    def draw(self, emphasis: float = 0.0) -> tuple[data.Batch, np.random.Generator]:
        """This step's batch, and a generator for its other choices."""
        shares = [self.share(pool.source) for pool in self.pools]
        pool, index, source = data.draw(self.pools, shares, self.settings, self.global_step, self.global_rank, emphasis)
        return pool.train.take(index, self.device), source

    def _trace(self, pool: data.Pool) -> Tensor:
        """The ratio to the reference `[rows + 2, B]` at `effort=fast`: at first, after each step, and in the end."""
        batch, trace = pool.validation.take(slice(None), self.device), Trace()
        plan = plan_for("fast", pool.signature, self.weights.depths)
        found = stack.follow(self.weights, batch.setting, batch.frame.rf, plan, trace)
        met = [*trace.objectives, *[found.score[0]] * len(self.rows)]
        return _ratio(torch.stack([*met[: len(self.rows) + 1], found.score[0]]), batch)

    def _step_sizes(self, pool: data.Pool) -> dict[str, float]:
        """Each layer's mean controls on the pool's first start."""
        batch, means = pool.validation.take(slice(None), self.device), dict[str, float]()
        state, move_rf = stack.begin(self.weights, batch.setting, batch.frame.rf, slice(1)), pool.signature.moves_rf
        for number, weights in enumerate(self.weights.rows()[list(self.rows)], 1):
            state, _, (_, rrh, _) = layer(weights, batch.setting, state, move_rf=move_rf)
            means |= {
                f"step_size_{name}/layer_{number:02}": float(value.mean()) for name, value in rrh._asdict().items()
            }
        return means

    def validate(self) -> dict[str, float]:
        """Percent of the reference on the held-out instances: in all, by layer and by source.

        The means are geometric, since on a few extreme instances the reference is many times worse.
        """
        with torch.no_grad():
            traces = {pool.source.name: (100 * self._trace(pool)).log() for pool in self.pools}
        *by_layer, final = torch.cat(list(traces.values()), 1).mean(1).exp().tolist()
        values = {f"percent_of_reference_by_layer/{number:02}": value for number, value in enumerate(by_layer)}
        values |= {
            f"percent_of_reference_by_source/{name}": float(trace[-1].mean().exp()) for name, trace in traces.items()
        }
        return values | {"percent_of_reference": final}

    def validation_step(self, _: int) -> None:
        values = self.validate() | self._step_sizes(self.pools[0])
        self.log(
            "percent_of_reference", values.pop("percent_of_reference"), prog_bar=True, batch_size=1, sync_dist=True
        )
        self.log_dict(values, batch_size=1, sync_dist=True)

    def choose_recipes(self, round_: int, *, advised: bool = False) -> None:
        """Choose among the present recipes and new random ones. Each process scores its own instances.

        If the scheduler is `advised`, the first recipe leaves it alone, and the others must be bolder to overrule it.
        """
        settings, source = self.settings, generator((self.settings.seed, round_), Stream.WEIGHTS)
        fresh = random_recipes(settings.recipe_candidates, source)
        fresh = (recipes.bolder(fresh, source) if advised else fresh).to(self.device)
        if advised:
            self.recipes.copy_(torch.cat([torch.zeros_like(self.recipes[:, :1]), self.recipes[:, :-1]], 1))
        total = sum(self.share(pool.source) * pool.source.batch for pool in self.pools) * self.trainer.world_size
        scores: list[list[Tensor]] = [[], []]
        for pool in self.pools:
            if plan_for("fast", pool.signature, self.weights.depths).starts == 1:
                continue
            given = int(not pool.signature.moves_rf)
            # Pools with a given analog stage are few and cheap, and they alone choose their recipes. The last
            # choice gets more instances too, since `fast` then relies on very few recipes.
            share = self.share(pool.source) * pool.source.batch / total
            count = math.ceil(settings.recipe_instances * share * (3 if given or advised else 1))
            index = source.integers(len(pool.train), size=(self.trainer.world_size, count))[self.global_rank]
            batch = pool.train.take(torch.from_numpy(index), self.device)
            own = recipes.recipe_scores(self.weights, torch.cat([self.recipes[given], fresh]), batch)
            shared: Any = self.all_gather(own)
            scores[given].append(shared.reshape(-1, *own.shape).transpose(0, 1).flatten(1))
        for given, parts in enumerate(scores):
            if parts:
                chosen = recipes.cover(torch.cat(parts, 1), RECIPES, [0] if advised else [])
                self.recipes[given] = torch.cat([self.recipes[given], fresh])[chosen]
