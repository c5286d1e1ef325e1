"""`precode.c`, the C source of the solver for fully digital problems. It is the same for all sizes and weights."""

import pkgutil
import re
from functools import cache

import unrolled.network.digital
from unrolled.export.c.text import constants, part

_SOLVER = (
    *("algebra", "state", "limits", "uplink", "combiners", "powers", "targets", "objective", "switching"),
    *("iteration", "arrays", "gram", "loading", "search", "lifting", "tile"),
)
_FUNCTION = r"^(?:INLINE|static)\b[^(\n]*?(\w+)\("
_TYPE = r"^(?:\} |typedef \w+ )(\w+)(?:;| __attribute__)"


def _in_precision(text: str, *, wide: bool) -> str:
    """The solver proper in one precision. C has no templates, so its functions and types get that in their names."""
    names = "|".join(dict.fromkeys(re.findall(_FUNCTION, text, re.M) + re.findall(_TYPE, text, re.M)))
    suffix = "double" if wide else "single"
    pieces = re.split(r"(/\*.*?\*/)", text, flags=re.S)
    pieces[::2] = (re.sub(rf"(?<![.>])\b({names})\b", rf"\1_{suffix}", code) for code in pieces[::2])
    head = f"/* ======== The solver in {suffix} precision. ======== */\n"
    head += f"#define WIDE {int(wide)}\n#define LANES (VECTOR_BYTES / {8 if wide else 4})\n"
    return f"{head}\n{''.join(pieces)}\n#undef WIDE\n#undef LANES\n"


@cache
def source() -> str:
    """The text of `precode.c`."""
    package = unrolled.network.digital
    modules = [module.name for module in pkgutil.iter_modules(package.__path__, f"{package.__name__}.")]
    numbers = constants([*modules, "unrolled.network.budget"], but=("TINY", "HUGE"))
    solver = "\n".join([part("lanes.c"), *(part(f"digital/{name}.c") for name in _SOLVER)])
    shared = (part(f"{name}.c") for name in ("compilers", "arithmetic", "efforts"))
    single, double = (_in_precision(solver, wide=wide) for wide in (False, True))
    ends = part("digital/budget.c"), part("digital/interface.c")
    return "\n".join([part("digital/head.c"), numbers, *shared, f"#if TRIES_SINGLE\n{single}#endif\n", double, *ends])
