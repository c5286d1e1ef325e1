"""The C source of a solver: the `parts/`, after the sizes, constants and weights. No user's text goes into it."""

import re
import textwrap
from collections.abc import Iterable
from functools import cache
from importlib.resources import files
from math import prod

import numpy as np
import torch
from torch import Tensor

from unrolled.network import constants, controls
from unrolled.network.eager import Network
from unrolled.network.orders import order_table
from unrolled.network.plan import EFFORTS, Plan, restart_plan
from unrolled.network.schedule import StartWeights
from unrolled.network.signature import Signature
from unrolled.network.starts import shared_leak
from unrolled.system.limits import QUANTIZATION_FLOOR
from unrolled.system.phases import fourier_columns
from unrolled.system.problem import UNREACHABLE_SNR

_PARTS = (
    *("simd", "memory", "algebra", "state", "quantize", "combiners", "fairness", "measure", "controls", "bound"),
    *("phase_step", "layer", "rounding", "orders", "schedule", "starts", "loop", "free_form", "ascent"),
    *("units", "finish", "stack", "interface"),
)
_DOUBLES = ("MAX_SNR", "MAX_COST", "LEAST_CAPACITY", "MOST_CAPACITY", "DOUBLE_RIDGE")


def _part(name: str) -> str:
    return (files("unrolled.export.c") / "parts" / name).read_text(encoding="utf-8")


def _defines(values: dict[str, object]) -> str:
    return "".join(f"#define {name} {value}\n" for name, value in values.items())


def _single(value: float) -> str:
    return np.format_float_scientific(np.float32(value), trim="0") + "f"


def _wrapped(items: Iterable[str], indent: str) -> str:
    return textwrap.fill(", ".join(items), 120, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False)


def _table(name: str, values: Tensor) -> str:
    shape = "".join(f"[{size}]" for size in values.shape)
    if values.ndim == 1:
        body = _wrapped(map(_single, values.tolist()), "    ")
    else:
        body = "\n".join("    {" + _wrapped(map(_single, row), "     ").lstrip() + "}," for row in values.tolist())
    return f"static const float {name}{shape} = {{\n{body}\n}};\n"


def _enumeration(prefix: str, names: Iterable[str]) -> str:
    return "enum {\n" + _wrapped((f"{prefix}_{name}".upper() for name in names), "    ") + "\n};\n"


def _constants() -> str:
    """All of `constants.py`. A range stands for its two ends, as the last arguments of `clamp`."""

    def text(name: str, value: object) -> object:
        if isinstance(value, tuple):
            return ", ".join(map(_single, value))
        return f"({_single(value)})" if isinstance(value, float) and name not in _DOUBLES else value

    values = {name: text(name, value) for name, value in vars(constants).items() if name.isupper()}
    return _defines(values | {"QUANTIZATION_FLOOR": QUANTIZATION_FLOOR, "UNREACHABLE_SNR": UNREACHABLE_SNR})


def _perceptrons() -> str:
    values: dict[str, object] = {
        "MAX_HIDDEN": max(perceptron.hidden for perceptron in controls.PERCEPTRONS),
        "MAX_OUTPUTS": max(len(perceptron.outputs) for perceptron in controls.PERCEPTRONS),
    }
    offset, parts = 0, [_enumeration("start", StartWeights._fields)]
    for each in controls.PERCEPTRONS:
        sizes = {"INPUTS": each.inputs, "HIDDEN": each.hidden, "OUTPUTS": len(each.outputs), "OFFSET": offset}
        values |= {f"{each.name.upper()}_{name}": size for name, size in sizes.items()}
        ranges = torch.tensor([[output.low, output.high] for output in each.outputs.values()])
        parts += [_enumeration(each.name, each.outputs), _table(f"{each.name.upper()}_RANGES", ranges)]
        offset += sum(map(prod, each.shapes))
    return "\n".join([_defines(values), *parts])


