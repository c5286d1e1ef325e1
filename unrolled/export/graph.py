"""The whole solver as one `torch.export` graph, which the ONNX and pt2 exports share."""

import logging
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from unittest.mock import patch

import torch
import torch.fx.config
from torch import Tensor, nn

from unrolled.errors import InputError
from unrolled.export.samples import sample_problem
from unrolled.network import stack
from unrolled.network.eager import Network
from unrolled.network.loop import Carry, Fixed, Loop
from unrolled.network.signature import Signature
from unrolled.network.state import Tree, map_tensors
from unrolled.network.units import Inputs
from unrolled.network.weights import Weights
from unrolled.system.design import Design
from unrolled.system.problem import Problem

OUTPUTS = ("design_rf", "digital", "quantization")


def _flatten(tree: object) -> list[Tensor]:
    leaves: list[Tensor] = []

    def note(leaf: Tensor) -> Tensor:
        leaves.append(leaf)
        return leaf

    map_tensors(note, tree)
    return leaves


def _fresh(value: Tensor) -> Tensor:
    """A loop's values must share no memory and keep their strides."""
    return value.clone(memory_format=torch.contiguous_format)


def _refill(template: Tree, values: Iterable[Tensor]) -> Tree:
    supply = iter(values)
    return map_tensors(lambda _: next(supply), template)


class _GraphLoop(Loop):
    """A loop in the graph. Its step is traced once, which keeps the graph small and quick to export."""

    def __call__(self, step: Callable[[Tensor, Carry, Fixed], Carry], count: int, carry: Carry, fixed: Fixed) -> Carry:
        carried = _flatten(carry)

        def body(index: Tensor, *values: Tensor) -> tuple[Tensor, ...]:
            new = step(index.reshape(1), _refill(carry, values), _refill(fixed, values[len(carried) :]))
            return index + 1, *map(_fresh, _flatten(new))

        first = (torch.zeros((), dtype=torch.int64), *map(_fresh, carried))
        _, *last = torch.ops.higher_order.while_loop(
            lambda index, *_: index < count, body, first, tuple(map(_fresh, _flatten(fixed)))
        )
        return _refill(carry, last)


class _Solver(nn.Module):
    """`Inputs` without the sample axis in; F, V and Ω out."""

    def __init__(self, network: Network, signature: Signature, effort: str) -> None:
        super().__init__()
        self.signature, self.plan = signature, network.plan(effort, signature)
        self.layers, self.polish, self.start, self.recipes = (nn.Buffer(x.cpu()) for x in _flatten(network.weights))

    def forward(
        self,
        h: Tensor,
        power: Tensor,
        capacity: Tensor,
        noise: Tensor,
        weights: Tensor,
        circuit_power: Tensor,
        rf: Tensor | None = None,
        error: Tensor | None = None,
    ) -> tuple[Tensor, Tensor, Tensor]:
        inputs = Inputs(
            h[:, None], power, capacity, noise, weights, circuit_power, rf, None if error is None else error[:, None]
        )
        learned, built = Weights(self.layers, self.polish, self.start, self.recipes), self.signature
        stage, digital, quantization = stack.run(
            learned, inputs, built.rf_chains, built.phase_bits, self.plan, _GraphLoop()
        )
        return stage, digital[:, 0], quantization[:, 0]


def graph_inputs(problem: Problem) -> dict[str, Tensor]:
    """A narrowband problem as the graph's inputs by name."""
    arrays = {name: x for name, x in Inputs.of(problem)._asdict().items() if x is not None}
    return {name: (x[:, 0] if name in ("h", "error") else x).detach().cpu().contiguous() for name, x in arrays.items()}


def graph_design(outputs: list[Tensor]) -> Design:
    """The design in the graph's outputs."""
    rf, digital, quantization = (torch.view_as_complex(x.contiguous()) for x in outputs)
    return Design(rf, digital, quantization)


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


def trace(network: Network, signature: Signature, effort: str, *, dynamic: bool) -> torch.export.ExportedProgram:
    """The graph, with a symbolic batch size if `dynamic`, which takes several times longer."""
    if signature.subcarriers > 1:
        raise InputError("ONNX and pt2 do not design one analog stage for many subcarriers; use format=c, or give rf")
    arguments = tuple(graph_inputs(sample_problem(signature, 7)).values())
    shapes = [{0: torch.export.Dim("batch", min=1)}] * len(arguments) if dynamic else None
    # Stack traces would put this machine's paths into the file.
    with quiet(), torch.no_grad(), patch.object(torch.fx.config, "do_not_emit_stack_traces", True):
        return torch.export.export(_Solver(network, signature, effort), arguments, dynamic_shapes=shapes)
