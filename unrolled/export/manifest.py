"""`export.json`: what an export was built for, and the checks that every kind of export shares."""

import hashlib
import json
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import MISSING, asdict, dataclass, fields, replace
from functools import cached_property
from importlib import import_module
from pathlib import Path
from typing import Any

from unrolled.errors import InputError
from unrolled.network import model
from unrolled.network.budget import Budget, Effort, check_effort
from unrolled.network.module import UnrolledWMMSE
from unrolled.network.signature import Signature
from unrolled.storage import check_version, write_text
from unrolled.system.design import Design
from unrolled.system.problem import Problem

FORMAT_VERSION = 3
"""Version 2 adds the fields of `Signature` that have defaults, and 3 its limits. An export has the lowest it can."""
FILE_NAME = "export.json"
WEIGHTS_NAME = "weights.safetensors"
BACKENDS = ("c", "onnx", "pt2")
"""The formats that Python runs. Each has a folder whose `backend` module has `write`, `can_run` and `Exported`."""
MATLAB = "matlab"
"""The format that serves every size, and so has no signature."""
_KIND = "unrolled.export"
_UNSTATED_DEPTH = 10
"""That of the first shipped checkpoint, for an export that does not state its own."""


@dataclass(frozen=True)
class Manifest:
    """An export in `folder`.

    `files` maps each file that Python runs to its SHA-256. `depth` lets forecasts and slices do without the weights.
    """

    folder: Path
    backend: str
    signature: Signature
    efforts: tuple[str, ...]
    fingerprint: str
    files: dict[str, str]
    details: dict[str, Any]
    depth: int

    def save(self) -> None:
        values = {name: value for name, value in asdict(self).items() if name not in ("folder", "depth")}
        values["depths"] = [self.depth, 0]
        later = {field.name: field.default for field in fields(Signature) if field.default is not MISSING}
        values["signature"] = {name: x for name, x in values["signature"].items() if later.get(name, MISSING) != x}
        version = 3 if self.signature.limited else 2 if later.keys() & values["signature"].keys() else 1
        save_record(self.folder, version, values)

    def verified(self, name: str) -> Path:
        """The path of a file that is as it was exported."""
        path = self.folder / name
        if not path.is_file() or checksum(path) != self.files.get(name):
            raise InputError(f"{path} is missing, truncated or changed; copy the whole folder again, or export again")
        return path

    def network(self) -> UnrolledWMMSE:
        """Read the torch network that was exported."""
        if WEIGHTS_NAME not in self.files:
            raise InputError(
                f"{self.folder} holds step modules of its author's own, so only its {self.backend} graphs can run; "
                "solve with it as it is, or use the network from which it was saved"
            )
        return UnrolledWMMSE.load(self.verified(WEIGHTS_NAME))


def checksum(path: Path) -> str:
    """A file's SHA-256."""
    return hashlib.sha256(path.read_bytes()).hexdigest()


def save_record(folder: Path, version: int, values: dict[str, Any]) -> None:
    """Write the `export.json` of any format."""
    write_text(folder / FILE_NAME, json.dumps({"format": _KIND, "format_version": version} | values, indent=2) + "\n")


@contextmanager
def _record(file: Path) -> Iterator[dict[str, Any]]:
    """The values of an `export.json`. One that the block misses or cannot use becomes an `InputError`."""
    try:
        values = json.loads(file.read_text(encoding="utf-8"))
        if values["format"] != _KIND:
            raise KeyError("format")
        check_version(file, "export", values["format_version"], FORMAT_VERSION)
        yield values
    except InputError:
        raise
    except (ValueError, LookupError, TypeError):
        raise InputError(f"{file} is truncated or not from unrolled export; export again") from None


def own_files(folder: Path) -> list[str]:
    """The files in `folder` that an export wrote. If its `export.json` is truncated, those that every export has."""
    file = folder / FILE_NAME
    if not file.is_file():
        return []
    with suppress(InputError), _record(file) as values:
        return [FILE_NAME, *map(str, dict(values["files"]))]
    text, opening = b"".join(file.read_bytes().split()), f'{{"format":"{_KIND}"'.encode()
    return [FILE_NAME, WEIGHTS_NAME] if opening.startswith(text[: len(opening)]) else []


