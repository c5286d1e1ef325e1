"""Each effort on the stored cases, by the independent scorer."""

from collections import defaultdict

from benchmarks import solving
from benchmarks.catalogue import FOLDERS, stored_cases
from benchmarks.run import Run, percent
from unrolled.network.budget import BY_COST


def measure(run: Run) -> None:
    """Print a row for each case, and then each folder's lowest mean."""
    cases, net = run.select(stored_cases(*FOLDERS)), solving.network(run.model)
    efforts = [f"`{effort}`" for effort in BY_COST]
    run.table(
        "The mean in percent of the best known or of the optimum, and in brackets the worst instance. Where no values "
        "are stored for the single instances, those of `best` stand in.",
        ["case", *efforts, "targets"],
    )
    means: dict[str, list[list[float]]] = defaultdict(list)
    for name, case in cases.items():
        found = solving.scores(case, net, BY_COST)
        known = case.targets.get("each", found["best"].each)
        shares = {effort: case.shares(score)["mean"] for effort, score in found.items()}
        cells = [f"{percent(shares[effort], 2)} ({percent((found[effort].each / known).min())})" for effort in found]
        misses = [phrase for effort, score in found.items() for phrase in case.misses(effort, score)]
        run.row(f"`{name}`", *cells, run.verdict(name, misses))
        means[case.group].append(list(shares.values()))
    run.table("The lowest mean of any case:", ["cases", *efforts])
    for folder, rows in means.items():
        run.row(f"{len(rows)} {FOLDERS[folder]}", *(percent(min(column)) for column in zip(*rows, strict=True)))
