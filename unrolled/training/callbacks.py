"""What happens around the gradient steps: labelling before them, and validating and storing between them."""

import copy
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Trainer
from lightning.pytorch.callbacks import Callback
from tqdm import tqdm

from unrolled import progress
from unrolled.network.checkpoint import FILE_NAME
from unrolled.network.module import UnrolledWMMSE
from unrolled.reference.alternation import Schedule
from unrolled.training import data, labels, states
from unrolled.training.validation import Measurement, Validation

_PROMPT_SECONDS = 13
"""A reference that is forecast to take longer waits for the second validation, so that training starts at once."""


def say(message: str) -> None:
    """Print a line on standard error, above any progress bar."""
    tqdm.write(message, file=sys.stderr)
    sys.stderr.flush()


def summary(percents: dict[str, float]) -> str:
    """Put one validation into words."""
    layers, fast = percents["percent_of_reference_layers_alone"], percents["percent_of_reference"]
    return f"the layers alone {layers:.2f}%, effort=fast {fast:.2f}% of the reference"


class Labelling(Callback):
    """Gives every training instance the reference's result. The processes of a run share that work."""

    def __init__(self, schedule: Schedule, folder: Path) -> None:
        self.schedule, self.folder = schedule, folder

    def on_fit_start(self, trainer: Trainer, learner: Any) -> None:
        pools, ranks = learner.pools, trainer.world_size
        costs = [sum(labels.seconds(each, self.schedule) for each in pool.source.problems) for pool in pools]
        if trainer.is_global_zero:
            count, seconds = sum(len(pool.train) for pool in pools), sum(costs) / min(ranks, len(pools))
            duration = f"{seconds:.0f} s" if seconds < 120 else f"{seconds / 60:.0f} min"
            say(
                f"Labelling {count} training instances with {self.schedule.rounds} rounds of the reference: "
                f"roughly {duration}, unless they are cached in {self.folder}"
            )
        own, found = range(trainer.global_rank, len(pools), ranks), {}
        label = partial(labels.label, schedule=self.schedule, folder=self.folder)
        with progress.steps(sum(costs[number] for number in own), "labelling") as advance:
            for number in own:
                advance(0, following=costs[number])
                found[number] = data.reference_values(pools[number].source, label, learner.device)
                advance()
        for rank in range(ranks):
            found |= trainer.strategy.broadcast({n: x for n, x in found.items() if n in own}, src=rank)
        learner.pools = [replace(pool, train=replace(pool.train, reference=found[n])) for n, pool in enumerate(pools)]


class Keeping(Callback):
    """At the start and after each epoch, the first process validates the network and stores the run.

    A run from untrained weights writes its latest ones to the checkpoint. A run that tunes the weights `start` writes
    the best that it has validated, and only such as are not below `start`, with the layers alone or at `fast`.

    Attributes:
        percents: The validations by step.
        written: The step whose weights the checkpoint holds.
    """

    def __init__(
        self, folder: Path, config: dict[str, Any], validation: Validation, total: int, start: UnrolledWMMSE | None
    ) -> None:
        self.folder, self.config, self.validation, self.total = folder, config, validation, total
        self.start, self.written = copy.deepcopy(start), 0
        self.waiting, self.percents = list[Measurement](), dict[int, dict[str, float]]()
        self.first: Measurement | None = None
        self.best: Measurement | None = None

    def _write(self, net: UnrolledWMMSE, step: int) -> None:
        net.config, self.written = self.config | {"steps_done": step}, step
        net.save(self.folder / FILE_NAME)

    def _is_new_best(self, found: Measurement) -> bool:
        assert self.first is not None and self.best is not None
        no_worse = all(now >= before for now, before in zip(found.means, self.first.means, strict=True))
        return no_worse and sum(found.means) > sum(self.best.means)

    def begin(self, net: UnrolledWMMSE, step: int, device: torch.device) -> None:
        """Measure `net`, which has had `step` steps, and for a tuning run the weights that it has to beat."""
        self.written = step
        self.waiting.append(self.validation.measure(net, step, device))
        if self.start is None:
            return
        self.first = self.best = self.waiting[-1]
        if not step:
            return
        self.first = self.best = self.validation.measure(self.start.to(device), 0, device)
        self.waiting.insert(0, self.first)
        self.written = 0
        if (self.folder / FILE_NAME).exists():
            stored = UnrolledWMMSE.load(self.folder).to(device)
            found = self.validation.measure(stored, stored.config.get("steps_done", step), device)
            if self._is_new_best(found):
                self.best, self.written = found, found.step
                self.waiting.insert(1, found)

    def report(self, device: torch.device, logger: Any, *, patient: bool) -> None:
        """Print and log the measurements so far. Unless it is `patient`, it leaves a slow reference for later."""
        validation = self.validation
        if validation.reference is None:
            slow, latest = validation.seconds > _PROMPT_SECONDS, self.waiting[-1]
            if slow and not patient:
                layers, fast = torch.tensor(latest.means).exp().tolist()
                objectives = f"objective {layers:.4g} by the layers alone, {fast:.4g} by fast"
                say(f"step {latest.step} of {self.total}: {objectives}")
                return
            if slow:
                forecast = f"roughly {validation.seconds:.0f} s, unless it is cached"
                say(f"Running the reference on {len(validation.names)} held-out instances: {forecast}")
            validation.run_reference(device)
        for step, found in {found.step: found for found in self.waiting}.items():
            self.percents[step] = validation.percents(found)
            say(f"step {step} of {self.total}: {summary(self.percents[step])}")
            if logger:
                logger.log_metrics(self.percents[step], step)
        self.waiting.clear()

    def on_train_start(self, trainer: Trainer, learner: Any) -> None:
        if trainer.is_global_zero:
            self.begin(learner.net, learner.step, learner.device)
            self.report(learner.device, trainer.logger, patient=False)

    def on_train_epoch_end(self, trainer: Trainer, learner: Any) -> None:
        if not trainer.is_global_zero:
            return
        net, step = learner.net, learner.step
        self.waiting.append(found := self.validation.measure(net, step, learner.device))
        # The checkpoint goes first, so that a state that says "finished" always has its network beside it.
        if self.start is None or self._is_new_best(found):
            self.best = found
            self._write(net, step)
        elif not self.written:
            self._write(self.start, 0)
        states.store(self.folder, states.State(net, step, trainer.optimizers[0].state_dict()), self.config)
        self.report(learner.device, trainer.logger, patient=True)
        trainer.loggers[0].log_metrics(self.validation.step_sizes(net, learner.device), step)
