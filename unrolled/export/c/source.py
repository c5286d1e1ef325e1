"""The C source of a solver: the `parts/`, after the sizes, constants and parameters. No user's text goes into it."""

import pkgutil
import re
import textwrap
from collections.abc import Iterable
from dataclasses import asdict, fields
from functools import cache
from importlib import import_module
from importlib.resources import files

import numpy as np
import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import unrolled.network
from unrolled.network.budget import spent
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.network.starts.scheduler import Scalars
from unrolled.network.starts.scores import SCORES, SHARES

_PARTS = (
    *("simd", "compilers", "lanes", "seats", "arithmetic", "memory", "algebra", "state", "span", "quantization"),
    *("combiners", "constraints", "objectives", "view", "receivers", "perceptron", "step_sizes", "precoder"),
    *("phases", "update", "rounding", "orders", "scores", "scheduler", "zero_forcing", "loop", "parametrisation"),
    *("lbfgs", "units", "wide", "finish", "warm", "efforts", "budget", "search", "interface"),
)
PRECODE_SOURCE = """/* The same network without its analog and fronthaul stages; see unrolled_precode in unrolled.h. */
#define PLAIN 1
#include "unrolled.c"
"""
_MACROS = {field.name: f"UNROLLED_{field.name.upper()}" for field in fields(Signature) if field.name != "plain"}
_DOUBLES = ("MAX_SNR", "MAX_COST", "LEAST_CAPACITY", "MOST_CAPACITY", "QUANTIZATION_FLOOR", "UNREACHABLE_SNR")
_AXES = ("RRH", "SAMPLE", "START")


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


@cache
def _constants() -> str:
    """The network's numbers and ranges, so that each stands once. A range is its two ends, as `clamp` takes them."""
    found: dict[str, object] = {}
    for module in pkgutil.walk_packages(unrolled.network.__path__, "unrolled.network."):
        for name, value in vars(import_module(module.name)).items():
            if isinstance(value, tuple) and all(isinstance(end, float) for end in value):
                value = ", ".join(map(_single, value))
            elif isinstance(value, float) and name not in _DOUBLES:
                value = f"({_single(value)})"
            elif not isinstance(value, int | float) or name in _AXES:
                continue
            if name.isupper() and name[0] != "_" and found.setdefault(name, value) != value:
                raise RuntimeError(f"two of the network's constants are named {name}")
    return _defines(found)


def _perceptrons() -> str:
    every = (*PERCEPTRONS, SCORES, SHARES)
    values: dict[str, object] = {
        "MAX_HIDDEN": max(each.hidden for each in every),
        "MAX_OUTPUTS": max(len(each.outputs) for each in every),
    }
    offset, parts = 0, [_enumeration("start", Scalars._fields)]
    for each in every:
        name = each.name.upper()
        values |= {f"{name}_INPUTS": each.inputs, f"{name}_HIDDEN": each.hidden, f"{name}_OUTPUTS": len(each.outputs)}
        ranges = torch.tensor([[output.low, output.high] for output in each.outputs.values()])
        parts += [_enumeration(name, each.outputs), _table(f"{name}_RANGES", ranges)]
    for each in PERCEPTRONS:
        values[f"{each.name.upper()}_OFFSET"] = offset
        offset += (each.inputs + 1) * each.hidden + (each.hidden + 1) * len(each.outputs)
    return "\n".join([_defines(values), *parts])


@cache
def _code() -> str:
    """What is the same in every solver."""
    parts = {name: _part(f"{name}.c") for name in _PARTS}
    code = "\n".join(parts.values())
    total = "static const size_t SCRATCH_BYTES = 0\n"
    for part in parts.values():
        # Only a declaration at the top level of a function is counted once for certain.
        arrays = re.findall(r"^    LOCAL\((\w+), \w+, (.+)\);$", part, re.MULTILINE)
        assert len(arrays) == part.count(" LOCAL(") - part.count("#define LOCAL(")
        total += "".join(f"    + LOCAL_BYTES({kind}, {count})\n" for kind, count in arrays)
    return code.replace("/* @SCRATCH_BYTES@ */", total + ";")


def _program() -> list[str]:
    return [_part("head.c"), _constants(), _perceptrons()]


def identity(network: UnrolledWMMSE, signature: Signature) -> list[object]:
    """Values that change whenever the source does, and are quicker to make than it is."""
    return [*_program(), _code(), _part("unrolled.h"), network.fingerprint, asdict(signature)]


@torch.no_grad()
def _sources(network: UnrolledWMMSE, sizes: str, hints: str) -> dict[str, str]:
    scheduler = network.scheduler
    tables = {
        "LAYERS": torch.stack([parameters_to_vector(layer.parameters()) for layer in network.layers]),
        "START": torch.stack(scheduler.learned),
        "SCORES": parameters_to_vector(scheduler.scores.parameters()),
        "SHARES": parameters_to_vector(scheduler.shares.parameters()),
        "BIAS_ROWS": scheduler.biases.flatten(0, 1),
    }
    parts = [*_program(), hints, *(_table(name, values) for name, values in tables.items()), _code()]
    return {"unrolled.h": _part("unrolled.h").replace("/* @SIZES@ */\n", sizes), "unrolled.c": "\n".join(parts)}


def sources(network: UnrolledWMMSE, signature: Signature) -> dict[str, str]:
    """The text of the solver, its report and `example.c` by file name, and of `precode.c` where the sizes allow it."""
    sizes = _defines({macro: int(getattr(signature, name) or 0) for name, macro in _MACROS.items()})
    hints = _defines({"FAST_STARTS": spent("fast", signature, network.depth)[0]})
    plain = {"precode.c": PRECODE_SOURCE} if signature.can_be_plain else {}
    copied = {name: _part(name) for name in ("unrolled_report.h", "unrolled_report.c", "example.c")}
    return _sources(network, sizes, hints) | copied | plain


def generic_sources(network: UnrolledWMMSE) -> dict[str, str]:
    """Those but the example, for any size. Whoever builds them defines a macro for each field of `Signature`."""
    demands = "".join(f'#ifndef {name}\n#error "define {name}"\n#endif\n' for name in _MACROS.values())
    report = {name: _part(name) for name in ("unrolled_report.h", "unrolled_report.c")}
    return _sources(network, demands, "") | report | {"precode.c": PRECODE_SOURCE}
