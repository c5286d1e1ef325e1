"""One training run in one folder, which the same call resumes."""

import json
import logging
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from dataclasses import asdict, replace
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any, cast

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.environments import LightningEnvironment, TorchElasticEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.strategies import DDPStrategy

from unrolled.errors import InputError
from unrolled.interruption import interruptible, set_handlers
from unrolled.network.checkpoint import FILE_NAME, save_network
from unrolled.network.eager import Network
from unrolled.network.weights import untrained_weights
from unrolled.storage import atomic_path, cache_folder, check_version, digest
from unrolled.system.problem import Problem
from unrolled.training import data, labels, processes
from unrolled.training.deep import Deep
from unrolled.training.phase import Phase
from unrolled.training.settings import Settings
from unrolled.training.short import Short
from unrolled.training.systems import WIDER

FORMAT_VERSION = 1
RESUME_NAME, SHORT_RESUME_NAME = "resume.ckpt", "resume_short.ckpt"


class _SafeIO(TorchCheckpointIO):
    """Atomic writes, and reads that run no code."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as draft:
            torch.save(checkpoint, draft)

    def load_checkpoint(
        self, path: Any, map_location: Callable[..., Any] | None = None, weights_only: bool | None = None
    ) -> dict[str, Any]:
        try:
            checkpoint = torch.load(path, map_location="cpu", weights_only=True)
        except (RuntimeError, EOFError, OSError, LookupError, ValueError, pickle.UnpicklingError):
            checkpoint = None
        if not isinstance(checkpoint, dict) or "unrolled" not in checkpoint:
            raise InputError(f"{path} is truncated or not from unrolled train; delete it or set another output")
        check_version(path, "training state", checkpoint["unrolled"].get("format_version"), FORMAT_VERSION)
        return checkpoint


class _Keep(Callback):
    """After each epoch, stores the state to resume from and the weights so far."""

    def __init__(self, folder: Path, config: dict[str, Any], short: bool) -> None:
        self.folder, self.config, self.short = folder, config, short
        self.resume = folder / (SHORT_RESUME_NAME if short else RESUME_NAME)

    def on_save_checkpoint(self, trainer: Trainer, module: Any, checkpoint: dict[str, Any]) -> None:
        checkpoint["unrolled"] = {"format_version": FORMAT_VERSION, "config": json.dumps(self.config)}

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        # The weights go first, so that a state that says "finished" always has its weights beside it.
        if trainer.is_global_zero:
            steps = (self.config["steps"], trainer.global_step) if self.short else (trainer.global_step, 0)
            done = dict(zip(("steps_done", "short_steps_done"), steps, strict=True))
            save_network(self.folder / FILE_NAME, Network(module.weights, self.config | done))
        trainer.save_checkpoint(self.resume, weights_only=False)


class _Lines(Callback):
    """In place of the bar, a pipe or a log gets a plain line for each stored state."""

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        percent = trainer.callback_metrics.get("percent_of_reference")
        if trainer.is_global_zero and percent is not None:
            settings = module.settings
            step = trainer.global_step + (settings.steps if isinstance(module, Short) else 0)
            _say(f"step {step} of {settings.steps + settings.short_steps}: {percent:.2f}% of the reference")


class _KeepSigterm(Callback):
    """Takes SIGTERM back from Lightning, whose handler waits for the other ranks and then exits with status 0."""

    def __init__(self) -> None:
        self.handler = signal.getsignal(signal.SIGTERM)

    def on_train_start(self, trainer: Trainer, module: Any) -> None:
        set_handlers({signal.SIGTERM: self.handler})


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)


def _states(folder: Path) -> list[Path]:
    return [folder / name for name in (RESUME_NAME, SHORT_RESUME_NAME) if (folder / name).exists()]


def _stored_steps(folder: Path) -> int:
    return sum(_SafeIO().load_checkpoint(path)["global_step"] for path in _states(folder))


def _way_on(folder: Path, steps: int) -> str:
    done = _stored_steps(folder)
    kept = f"from step {done} of {steps}" if done else "with the labels made so far"
    return f"run the same command to go on {kept}"


def _first_phase(config: dict[str, Any]) -> dict[str, Any]:
    families = [{name: x for name, x in family.items() if name != "short_share"} for family in config["families"]]
    return config | {"families": families, "short_steps": None}


def _check_resumable(path: Path, config: dict[str, Any]) -> None:
    before = json.loads(_SafeIO().load_checkpoint(path)["unrolled"]["config"])
    if path.name == RESUME_NAME:
        # The first phase does not depend on the second one's settings, which older states lack.
        before, config = _first_phase(before), _first_phase(config)
    changed = [name for name in config if before.get(name) != config[name]]
    if changed:
        raise InputError(
            f"{path.parent} holds a run with other {', '.join(changed)}; restore them or set another output"
        )


def _trainer(module: Phase, keep: _Keep, device: torch.device) -> Trainer:
    settings, folder = module.settings, keep.folder
    ranks = settings.processes * settings.nodes
    # Ranks wait for each other while they label, which can take longer than the default timeout.
    strategy = DDPStrategy(timeout=timedelta(hours=12), broadcast_buffers=False) if ranks > 1 else "auto"
    bar = sys.stdout is not None and sys.stdout.isatty()
    return Trainer(
        accelerator=device.type,
        devices=processes.devices(device, settings.processes),
        num_nodes=settings.nodes,
        strategy=strategy,
        max_steps=module.steps,
        max_epochs=-1,
        logger=TensorBoardLogger(folder, name="tensorboard", version="short" if keep.short else ""),
        callbacks=[keep, _KeepSigterm(), TQDMProgressBar() if bar else _Lines()],
        enable_progress_bar=bar,
        plugins=[_SafeIO(), TorchElasticEnvironment() if ranks > 1 else LightningEnvironment()],
        enable_checkpointing=False,
        enable_model_summary=False,
        num_sanity_val_steps=0,
        log_every_n_steps=min(10, settings.validate_every),
        use_distributed_sampler=False,
        default_root_dir=folder,
    )


def _fit_phase(module: Phase, folder: Path, config: dict[str, Any], device: torch.device) -> bool:
    """Train to the phase's end, from its stored state if there is one. Returns whether this is the first process."""
    keep = _Keep(folder, config, isinstance(module, Short))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="lightning")
        trainer = _trainer(module, keep, device)
        trainer.fit(module, ckpt_path=keep.resume if keep.resume.exists() else None)
    return trainer.is_global_zero


