"""Round trips through the parsers that the package writes itself, and inputs that must not crash them."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from reading import cell_array

from unrolled import InputError
from unrolled.files import variables
from unrolled.files.delimited import parse_delimited
from unrolled.files.octave_text import parse_octave
from unrolled.files.tree import Leaf, leaves

PATH = Path("file")
NUMBERS = st.complex_numbers(allow_nan=False, allow_infinity=False)
SPELLINGS = ["{0!r}{1:+}i", "({0!r}{1:+}j)", "({0!r},{1!r})", "{0:.17E} {1:+.17E}i"]
many = settings(max_examples=60)


@many
@given(
    arrays(complex, array_shapes(min_dims=2, max_dims=2), elements=NUMBERS),
    st.sampled_from(SPELLINGS),
    st.sampled_from([",", ";", "\t", " ", "|", ", "]),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from(["", "Messung\n", "% by me\n"]),
)
def test_csv_round_trip(matrix, spelling, separator, end, encoding, title):
    rows = [separator.join(spelling.format(z.real, z.imag) for z in row) + end for row in matrix.tolist()]
    np.testing.assert_array_equal(parse_delimited((title + "".join(rows)).encode(encoding), PATH).whole(), matrix)


def trees(values, names):
    def branches(children):
        grids = array_shapes(min_dims=2, max_dims=2, max_side=2).flatmap(
            lambda shape: st.lists(children, min_size=shape[0] * shape[1], max_size=shape[0] * shape[1]).map(
                lambda items: cell_array(items, shape)
            )
        )
        return st.dictionaries(names, children, min_size=1, max_size=3) | grids

    return st.dictionaries(names, st.recursive(values, branches, max_leaves=6), min_size=1, max_size=3)


def octave(name, node):
    head = f"# name: {name}\n# type: "
    if isinstance(node, dict):
        fields = "".join(octave(*field) for field in node.items())
        return f"{head}scalar struct\n# ndims: 2\n 1 1\n# length: {len(node)}\n{fields}\n\n"
    if not isinstance(node, Leaf):
        items = "".join(octave("<cell-element>", item) for item in node.ravel("F"))
        return f"{head}cell\n# rows: {len(node)}\n# columns: {node.shape[1]}\n{items}\n\n"
    array = node.whole()
    if node.kind == "text":
        return f"{head}string\n# elements: 1\n# length: {len(str(array).encode())}\n{array}\n\n\n"
    if array.ndim == 2:
        sizes, rows = "# rows: {}\n# columns: {}".format(*array.shape), array
    else:
        sizes, rows = f"# ndims: {array.ndim}\n {' '.join(map(str, array.shape))}", array.reshape(-1, 1, order="F")
    values = "".join("".join(f" ({z.real!r},{z.imag!r})" for z in row) + "\n" for row in rows.tolist())
    return f"{head}complex matrix\n{sizes}\n{values}\n\n"


TEXTS = st.sampled_from(["", "a b", "é😀", "x\n# name: y\n# type: scalar\n1"]).map(np.array)
VALUES = (arrays(complex, array_shapes(min_dims=2, max_dims=4, max_side=3), elements=NUMBERS) | TEXTS).map(Leaf.of)


@many
@given(trees(VALUES, st.text("abH_", min_size=1, max_size=3)))
def test_octave_round_trip(tree):
    found = dict(leaves(parse_octave("".join(octave(*pair) for pair in tree.items()).encode(), PATH)))
    assert list(found) == [name for name, _ in leaves(tree)]
    for name, leaf in leaves(tree):
        np.testing.assert_array_equal(found[name].whole(), leaf.whole(), strict=True)


@many
@given(trees(st.builds(lambda: Leaf.of(np.ones(2))), st.text("aH1 _-é$'", min_size=1, max_size=3)))
def test_every_listed_name_selects_its_array(tree):
    for name, leaf in leaves(tree):
        ((found, selected),) = variables.select(tree, name, PATH).parts
        assert found == name and selected is leaf


TREE = {"H": cell_array([{"a": Leaf.of(np.ones(2))}] * 4, (2, 2)), "e": cell_array([]), "h": Leaf.of(np.ones(3))}


def parse_name(raw, path):
    selection = variables.select(TREE, raw.decode(errors="replace"), path)
    return variables.stack(selection)


def gives_arrays_or_an_input_error(raw):
    for parse in (parse_delimited, parse_octave, parse_name):
        with suppress(InputError):
            for _, leaf in leaves(parse(raw, PATH)):
                assert leaf.kind == "unreadable" or leaf.whole().shape == leaf.shape


OCTAVE = b"# name: a\n# type: "
HOSTILE = [
    OCTAVE + b"matrix\n# rows: 999999999\n# columns: 999999999\n1\n",
    OCTAVE + b"cell\n# ndims: 3\n999999999 999999999 999999999\n",
    OCTAVE + b"sparse matrix\n# nnz: 0\n# rows: 999999999\n# columns: 999999999\n",
    OCTAVE + b"range\n# base, limit, increment\n0 1e300 1e-300\n",
    (OCTAVE + b"cell\n# rows: 1\n# columns: 1\n") * 2000,
    b"1" + b" " * 100_000 + b"x",
    b"(" * 100_000,
    b")" * 100_000,
    b"H{" + b"9" * 5000 + b"}",
    b"[" + b"H," * 5000 + b"]",
    b"e{:}",
]


@pytest.mark.parametrize("raw", HOSTILE, ids=range(len(HOSTILE)))
def test_hostile_input(raw):
    gives_arrays_or_an_input_error(raw)
