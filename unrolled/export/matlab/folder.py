"""Writing the folder: the `parts/`, the C solver for any size, and the constants that MATLAB shares with Python."""

import inspect
from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable
from pathlib import Path
from typing import Any

from unrolled.export import manifest
from unrolled.export.c import compiler
from unrolled.export.c.source import generic_sources
from unrolled.export.draft import draft_for
from unrolled.network.budget import EFFORTS, RANGES
from unrolled.network.model import Model
from unrolled.network.module import UnrolledWMMSE
from unrolled.storage import digest
from unrolled.system import advice, checks, fields, problem
from unrolled.system.fields import FIELDS

_FORMAT_VERSION = 2
_PRIVATE = "private/"


def _parts(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, str]]:
    for entry in sorted(folder.iterdir(), key=lambda entry: entry.name):
        if entry.is_dir():
            yield from _parts(entry, f"{prefix}{entry.name}/")
        elif entry.name.endswith((".m", ".c", ".h")):
            yield prefix + entry.name, entry.read_text(encoding="utf-8")


def _literal(value: Any) -> str:
    if value is None:
        return "[]"
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    if isinstance(value, tuple | list):
        entries = ", ".join(map(_literal, value))
        return f"{{{entries}}}" if isinstance(value[0], str) else f"[{entries}]"
    return repr(value)


def _assignments(name: str, value: Any) -> str:
    if isinstance(value, dict):
        return "".join(_assignments(f"{name}.{key}", entry) for key, entry in value.items())
    return f"{name} = {_literal(value)};\n"


def _constants(sources: list[str]) -> str:
    """`exported.m`."""
    defaults = {"rrhs": 1} | {name: field.default for name, field in FIELDS.items() if name != "h"}
    effort = inspect.signature(Model.solve).parameters["effort"].default
    known = {
        # The default of rf_chains depends on the other inputs.
        "defaults": defaults | dict.fromkeys(["rf_chains", *fields.OTHER_UNITS, "start"]) | {"effort": effort},
        "usual_rf_chains": defaults["rf_chains"],
        "choices": {name: FIELDS[name].choices for name in fields.names("choice")} | {"effort": EFFORTS},
        "budget": RANGES,
        "fair_objectives": fields.FAIR_OBJECTIVES,
        "most": fields.SIZE_LIMITS | {"entries": checks.MAX_INSTANCE_ENTRIES, "phase_bits": fields.MAX_PHASE_BITS},
        "tolerance": checks.TOLERANCE,
        "unreachable_snr": problem.UNREACHABLE_SNR,
        "plausible_snr_db": advice._PLAUSIBLE_SNR_DB,
        # On Windows the functions' cache does not tell processors apart.
        "flags": compiler.FLAGS | {"windows": compiler.FLAGS["windows"][-1:], "digital": compiler.DIGITAL},
        "sources": sources,
    }
    head = "function known = exported()\n%EXPORTED Defaults and limits of the Python package that wrote this folder.\n"
    return f"{head}{_assignments('known', known)}end\n"


def contents(network: UnrolledWMMSE) -> dict[str, str]:
    """The text of each file, by its path in the folder."""
    texts = dict(_parts(files("unrolled.export.matlab") / "parts"))
    texts |= {_PRIVATE + name: text for name, text in generic_sources(network).items()}
    sources = [name.removeprefix(_PRIVATE) for name in texts if not name.endswith(".m")]
    texts[f"{_PRIVATE}exported.m"] = _constants(sources)
    # Part of every MEX file's name, so that none outlives its source.
    return texts | {f"{_PRIVATE}source.txt": digest(texts)}


def export_matlab(network: UnrolledWMMSE, folder: Path) -> None:
    """Write `unrolled` and `precode` into `folder`. They build their solvers themselves, so this needs no compiler."""
    network.require_built_in_modules("the MATLAB export")
    with draft_for(folder) as draft:
        (draft.folder / _PRIVATE).mkdir()
        for name, text in contents(network).items():
            (draft.folder / name).write_text(text, encoding="utf-8")
        record = {"backend": manifest.MATLAB, "fingerprint": network.fingerprint, "files": draft.seal(network)}
        manifest.save_record(draft.folder, _FORMAT_VERSION, record)
