"""Channels and helpers for the tests of the reader."""

import warnings

import numpy as np

import unrolled

H = unrolled.random_channels(3, 4, 2, 4).numpy()
BKM = H.reshape(3, 4, 8)
AS_BKM = {"layout": "bkm", "rrhs": 2, "convention": "hermitian"}
AS_KM = AS_BKM | {"layout": "km"}


def load(path, **options):
    """The problem, and the warnings as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = unrolled.load_problem(path, **options)
    return problem, "\n".join(str(warning.message) for warning in caught)


def reads(path, expected=H, warning=None, **options):
    """Require this channel, with this warning or else with none."""
    problem, said = load(path, **options)
    assert problem.h.shape == expected.shape
    np.testing.assert_allclose(problem.h, expected, rtol=1e-9, atol=1e-12)
    assert warning in said if warning else not said, said
    return problem


def cell_array(items, shape=None):
    cells = np.empty(len(items), object)
    for place, item in enumerate(items):
        cells[place] = item
    return cells.reshape(shape or -1)
