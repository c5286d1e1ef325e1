"""The C source of a solver: the `parts/`, after the sizes, constants and parameters. No user's text goes into it."""

import pkgutil
import re
import textwrap
from collections.abc import Iterable
from dataclasses import asdict
from functools import cache

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

import unrolled.network
from unrolled.export.c import digital_source
from unrolled.export.c.text import constants, defines, header, part, single
from unrolled.network.budget_rule import COEFFICIENTS, factors
from unrolled.network.layer.step_sizes import PERCEPTRONS
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.network.starts.parameters import Scalars
from unrolled.network.starts.scores import SCORES, SHARES

_PARTS = (
    *("simd", "compilers", "lanes", "arithmetic", "memory", "team", "split", "sides", "algebra", "state", "span"),
    *("quantization", "combiners", "constraints", "power_limits", "objectives", "view", "receivers", "perceptron"),
    *("step_sizes", "precoder", "phases", "equalizing", "update", "rounding", "orders", "scores", "scheduler"),
    *("sharing", "zero_forcing", "loop", "parametrisation", "preconditioner", "lbfgs", "multipliers", "units", "wide"),
    *("finish", "warm", "efforts", "budget_rule", "budget", "search", "forecast", "interface"),
)
_REPORT = ("unrolled_report.h", "unrolled_report.c")
_AXES = ("RRH", "SUBCARRIER", "START")


def _wrapped(items: Iterable[str], indent: str) -> str:
    return textwrap.fill(", ".join(items), 120, initial_indent=indent, subsequent_indent=indent, break_on_hyphens=False)


def _table(name: str, values: Tensor) -> str:
    shape = "".join(f"[{size}]" for size in values.shape)
    if values.ndim == 1:
        body = _wrapped(map(single, values.tolist()), "    ")
    else:
        body = "\n".join("    {" + _wrapped(map(single, row), "     ").lstrip() + "}," for row in values.tolist())
    return f"static const float {name}{shape} = {{\n{body}\n}};\n"


def _enumeration(prefix: str, names: Iterable[str]) -> str:
    return "enum {\n" + _wrapped((f"{prefix}_{name}".upper() for name in names), "    ") + "\n};\n"


@cache
def _constants() -> str:
    """A macro for each of the network's constants, but for the numbers of torch's axes."""
    modules = (module.name for module in pkgutil.walk_packages(unrolled.network.__path__, "unrolled.network."))
    return constants((name for name in modules if ".digital" not in name), but=_AXES)


def _perceptrons() -> str:
    """Each perceptron's sizes, its outputs' names and ranges, and where its parameters begin within a layer's."""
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
    return "\n".join([defines(values), *parts])


def _budget_sums() -> str:
    """A macro for each sum of the budget's rule, in the features `x`."""
    macros: dict[str, object] = {}
    for name, terms in COEFFICIENTS.items():
        products = (
            " * ".join([repr(value), *(f"(x).{each}" for each in factors(term))]) for term, value in terms.items()
        )
        macros[f"BUDGET_{name.upper()}(x)"] = "( \\\n    " + " + \\\n    ".join(products) + ")"
    return defines(macros)


@cache
def _code() -> str:
    """The parts in order, which are the same in every solver, with the sum of their `LOCAL` arrays filled in."""
    texts = [part(f"{name}.c") for name in _PARTS]
    code, total = "\n".join(texts), "static const size_t SCRATCH_BYTES = 0\n"
    for text in texts:
        # Only a declaration at the top level of a function is counted once for certain.
        arrays = re.findall(r"^    LOCAL\((\w+), \w+, (.+)\);$", text, re.MULTILINE)
        assert len(arrays) == text.count(" LOCAL(") - text.count("#define LOCAL(")
        total += "".join(f"    + LOCAL_BYTES({kind}, {count})\n" for kind, count in arrays)
    return code.replace("/* @SCRATCH_BYTES@ */", total + ";")


def _program() -> list[str]:
    return [part("head.c"), _constants(), _perceptrons(), _budget_sums()]


def identity(network: UnrolledWMMSE, signature: Signature) -> list[object]:
    """Values that change whenever the source does, and are quicker to make than it is."""
    return [*_program(), _code(), header(None), digital_source.source(), network.fingerprint, asdict(signature)]


@torch.no_grad()
def _sources(network: UnrolledWMMSE, signature: Signature | None) -> dict[str, str]:
    scheduler = network.scheduler
    tables = {
        "LAYERS": torch.stack([parameters_to_vector(layer.parameters()) for layer in network.layers]),
        "START": torch.stack(scheduler.learned),
        "SCORES": parameters_to_vector(scheduler.scores.parameters()),
        "SHARES": parameters_to_vector(scheduler.shares.parameters()),
        "BIAS_ROWS": scheduler.biases.flatten(0, 1),
    }
    parts = [*_program(), *(_table(name, values) for name, values in tables.items()), _code()]
    return {"unrolled.h": header(signature), "unrolled.c": "\n".join(parts)}


def sources(network: UnrolledWMMSE, signature: Signature) -> dict[str, str]:
    """The text of the solver, its report and `example.c` by file name, and of `precode.c` where that can serve."""
    texts = _sources(network, signature) | {name: part(name) for name in _REPORT}
    if not signature.can_be_digital:
        return texts | {"example.c": part("example.c")}
    is_plain = signature.rrhs == 1 and not (signature.serving or signature.total_power)
    return texts | {"precode.c": digital_source.source(), "example.c": part("digital/" * is_plain + "example.c")}


def generic_sources(network: UnrolledWMMSE) -> dict[str, str]:
    """Those but the example, for any size. Whoever builds them defines a macro for each field of `Signature`."""
    return _sources(network, None) | {name: part(name) for name in _REPORT} | {"precode.c": digital_source.source()}
