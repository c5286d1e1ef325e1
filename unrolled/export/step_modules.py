"""A user's own step modules in a graph export.

The graph holds one layer, in a loop that gives it each layer's parameters in turn. So each layer's `step_sizes` is
traced alone, for any number of rows, to a *program* that takes its weights as arguments. Layers that differ only in
their weights share a program. Where there are several, the layer in the loop runs them all and keeps its own outputs.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.export.graph_signature import OutputKind
from torch.fx import GraphModule

from unrolled.errors import InputError
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.module import UnrolledWMMSE

_EXAMPLE_ROWS = (120, 60, 180)
"""Of users, RRHs and streams. They differ from each other and from every width, so the trace ties none to another."""


@dataclass(frozen=True)
class Program:
    """The `step_sizes` called `name`, as a `graph` from its `weights` and the features to its outputs."""

    name: str
    graph: GraphModule
    weights: list[Tensor]

    @property
    def form(self) -> tuple[Any, ...]:
        """All but the values of the weights."""
        code = [part.code for part in self.graph.modules() if isinstance(part, GraphModule)]
        return *code, *((x.shape, x.dtype) for x in self.weights)


Call = Callable[[int, list[Tensor]], Sequence[Tensor]]
"""Runs the program of that number on its weights and the features."""


def _exported(module: nn.Module, features: tuple[Tensor, ...]) -> torch.export.ExportedProgram:
    shapes: Any = torch.export.ShapesCollection()
    for array in features:
        shapes[array] = {0: torch.export.Dim.DYNAMIC}
    try:
        return torch.export.export(module, features, dynamic_shapes=shapes)
    except Exception as first:
        try:
            # Only the strict tracer follows `len(rows)` without fixing their number.
            return torch.export.export(module, features, dynamic_shapes=shapes, strict=True)
        except Exception:
            raise first from None


def _traced(name: str, module: nn.Module, decompose: bool) -> Program:
    features = tuple(torch.ones(n, p.inputs).float() for n, p in zip(_EXAMPLE_ROWS, PERCEPTRONS, strict=True))
    try:
        program = _exported(module, features).run_decompositions(None if decompose else {})
    except Exception as error:  # torch has no common class for what a tracer raises
        cause = str(error).strip().partition("\n")[0][:200]
        raise InputError(
            f"torch.export cannot trace {name} ({type(error).__name__}: {cause}); give it torch operations alone, "
            "for any number of rows, and torch.where in place of an if on a tensor's value"
        ) from error
    if changed := [each for each in program.graph_signature.output_specs if each.kind == OutputKind.BUFFER_MUTATION]:
        raise InputError(
            f"{name} changes its buffer {changed[0].target} in every call, and an export keeps no state; "
            "change it only while the module is training"
        )
    for node in program.graph.nodes:
        if torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ()) and _draws(node):
            raise InputError(
                f"{name} draws random numbers in {node.target}, so no export can agree with it; "
                "draw them only while the module is training, as nn.Dropout does"
            )
    kinds = [each.kind for each in program.graph_signature.output_specs]
    outputs = program.graph.output_node().args[0]
    kept = tuple(node for node, kind in zip(outputs, kinds, strict=True) if kind == OutputKind.USER_OUTPUT)  # type: ignore
    program.graph.output_node().args = (kept,)
    program.graph_module.recompile()
    stored: dict[str, Any] = program.state_dict | program.constants
    weights = [stored[each.target] for each in program.graph_signature.input_specs if each.target is not None]
    found = [list(x.shape) for x in program.graph_module(*weights, *features)]
    if found != (wanted := [[n, len(p.outputs)] for n, p in zip(_EXAMPLE_ROWS, PERCEPTRONS, strict=True)]):
        raise InputError(f"{name} gives the shapes {found} in place of {wanted}; give it the outputs of nn.StepSizes")
    return Program(name, program.graph_module, weights)


def _draws(node: torch.fx.Node) -> bool:
    """Whether an operator that can draw random numbers does so. Dropout, attention and RNNs say so in an argument."""
    arguments = arguments_of(node)
    return all(arguments.get(name, True) for name in ("train", "training", "dropout_p"))


def arguments_of(node: torch.fx.Node) -> dict[str, Any]:
    """All arguments of an ATen operator by name, in the order of its schema and with the defaults filled in."""
    schema = node.target._schema.arguments  # type: ignore[union-attr]
    given = dict(zip((each.name for each in schema), node.args, strict=False)) | node.kwargs
    return {each.name: given.get(each.name, each.default_value) for each in schema}


class _Switch(nn.Module):
    """One layer's `step_sizes`, in a form that is the same for all layers but for the values of its parameters."""

    def __init__(self, own: Program, programs: Sequence[Program], call: Call) -> None:
        super().__init__()
        number, self.call = [each.form for each in programs].index(own.form), call
        self.number = nn.Parameter(torch.tensor([number]), requires_grad=False)
        self.counts = [len(each.weights) for each in programs]
        weights = [x for n, each in enumerate(programs) for x in (own if n == number else each).weights]
        copies = (x.detach().clone(memory_format=torch.contiguous_format) for x in weights)
        self.weights = nn.ParameterList(nn.Parameter(x, requires_grad=False) for x in copies)

    def forward(self, *features: Tensor) -> Sequence[Tensor]:
        weights, results = list(self.weights), []
        for number, count in enumerate(self.counts):
            # A program was traced for contiguous rows, and may write into them.
            rows = [x.clone(memory_format=torch.contiguous_format) for x in features]
            results.append(self.call(number, weights[:count] + rows))
            weights = weights[count:]
        if len(results) == 1:
            return results[0]
        return [torch.stack(each).index_select(0, self.number)[0] for each in zip(*results, strict=True)]


class StepModules:
    """The traced `step_sizes` of a network in evaluation mode. There are no `programs` if all are the built-in ones.

    Args:
        decompose: Whether to break the operators down to the few of Core ATen.
    """

    def __init__(self, network: UnrolledWMMSE, *, decompose: bool = False) -> None:
        names = network.own_modules()
        if other := next((name for name in names if not re.match(r"layers\.\d+\.step_sizes(\.|$)", name)), None):
            raise InputError(
                f"an export takes modules of your own only as a layer's step_sizes or a part of that, and {other} is "
                "neither; put the built-in one back, or solve with this network in torch"
            )
        layers: list[Any] = list(network.layers) if names else []
        self._of_layers = [_traced(f"layers.{n}.step_sizes", x.step_sizes, decompose) for n, x in enumerate(layers)]
        self.programs = list({each.form: each for each in self._of_layers}.values())

    def install(self, network: UnrolledWMMSE, call: Call | None = None) -> None:
        """Put the programs into a copy of the network. By default a trace of that follows them into their operators."""
        for layer, own in zip(network.layers, self._of_layers, strict=False):
            layer.step_sizes = _Switch(own, self.programs, call or self._run)

    def _run(self, number: int, arrays: list[Tensor]) -> Sequence[Tensor]:
        return self.programs[number].graph.forward(*arrays)