def find_manifest(path: Path) -> Manifest | None:
    """The manifest of an export folder or of a file in one; None if `path` is neither."""
    if path.suffix == ".safetensors" and path.is_file() or not path.exists():
        return None
    file = (path if path.is_dir() else path.parent) / FILE_NAME
    if not file.is_file():
        return None
    with _record(file) as values:
        if values["backend"] == MATLAB:
            raise InputError(
                f"{file.parent} is an export for MATLAB and Octave; to use its weights here, set model to "
                f"{file.parent / WEIGHTS_NAME}"
            )
        BACKENDS.index(values["backend"])
        signature, efforts = Signature(**values["signature"]), tuple(values["efforts"])
        return Manifest(
            file.parent,
            values["backend"],
            signature,
            efforts,
            values["fingerprint"],
            dict(values["files"]),
            dict(values["details"]),
            int(values.get("depths", [_UNSTATED_DEPTH])[0]),
        )


def backend(name: str) -> Any:
    """The module that writes and runs a format."""
    if name not in BACKENDS:
        raise InputError(f"format is {name!r}; set it to {', '.join(BACKENDS)} or {MATLAB}")
    return import_module(f"unrolled.export.{name}.backend")


def open_export(manifest: Manifest) -> "ExportedModel":
    """The export as a model."""
    return backend(manifest.backend).Exported(manifest)


class ExportedModel(model.Model):
    """An export, which solves only what it was built for."""

    adjustable = False
    """Whether it takes a `Budget` and a start."""

    def __init__(self, manifest: Manifest) -> None:
        self.manifest, self.name, self.fingerprint = manifest, manifest.backend, manifest.fingerprint
        self._fitted, self._opened_in = manifest.signature, Path.cwd()
        self.depth = manifest.depth

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy opens the folder again, since loaded libraries and sessions cannot be pickled."""
        manifest = replace(self.manifest, folder=self._opened_in / self.manifest.folder)
        return open_export, (manifest,), {name: value for name, value in vars(self).items() if name == "threads"}

    @cached_property
    def network(self) -> UnrolledWMMSE:
        """The torch network that this was exported from. It is read once, when it is first needed."""
        return self.manifest.network()

    def _signature_of(self, problem: Problem) -> Signature:
        """Only a C export has a solver for digital problems."""
        return Signature.of(problem) if self.manifest.details.get("digital") else Signature.of(problem).general

    def solve(self, problem: Problem, effort: Effort = "fast", start: Design | None = None) -> Design:
        built = self.manifest
        signature = Signature.of(problem)
        # Comparing the fields of two signatures takes longer than some whole solves.
        if signature is not self._fitted:
            if signature.general != built.signature:
                raise InputError(
                    f"{built.folder} was built for {built.signature} and the problem has {signature}; "
                    "export again for that"
                )
            self._fitted = signature
        if (start is not None or isinstance(effort, Budget)) and not self.adjustable:
            raise InputError(
                f"{built.folder} holds fixed efforts, and takes neither a Budget nor a start; "
                "solve with unrolled.compile(problem, model), or export again with format=c"
            )
        if effort not in built.efforts and not isinstance(effort, Budget):
            check_effort(effort)
            raise InputError(
                f"{built.folder} was built for effort={' and '.join(built.efforts)} alone; export again without effort"
            )
        return model.on_cpu(self.solve_fitting, problem, effort, start)

    @abstractmethod
    def solve_fitting(self, problem: Problem, effort: Effort, start: Design | None) -> Design:
        """Solve a problem that is on the CPU and fits the signature, with subcarriers only if that has several."""


def network_of(solver: model.Model) -> UnrolledWMMSE:
    """The torch network that a model is, or was exported from."""
    if isinstance(solver, ExportedModel):
        return solver.network
    assert isinstance(solver, UnrolledWMMSE)
    return solver


def load_network(path: str | Path | None) -> UnrolledWMMSE:
    """The torch network of whatever `load_model` opens. An export gives its weights, and need not be able to run."""
    manifest = None if path is None else find_manifest(Path(path))
    return UnrolledWMMSE.load(path) if manifest is None else manifest.network()
