"""The stored cases, their targets, and the shares of those that each effort must reach."""

import json
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import scorer

ROOT = Path(__file__).with_name("cases")
FOLDERS = {
    "standard": "around the paper's setting",
    "large": "large ones, up to 100 RRHs, 64 RF chains or 24 subcarriers",
    "wider": "of the wider model",
    "between": "of sizes in between",
    "limits": "with the limits of real systems",
}
"""The folders of the docs' table, with their descriptions there. `mixed` has a table of its own."""

Floors = dict[str, dict[str, float]]
"""By effort, the least that each of `Case.shares` may be."""
_STANDARD: Floors = {"instant": {"bcd": 0.995}, "fast": {"bcd": 1, "mean": 0.995}, "best": {"mean": 0.997}}
FLOORS: dict[str, Floors] = {
    "standard": _STANDARD,
    "standard/paper": _STANDARD | {"instant": {"bcd": 1}},
    "standard/estimated": _STANDARD | {"instant": {"mean": 0.95}, "fast": {"reference": 1, "mean": 0.995}},
    "large": {"fast": {"bcd": 1, "mean": 0.99}, "best": {"mean": 0.995}},
    "wider": {"fast": {"mean": 0.99}, "best": {"mean": 0.995}},
    "between": {"instant": {"mean": 0.95, "worst": 0.85}, "fast": {"mean": 0.99, "worst": 0.95}},
    "limits": {"instant": {"mean": 0.9}, "fast": {"mean": 0.99}, "best": {"mean": 0.997}},
    "mixed": {"instant": {"mean_share": 0.95, "worst": 0.85}, "fast": {"mean_share": 0.99, "worst": 0.95}},
}
"""For each folder, and for the cases that differ from their folder."""


def _targets(folder: Path) -> dict[str, dict[str, Any]]:
    return json.loads((folder / "targets.json").read_text(encoding="utf-8"))


@dataclass(frozen=True)
class Case:
    """A problem file beside a `targets.json`. `group` is the key of its folder in `FLOORS`."""

    path: Path
    group: str

    @property
    def name(self) -> str:
        """The folder and the file's stem, such as `large/cell_free`."""
        return f"{self.group}/{self.path.stem}"

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The file's contents, read without the package."""
        with np.load(self.path) as stored:
            return dict(stored)

    @cached_property
    def targets(self) -> dict[str, Any]:
        """The case's entry in `targets.json`. `README.md` says how each kind of target was found."""
        return _targets(self.path.parent)[self.path.stem]

    @property
    def floors(self) -> Floors:
        """What each effort must reach on this case."""
        return FLOORS.get(self.name, FLOORS[self.group])

    def score(self, design: scorer.Arrays) -> scorer.Score:
        """Return the independent scorer's verdict on a design's arrays."""
        return scorer.score(self.arrays, design)

    def shares(self, found: scorer.Score) -> dict[str, float]:
        """Return the ratios of a result to those targets that the case has.

        `mean` holds the mean objective against the best known one or else the optimum, `bcd` against the paper's
        algorithm, and `reference` against the package's version of that. `mean_share` and `worst` are the mean and the
        least of the instances' ratios to their own best known values.
        """
        targets = self.targets
        shares = {"mean": found.mean / targets["best_known" if "best_known" in targets else "optimum"]}
        shares |= {name: found.mean / targets[name] for name in ("bcd", "reference") if name in targets}
        if "each" in targets:
            ratios = found.each / targets["each"]
            shares |= {"mean_share": float(ratios.mean()), "worst": float(ratios.min())}
        return shares

    def misses(self, effort: str, found: scorer.Score) -> list[str]:
        """Return a phrase for each floor that the result of an effort misses. Every result must be feasible."""
        shares, floors = self.shares(found), self.floors.get(effort, {})
        short = [name for name, least in floors.items() if not shares[name] >= least]
        phrases = [f"{effort}: {name} {shares[name]:.2%} < {floors[name]:.1%}" for name in short]
        return phrases if found.feasible else [f"{effort}: infeasible", *phrases]


def stored_case(name: str) -> Case:
    """Return the case of a name such as `large/cell_free`."""
    return Case(ROOT / f"{name}.npz", name.partition("/")[0])


def stored_cases(*folders: str) -> dict[str, Case]:
    """Return all cases of those folders by name."""
    names = [f"{folder}/{stem}" for folder in folders for stem in _targets(ROOT / folder)]
    return {name: stored_case(name) for name in names}
