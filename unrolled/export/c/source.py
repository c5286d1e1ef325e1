"""The C source of a solver: the `parts/`, after the sizes, constants and weights. No user's text goes into it."""

import math
import textwrap
from collections.abc import Iterable
from importlib.resources import files

import numpy as np
import torch
from torch import Tensor

from unrolled.export.manifest import Signature
from unrolled.network import algebra, controls, layer, quantize, stack, starts, state, units
from unrolled.network.eager import Network
from unrolled.network.model import EFFORTS
from unrolled.system.limits import QUANTIZATION_FLOOR
from unrolled.system.phases import fourier_columns

_PARTS = (
    "simd",
    "algebra",
    "state",
    "quantize",
    "measure",
    "controls",
    "phase_step",
    "layer",
    "starts",
    "units",
    "stack",
)
_OUTPUTS = (controls.UserControls._fields, controls.RrhControls._fields, controls.StreamControls._fields)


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


def moves_rf(signature: Signature) -> bool:
    """Whether the solver has an analog stage to design."""
    return stack.moves_rf(signature.given_rf, signature.antennas, signature.rf_chains, signature.phase_bits)


def _constants(network: Network, signature: Signature) -> str:
    plans = [network.plan(effort) for effort in EFFORTS]
    singles = {
        "TINY": algebra.TINY,
        "RIDGE": algebra.RIDGE,
        "GRAM_DAMPING": state.GRAM_DAMPING,
        "MAX_STREAM_NATS": quantize.MAX_STREAM_NATS,
        "MAX_LEVEL": math.exp(quantize.MAX_STREAM_NATS / 2),
        "FRONTHAUL_MARGIN": quantize.FRONTHAUL_MARGIN,
        "CONTROL_LIMIT": controls.LIMIT,
        "LEAST_POWER": layer.LEAST_POWER,
    }
    values: dict[str, object] = {
        "K": "UNROLLED_USERS",
        "R": "UNROLLED_RRHS",
        "M": "UNROLLED_ANTENNAS",
        "N": "UNROLLED_RF_CHAINS",
    }
    values |= {name: f"({_single(value)})" for name, value in singles.items()}
    values |= {
        "MOVES_RF": int(moves_rf(signature)),
        "PI": math.pi,
        "MAX_SNR": units.MAX_SNR,
        "MAX_COST": units.MAX_COST,
        "LEAST_CAPACITY": units.CAPACITY_RANGE[0],
        "MOST_CAPACITY": units.CAPACITY_RANGE[1],
        "QUANTIZATION_FLOOR": QUANTIZATION_FLOOR,
        "RECIPE_USERS": starts.RECIPE_USERS,
        "RECIPE_RRHS": starts.RECIPE_RRHS,
        "RECIPE_LENGTH": starts.RECIPE_LENGTH,
        "ROUNDINGS": stack.ROUNDINGS,
        "MAX_SURVIVORS": max(plan.survivors for plan in plans),
        "MAX_DEPTH": max(len(plan.screening + plan.refining) for plan in plans),
        "MAX_HIDDEN": max(perceptron.hidden for perceptron in controls.PERCEPTRONS),
        "MAX_OUTPUTS": max(len(output) for output in _OUTPUTS),
    }
    offset, enumerations = 0, [_enumeration("start", starts.StartWeights._fields)]
    for perceptron, output in zip(controls.PERCEPTRONS, _OUTPUTS, strict=True):
        sizes = {
            "INPUTS": perceptron.inputs,
            "HIDDEN": perceptron.hidden,
            "OUTPUTS": len(output),
            "OFFSET": offset,
        }
        values |= {f"{perceptron.name.upper()}_{name}": size for name, size in sizes.items()}
        enumerations.append(_enumeration(perceptron.name, output))
        offset += sum(map(math.prod, perceptron.shapes))
    rows = ""
    for each in plans:
        counts = f"{each.starts}, {len(each.screening)}, {each.survivors}, {len(each.refining)}"
        rows += f"    {{{counts}, {{{', '.join(map(str, each.screening + each.refining))}}}}},\n"
    plan = "typedef struct {\n    int starts, screening, survivors, refining, layers[MAX_DEPTH];\n} Plan;\n"
    return "\n".join([_defines(values), *enumerations, plan, f"static const Plan PLANS[] = {{\n{rows}}};\n"])


def sources(network: Network, signature: Signature) -> dict[str, str]:
    """The text of `unrolled.h`, `unrolled.c` and `example.c`."""
    sizes: dict[str, object] = {f"UNROLLED_{name.upper()}": int(value or 0) for name, value in vars(signature).items()}
    weights = network.weights
    tables = {
        "LAYERS": weights.rows(),
        "START": weights.start.clamp(-starts.WEIGHT_LIMIT, starts.WEIGHT_LIMIT),
        "RECIPES": weights.recipes[int(not moves_rf(signature))],
        "FOURIER": torch.view_as_real(fourier_columns(signature.antennas, signature.rf_chains)).flatten(0, 1),
    }
    head = '/* The unrolled WMMSE network; see unrolled.h. */\n#include "unrolled.h"\n\n'
    head += "".join(f"#include <{name}.h>\n" for name in ("math", "stdint", "string"))
    parts = [head, _constants(network, signature), *(_table(name, values) for name, values in tables.items())]
    return {
        "unrolled.h": _part("unrolled.h").replace("/* @SIZES@ */\n", _defines(sizes)),
        "unrolled.c": "\n".join(parts + [_part(f"{name}.c") for name in _PARTS]),
        "example.c": _part("example.c"),
    }
