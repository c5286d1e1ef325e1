"""The pieces of which both solvers' C sources are made. No user's text goes into them."""

from collections.abc import Iterable
from dataclasses import fields
from importlib import import_module
from importlib.resources import files

import numpy as np

from unrolled.network.signature import Signature

MACROS = {field.name: f"UNROLLED_{field.name.upper()}" for field in fields(Signature) if field.name != "digital"}
"""By field of a signature, the macro that holds it."""
_DOUBLES = ("MAX_SNR", "MAX_COST", "LEAST_CAPACITY", "MOST_CAPACITY", "QUANTIZATION_FLOOR", "UNREACHABLE_SNR")


def part(name: str) -> str:
    """The text of a file in `parts/`."""
    return files("unrolled.export.c").joinpath("parts", *name.split("/")).read_text(encoding="utf-8")


def defines(values: dict[str, object]) -> str:
    """A macro for each of the values."""
    return "".join(f"#define {name} {value}\n" for name, value in values.items())


def single(value: float) -> str:
    """A literal of the type float."""
    return np.format_float_scientific(np.float32(value), trim="0") + "f"


def constants(modules: Iterable[str], but: Iterable[str]) -> str:
    """The modules' numbers and ranges, so that each stands once. A range is its two ends, as `clamp` takes them."""
    found: dict[str, object] = {}
    for module in modules:
        for name, value in vars(import_module(module)).items():
            if not name.isupper() or name[0] == "_" or name in but:
                continue
            if isinstance(value, tuple) and all(isinstance(end, float) for end in value):
                value = ", ".join(map(single, value))
            elif isinstance(value, float) and name not in _DOUBLES:
                value = f"({single(value)})"
            elif not isinstance(value, int | float):
                continue
            if found.setdefault(name, value) != value:
                raise RuntimeError(f"two of the solver's constants are named {name}")
    return defines(found)


def header(signature: Signature | None) -> str:
    """`unrolled.h` for a signature. With None, whoever builds it defines a macro for each of a signature's fields."""
    if signature is None:
        sizes = "".join(f'#ifndef {name}\n#error "define {name}"\n#endif\n' for name in MACROS.values())
    else:
        sizes = defines({macro: int(getattr(signature, name) or 0) for name, macro in MACROS.items()})
    return part("unrolled.h").replace("/* @SIZES@ */\n", sizes)
