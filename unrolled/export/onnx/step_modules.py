"""A user's own step modules in ONNX.

The solver is traced at one batch size, which a user's module would build into its shapes. So that trace holds only a
placeholder for each program. The program itself has symbolic sizes and Core ATen's operators, and is translated here.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.fx import Node

from unrolled.errors import InputError
from unrolled.export.onnx.translation import COMPARISONS, ELEMENTWISE, END, TYPES, Builder, type_code
from unrolled.export.step_modules import Program, arguments_of
from unrolled.network.layer.step_sizes import PERCEPTRONS

_SAME_NAME = ("acos", "acosh", "asin", "asinh", "atanh", "ceil", "cosh", "erf", "floor", "pow", "sign", "sinh", "tan")
_ELEMENTWISE = {name: kind for name, kind in ELEMENTWISE.items() if name not in ("floor_divide", "remainder")}
_ELEMENTWISE |= {name: name.capitalize() for name in (*_SAME_NAME, "tanh")} | {"mm": "MatMul", "bmm": "MatMul"}
_ELEMENTWISE |= {f"logical_{name}": name.capitalize() for name in ("and", "or", "not")}
_COMPARISONS = COMPARISONS | {"le": "LessOrEqual"}
_OF_SIZES = {operator.add: "Add", operator.sub: "Sub", operator.mul: "Mul", operator.floordiv: "Div"}
Rules = dict[str, Callable[..., Any]]


def _outputs(number: int, arrays: list[Tensor]) -> list[Tensor]:
    parts = zip(arrays[-len(PERCEPTRONS) :], PERCEPTRONS, strict=True)
    return [rows.new_zeros(rows.shape[0], len(each.outputs)) for rows, each in parts]


placeholder = torch.library.custom_op("unrolled::step_module", _outputs, mutates_args=())
"""Stands for the program of a `number` in a trace, where only the shapes of its outputs count."""
placeholder.register_fake(_outputs)


def _example(value: Any) -> Any:
    return value.meta["val"] if isinstance(value, Node) else value


class _ProgramBuilder(Builder):
    """Adds a program's nodes to those of `outer`. A symbolic size is an int64 scalar.

    A rule takes all arguments of its operator in order, and raises `NotImplementedError` for a use that it lacks.
    """

    def __init__(self, outer: Builder) -> None:
        super().__init__(outer)
        self.nodes = outer.nodes

    def cast(self, value: Any, dtype: torch.dtype) -> str:
        if isinstance(_example(value), torch.SymInt):
            return self.op("Cast", self.values[value], to=type_code(dtype))
        return super().cast(value, dtype)

    def sizes(self, sizes: Sequence[Any]) -> str:
        """Numbers and symbolic sizes as one vector."""
        if not any(isinstance(size, Node) for size in sizes):
            return self.constant(list(sizes))
        parts = (self.op("Unsqueeze", self.cast(size, torch.int64), self.constant([0])) for size in sizes)
        return self.op("Concat", *parts, axis=0)

    def slice(self, value: str, axis: int, start: Any, end: Any, step: int = 1) -> str:
        bounds = (start or 0, END if end is None else end, axis, step)
        return self.op("Slice", value, *(self.sizes([bound]) for bound in bounds))

    def operator(self, node: Node) -> Any:
        result = _example(node)
        if node.target in _OF_SIZES and isinstance(result, torch.SymInt):
            return self.op(_OF_SIZES[node.target], *(self.cast(x, torch.int64) for x in node.args))
        if getattr(node.target, "namespace", None) != "aten":
            raise NotImplementedError
        name, named = str(node.target).split(".")[1], arguments_of(node)
        arguments = list(named.values())
        if name == "sym_size":
            return self.op("Gather", self.op("Shape", self.values[arguments[0]]), self.constant(arguments[1]))
        dtype = getattr(result[0] if isinstance(result, Sequence) else result, "dtype", None)
        if dtype not in TYPES or named.get("rounding_mode") or named.get("decimals"):
            raise NotImplementedError
        name = name.replace("bitwise", "logical") if dtype == torch.bool else name
        if name in _ELEMENTWISE:
            operands = [self.cast(x, dtype) for x in node.args]
            if named.get("alpha", 1) != 1:
                operands[1] = self.op("Mul", operands[1], self.cast(named["alpha"], dtype))
            return self.op(_ELEMENTWISE[name], *operands)
        if name in _COMPARISONS or name == "ne":
            common = torch.result_type(*(0 if isinstance(x, torch.SymInt) else x for x in map(_example, arguments)))
            found = self.op(_COMPARISONS.get(name, "Equal"), *(self.cast(x, common) for x in arguments))
            return self.op("Not", found) if name == "ne" else found
        first = arguments[0]
        x = self.cast(first, dtype) if isinstance(_example(first), Tensor) and name != "where" else ""
        rules = self._functions(x, dtype) | self._layers(x, dtype) | self._reductions(x, dtype) | self._shapes(x, dtype)
        if name not in rules:
            raise NotImplementedError
        return rules[name](*arguments)

    def _typed_op(self, dtype: torch.dtype, kind: str, *operands: Any) -> str:
        """An operator on values, and on nodes and numbers that are first cast to `dtype`."""
        return self.op(kind, *(each if isinstance(each, str) else self.cast(each, dtype) for each in operands))

    def _functions(self, x: str, dtype: torch.dtype) -> Rules:
        op = partial(self._typed_op, dtype)

        def clamp(_: Node, low: Any, high: Any) -> str:
            raised = x if low is None else op("Max", x, low)
            return raised if high is None else op("Min", raised, high)

        def gelu(_: Node, approximate: str) -> str:
            if approximate == "tanh":
                cubic = op("Mul", x, op("Add", op("Mul", op("Mul", x, x), 0.044715), 1))
                sigmoid = op("Tanh", op("Mul", cubic, math.sqrt(2 / math.pi)))
            else:
                sigmoid = op("Erf", op("Mul", x, math.sqrt(0.5)))
            return op("Mul", op("Mul", x, 0.5), op("Add", sigmoid, 1))

        def elu(_: Node, alpha: float, scale: float, input_scale: float) -> str:
            negative = op("Mul", op("Sub", op("Exp", op("Mul", x, input_scale)), 1), alpha)
            return op("Mul", op("Where", op("Greater", x, 0), x, negative), scale)

        return {
            "_log_softmax": lambda _, axis, __: self.op("LogSoftmax", x, axis=axis),
            "_softmax": lambda _, axis, __: self.op("Softmax", x, axis=axis),
            "_to_copy": lambda _, *__: x,
            "clamp": clamp,
            "elu": elu,
            "expm1": lambda _: op("Sub", op("Exp", x), 1),
            "gelu": gelu,
            "hardtanh": clamp,
            "leaky_relu": lambda _, slope: self.op("LeakyRelu", x, alpha=float(slope)),
            "log10": lambda _: op("Div", op("Log", x), math.log(10)),
            "log1p": lambda _: self.log1p(x, self.constant(1, dtype)),
            "log2": lambda _: op("Div", op("Log", x), math.log(2)),
            "rsqrt": lambda _: op("Reciprocal", op("Sqrt", x)),
            "where": lambda test, yes, no: op("Where", self.cast(test, torch.bool), yes, no),
        }

    def _layers(self, x: str, dtype: torch.dtype) -> Rules:
        op, constant, values = self.op, self.constant, self.values

        def addmm(_: Node, left: Node, right: Node, beta: float, alpha: float) -> str:
            return op("Gemm", values[left], values[right], x, alpha=float(alpha), beta=float(beta))

        def standardized(value: str, axes: list[int], epsilon: float) -> str:
            centred = op("Sub", value, op("ReduceMean", value, constant(axes)))
            variance = op("ReduceMean", op("Mul", centred, centred), constant(axes))
            return op("Div", centred, op("Sqrt", op("Add", variance, constant(epsilon, dtype))))

        def by_channel(source: Node, value: Node | None) -> str | None:
            shape = constant([-1, *[1] * (_example(source).ndim - 2)])
            return None if value is None else op("Reshape", values[value], shape)

        def affine(value: str, weight: str | None, bias: str | None) -> list[str]:
            value = op("Mul", value, weight) if weight else value
            return [op("Add", value, bias) if bias else value]

        def layer_norm(_: Node, shape: list[int], weight: Any, bias: Any, epsilon: float) -> list[str]:
            return affine(standardized(x, list(range(-len(shape), 0)), epsilon), values.get(weight), values.get(bias))

        def group_norm(source: Node, weight: Any, bias: Any, *sizes_and_epsilon: Any) -> list[str]:
            *_, groups, epsilon = sizes_and_epsilon
            found = op(
                "Reshape", standardized(op("Reshape", x, constant([0, groups, -1])), [2], epsilon), op("Shape", x)
            )
            return affine(found, by_channel(source, weight), by_channel(source, bias))

        def batch_norm(source: Node, *arguments: Any) -> list[str]:
            weight, bias, mean, variance = (by_channel(source, each) for each in arguments[:4])
            assert mean and variance
            deviation = op("Sqrt", op("Add", variance, constant(arguments[-1], dtype)))
            return affine(op("Div", op("Sub", x, mean), deviation), weight, bias)

        def convolution(_: Node, weight: Node, bias: Node | None, *arguments: Any) -> str:
            *lists, transposed, __, groups = arguments
            if transposed:
                raise NotImplementedError
            strides, pads, dilations = (list(each) * ((_example(weight).ndim - 2) // len(each)) for each in lists)
            given = [values[each] for each in (weight, bias) if each]
            return op("Conv", x, *given, strides=strides, pads=2 * pads, dilations=dilations, group=groups)

        return {
            "_native_batch_norm_legit_no_training": batch_norm,
            "addmm": addmm,
            "convolution": convolution,
            "native_group_norm": group_norm,
            "native_layer_norm": layer_norm,
        }

    def _reductions(self, x: str, dtype: torch.dtype) -> Rules:
        op, constant = self.op, self.constant

        def reduced(kind: str, value: str, axes: Any, keep: bool) -> str:
            return op(kind, value, *([constant(list(axes))] if axes else []), keepdims=int(keep))

        def reduction(kind: str) -> Callable[..., str]:
            return lambda _, axes=None, keep=False, *__: reduced(kind, x, isinstance(axes, Sequence) and axes, keep)

        def extreme(kind: str) -> Callable[..., Any]:
            def rule(_: Node, axis: int | None = None, keep: bool = False) -> Any:
                if axis is None:
                    return reduced(f"Reduce{kind}", x, None, False)
                return [reduced(f"Reduce{kind}", x, [axis], keep), op(f"Arg{kind}", x, axis=axis, keepdims=int(keep))]

            return rule

        def variance(_: Node, axes: Any, correction: float | None, keep: bool) -> str:
            centred = op("Sub", x, reduced("ReduceMean", x, axes, True))
            total = reduced("ReduceSumSquare", centred, axes, keep)
            count = op("Cast", op("Div", op("Size", x), op("Size", total)), to=type_code(dtype))
            return op("Div", total, op("Sub", count, constant(1 if correction is None else correction, dtype)))

        def norm(_: Node, order: float, axes: Any, keep: bool, __: Any) -> str:
            if order not in (1, 2):
                raise NotImplementedError
            return reduced(f"ReduceL{int(order)}", x, axes, keep)

        def any_of(_: Node, axes: Any = None, keep: bool = False) -> str:
            numbers = op("Cast", x, to=type_code(torch.float32))
            highest = reduced("ReduceMax", numbers, [axes] if isinstance(axes, int) else axes, keep)
            return op("Cast", highest, to=type_code(torch.bool))

        return {
            "amax": reduction("ReduceMax"),
            "amin": reduction("ReduceMin"),
            "any": any_of,
            "cumsum": lambda _, axis, __: op("CumSum", x, constant(axis)),
            "linalg_vector_norm": norm,
            "max": extreme("Max"),
            "mean": reduction("ReduceMean"),
            "min": extreme("Min"),
            "sum": reduction("ReduceSum"),
            "var": variance,
        }

    def _shapes(self, x: str, dtype: torch.dtype) -> Rules:
        op, constant, values, sizes = self.op, self.constant, self.values, self.sizes

        def typed(value: Any) -> str:
            return self.cast(value, dtype)

        def arange(start: Any, end: Any, step: Any, *_: Any) -> str:
            return op("Range", typed(start), typed(end), typed(step))

        def flip(_: Node, axes: list[int]) -> str:
            return op(
                "Slice", x, *(constant(each) for each in zip(*((-1, -END, axis, -1) for axis in axes), strict=True))
            )

        def index(_: Node, indices: list[Node | None]) -> str:
            if any(indices[:-1]) or _example(indices[-1]).dtype == torch.bool:
                raise NotImplementedError
            return op("Gather", x, self.cast(indices[-1], torch.int64), axis=len(indices) - 1)

        def pad(_: Node, widths: list[int], value: float) -> str:
            axes = [-1 - axis for axis in range(len(widths) // 2)]
            return op("Pad", x, sizes([*widths[::2], *widths[1::2]]), typed(value), constant(axes))

        def repeat(source: Node, counts: list[Any]) -> str:
            return op("Tile", op("Expand", x, constant([1] * len(counts))), sizes(counts))

        def squeeze(source: Node, axes: list[int]) -> str:
            shape = _example(source).shape
            axes = [axis for axis in axes if isinstance(shape[axis], int) and shape[axis] == 1]
            return op("Squeeze", x, constant(axes)) if axes else x

        def replaced(part: str, axis: int, start: Any, end: Any, step: int = 1) -> str:
            if step != 1:
                raise NotImplementedError
            after = self.slice(x, axis, END if end is None else end, None)
            return op("Concat", self.slice(x, axis, 0, start or 0), part, after, axis=axis)

        def select_scatter(_: Node, part: Node, axis: int, at: int) -> str:
            return replaced(op("Unsqueeze", typed(part), constant([axis])), axis, at, at + 1 or None)

        return {
            "arange": arange,
            "cat": lambda parts, axis: op("Concat", *map(typed, parts), axis=axis),
            "constant_pad_nd": pad,
            "copy": lambda _, source, __: op("Expand", typed(source), op("Shape", x)),
            "embedding": lambda _, rows, *__: op("Gather", x, values[rows]),
            "expand": lambda _, shape, __: op("Expand", x, sizes([1 if size == -1 else size for size in shape])),
            "flip": flip,
            "full": lambda shape, value, *_: op("Expand", typed(value), sizes(shape)),
            "full_like": lambda _, value, *__: op("Expand", typed(value), op("Shape", x)),
            "gather": lambda _, axis, at, __: op("GatherElements", x, values[at], axis=axis),
            "index": index,
            "index_select": lambda _, axis, at: op("Gather", x, values[at], axis=axis),
            "permute": lambda _, order: op("Transpose", x, perm=[axis % len(order) for axis in order]),
            "repeat": repeat,
            "scalar_tensor": lambda value, *_: typed(value),
            "select": lambda _, axis, at: op("Gather", x, self.cast(at, torch.int64), axis=axis),
            "select_scatter": select_scatter,
            "slice": lambda _, *bounds: self.slice(x, *bounds),
            "slice_scatter": lambda _, part, *bounds: replaced(typed(part), *bounds),
            "split_with_sizes": lambda _, parts, axis: op("Split", x, sizes(parts), outputs=len(parts), axis=axis),
            "squeeze": squeeze,
            "unsqueeze": lambda _, axis: op("Unsqueeze", x, constant([axis])),
            "view": lambda _, shape: op("Reshape", x, sizes(shape)),
        }


def add_program(outer: Builder, program: Program, inputs: Sequence[str]) -> list[str]:
    """Add the program's operators to `outer`, for the values `inputs`, and return its outputs."""
    builder = _ProgramBuilder(outer)
    try:
        return builder.run(program.graph, inputs)
    except (NotImplementedError, LookupError, TypeError) as error:
        # The node that failed is the first that is used and has no value.
        node = next(node for node in program.graph.graph.nodes if node.users and node not in builder.values)
        node = node.args[0] if node.target is operator.getitem else node
        raise InputError(
            f"the ONNX export lacks the operation {node.target} as {program.name} uses it; "
            'write that module without it, or export with format="pt2"'
        ) from error
