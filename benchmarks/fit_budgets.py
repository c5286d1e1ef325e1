"""Fit the coefficients in `unrolled/network/budget_rule.json` to the shipped network.

    python benchmarks/fit_budgets.py [--systems 200] [--write]

Many starts of each random system go through all layers and a long run of L-BFGS, which with free phases takes turns
with more layers. From their objectives along the way follows what any budget would have reached. The fit then trades
the shortfalls of `instant` and `fast` against the logarithms of their costs. It begins at the present coefficients and
leans towards them, so a term that none of the systems has, such as those for subcarriers and multivariate compression,
keeps its value.
"""

import argparse
import json
import math
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.linalg import null_space
from scipy.ndimage import map_coordinates
from scipy.optimize import minimize
from torch import Tensor

import unrolled
from unrolled.network import budget_rule
from unrolled.network.budget_rule import COEFFICIENTS, FAST_KEPT_STEPS, LAYER_SHARE, STARTS_PER_SURVIVOR, Features
from unrolled.network.loop import Loop
from unrolled.network.module import REVISION
from unrolled.network.refine.multipliers import refine
from unrolled.network.search import Search
from unrolled.network.signature import Signature
from unrolled.network.starts.zero_forcing import propose
from unrolled.network.state import State
from unrolled.nn import UnrolledWMMSE
from unrolled.storage import atomic_path, cache_folder, cached_arrays
from unrolled.training import data, labels, mixture, systems

SEED, INSTANCES, STARTS, STEPS = 11, 8, 16, 192
TURN_STEPS = 32
"""With free phases, a turn of layers and a turn of L-BFGS together stand for so many steps."""
UNLIMITED_EVERY = 3
"""One in so many systems has no fronthaul limit on any instance, as a user's batch often has none."""
MOST_WORK = 56
"""In layers. The tables end there."""
INSTANT_SHORTFALL, FAST_SHORTFALL = 0.05, 0.01
"""The mean shortfall on one system up to which the fit counts its square."""
INSTANT_PRICE, FAST_PRICE = 0.05, 0.1
"""What it costs in the fit to spend e times as much."""
START_WORK = 2.0
"""What making a start costs, in layers."""
LEANING = 0.005
"""What it costs in the fit to move one coefficient by its unit."""
UNITS = {"work": 4.0, "steps": 16.0, "starts": 2.0, "log_factor": 0.4}
_PAPER = Signature(4, 2, 10, 2, False, False, None)
HELD_SYSTEMS = [
    _PAPER,
    replace(_PAPER, max_min=True),
    replace(_PAPER, min_rates=True, min_power=True),
    replace(_PAPER, users=16, rrhs=1, antennas=64, rf_chains=16),
    replace(_PAPER, users=40, rrhs=100, antennas=4, rf_chains=4),
]
"""The manual states the times and the quality of these, so a fit leaves their budgets as they are."""
TERMS = [(name, term) for name, terms in COEFFICIENTS.items() for term in terms]


class Recorder(Loop):
    """A loop that keeps the best objective `[P, B]` of every start after each step."""

    def __init__(self) -> None:
        super().__init__()
        self.scores: list[Tensor] = []

    def __call__(self, step: Callable[..., Any], count: int, carry: Any, fixed: Any) -> Any:
        def recorded(*values: Any) -> Any:
            after = step(*values)
            if hasattr(after, "score"):
                self.scores.append(after.score)
            return after

        return super().__call__(recorded, count, carry, fixed)


