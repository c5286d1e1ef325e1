"""The network: a scheduler that makes a start, and WMMSE layers with learned step sizes."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any, Self

import torch
from torch import nn

from unrolled import progress
from unrolled.errors import InputError
from unrolled.network import checkpoint, model, units, work
from unrolled.network.budget import MOST_LAYERS, Effort, passes
from unrolled.network.derivative import with_derivatives
from unrolled.network.digital import solver as digital
from unrolled.network.layer.update import Layer
from unrolled.network.layer.view import observe
from unrolled.network.loop import Loop
from unrolled.network.refine.orders import with_orders, without_order
from unrolled.network.refine.rounding import round_phases
from unrolled.network.search import Search
from unrolled.network.signature import Signature
from unrolled.network.starts.parameters import Scheduler
from unrolled.network.starts.warm import warm_state
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import Setting, State, leaves, select
from unrolled.storage import digest
from unrolled.system import checks
from unrolled.system.design import Design
from unrolled.system.draws import Seed, Stream, generator
from unrolled.system.problem import Problem

REVISION = 9
"""Raise this when the same parameters give other results, so that cached results are made again."""
_SALT = 4
"""Stored runs name their first weights by the fingerprint, so that must not change with the revision."""


class UnrolledWMMSE(nn.Module, model.Model):
    """Unrolled WMMSE for problems of any size. Its designs are feasible whatever its parameters are.

    Calling it runs one start through the layers, differentiably. As the `model` of `solve` or `compile`, it also
    gets the search: more starts, and L-BFGS. It computes in the type of its parameters, which is float32 at first,
    also under `torch.autocast`. Half precision is refused.

    Its gradients are the true ones, in its parameters and in the problem's `h`, `power` and `capacity`. The scheduler's
    `scores` and `biases` only take decisions, so a loss leaves them as they are; `unrolled train` learns them.

    It trains under a plain `DistributedDataParallel`. For that, once a process group exists, parameters that a call
    does not use get a gradient of zero instead of none. Weight decay then shrinks them, so if you use it, first call
    `net.scheduler.scores.requires_grad_(False)`.

    Args:
        layers: How many. Untrained, each is a WMMSE step with momentum and fixed step sizes.
        seed: Of the hidden units, and of the biases that make further starts differ.

    Attributes:
        scheduler: Chooses who serves whom in a start.
        layers: A `ModuleList`. Each has `step_sizes`, a `StepSizes` that can be replaced whole or in part.
        config: The settings with which `unrolled train` made it, if it did.
    """

    name = "torch"

    def __init__(self, layers: int = 8, seed: Seed = 0) -> None:
        super().__init__()
        source = generator(seed, Stream.WEIGHTS)
        self.scheduler = Scheduler(source)
        self.layers = nn.ModuleList(Layer(source) for _ in range(checks.whole_number("layers", layers, 1, MOST_LAYERS)))
        self.config: dict[str, Any] = {}

    def forward(self, problem: Problem, start: Design | None = None) -> Design:
        """Return the design for `problem` after the last layer.

        The layers begin at the scheduler's start, or at `start`, which the result is never below.
        """
        with self._precision():
            return self._designs(problem, start, slice(-1, None))[0]

    def trajectory(self, problem: Problem, start: Design | None = None) -> list[Design]:
        """Return the start for `problem`, and then the design after each layer.

        All are differentiable, but not in `start`.
        """
        with self._precision():
            return self._designs(problem, start, slice(None))

    def _precision(self, device: torch.device | None = None) -> AbstractContextManager[Any]:
        """The context in which the layers run on `device`, by default their own. With fewer bits they give NaN."""
        for name, values in self.named_parameters():
            if values.is_floating_point() and values.element_size() < 4:
                raise InputError(
                    f"the network's {name} is {values.dtype}, which is too coarse for its linear systems; "
                    "keep the network in float32 or float64, as with .float()"
                )
        return without_autocast(device or self.scheduler.scalars.device)

    def _designs(self, problem: Problem, start: Design | None, which: slice) -> list[Design]:
        part, start = model.apart(problem, model.checked_start(problem, start))
        setting, frame = units.normalize(units.Inputs.of(part), Signature.of(part), self.scheduler.scalars.dtype)
        warm = None if start is None else warm_state(setting, frame, start)
        states = [propose(self.scheduler, setting, frame.rf, 1) if warm is None else without_order(setting, warm)]
        for layer in self.layers:
            states.append(layer(setting, states[-1], frame.rf is None)[0])
        found = [units.finish(setting, _feasible(setting, state, warm), frame) for state in states[which]]
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            # DistributedDataParallel waits for a gradient in every parameter, but the scores only take decisions,
            # and a `start` skips the whole scheduler. A sum of no entries is 0, and gives each a gradient of 0.
            # A lone process leaves them without one, so that an optimiser's weight decay passes them by.
            zero = sum(values.flatten()[:0].real.sum() for values in self.parameters() if values.requires_grad)
            found = [[array + zero for array in outputs] for outputs in found]
        return [model.together(problem, model.as_design(part, outputs)) for outputs in found]

    @property
    def depth(self) -> int:  # type: ignore[override]
        return len(self.layers)

    def solve(self, problem: Problem, effort: Effort = "fast", start: Design | None = None) -> Design:
        device = problem.h.device
        own = self if self.scheduler.scalars.device == device else copy.deepcopy(self).to(device)
        part, start = model.apart(problem, model.checked_start(problem, start))
        search = partial(digital.solve if Signature.of(part).digital else own._search, effort)
        with self._precision(device), _in_evaluation_mode(own):
            return model.together(problem, self.in_slices(part, effort, start, search))

    def _search(self, effort: Effort, problem: Problem, start: Design | None) -> Design:
        signature, inputs = Signature.of(problem), units.Inputs.of(problem)
        plans = passes(effort, signature, self.depth)
        setting, frame = units.normalize(inputs, signature, self.scheduler.scalars.dtype, fixed_span=True)
        with torch.no_grad(), progress.steps(work.depth(plans, self.depth), "solving") as advance:
            warm, loop = None if start is None else warm_state(setting, frame, start), Loop(advance)
            found = Search(self.scheduler, list(self.layers), loop).run(setting, frame.rf, plans, warm)
            history = torch.stack([*loop.history, found.score[0]], 1).relu() * units.objective_unit(problem)[..., None]
        state = found.state
        if torch.is_grad_enabled() and any(array.requires_grad for array in leaves(tuple(inputs))):
            state = with_derivatives(setting, frame.rf, state)
        return replace(model.as_design(problem, units.finish(setting, state, frame)), history=history.double())

    @property
    def fingerprint(self) -> str:  # type: ignore[override]
        arrays = [x.float().numpy(force=True) for x in self.state_dict().values() if isinstance(x, torch.Tensor)]
        # Another activation changes no parameter, and must not pass for the network that has the built-in one.
        return digest(_SALT, *arrays, *([repr(self)] if self.own_modules() else []))

    def own_modules(self) -> list[str]:
        """The names of the modules that the user has replaced, added or removed."""
        built_in, found = _built_in_layout(self.depth), _layout(self)
        return [name for name in found | built_in if found.get(name) != built_in.get(name)]

    def require_built_in_modules(self, action: str) -> None:
        """Refuse an `action` that stores numbers alone, if a user's module has replaced one of ours."""
        if names := self.own_modules():
            raise InputError(
                f"{action} takes only the parameters of the built-in modules, and {names[0]} is a module of your own; "
                "solve with this network in torch, store its state_dict(), or deploy it with "
                'unrolled.save_model and format="onnx" or "pt2"'
            )

    def save(self, path: str | Path) -> None:
        """Write a safetensors checkpoint to `path`, atomically. Step modules of your own are refused."""
        self.require_built_in_modules("a checkpoint")
        checkpoint.write(Path(path), self.state_dict(), self.config)

    @classmethod
    def load(cls, path: str | Path | None = None) -> Self:
        """Read a checkpoint of any release, or the one in a training folder; with no path, the shipped one."""
        return cls.of(*checkpoint.read(path))

    @classmethod
    def of(cls, tensors: dict[str, torch.Tensor], config: dict[str, Any], path: Path) -> Self:
        """The network whose `state_dict` is the `tensors` from the file `path`."""
        net = cls(min(max(1, checkpoint.depth_of(tensors)), MOST_LAYERS))
        net.load_state_dict(checkpoint.checked(path, tensors, net.state_dict()))
        net.config = config
        return net


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    """A context in which `torch.autocast` does not lower the precision on that device."""
    is_on = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if is_on else nullcontext()


@contextmanager
def _in_evaluation_mode(net: nn.Module) -> Iterator[None]:
    """A search is no training step, so a user's dropout is off in it, and batch norms keep their statistics."""
    training = [part for part in net.modules() if part.training]
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


def _layout(net: nn.Module) -> dict[str, tuple[type, list[torch.Size]]]:
    """The type of each module within `net`, and the shapes of its own parameters."""
    parts = net.named_modules(remove_duplicate=False)
    return {name: (type(part), [x.shape for x in part.parameters(False)]) for name, part in parts if name}


@cache
def _built_in_layout(depth: int) -> dict[str, tuple[type, list[torch.Size]]]:
    return _layout(UnrolledWMMSE(depth))


def _feasible(setting: Setting, state: State, warm: State | None) -> State:
    """`state` with its phases on their grid; or `warm`, in the instances where that is better."""
    if setting.signature.phase_bits:
        state = round_phases(setting, state, Loop())
    if setting.signature.multivariate:
        state = with_orders(state)
    return state if warm is None else select(observe(setting, warm).score > observe(setting, state).score, warm, state)
