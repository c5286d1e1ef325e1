"""Filling an export's folder without losing a file that no export wrote."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from unrolled.errors import InputError
from unrolled.export.manifest import FILE_NAME, WEIGHTS_NAME, checksum, own_files
from unrolled.network.module import UnrolledWMMSE


@dataclass
class Draft:
    """An export that is written in `folder`, to replace the `earlier` files in `target`."""

    folder: Path
    target: Path
    earlier: list[str]
    files: dict[str, str] = field(default_factory=dict)

    def seal(self, network: UnrolledWMMSE) -> dict[str, str]:
        """Add the weights, and return each file's checksum by its relative path. Refuses to replace a foreign file."""
        network.save(self.folder / WEIGHTS_NAME)
        paths = sorted(path for path in self.folder.rglob("*") if path.is_file())
        self.files = {path.relative_to(self.folder).as_posix(): checksum(path) for path in paths}
        for name in (FILE_NAME, *self.files):
            path = self.target / name
            if os.path.lexists(path.parent) and not path.parent.is_dir():
                raise _foreign(path.parent)
            replaceable = path.is_file() and (name in self.earlier or checksum(path) == self.files.get(name))
            if os.path.lexists(path) and not replaceable:
                raise _foreign(path)
        return self.files


def _foreign(path: Path) -> InputError:
    return InputError(f"{path} is from no export and would be lost; move it or set another output")


@contextmanager
def draft_for(target: Path) -> Iterator[Draft]:
    """A draft for the block to fill, seal and give an `export.json`. It moves to `target` unless the block fails."""
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file; set output to a folder")
    target.mkdir(parents=True, exist_ok=True)
    earlier = [name for name in own_files(target) if (target / name).resolve().is_relative_to(target.resolve())]
    with tempfile.TemporaryDirectory(prefix=".partial", dir=target) as folder:
        draft = Draft(Path(folder), target, earlier)
        yield draft
        # The manifest goes first: an interrupted move then fails its checksums, and can be redone.
        for name in (FILE_NAME, *draft.files):
            (target / name).parent.mkdir(exist_ok=True)
            (draft.folder / name).replace(target / name)
    for name in set(earlier) - {FILE_NAME, *draft.files}:
        if (target / name).is_file():
            (target / name).unlink()
