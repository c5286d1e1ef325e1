"""The whole solver as one `torch.export` graph, which the ONNX and pt2 exports share."""

import copy
import logging
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any
from unittest.mock import patch

import torch
import torch.fx.config
from torch import Tensor, nn

from unrolled.export.samples import sample_problem
from unrolled.export.step_modules import Call, StepModules
from unrolled.network import units
from unrolled.network.budget import passes
from unrolled.network.loop import Carry, Fixed, Loop
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.search import Search
from unrolled.network.signature import Signature
from unrolled.network.state import Tree, leaves, map_tensors
from unrolled.network.units import Inputs
from unrolled.system.design import Design
from unrolled.system.problem import Problem

_SAMPLED = ("h", "error")


def output_names(signature: Signature) -> tuple[str, ...]:
    """The graph's outputs, in order."""
    names = "design_rf", "digital", "quantization"
    return (*names, "cancellation") if signature.multivariate else names


def _fresh(value: Tensor) -> Tensor:
    """A loop's values must share no memory and keep their strides."""
    return value.clone(memory_format=torch.contiguous_format)


def _refill(template: Tree, values: Iterable[Tensor]) -> Tree:
    supply = iter(values)
    return map_tensors(lambda _: next(supply), template)


class _GraphLoop(Loop):
    """A loop in the graph. Its step is traced once, which keeps the graph small and quick to export."""

    def __call__(self, step: Callable[[Tensor, Carry, Fixed], Carry], count: int, carry: Carry, fixed: Fixed) -> Carry:
        carried = leaves(carry)

        def body(index: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            new = step(index.reshape(1), _refill(carry, values), _refill(fixed, values[len(carried) :]))
            return index + 1, *map(_fresh, leaves(new))

        first = (torch.zeros((), dtype=torch.int64), *map(_fresh, carried))
        _, *last = torch.ops.higher_order.while_loop(
            lambda index, *_: index < count, body, first, tuple(map(_fresh, leaves(fixed)))
        )
        return _refill(carry, last)

    def through(
        self, step: Callable[[Any, Carry, Fixed], Carry], layers: Sequence[nn.Module], carry: Carry, fixed: Fixed
    ) -> Carry:
        """The first layer stands for all, with each one's parameters in turn."""
        names = [name for name, _ in layers[0].named_parameters()]
        tables = tuple(torch.stack([layer.get_parameter(name) for layer in layers]) for name in names)

        def one(index: Tensor, carry: Carry, fixed: tuple[tuple[Tensor, ...], Fixed]) -> Carry:
            own = {name: table.index_select(0, index)[0] for name, table in zip(names, fixed[0], strict=True)}
            return step(lambda *arguments: torch.func.functional_call(layers[0], own, arguments), carry, fixed[1])

        return self(one, len(layers), carry, (tables, fixed))


class _Solver(nn.Module):
    """The `Inputs` of those `names` in, and F, V, Ω and any G out. Only wideband arrays have an axis of samples."""

    def __init__(self, network: UnrolledWMMSE, signature: Signature, effort: str, names: Sequence[str]) -> None:
        super().__init__()
        self.signature, self.names, self.passes = signature, names, passes(effort, signature, network.depth)
        self.network = copy.deepcopy(network).cpu().float().requires_grad_(False)

    def forward(self, *arrays: Tensor) -> tuple[Tensor, ...]:
        wideband = self.signature.subcarriers > 1
        named = zip(self.names, arrays, strict=True)
        inputs = Inputs(**{name: x[:, None] if name in _SAMPLED and not wideband else x for name, x in named})
        setting, frame = units.normalize(inputs, self.signature)
        search = Search(self.network.scheduler, list(self.network.layers), _GraphLoop())
        stage, *rest = units.finish(setting, search.run(setting, frame.rf, self.passes).state, frame)
        return stage, *(x if wideband else x[:, 0] for x in rest)


def graph_inputs(problem: Problem) -> dict[str, Tensor]:
    """A problem as the graph's inputs by name."""
    arrays = {name: x for name, x in Inputs.of(problem)._asdict().items() if x is not None}
    sampled = () if problem.wideband else _SAMPLED
    return {name: (x[:, 0] if name in sampled else x).detach().cpu().contiguous() for name, x in arrays.items()}


def graph_design(outputs: list[Tensor]) -> Design:
    """The design in the graph's outputs."""
    rf, digital, quantization, *rest = (torch.view_as_complex(x.contiguous()) for x in outputs)
    return Design(rf, digital, quantization, cancellation=rest[0] if rest else None)


@contextmanager
def quiet() -> Iterator[None]:
    """Hide the exporters' notes about their own internals."""
    level = logging.root.manager.disable
    logging.disable(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    finally:
        logging.disable(level)


@contextmanager
def _tracing() -> Iterator[None]:
    # Stack traces would put this machine's paths into the file.
    with quiet(), torch.no_grad(), patch.object(torch.fx.config, "do_not_emit_stack_traces", True):
        yield


def step_modules(network: UnrolledWMMSE, *, decompose: bool = False) -> StepModules:
    """The network's step modules, traced if any is the user's own."""
    with _tracing():
        return StepModules(network, decompose=decompose)


def trace(
    network: UnrolledWMMSE,
    signature: Signature,
    effort: str,
    *,
    dynamic: bool,
    modules: StepModules | None = None,
    call: Call | None = None,
) -> torch.export.ExportedProgram:
    """The graph, with a symbolic batch size if `dynamic`, which takes several times longer.

    Args:
        modules: The result of `step_modules`, if that is at hand.
        call: What stands for their programs in the graph, if not their own operators.
    """
    inputs = graph_inputs(sample_problem(signature, 7))
    solver = _Solver(network, signature, effort, list(inputs))
    (modules or step_modules(network)).install(solver.network, call)
    shapes = (({0: torch.export.Dim("batch", min=1)},) * len(inputs),) if dynamic else None
    with _tracing():
        return torch.export.export(solver, tuple(inputs.values()), dynamic_shapes=shapes)
