"""From a traced graph to ONNX, operator by operator.

`torch.onnx.export` takes minutes on this graph, retracing each loop body with symbolic sizes, and then fails on the
strides of `while_loop`. The network's batch axis is always the last, so a trace at one size serves all sizes.
"""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import count
from typing import Any

import numpy as np
import onnx
import torch
from onnx import helper, numpy_helper
from torch.fx import GraphModule, Node

OPSET = 18
TYPES = {torch.float32: np.float32, torch.float64: np.float64, torch.int64: np.int64, torch.bool: np.bool_}
TYPES |= {torch.int32: np.int32}
ELEMENTWISE = {
    "abs": "Abs",
    "add": "Add",
    "atan": "Atan",
    "clamp_max": "Min",
    "clamp_min": "Max",
    "clone": "Identity",
    "cos": "Cos",
    "detach": "Identity",
    "detach_": "Identity",
    "lift_fresh_copy": "Identity",
    "div": "Div",
    "exp": "Exp",
    "floor_divide": "Div",
    "log": "Log",
    "maximum": "Max",
    "minimum": "Min",
    "mul": "Mul",
    "neg": "Neg",
    "reciprocal": "Reciprocal",
    "relu": "Relu",
    "remainder": "Mod",
    "round": "Round",
    "sigmoid": "Sigmoid",
    "sin": "Sin",
    "sqrt": "Sqrt",
    "sub": "Sub",
    "contiguous": "Identity",
    "alias": "Identity",
}
COMPARISONS = {"eq": "Equal", "ge": "GreaterOrEqual", "gt": "Greater", "lt": "Less"}
_REDUCTIONS = {"amax": "ReduceMax", "mean": "ReduceMean", "sum": "ReduceSum"}
END = 2**62


def _example(node: Node) -> torch.Tensor:
    return node.meta["val"]


def type_code(dtype: torch.dtype) -> int:
    """ONNX's number for the type."""
    return helper.np_dtype_to_tensor_dtype(np.dtype(TYPES[dtype]))


