"""Systems drawn at random: what the efforts reach, and what training gives the layers alone."""

import numpy as np

import unrolled
from benchmarks import solving
from benchmarks.catalogue import Case, stored_cases
from benchmarks.run import Run, below, percent
from unrolled.nn import UnrolledWMMSE

EFFORTS = ("instant", "fast")
DEPTHS = (2, 4, 8)
LEAST_AFTER = {4: 0.96, 8: 0.97}
"""The least mean over all systems that the trained network must have after so many layers."""
MOST_BEHIND = 0.01
"""How far the trained layers may end below the untrained ones on any system."""


def _after_layers(case: Case, net: UnrolledWMMSE) -> list[float]:
    """Return the mean share of the best known after each of the `DEPTHS`, from one start; 0 if it is infeasible."""
    designs = net.trajectory(unrolled.load_problem(case.path))
    scores = [case.score(designs[min(depth, net.depth)].numpy().arrays()) for depth in DEPTHS]
    return [case.shares(score)["mean_share"] * score.feasible for score in scores]


def measure(run: Run) -> None:
    """Print a row for each system, and then the means over the systems."""
    every = stored_cases("mixed")
    cases, net = run.select(every), solving.network(run.model)
    untrained_net = UnrolledWMMSE(max(DEPTHS)).requires_grad_(False)
    run.table(
        "The mean over the instances in percent of each one's best known value, and in brackets the worst instance.",
        ["system", "`instant`", "`fast`", f"{max(DEPTHS)} layers", "untrained", "targets"],
    )
    curves, efforts = [], []
    for name, case in cases.items():
        found = solving.scores(case, net, EFFORTS)
        shares = [case.shares(score) for score in found.values()]
        trained, untrained = _after_layers(case, net), _after_layers(case, untrained_net)
        misses = [phrase for effort, score in found.items() for phrase in case.misses(effort, score)]
        misses += below({"layers": (trained[-1], untrained[-1] - MOST_BEHIND)})
        cells = [f"{percent(each['mean_share'])} ({percent(each['worst'])})" for each in shares]
        run.row(f"`{case.path.stem}`", *cells, percent(trained[-1]), percent(untrained[-1]), run.verdict(name, misses))
        curves.append([trained, untrained])
        efforts.append([each["mean_share"] for each in shares])

    trained, untrained = np.mean(curves, 0)
    run.table(
        f"One start through the layers alone, in the mean over {len(cases)} systems:",
        ["after", *(f"{depth} layers" for depth in DEPTHS)],
        [["trained", *map(percent, trained)], ["untrained", *map(percent, untrained)]],
    )
    if len(cases) == len(every):
        figures = {f"after {depth}": (trained[DEPTHS.index(depth)], least) for depth, least in LEAST_AFTER.items()}
        run.paragraph(f"Targets for the trained layers: {run.verdict('the mean after the layers', below(figures))}.")
    rows = [["mean", *map(percent, np.mean(efforts, 0))], ["lowest", *map(percent, np.min(efforts, 0))]]
    run.table("The whole solver:", ["of the systems", "`instant`", "`fast`"], rows)
