"""One training run in one folder, which the same call resumes."""

import logging
import signal
import sys
import warnings
from dataclasses import asdict
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy
from tqdm import tqdm

from unrolled.errors import InputError
from unrolled.interruption import interruptible, set_handlers
from unrolled.network.checkpoint import FILE_NAME
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.storage import cache_folder, digest
from unrolled.system.problem import Problem
from unrolled.training import data, processes, states
from unrolled.training.learner import Learner
from unrolled.training.settings import Settings
from unrolled.training.validation import Measurement, Validation, problem_key

_PROMPT_SECONDS = 13
"""A reference that is forecast to take longer waits for the second validation, so that training starts at once."""


def _say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


class _Keep(Callback):
    """At the start and after each epoch, the first process validates and stores the state."""

    def __init__(self, folder: Path, config: dict[str, Any], validation: Validation, total: int) -> None:
        self.folder, self.config, self.validation, self.total = folder, config, validation, total
        self.waiting, self.percents = list[Measurement](), dict[int, dict[str, float]]()

    def validate(self, net: UnrolledWMMSE, step: int, device: torch.device, logger: Any, *, patient: bool) -> None:
        validation = self.validation
        self.waiting.append(validation.measure(net, step, device))
        if validation.reference is None:
            slow = validation.seconds > _PROMPT_SECONDS
            if slow and not patient:
                layers, fast = (float(x.mean().exp()) for x in (self.waiting[-1].by_layer[-1], self.waiting[-1].fast))
                _say(f"step {step} of {self.total}: objective {layers:.4g} by the layers alone, {fast:.4g} by fast")
                return
            if slow:
                count, seconds = len(validation.names), validation.seconds
                _say(
                    f"Running the reference on {count} held-out instances: roughly {seconds:.0f} s, unless it is cached"
                )
            validation.run_reference(device)
        while self.waiting:
            found = self.waiting.pop(0)
            self.percents[found.step] = validation.percents(found)
            _say(f"step {found.step} of {self.total}: {summary(self.percents[found.step])}")
            if logger:
                logger.log_metrics(self.percents[found.step], found.step)

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            self.validate(learner.net, learner.step, learner.device, trainer.logger, patient=False)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            states.store(
                self.folder, states.State(learner.net, learner.step, trainer.optimizers[0].state_dict()), self.config
            )
            self.validate(learner.net, learner.step, learner.device, trainer.logger, patient=True)
            trainer.loggers[0].log_metrics(self.validation.step_sizes(learner.net, learner.device), learner.step)


class _KeepSigterm(Callback):
    """Takes SIGTERM back from Lightning, whose handler waits for the other ranks and then exits with status 0."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        set_handlers({signal.SIGTERM: self.handler})


def summary(percents: dict[str, float]) -> str:
    """One validation in words."""
    layers, fast = percents["percent_of_reference_layers_alone"], percents["percent_of_reference"]
    return f"the layers alone {layers:.2f}%, effort=fast {fast:.2f}% of the reference"


def _trainer(learner: Learner, keep: _Keep, device: torch.device) -> Trainer:
    settings = learner.settings
    ranks = settings.processes * settings.nodes
    # The others wait while the first rank runs the reference, which can take longer than the default timeout.
    strategy = DDPStrategy(timeout=timedelta(hours=12), broadcast_buffers=False) if ranks > 1 else "auto"
    bar = sys.stdout is not None and sys.stdout.isatty()
    return Trainer(
        accelerator=device.type,
        devices=processes.devices(device, settings.processes),
        num_nodes=settings.nodes,
        strategy=strategy,
        max_steps=settings.total_steps - learner.done,
        max_epochs=-1,
        logger=TensorBoardLogger(keep.folder, name="tensorboard", version=""),
        callbacks=[_KeepSigterm(), keep, *[TQDMProgressBar()] * bar],
        enable_progress_bar=bar,
        plugins=[TorchElasticEnvironment() if ranks > 1 else LightningEnvironment()],
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=keep.folder,
    )


def _fit(learner: Learner, keep: _Keep, device: torch.device) -> dict[int, dict[str, float]]:
    """One process's part of the run."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        _trainer(learner, keep, device).fit(learner)
    return keep.percents


def _way_on(folder: Path, config: dict[str, Any], total: int) -> str:
    state = states.stored(folder, config)
    return f"run the same command to go on from step {state.step if state else 0} of {total}"


def train(
    settings: Settings,
    folder: Path,
    device: torch.device,
    *,
    start: UnrolledWMMSE | None = None,
    problem: Problem | None = None,
) -> dict[int, dict[str, float]]:
    """Train into `folder`, from `start` or from an untrained network, on `problem` or on generated channels.

    Returns the validations by step; under srun or torchrun, none in every process but the first. Ctrl-C and SIGTERM
    raise `Interrupted`.
    """
    processes.devices(device, settings.processes)
    rank, total = processes.join_launcher(settings.processes, settings.nodes), settings.total_steps
    sources = data.generated_sources(settings) if problem is None else [data.file_source(problem, settings)]
    config = asdict(settings) | {
        "families": [asdict(family) for family in settings.families],
        "layers": start.depth if start else settings.layers,
        "model": start and start.fingerprint,
        "input": None if problem is None else digest(problem_key(problem)),
    }
    held = [(source.name, each) for source in sources for each in source.validation]
    keep = _Keep(
        folder, config, Validation(held, Schedule(settings.validation_rounds), cache_folder() / "labels"), total
    )
    state = states.stored(folder, config)
    if state is None and (folder / FILE_NAME).exists() and not (folder / "tensorboard").exists():
        raise InputError(f"{folder / FILE_NAME} is from no run in that folder and would be lost; set another output")
    if state and not rank:
        _say(
            f"Resuming {folder} from step {state.step} of {total}"
            if state.step < total
            else f"{folder} is already trained"
        )
    net, done, moments = state or states.State(start or UnrolledWMMSE(settings.layers, settings.seed))
    with interruptible(partial(_way_on, folder, config, total)):
        if done >= total:
            if not rank:
                keep.validate(net.to(device), done, device, None, patient=True)
            return keep.percents
        pools = [data.Pool(source, data.Batch.of(source.train)) for source in sources]
        fit = partial(_fit, Learner(net, pools, settings, done, moments), keep, device)
        return processes.in_workers(fit, settings.processes) if rank is None and settings.processes > 1 else fit()
