"""HDF5 files: plain ones, MATLAB's v7.3 and Octave's. The last two store axes in reverse."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from unrolled.files.tree import (
    DAMAGE,
    MAX_DEPTH,
    Index,
    Leaf,
    array_node,
    as_text,
    cells,
    matlab_object,
    readable,
    reason,
    records,
)

_EMPTY = Leaf.of(np.empty((0, 0)), matlab=True)


def _characters(dataset: h5py.Dataset, unit: str, encoding: str) -> Leaf:
    return Leaf.of(np.array(np.asarray(dataset[()]).T.astype(unit).tobytes().decode(encoding, "replace")))


def _attributes(node: Any, prefix: str = "") -> dict[str, Leaf]:
    """Attributes often hold settings, so they count as variables: `NAME` for a group's, `DATASET@NAME` otherwise."""
    found = {}
    for name in node.attrs:
        try:
            value = node.attrs[name]
        except DAMAGE:
            continue
        array = np.asarray(as_text(value) if isinstance(value, bytes) else value)
        if array.dtype.kind in "biufU":
            found[prefix + name] = Leaf.of(array)
    return found


def _is_octave(group: h5py.Group) -> bool:
    """Whether the group is one of Octave's variables."""
    if "OCTAVE_NEW_FORMAT" in group.attrs or set(group) != {"type", "value"}:
        return "OCTAVE_NEW_FORMAT" in group.attrs
    return isinstance(group["type"], h5py.Dataset) and as_text(group["type"][()]).endswith("matrix")


class _Walk:
    """One file's nodes. A link back to a node that is being walked is not followed."""

    def __init__(self, path: Path, matlab: bool) -> None:
        self.path, self.matlab, self.open = path, matlab, set[Any]()

    def visit(self, find: Callable[[], Any]) -> Any:
        """The tree of the node that `find` gives. A node that cannot be read blocks no other."""
        try:
            node = find()
            if node.id in self.open or len(self.open) > MAX_DEPTH:
                return Leaf.unreadable("is nested too deeply, or in itself; save it by itself")
            self.open.add(node.id)
            try:
                return self._node(node)
            finally:
                self.open.remove(node.id)
        except DAMAGE as error:
            return Leaf.unreadable(f"cannot be read ({reason(error)}); save it again as a plain array")

    def _node(self, node: Any) -> Any:
        if "MATLAB_object_decode" in node.attrs:
            return matlab_object(as_text(node.attrs.get("MATLAB_class", "class")))
        if "MATLAB_sparse" in node.attrs:
            return Leaf.unreadable("is a sparse matrix; save it as full(...)")
        if isinstance(node, h5py.Group):
            return self._octave(node) if _is_octave(node) else self._group(node)
        if not isinstance(node, h5py.Dataset) or node.shape is None or node.attrs.get("MATLAB_empty"):
            return _EMPTY
        if h5py.check_ref_dtype(node.dtype):
            references = np.asarray(node[()]).T if self.matlab else np.asarray(node[()])
            return cells([self._child(node.file, reference) for reference in references.flat], references.shape)
        if as_text(node.attrs.get("MATLAB_class")) == "char":
            return _characters(node, "<u2", "utf-16-le")
        return self._dataset(node, self.matlab)

    def _child(self, group: h5py.Group, key: Any) -> Any:
        if isinstance(key, str) and isinstance(group.get(key, getlink=True), h5py.ExternalLink):
            return Leaf.unreadable("is a link to another file, which is not followed; give that file as the input")
        return self.visit(lambda: group[key])

    def _group(self, group: h5py.Group) -> Any:
        members = {name: self._child(group, name) for name in group if name not in ("#refs#", "#subsystem#")}
        if not self.matlab:
            extras = _attributes(group)
            for name in members:
                if isinstance(members[name], Leaf) and members[name].numeric and not members[name].matlab:
                    extras |= _attributes(group[name], f"{name}@")
            return members | {name: leaf for name, leaf in extras.items() if name not in members}
        # MATLAB stores a struct array field by field.
        by_field = all(isinstance(m, np.ndarray) and "MATLAB_class" not in group[n].attrs for n, m in members.items())
        return records(members) if by_field else members

    def _dataset(self, node: h5py.Dataset, reverse: bool) -> Any:
        def read(index: Index) -> np.ndarray:
            index = index + (slice(None),) * (node.ndim - len(index))
            with readable(self.path):
                values = np.asarray(node[index[::-1]]).T if reverse else np.asarray(node[index])
                return np.char.decode(values.astype(bytes), errors="replace") if values.dtype.kind in "OS" else values

        return array_node(node.shape[::-1] if reverse else node.shape, node.dtype, read, matlab=reverse)

    def _octave(self, group: h5py.Group) -> Any:
        """Octave's variable is a group of `type` and `value`."""
        kind, value = as_text(group["type"][()]), group["value"]
        if "OCTAVE_EMPTY_MATRIX" in value.attrs or "OCTAVE_EMPTY_MATRIX" in group.attrs or "null" in kind:
            return _EMPTY
        if kind == "cell":
            names = sorted((name for name in value if name != "dims"), key=lambda name: int(name[1:]))
            return cells([self._child(value, name) for name in names], value["dims"][()][::-1], "F")
        if kind in ("scalar struct", "struct"):
            fields = {name: self._child(value, name) for name in value}
            return records(fields) if kind == "struct" else fields
        if isinstance(value, h5py.Group):
            return Leaf.unreadable(f"is an Octave {kind}; save it as a full array")
        if value.ndim == 1:  # an empty array is stored as its sizes, and any other has two axes or none
            return _EMPTY
        if "string" in kind:
            return _characters(value, "u1", "utf-8")
        if "range" in kind:
            first, step, count = value[()]["base"], value[()]["increment"], int(value.attrs["OCTAVE_RANGE_NELEM"])
            return Leaf((1, count), "real", lambda index: (first + step * np.arange(count))[None][index], matlab=True)
        return self._dataset(value, reverse=True)


def open_hdf5(path: Path, root: h5py.File, matlab: bool) -> Any:
    """The tree of an open file. `matlab` says that it has MATLAB's header."""
    inside = [root.get(name) for name in root if isinstance(root.get(name, getlink=True), h5py.HardLink)]
    matlab = matlab or any("MATLAB_class" in node.attrs for node in inside if node is not None)
    return _Walk(path, matlab).visit(lambda: root)
