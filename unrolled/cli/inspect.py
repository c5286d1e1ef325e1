"""`unrolled inspect`."""

import itertools
import math
from contextlib import ExitStack, suppress
from dataclasses import asdict
from pathlib import Path

import numpy as np

from unrolled.cli import inputs
from unrolled.cli.config import Config, argument
from unrolled.cli.summary import paper_limits
from unrolled.errors import InputError
from unrolled.files import parts
from unrolled.files.guesses import SIZE_KEYS, name_rank
from unrolled.files.inspection import Inspection, Reading
from unrolled.files.options import FileOptions
from unrolled.files.stored import check_design_output
from unrolled.files.tree import Leaf

_LISTED = 40
_NAMES_TRIED = 20
_OBJECTIONS = 3


def _printable(text: str) -> str:
    """A file's own text on one line, so that none of it can pass for a command."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _summary(leaf: Leaf) -> str:
    """A variable's value if it is short, and else the range of its squared magnitudes."""
    try:
        if leaf.kind == "unreadable" or not leaf.size:
            return leaf.fault or "empty"
        if leaf.kind == "text":
            return repr(leaf.value()[:60])
        values = parts.sample(leaf).ravel()
    except InputError as error:
        return str(error)
    if leaf.size <= 4 and leaf.kind == "real":
        return ", ".join(f"{float(value):g}" for value in values)
    sizes = np.abs(values.astype(complex))
    finite = sizes[np.isfinite(sizes)]
    lit = finite[finite > 0]
    facts = ["all zero or NaN"]
    signed = values[np.isfinite(sizes)]
    if lit.size:
        low, high = 20 * np.log10(np.percentile(lit, [1, 99]))
        mean = 20 * math.log10(lit.max()) + 10 * math.log10(np.mean((lit / lit.max()) ** 2))
        facts = [f"gain {mean:.1f} dB ({low:.0f} to {high:.0f})"]
        if leaf.kind == "real":
            facts.append(f"values from {float(signed.min()):.3g} to {float(signed.max()):.3g}")
        counts = {"zero": finite.size - lit.size, "NaN or infinite": sizes.size - finite.size}
        facts += [f"{100 * count / sizes.size:.2g}% {what}" for what, count in counts.items() if count]
    return ", ".join(facts + ["in its first part"] * (values.size < leaf.size))


def _print_variables(variables: dict[str, Leaf]) -> None:
    names = sorted(variables, key=lambda name: (variables[name].kind != "complex", -variables[name].size))
    rows = [
        (name, leaf.kind, " x ".join(map(str, leaf.shape)) if leaf.kind != "text" else "", _summary(leaf))
        for name, leaf in ((name, variables[name]) for name in names[:_LISTED])
    ]
    rows = [("variable", "kind", "size", "value, or mean gain (1st to 99th percentile)"), *rows]
    widths = [max(len(row[column]) for row in rows) for column in range(3)]
    for row in rows:
        print(_printable("  " + "  ".join(map(str.ljust, row, [*widths, 0]))))
    if len(names) > _LISTED:
        print(f"  and {len(names) - _LISTED} more")


def _print_objections(objections: dict[str, str], readings: list[Reading]) -> None:
    """Why the likeliest variables have no reading, also where a less likely one, such as a precoder, has some."""
    best = min(map(name_rank, [*objections, *(str(reading.options.name) for reading in readings)]))
    for name in [name for name in objections if name_rank(name) == best][:_OBJECTIONS]:
        lead = f"# No reading of {name!r}" if readings else "No reading gives a problem"
        print("\n" + _printable(f"{lead}: {objections[name]}"))


def _free_output(path: Path) -> str:
    """A name in this folder for the design that would cost no file."""
    suffix = ".mat" if path.suffix.lower() == ".mat" else ".npz"
    names = [f"{_printable(path.stem)[:100]}_design{number or ''}{suffix}" for number in range(_NAMES_TRIED)]
    for name in names:
        with suppress(InputError):
            check_design_output(Path(name), inputs=[path])
            return name
    return names[0]


def _command(config: Config, reading: Reading, convention: str | None, output: str) -> str:
    options, defaults = asdict(reading.options) | {"convention": convention}, asdict(FileOptions())
    keys = {"input": config["input"]}
    keys |= {f"file.{name}": value for name, value in options.items() if value != defaults[name]}
    keys |= {f"system.{name}": value for name, value in reading.system.items()}
    keys |= {"model": config["model"], "output": output}
    return " ".join(["unrolled solve", *(argument(key, value) for key, value in keys.items() if value is not None)])


def inspect(config: Config) -> None:
    """Print a file's variables, and a command for each plausible reading."""
    if config["input"] is None:
        raise InputError("inspect needs input=FILE; see unrolled inspect --help")
    # Here system.subcarriers only narrows the readings.
    inputs.check_not_generated(config | {"system": {"subcarriers": None}})
    system = inputs.system(config) | {"subcarriers": config["system"]["subcarriers"]}
    path = Path(config["input"])
    with ExitStack() as stack:
        file = Inspection(path, stack, FileOptions(**config["file"]), system)
        print(_printable(f"{path} holds:"))
        _print_variables(file.variables)
        readings = file.readings()
    _print_objections(file.objections, readings)
    if not readings:
        return
    output = config["output"] or _free_output(path)
    for name, group in itertools.groupby(readings, lambda reading: reading.options.name):
        alike = list(group)
        shared = [remark for remark in alike[0].remarks if all(remark in other.remarks for other in alike)]
        print("", *(_printable(f"# {line}") for line in [f"Readings of {name!r}", *shared]), sep="\n")
        for reading in alike:
            sizes = inputs.describe(reading.problem, reading.instances).splitlines()[0]
            print(_printable("; ".join([f"# {sizes}", *(r for r in reading.remarks if r not in shared)])))
            print(*(_command(config, reading, convention, output) for convention in reading.conventions), sep="\n")
    unknown = [f"system.{key}" for letter, key in SIZE_KEYS.items() if letter not in file.known]
    more = _printable(", ".join(file.untried[:_LISTED]))
    hints = {
        "Take file.convention=plain if your model is y = Hx, and hermitian if it is y = h^H x.": any(
            len(reading.conventions) > 1 for reading in readings
        ),
        "Add file.rrhs=R to split the antennas among R RRHs, or list each one's as in 'system.antennas=[4,8,2]'.": any(
            reading.problem.rrhs == 1 for reading in readings
        ),
        "Add system.user_antennas=A if A consecutive users are the antennas of one.": all(
            reading.problem.user_antennas == 1 < reading.problem.users for reading in readings
        ),
        f"If yours is not among these, give the sizes that you know: {', '.join(unknown)}.": bool(unknown)
        and any(reading.options.layout != file.options.layout for reading in readings),
        f"Set file.variable to see the readings of {len(file.untried)} more variables: {more}": bool(more),
        "The paper's fronthaul and two RF chains apply unless you set them. A plain base station needs "
        "system.capacity=inf and its own system.rf_chains.": any(paper_limits(each.problem) for each in readings),
    }
    print("", *(f"# {hint}" for hint, holds in hints.items() if holds), sep="\n")
