"""The C source of a solver: the `parts/`, after the sizes, constants and weights. No user's text goes into it."""

import re
import textwrap
from collections.abc import Iterable
from dataclasses import fields
from functools import cache
from importlib.resources import files

import numpy as np
import torch
from torch import Tensor

from unrolled.network import constants, controls
from unrolled.network.advice import ADVISER
from unrolled.network.eager import Network
from unrolled.network.plan import EFFORTS, Plan, plan_of, restart_plan
from unrolled.network.schedule import StartWeights
from unrolled.network.signature import Signature
from unrolled.network.traits import ALL_TRAITS, Traits
from unrolled.network.weights import Depths
from unrolled.system.limits import QUANTIZATION_FLOOR
from unrolled.system.problem import UNREACHABLE_SNR

_PARTS = (
    *("simd", "memory", "algebra", "state", "span", "quantize", "combiners", "fairness", "measure", "perceptron"),
    *("controls", "bound", "phase_step", "layer", "rounding", "orders", "advice", "schedule", "starts", "loop"),
    *("free_form", "ascent", "units", "finish", "stack", "interface"),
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
    every = (*controls.PERCEPTRONS, ADVISER)
    values: dict[str, object] = {
        "MAX_HIDDEN": max(each.hidden for each in every),
        "MAX_OUTPUTS": max(len(each.outputs) for each in every),
    }
    offset, parts = 0, [_enumeration("start", StartWeights._fields)]
    for each in every:
        name = each.name.upper()
        values |= {f"{name}_INPUTS": each.inputs, f"{name}_HIDDEN": each.hidden, f"{name}_OUTPUTS": len(each.outputs)}
        ranges = torch.tensor([[output.low, output.high] for output in each.outputs.values()])
        parts += [_enumeration(name, each.outputs), _table(f"{name}_RANGES", ranges)]
    for each in controls.PERCEPTRONS:
        values[f"{each.name.upper()}_OFFSET"], offset = offset, offset + each.size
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


def _plans(plans: dict[str, Plan]) -> str:
    """The plan of each effort."""
    most = max(stage.keep for plan in plans.values() for search in plan.searches() for stage in search.stages)
    listed = ", ".join(f"&{effort.upper()}" for effort in plans)
    definitions = "".join(_plan(effort.upper(), plan) for effort, plan in plans.items())
    sizes = _defines({"MOST_KEPT": most, "FAST_WIDTH": plans["fast"].width})
    return f"{sizes}{definitions}static const Plan *const PLANS[] = {{{listed}}};\n"


def _own_plans(network: Network, signature: Signature) -> str:
    number = ALL_TRAITS.index(Traits.of(signature))
    guard = f'#if TRAITS != {number}\n#error "these plans are for other sizes: export again"\n#endif\n'
    return guard + _plans({effort: network.plan(effort, signature) for effort in EFFORTS})


def _all_plans(depths: Depths) -> str:
    return "".join(
        f"#if TRAITS == {number}\n{_plans({effort: plan_of(effort, traits, depths) for effort in EFFORTS})}#endif\n"
        for number, traits in enumerate(ALL_TRAITS)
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


def _program(network: Network, plans: str) -> list[str]:
    restart = _plan("RESTART", restart_plan(network.layers))
    return [_part("head.c"), _constants(), _part("traits.c"), _perceptrons(), plans, restart]


def identity(network: Network, signature: Signature) -> list[object]:
    """Values that change whenever the source does, and are quicker to make than it is."""
    program = _program(network, _own_plans(network, signature))
    return [*program, _code(), _part("unrolled.h"), network.fingerprint, vars(signature)]


def _sources(network: Network, sizes: str, plans: str) -> dict[str, str]:
    weights = network.weights
    tables = {
        "LAYERS": weights.rows(),
        "START": weights.start.clamp(*constants.START_RANGE),
        "ADVICE": weights.adviser,
        "FREE_RECIPES": weights.recipes[0],
        "GIVEN_RECIPES": weights.recipes[1],
    }
    parts = _program(network, plans) + [_table(name, values) for name, values in tables.items()]
    return {
        "unrolled.h": _part("unrolled.h").replace("/* @SIZES@ */\n", sizes),
        "unrolled.c": "\n".join([*parts, _code()]),
    }


def sources(network: Network, signature: Signature) -> dict[str, str]:
    """The text of `unrolled.h`, `unrolled.c` and `example.c`."""
    sizes = _defines({f"UNROLLED_{name.upper()}": int(value or 0) for name, value in vars(signature).items()})
    return _sources(network, sizes, _own_plans(network, signature)) | {"example.c": _part("example.c")}


def generic_sources(network: Network) -> dict[str, str]:
    """`unrolled.h` and `unrolled.c` for any size. Whoever builds them defines a macro for each field of `Signature`."""
    names = [f"UNROLLED_{field.name.upper()}" for field in fields(Signature)]
    guards = "".join(f'#ifndef {name}\n#error "define {name}"\n#endif\n' for name in names)
    return _sources(network, guards, _all_plans(network.weights.depths))
