"""The Lightning module: the loss, validation against the reference, and the curves."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

from unrolled.network import stack
from unrolled.network.layer import layer
from unrolled.network.loop import Loop, Trace
from unrolled.network.measure import observe
from unrolled.network.plan import plan_for, screening_depth
from unrolled.network.state import Candidates, State, map_tensors, take_starts
from unrolled.network.weights import RECIPES, Weights, random_recipes
from unrolled.system.draws import Stream, generator
from unrolled.training import data, labels, recipes
from unrolled.training.settings import Settings

_TRIED_STARTS, _TRAINED_RECIPES = 4, 32
_CONTROL_CLIP = 0.03
_POLISH_REPEATS = 2


def _ratio(objective: Tensor, batch: data.Batch) -> Tensor:
    """Over the reference's value; an instance that it could not serve at all counts as matched."""
    return (objective + 1e-9) / (batch.reference + 1e-9)


class Unrolled(LightningModule):
    """Trains `weights` on `sources`, whose labels are cached in `cache`."""

    def __init__(self, weights: Weights, sources: list[data.Source], settings: Settings, cache: Path) -> None:
        super().__init__()
        self.layers, self.polish, self.start = (
            nn.Parameter(x.clone()) for x in (weights.layers, weights.polish, weights.start)
        )
        self.recipes: Tensor
        self.register_buffer("recipes", weights.recipes.clone())
        self.sources, self.settings, self.cache = sources, settings, cache
        self.pools: list[data.Pool] = []

    @property
    def weights(self) -> Weights:
        return Weights(self.layers, self.polish, self.start, self.recipes)

    def setup(self, stage: str) -> None:
        trainer, device = self.trainer, self.trainer.strategy.root_device
        jobs = data.label_jobs(self.sources, self.settings)
        labels.label_share(jobs, self.cache, device, trainer.global_rank, trainer.world_size)
        trainer.strategy.barrier()
        self.pools = [data.labelled_pool(source, self.settings, self.cache, device) for source in self.sources]

    def configure_optimizers(self) -> Any:
        rate = self.settings.learning_rate
        groups: list[dict[str, Any]] = [
            {"params": [self.layers, self.start]},
            {"params": [self.polish], "lr": rate / 2},
        ]
        optimizer = torch.optim.Adam(groups, rate, betas=(0.9, 0.98))
        steps = self.settings.steps

        def factor(step: int) -> float:
            return min(1, (step + 1) / (0.05 * steps)) * (1 + math.cos(math.pi * step / steps)) / 2

        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, factor)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": scheduler, "interval": "step"}}

    def configure_gradient_clipping(self, optimizer: Any, *args: Any, **kwargs: Any) -> None:
        # The start's gradient passes through every layer unclipped, so it must not set the scale for the layers'.
        for parameter, limit in ((self.layers, 0.05), (self.polish, 0.02), (self.start, 0.02)):
            assert parameter.grad is not None
            parameter.grad.nan_to_num_(0, 0, 0).clamp_(-1e3, 1e3)
            nn.utils.clip_grad_norm_(parameter, limit)

    def train_dataloader(self) -> Iterable[int]:
        return range(self.settings.validate_every)

    def val_dataloader(self) -> Iterable[int]:
        return range(1)

    def loss(self, batch: data.Batch, tried: Tensor, polished: int) -> tuple[Tensor, Tensor]:
        """The loss and the mean final ratio to the reference, for each instance's best start among `tried`.

        The polishing layers learn from where `polished` of their own repeats have left it, so that more do no harm.
        """
        setting, depth, cut = batch.setting, len(self.layers), screening_depth(len(self.layers))
        state, move_rf = stack.begin(self.weights, setting, batch.frame.rf, tried), setting.kind.moves_rf

        @torch.no_grad()
        def unwatched(layers: Iterable[int], state: State) -> Candidates:
            return stack.through_layers(self.weights, tuple(layers), setting, state, move_rf, Loop())

        def through(rows: Iterable[Tensor], state: State) -> tuple[State, Tensor]:
            ratios = []
            for weights in rows:
                state, score, _ = layer(weights, setting, state, move_rf=move_rf, clip=_CONTROL_CLIP / len(batch))
                ratios.append(_ratio(score[0], batch))
            ratios = [*ratios[1:], _ratio(observe(setting, state).score[0], batch)]
            # Above the reference the gain is logarithmic, so that an instance where it does badly does not dominate.
            stacked = torch.stack(ratios)
            return state, torch.where(stacked > 1, 1 + stacked.clamp_min(1).log(), stacked).mean(1)

        winner = unwatched(range(max(1, cut - 1)), state).score.argmax(0, keepdim=True)
        state, ratios = through(self.layers.unbind(), take_starts(state, winner))
        # Every layer counts a little, and more where the starts are screened.
        loss = -(ratios[-1] + 0.2 * ratios[cut - 1] + 0.3 * ratios.mean())
        polish = tuple(range(depth, depth + len(self.polish))) * polished
        state = unwatched(polish, map_tensors(torch.Tensor.detach, state)).state
        loss = loss - through(self.polish.repeat(_POLISH_REPEATS, 1).unbind(), state)[1][-1]
        return loss, ratios[-1].detach()

    def training_step(self, _: int) -> Tensor:
        pool, index, source = data.draw(self.pools, self.settings, self.global_step, self.global_rank)
        tried = torch.from_numpy(source.choice(_TRAINED_RECIPES, _TRIED_STARTS, replace=False))
        batch = pool.train.take(index, self.device)
        loss, ratio = self.loss(batch, tried, int(source.choice([0, 0, 1, 4])))
        self.log("train/percent_of_label", 100 * ratio, batch_size=len(batch))
        return loss

    def _trace(self, pool: data.Pool) -> Tensor:
        """The ratio to the reference `[L + 2, B]` at `effort=fast`: at the start, after each layer, and in the end."""
        batch, trace, depth = pool.validation.take(slice(None), self.device), Trace(), len(self.layers)
        plan = plan_for("fast", pool.signature, depth)
        found = stack.follow(self.weights, batch.setting, batch.frame.rf, plan, trace)
        return _ratio(torch.stack([*trace.objectives[: depth + 1], found.score[0]]), batch)

    def _step_sizes(self, pool: data.Pool) -> dict[str, float]:
        """Each layer's mean controls on the pool's first start."""
        batch, means = pool.validation.take(slice(None), self.device), dict[str, float]()
        state, move_rf = stack.begin(self.weights, batch.setting, batch.frame.rf, slice(1)), pool.signature.moves_rf
        for number, weights in enumerate(self.layers, 1):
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

    def choose_recipes(self, round_: int) -> None:
        """Choose among the present recipes and new random ones. Each process scores its own instances."""
        settings, source = self.settings, generator((self.settings.seed, round_), Stream.WEIGHTS)
        fresh = random_recipes(settings.recipe_candidates, source).to(self.device)
        total = sum(pool.source.share * pool.source.batch for pool in self.pools) * self.trainer.world_size
        scores: list[list[Tensor]] = [[], []]
        for pool in self.pools:
            if plan_for("fast", pool.signature, len(self.layers)).starts == 1:
                continue
            given = int(not pool.signature.moves_rf)
            # Pools with a given analog stage are few and cheap, and they alone choose their recipes.
            count = math.ceil(
                settings.recipe_instances * pool.source.share * pool.source.batch / total * (1 + 2 * given)
            )
            index = source.integers(len(pool.train), size=(self.trainer.world_size, count))[self.global_rank]
            batch = pool.train.take(torch.from_numpy(index), self.device)
            own = recipes.recipe_scores(self.weights, torch.cat([self.recipes[given], fresh]), batch)
            shared: Any = self.all_gather(own)
            scores[given].append(shared.reshape(-1, *own.shape).transpose(0, 1).flatten(1))
        for given, parts in enumerate(scores):
            if parts:
                chosen = recipes.cover(torch.cat(parts, 1), RECIPES)
                self.recipes[given] = torch.cat([self.recipes[given], fresh])[chosen]

    def on_train_batch_end(self, *_: Any) -> None:
        # Early enough for the layers to adapt to the chosen starts, and again when they have.
        rounds = [max(1, self.settings.steps // 4), self.settings.steps]
        if self.settings.recipe_candidates and self.global_step in rounds:
            self.choose_recipes(rounds.index(self.global_step))
