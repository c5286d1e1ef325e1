"""One training run in one folder, which the same call resumes."""

import logging
import signal
import sys
import warnings
from dataclasses import asdict
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.strategies import DDPStrategy

from unrolled.errors import InputError
from unrolled.interruption import interruptible, set_handlers
from unrolled.network.checkpoint import FILE_NAME
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.storage import cache_folder, digest
from unrolled.system.problem import Problem
from unrolled.training import data, processes, states
from unrolled.training.callbacks import Keeping, Labelling, say
from unrolled.training.labels import problem_key
from unrolled.training.learner import Learner
from unrolled.training.settings import Settings
from unrolled.training.validation import Validation


class Result(NamedTuple):
    """How a run ended. Under srun or torchrun, only the first process has validations."""

    percents: dict[int, dict[str, float]]  # the validations by step
    written: int  # the step whose weights the checkpoint holds


class _KeepSigterm(Callback):
    """Takes SIGTERM back from Lightning, whose handler waits for the other ranks and then exits with status 0."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        set_handlers({signal.SIGTERM: self.handler})


def _trainer(learner: Learner, keep: Keeping, device: torch.device) -> Trainer:
    settings = learner.settings
    ranks = settings.processes * settings.nodes
    # The others wait while the first rank runs the reference, which can take longer than the default timeout.
    strategy = DDPStrategy(timeout=timedelta(hours=12), broadcast_buffers=False) if ranks > 1 else "auto"
    bar = sys.stdout is not None and sys.stdout.isatty()
    labelling = Labelling(Schedule(settings.label_rounds), keep.validation.folder)
    return Trainer(
        accelerator=device.type,
        devices=processes.devices(device, settings.processes),
        num_nodes=settings.nodes,
        strategy=strategy,
        max_steps=settings.total_steps - learner.done,
        max_epochs=-1,
        logger=TensorBoardLogger(keep.folder, name="tensorboard", version=""),
        callbacks=[_KeepSigterm(), *[labelling] * (settings.loss == "reference"), keep, *[TQDMProgressBar()] * bar],
        enable_progress_bar=bar,
        plugins=[TorchElasticEnvironment() if ranks > 1 else LightningEnvironment()],
        enable_checkpointing=False,
        enable_model_summary=False,
        use_distributed_sampler=False,
        default_root_dir=keep.folder,
    )


def _fit(learner: Learner, keep: Keeping, device: torch.device) -> Result:
    """One process's part of the run."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        _trainer(learner, keep, device).fit(learner)
    return Result(keep.percents, keep.written)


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
) -> Result:
    """Train into `folder`, from `start` or from an untrained network, on `problem` or on generated channels.

    Ctrl-C and SIGTERM raise `Interrupted`.
    """
    processes.devices(device, settings.processes)
    rank, total = processes.join_launcher(settings.processes, settings.nodes), settings.total_steps
    sources, held = data.generated_sources(settings) if problem is None else data.file_source(problem, settings)
    if settings.loss == "reference":
        sources = data.within_label_budget(sources, settings)
    config = asdict(settings) | {
        "families": [asdict(family) for family in settings.families],
        "layers": start.depth if start else settings.layers,
        "model": start and start.fingerprint,
        "input": None if problem is None else digest(problem_key(problem)),
    }
    validation = Validation(held, Schedule(settings.validation_rounds), cache_folder() / "labels")
    keep = Keeping(folder, config, validation, total, start)
    state = states.stored(folder, config)
    if state is None and (folder / FILE_NAME).exists() and not (folder / "tensorboard").exists():
        raise InputError(f"{folder / FILE_NAME} is from no run in that folder and would be lost; set another output")
    if state and not rank:
        say(
            f"Resuming {folder} from step {state.step} of {total}"
            if state.step < total
            else f"{folder} is already trained"
        )
    net, done, moments = state or states.State(start or UnrolledWMMSE(settings.layers, settings.seed))
    with interruptible(partial(_way_on, folder, config, total)):
        if done >= total:
            if not rank:
                keep.begin(net.to(device), done, device)
                keep.report(device, None, patient=True)
            return Result(keep.percents, keep.written)
        pools = [data.Pool(source, data.Batch.of(source.problems)) for source in sources]
        fit = partial(_fit, Learner(net, pools, settings, done, moments), keep, device)
        return processes.in_workers(fit, settings.processes) if rank is None and settings.processes > 1 else fit()