@torch.inference_mode()
def progress_of(net: UnrolledWMMSE, problem: unrolled.Problem) -> np.ndarray:
    """Return each start's share of the best objective found `[work, P, B]`, after each layer's worth of work."""
    batch, history = data.Batch.of([problem]), list[Tensor]()
    setting, move_rf = batch.setting, batch.rf is None

    def through_layers(state: State, numbers: range) -> State:
        loop = Recorder()
        found = Search(net.scheduler, list(net.layers), loop).through_layers(setting, state, numbers, move_rf)
        # A layer scores the state that enters it, which the history has already, unless it is the start.
        history.extend([*loop.scores[bool(history) :], found.score])
        return found.state

    def through_steps(state: State, steps: int) -> State:
        loop = Recorder()
        found = refine(setting, state, steps, move_rf, loop)
        history.extend(loop.scores[1::2])
        return found.state

    state = through_layers(propose(net.scheduler, setting, batch.rf, STARTS), range(net.depth))
    if Features.of(setting.signature).free_phases:
        layers = int(LAYER_SHARE * TURN_STEPS / 2)
        for _ in range(STEPS // TURN_STEPS):
            state = through_steps(through_layers(state, range(net.depth, net.depth + layers)), TURN_STEPS - 2 * layers)
    else:
        through_steps(state, STEPS)
    scores = torch.stack(history).cummax(0).values.relu()
    return ((scores + 1e-20) / (scores.amax((0, 1)) + 1e-20)).numpy()


def outcomes(shares: np.ndarray) -> np.ndarray:
    """Return the mean share `[work, starts − 1, total work]` of the start that leads the first few after `work`."""
    leaders = np.stack([shares[: MOST_WORK + 1, :count].argmax(1) for count in range(1, STARTS + 1)], 1)
    return np.moveaxis(shares[:, leaders, np.arange(shares.shape[2])].mean(-1), 0, -1)


def measure(net: UnrolledWMMSE, count: int) -> tuple[list[Signature], np.ndarray]:
    """Return the signatures of `count` random systems, and their `outcomes`. The runs are cached."""
    signatures, tables = [], []
    families = [each for each in mixture.random_families(2 * count, SEED) if each.kind not in systems.WIDEBAND_KINDS]
    for number, family in enumerate(families[:count]):
        problem = systems.generate(family, INSTANCES, family.objective or "sum_rate", (SEED, number))
        if not number % UNLIMITED_EVERY and Signature.of(problem).moves_rf:
            problem = problem.replace(capacity=math.inf)
        key = [net.fingerprint, REVISION, *labels.problem_key(problem), STARTS, STEPS, TURN_STEPS, LAYER_SHARE]
        run = cached_arrays(cache_folder() / "budgets", key, lambda: {"shares": progress_of(net, problem)})  # noqa: B023
        signatures.append(Signature.of(problem).general)
        tables.append(outcomes(run["shares"]))
        print(f"measured {number + 1} of {count} systems", end="\r", flush=True)
    return signatures, np.stack(tables)


class Budgets(NamedTuple):
    """The budgets of several systems, before they are rounded down."""

    work: np.ndarray
    starts: np.ndarray
    steps: np.ndarray
    free_phases: np.ndarray

    @staticmethod
    def of(terms: np.ndarray, free_phases: np.ndarray, coefficients: np.ndarray) -> "Budgets":
        """Evaluate the rule for the values `terms [systems, TERMS]`, and the feature `free_phases [systems]`."""
        sums = {name: terms @ (coefficients * [own == name for own, _ in TERMS]) for name in COEFFICIENTS}
        starts = sums["starts"] * np.exp(sums["log_factor"])
        return Budgets(np.maximum(1, sums["work"]), np.maximum(1, starts), np.maximum(0, sums["steps"]), free_phases)

    def costs(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the work of `instant` and of `fast`, in layers. Survivors get the layers and a third of the steps."""
        survivors = np.maximum(1, self.starts / STARTS_PER_SURVIVOR)
        layers = self.free_phases * LAYER_SHARE * np.maximum(0, self.steps - FAST_KEPT_STEPS) / 2
        later = layers * survivors + (self.steps / 2 - layers) * (2 + survivors) / 3
        return START_WORK + self.work, self.starts * (START_WORK + self.work) + later

    def shortfalls(self, tables: np.ndarray, depth: int) -> tuple[np.ndarray, np.ndarray]:
        """Return by what share `instant` and `fast` end below the best found."""
        system, total = np.arange(len(tables)), np.maximum(self.work, depth) + self.steps / 2
        places = (system, self.work, 0 * system, self.work), (system, self.work, self.starts - 1, total)
        instant, fast = (1 - map_coordinates(tables, place, np.float64, order=1, mode="nearest") for place in places)
        return instant, fast


def term_values(signatures: list[Signature]) -> np.ndarray:
    return np.array([[Features.of(signature).term(term) for _, term in TERMS] for signature in signatures], float)


def _free_directions(terms: np.ndarray) -> np.ndarray:
    """Return the changes `[TERMS, n]` that leave all sums of the `HELD_SYSTEMS` alone, each of one unit's length."""
    units = np.array([UNITS[name] for name, _ in TERMS])
    held = [term_values(HELD_SYSTEMS) * [own == name for own, _ in TERMS] for name in COEFFICIENTS]
    unmeasured = np.eye(len(TERMS))[~terms.any(0)]
    return units[:, None] * null_space(np.concatenate([*held, unmeasured]) * units)


def fit(terms: np.ndarray, free_phases: np.ndarray, tables: np.ndarray, present: np.ndarray, depth: int) -> np.ndarray:
    """Return the coefficients with the best trade between shortfall and cost."""
    directions = _free_directions(terms)

    def loss(moves: np.ndarray) -> float:
        budgets = Budgets.of(terms, free_phases, present + directions @ moves)
        (instant, fast), (instant_cost, fast_cost) = budgets.shortfalls(tables, depth), budgets.costs()
        # Large shortfalls count only linearly, so that no single system decides.
        each = 2 * np.sqrt(1 + (instant / INSTANT_SHORTFALL) ** 2 + (fast / FAST_SHORTFALL) ** 2)
        each += INSTANT_PRICE * np.log(instant_cost) + FAST_PRICE * np.log(fast_cost)
        return each.mean() + LEANING * moves @ moves

    # The tables are rough, so the search takes no slopes.
    found = minimize(loss, np.zeros(directions.shape[1]), method="Powell", options={"xtol": 0.01, "ftol": 1e-5})
    return np.where(terms.any(0), (present + directions @ found.x).round(2) + 0.0, present)


def describe(name: str, budgets: Budgets, tables: np.ndarray, depth: int) -> None:
    efforts = zip(("instant", "fast"), budgets.shortfalls(tables, depth), budgets.costs(), strict=True)
    for effort, shortfalls, costs in efforts:
        print(
            f"{name} {effort}: {1 - shortfalls.mean():.2%} in the mean, {1 - np.quantile(shortfalls, 0.9):.2%} on nine "
            f"systems of ten, for the work of {np.exp(np.log(costs).mean()):.1f} layers"
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--systems", type=int, default=200, help="how many to draw")
    parser.add_argument("--model", help="a checkpoint other than the shipped one")
    parser.add_argument("--write", action="store_true", help="replace budget_rule.json instead of printing it")
    arguments = parser.parse_args()
    net, present = UnrolledWMMSE.load(arguments.model), np.array([COEFFICIENTS[name][term] for name, term in TERMS])
    signatures, tables = measure(net, arguments.systems)
    terms, free_phases = term_values(signatures), np.array([Features.of(each).free_phases for each in signatures])
    fitted = fit(terms, free_phases, tables, present, net.depth)
    print()
    for name, coefficients in (("present", present), ("fitted", fitted)):
        describe(name, Budgets.of(terms, free_phases, coefficients), tables, net.depth)
    values = dict(zip(TERMS, fitted.tolist(), strict=True))
    nested = {name: {term: values[name, term] for term in own} for name, own in COEFFICIENTS.items()}
    text = json.dumps(nested, indent=2) + "\n"
    if not arguments.write:
        print(text, end="")
        return
    with atomic_path(Path(budget_rule.__file__).with_suffix(".json")) as draft:
        draft.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    main()