class Builder:
    """The nodes of one graph or loop body. Constants are shared by all and live in the outermost graph."""

    def __init__(self, outer: "Builder | None" = None, inline: "Inline | None" = None) -> None:
        self.inline: Inline | None = outer.inline if outer else inline
        self.nodes: list[onnx.NodeProto] = []
        self.values: dict[Node, Any] = {}
        self.constants: dict[Any, onnx.TensorProto] = outer.constants if outer else {}
        self.numbers: count[int] = outer.numbers if outer else count()

    def fresh(self) -> str:
        return f"t{next(self.numbers)}"

    def add(self, kind: str, inputs: Sequence[str], outputs: Sequence[str], **attributes: Any) -> None:
        # ONNX Runtime 1.20 and 1.21 reject the model unless each node has a name of its own.
        self.nodes.append(helper.make_node(kind, inputs, outputs, name=f"{kind}_{outputs[0]}", **attributes))

    def op(self, kind: str, *inputs: str, outputs: int = 0, **attributes: Any) -> Any:
        names = [self.fresh() for _ in range(outputs or 1)]
        self.add(kind, inputs, names, **attributes)
        return names if outputs else names[0]

    def constant(self, value: Any, dtype: torch.dtype = torch.int64) -> str:
        array: np.ndarray = np.asarray(value, TYPES[dtype])
        key = (dtype, array.shape, array.tobytes())
        return self.constants.setdefault(key, numpy_helper.from_array(array, self.fresh())).name

    def cast(self, value: Any, dtype: torch.dtype) -> str:
        """A node or a number as a value of `dtype`."""
        if not isinstance(value, Node):
            return self.constant(value, dtype)
        return (
            self.values[value]
            if _example(value).dtype == dtype
            else self.op("Cast", self.values[value], to=type_code(dtype))
        )

    def slice(self, value: str, axis: int, start: int | None, end: int | None, step: int = 1) -> str:
        bounds = (start or 0, END if end is None else end, axis, step)
        return self.op("Slice", value, *(self.constant([bound]) for bound in bounds))

    def run(self, module: GraphModule, inputs: Sequence[str]) -> list[str]:
        """Add the module's operators and return its outputs."""
        supply = iter(inputs)
        for node in module.graph.nodes:
            if node.op == "placeholder":
                self.values[node] = next(supply)
            elif node.op == "get_attr":
                self.values[node] = getattr(module, node.target)
            elif node.target is operator.getitem:
                self.values[node] = self.values[node.args[0]][node.args[1]]
            elif node.target is torch.ops.higher_order.while_loop:
                self.values[node] = self._loop(*node.args)
            elif node.op == "call_function" and node.users:
                self.values[node] = self.operator(node)
        return [
            self.values[output] for output in (node.args[0] if isinstance(node.args[0], Sequence) else node.args[:1])
        ]

    def _loop(self, test: Node, body: Node, carried: Sequence[Node], fixed: Sequence[Node]) -> list[str]:
        first, outside = [self.values[node] for node in carried], [self.values[node] for node in fixed]
        inner = Builder(self)
        names = [self.fresh() for _ in range(2 + len(carried))]
        results = inner.run(self.values[body], names[2:] + outside)
        results = inner.run(self.values[test], results + outside) + results
        kinds = [(torch.int64, 0), (torch.bool, 0), *((_example(node).dtype, _example(node).ndim) for node in carried)]
        ends = [
            [
                helper.make_tensor_value_info(name, type_code(dtype), [None] * rank)
                for name, (dtype, rank) in zip(group, kinds[skip:], strict=True)
            ]
            for skip, group in enumerate((names, results))
        ]
        going = self.run(self.values[test], first + outside)[0]
        return self.op(
            "Loop",
            "",
            going,
            *first,
            outputs=len(first),
            body=helper.make_graph(inner.nodes, self.fresh(), ends[0], ends[1]),
        )

    def operator(self, node: Node) -> Any:
        """Add what computes one node, and return its value or values."""
        name, result = str(node.target).split(".")[1], _example(node)
        arguments: Any = node.args
        if name == "step_module" and self.inline:
            return self.inline(self, arguments[0], [self.values[each] for each in arguments[1]])
        dtype = (result[0] if isinstance(result, Sequence) else result).dtype
        if name in ELEMENTWISE:
            return self.op(ELEMENTWISE[name], *(self.cast(argument, dtype) for argument in arguments))
        if name in COMPARISONS:
            return self.op(COMPARISONS[name], *(self.cast(x, _example(arguments[0]).dtype) for x in arguments))
        if name in _REDUCTIONS:
            keep = arguments[2] if len(arguments) > 2 else False
            return self.op(
                _REDUCTIONS[name], self.values[arguments[0]], self.constant(arguments[1]), keepdims=int(keep)
            )
        x = self.values[arguments[0]] if isinstance(arguments[0], Node) else ""
        rank = _example(arguments[0]).ndim if x else 0
        return (self._arithmetic(x, dtype) | self._movement(x, rank, dtype, result))[name](*arguments)

    def _arithmetic(self, x: str, dtype: torch.dtype) -> dict[str, Callable[..., Any]]:
        op, constant = self.op, self.constant

        def typed(value: Any) -> str:
            return self.cast(value, dtype)

        return {
            "arange": lambda end: constant(range(end), dtype),
            "argmax": lambda _, axis: op("ArgMax", x, axis=axis, keepdims=0),
            "clamp": lambda _, low, high: op("Clip", x, typed(low), typed(high)),
            "eye": lambda size: constant(np.eye(size), dtype),
            "linear": lambda _, weight, bias: op("Gemm", x, typed(weight), typed(bias), transB=1),
            "log1p": lambda _: self.log1p(x, typed(1)),
            "matmul": lambda _, other: op("MatMul", x, typed(other)),
            "ones_like": lambda _: op("Expand", typed(1), op("Shape", x)),
            "rsqrt": lambda _: op("Reciprocal", op("Sqrt", x)),
            "rsub": lambda _, number: op("Sub", typed(number), x),
            "square": lambda _: op("Mul", x, x),
            "to": lambda value, *_: typed(value),
            "topk": lambda _, k, axis: op("TopK", x, constant([k]), outputs=2, axis=axis),
            "where": lambda _, yes, no: op("Where", x, typed(yes), typed(no)),
            "zeros": lambda shape: constant(np.zeros(shape), dtype),
            "zeros_like": lambda _: op("Expand", typed(0), op("Shape", x)),
        }

    def log1p(self, x: str, one: str) -> str:
        """The second term restores what rounding `1 + x` lost."""
        total = self.op("Add", x, one)
        return self.op(
            "Add", self.op("Log", total), self.op("Div", self.op("Sub", x, self.op("Sub", total, one)), total)
        )

    def _movement(self, x: str, rank: int, dtype: torch.dtype, result: torch.Tensor) -> dict[str, Callable[..., Any]]:
        op, constant, values = self.op, self.constant, self.values

        def permuted(rearrange: Callable[[torch.Tensor], torch.Tensor]) -> str:
            return op(
                "Transpose", x, perm=[size - 1 for size in rearrange(torch.empty(tuple(range(1, rank + 1)))).shape]
            )

        def unsqueezed(value: str, axis: int) -> str:
            return op("Unsqueeze", value, constant([axis]))

        def reshaped(*_: Any) -> str:
            return op("Reshape", x, constant([*result.shape[:-1], -1]))

        def broadcast(nodes: Sequence[Node]) -> list[str]:
            shape = op("Shape", op("Sum", *(values[node] for node in nodes)))
            return [op("Expand", values[node], shape) for node in nodes]

        return {
            "broadcast_tensors": broadcast,
            "cat": lambda nodes, axis=0: op("Concat", *(self.cast(node, dtype) for node in nodes), axis=axis),
            "expand": lambda _, shape: op("Expand", x, constant([abs(size) for size in shape])),
            "expand_as": lambda _, other: op("Expand", x, op("Shape", values[other])),
            "flatten": reshaped,
            "flip": lambda _, axes: self.slice(x, axes[0], -1, -END, -1),
            "gather": lambda _, axis, index: op("GatherElements", x, values[index], axis=axis),
            "index": lambda _, indices: op("Gather", x, values[indices[0]]),
            "index_select": lambda _, axis, index: op("Gather", x, values[index], axis=axis),
            "movedim": lambda _, *axes: permuted(lambda t: t.movedim(*axes)),
            "numpy_T": lambda _: op("Transpose", x),
            "permute": lambda _, order: op("Transpose", x, perm=order),
            "reshape": reshaped,
            "select": lambda _, axis, index: op("Gather", x, constant(index), axis=axis),
            "slice": lambda _, axis=0, start=None, end=None, step=1: self.slice(x, axis, start, end, step),
            "split_with_sizes": lambda _, sizes, axis=0: op("Split", x, constant(sizes), outputs=len(sizes), axis=axis),
            "stack": lambda nodes, axis=0: op("Concat", *(unsqueezed(values[node], axis) for node in nodes), axis=axis),
            "transpose": lambda _, *axes: permuted(lambda t: t.transpose(*axes)),
            "unbind": lambda _: [op("Gather", x, constant(index)) for index in range(len(result))],
            "unsqueeze": lambda _, axis: unsqueezed(x, axis),
            "view": reshaped,
        }


