"""Filling an export's folder without losing a file that no export wrote."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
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
        """Add the weights, and return each file's checksum by its relative path. Refuses to replace a foreign file.

        A user's own modules cannot be rebuilt from their weights, so only the graphs hold those.
        """
        if not network.own_modules():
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
    return InputError(f"{path} is from no export and would be lost; move it, or export to another folder")


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make `folder` and its parents, and remove again those that are new if the block fails."""
    new = [each for each in (folder, *folder.parents) if not each.exists()]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        yield
    except BaseException:
        with suppress(OSError):
            for each in new:
                each.rmdir()
        raise


@contextmanager
def draft_for(target: Path) -> Iterator[Draft]:
    """A draft for the block to fill, seal and give an `export.json`. It moves to `target` unless the block fails."""
    if target.exists() and not target.is_dir():
        raise InputError(f"{target} is a file, and an export is a folder; name a folder as the output")
    earlier = [name for name in own_files(target) if (target / name).resolve().is_relative_to(target.resolve())]
    with _made(target), tempfile.TemporaryDirectory(prefix=".partial", dir=target) as folder:
        draft = Draft(Path(folder), target, earlier)
        yield draft
        # The manifest goes first: an interrupted move then fails its checksums, and can be redone.
        for name in (FILE_NAME, *draft.files):
            (target / name).parent.mkdir(exist_ok=True)
            (draft.folder / name).replace(target / name)
    for name in set(earlier) - {FILE_NAME, *draft.files}:
        if (target / name).is_file():
            (target / name).unlink()
