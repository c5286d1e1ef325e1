"""Solving a benchmark case with the command, and scoring the design file independently."""

import numpy as np


def solved(case, command, folder, **keys):
    """Return the scorer's verdict on what `unrolled solve` writes for the case."""
    command("solve", input=case.path, output=folder / "design.npz", **keys)
    with np.load(folder / "design.npz") as design:
        return case.score(design)


def assert_floors_are_met(case, command, folder, **keys):
    """Each effort that has floors in `benchmarks.catalogue.FLOORS` must be feasible and reach them."""
    found = {effort: solved(case, command, folder, effort=effort, **keys) for effort in case.floors}
    assert found and [miss for effort, score in found.items() for miss in case.misses(effort, score)] == []


def assert_reference_reaches_the_paper(case, command, folder):
    """The package's reference must have 99.5% of the paper's algorithm with exact steps."""
    found = solved(case, command, folder, method="reference")
    assert found.feasible and case.shares(found)["bcd"] >= 0.995