Inline = Callable[[Builder, int, list[str]], list[str]]
"""Adds the user's step module of that number for those inputs, and returns its outputs."""


def _names_read(nodes: Iterable[onnx.NodeProto]) -> Iterator[str]:
    """Those that the nodes take, or that their loop bodies take or return."""
    for node in nodes:
        yield from node.input
        for body in (attribute.g for attribute in node.attribute if attribute.HasField("g")):
            yield from _names_read(body.node)
            yield from (output.name for output in body.output)


def translate(
    program: torch.export.ExportedProgram, inputs: Sequence[str], outputs: Sequence[str], inline: Inline | None = None
) -> onnx.ModelProto:
    """The ONNX model of a program traced at any one batch size, whose inputs and outputs lead with the batch."""
    builder = Builder(inline=inline)
    stored: dict[str, Any] = program.state_dict | program.constants
    buffers = [stored[spec.target] for spec in program.graph_signature.input_specs if spec.target is not None]
    results = builder.run(
        program.graph_module, [*(builder.constant(x.numpy(force=True), x.dtype) for x in buffers), *inputs]
    )
    for result, name in zip(results, outputs, strict=True):
        builder.add("Identity", [result], [name])
    nodes: list[Any] = list(program.graph.nodes)
    ends = [
        [
            helper.make_tensor_value_info(name, type_code(torch.float64), ["batch", *_example(node).shape[1:]])
            for name, node in zip(names, group, strict=False)
        ]
        for names, group in ((inputs, nodes[len(buffers) :]), (outputs, nodes[-1].args[0]))
    ]
    # An effort or a kind leaves some weights unused, and ONNX Runtime warns of each.
    read = set(_names_read(builder.nodes))
    constants = [constant for constant in builder.constants.values() if constant.name in read]
    graph = helper.make_graph(builder.nodes, "unrolled", ends[0], ends[1], constants)
    return helper.make_model_gen_version(
        graph, opset_imports=[helper.make_opsetid("", OPSET)], producer_name="unrolled"
    )