def _plan(name: str, plan: Plan) -> str:
    """The definition of a plan, after those of its rivals."""
    text, rows = "" if plan.rival is None else _plan(f"{name}_RIVAL", plan.rival), ""
    for number, (width, stage) in enumerate(zip(plan.widths(), plan.stages, strict=True)):
        fields: dict[str, object] = {name: int(value) for name, value in vars(stage).items() if name != "layers"}
        if stage.layers:
            text += f"static const int {name}_LAYERS_{number}[] = {{{', '.join(map(str, stage.layers))}}};\n"
            fields |= {"depth": len(stage.layers), "layers": f"{name}_LAYERS_{number}"}
        rows += (
            f"    {{.width = {width}, {', '.join(f'.{key} = {value}' for key, value in fields.items() if value)}}},\n"
        )
    rival = "NULL" if plan.rival is None else f"&{name}_RIVAL"
    text += f"static const Stage {name}_STAGES[] = {{\n{rows}}};\n"
    return text + f"static const Plan {name} = {{{plan.starts}, {len(plan.stages)}, {name}_STAGES, {rival}}};\n"


def _plans(network: Network, signature: Signature) -> str:
    plans = {effort.upper(): network.plan(effort, signature) for effort in EFFORTS}
    leak = shared_leak(signature)
    most = max(stage.keep for plan in plans.values() for search in plan.searches() for stage in search.stages)
    return "\n".join(
        [
            _defines({"MOVES_RF": int(signature.moves_rf), "SHARED_LEAK": _single(leak), "MOST_KEPT": most}),
            *(_plan(name, plan) for name, plan in plans.items()),
            f"static const Plan *const PLANS[] = {{{', '.join(f'&{name}' for name in plans)}}};\n",
            _plan("RESTART", restart_plan(network.layers)),
        ]
    )


@cache
def _code() -> str:
    """What is the same in every solver."""
    code = "\n".join(_part(f"{name}.c") for name in _PARTS)
    # Only a declaration at the top level of a function is counted once for certain.
    arrays = re.findall(r"^    LOCAL\((\w+), \w+, (.+)\);$", code, re.MULTILINE)
    assert len(arrays) == code.count(" LOCAL(") - code.count("#define LOCAL(")
    total = " + \\\n".join(f"    LOCAL_BYTES({kind}, {count})" for kind, count in arrays)
    return code.replace("/* @SCRATCH_BYTES@ */", f"#define SCRATCH_BYTES ( \\\n{total})")


def _program(network: Network, signature: Signature) -> list[str]:
    return [_part("head.c"), _constants(), _perceptrons(), _plans(network, signature)]


def identity(network: Network, signature: Signature) -> list[object]:
    """Values that change whenever the source does, and are quicker to make than it is."""
    return [*_program(network, signature), _code(), _part("unrolled.h"), network.fingerprint, vars(signature)]


def sources(network: Network, signature: Signature) -> dict[str, str]:
    """The text of `unrolled.h`, `unrolled.c` and `example.c`."""
    sizes: dict[str, object] = {f"UNROLLED_{name.upper()}": int(value or 0) for name, value in vars(signature).items()}
    weights = network.weights
    tables = {
        "LAYERS": weights.rows(),
        "START": weights.start.clamp(*constants.START_RANGE),
        "RECIPES": weights.recipes[int(not signature.moves_rf)],
        "RESTART_RECIPES": weights.recipes[1, : restart_plan(network.layers).starts],
        "ROOTS_OF_UNITY": torch.view_as_real(fourier_columns(signature.antennas, 2)[:, 1]),
    }
    if signature.multivariate:
        tables["ORDERS"] = torch.tensor(order_table(signature.rrhs))
    parts = _program(network, signature) + [_table(name, values) for name, values in tables.items()]
    return {
        "unrolled.h": _part("unrolled.h").replace("/* @SIZES@ */\n", _defines(sizes)),
        "unrolled.c": "\n".join([*parts, _code()]),
        "example.c": _part("example.c"),
    }