def _fit(deep: Deep, short: torch.Tensor, folder: Path, config: dict[str, Any], device: torch.device) -> float | None:
    """One process's part of the run. `short` is the short stack to go on from, which may be empty."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    logging.getLogger("lightning.fabric").setLevel(logging.WARNING)
    settings, last = deep.settings, cast(Phase, deep)
    first = _fit_phase(deep, folder, config, device)
    if settings.short_steps:
        last = Short(replace(deep.weights, short=short), deep.sources, settings, deep.cache)
        _fit_phase(last, folder, config, device)
    if not first:
        return None
    done = {"steps_done": settings.steps, "short_steps_done": settings.short_steps}
    save_network(folder / FILE_NAME, Network(last.weights, config | done))
    return last.validate()["percent_of_reference"]


def train(
    settings: Settings,
    folder: Path,
    device: torch.device,
    *,
    start: Network | None = None,
    problem: Problem | None = None,
) -> float | None:
    """Train into `folder`, from `start` or from untrained weights, on `problem` or on generated channels.

    Returns the final percent of the reference on the held-out instances; under srun or torchrun, None in every process
    but the first. Ctrl-C and SIGTERM raise `Interrupted`.
    """
    processes.devices(device, settings.processes)
    rank = processes.join_launcher(settings.processes, settings.nodes)
    sources = data.generated_sources(settings) if problem is None else [data.file_source(problem, settings)]
    weights = untrained_weights(settings.layers, settings.seed) if start is None else start.weights
    # Leaving out what a family does not set lets a run resume that was stored before those fields existed.
    families = [
        {name: value for name, value in asdict(family).items() if name not in WIDER} | family.widening()
        for family in settings.families
    ]
    config = asdict(settings) | {
        "families": families,
        "layers": len(weights.layers),
        "model": start and start.fingerprint,
        "input": None if problem is None else digest(labels.problem_key(problem)),
    }
    total = settings.steps + settings.short_steps
    if states := _states(folder):
        for path in states:
            _check_resumable(path, config)
        if not rank:
            done = _stored_steps(folder)
            _say(f"Resuming {folder} from step {done} of {total}" if done < total else f"{folder} is already trained")
    elif (folder / FILE_NAME).exists() and not (folder / "tensorboard").exists():
        raise InputError(f"{folder / FILE_NAME} is from no run in that folder and would be lost; set another output")

    fit = partial(
        _fit, Deep(weights, sources, settings, cache_folder() / "labels"), weights.short, folder, config, device
    )
    with interruptible(partial(_way_on, folder, total)):
        return processes.in_workers(fit, settings.processes) if rank is None and settings.processes > 1 else fit()
