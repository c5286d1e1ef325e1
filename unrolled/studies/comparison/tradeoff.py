"""What learning buys, and what few phase bits cost."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from unrolled.network.eager import Network
from unrolled.network.plan import Plan, Stage
from unrolled.network.signature import Signature
from unrolled.network.weights import untrained_weights
from unrolled.solving import solve
from unrolled.studies import output, statistics
from unrolled.studies.comparison.results import Result, percent_columns, timed
from unrolled.system.problem import Problem


def _draw(rows: Sequence[dict[str, Any]], x: str, y: Sequence[str], stem: Path, **axes: Any) -> None:
    output.write_csv(stem.with_suffix(".csv"), rows)
    figure, (panel,) = output.new_figure(height=5)
    for curve, color in zip(dict.fromkeys(row["curve"] for row in rows), output.COLORS, strict=False):
        at, value, low, high = ([row[name] for row in rows if row["curve"] == curve] for name in (x, *y))
        panel.errorbar(
            at,
            value,
            [[v - a for v, a in zip(value, low, strict=True)], [b - v for v, b in zip(value, high, strict=True)]],
            fmt="o-",
            markersize=4,
            linewidth=1.2,
            capsize=2,
            color=color,
            label=curve,
        )
    panel.axhline(100, color="black", linewidth=0.8, linestyle=":")
    panel.set(**axes)
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize=9)
    output.save_figure(figure, stem, ("png", "pdf"))


def objective_against_time(
    problem: Problem, network: Network, reference: Result, rounds: int, exported: Result | None, folder: Path
) -> str:
    """Write `tradeoff.csv` and its plot, and return a sentence on what training, the ascent and the starts add.

    The untrained layers keep the trained recipes, so the two networks differ in their step sizes alone.
    """
    depth, signature = network.layers, Signature.of(problem)
    fast = network.plan("fast", signature)
    untrained = Network(replace(untrained_weights(depth), recipes=network.weights.recipes))
    rounding = (Stage(1, rounds=True),) if signature.phase_bits else ()
    shallow = {
        f"{n} layers": Plan(1, (Stage(1, tuple(range(n))), *rounding))
        for n in sorted({min(n, depth) for n in (2, 3, 5, depth)})
    }
    narrow = Plan(1, tuple(replace(stage, keep=1) for stage in fast.stages))
    wide = {"one start": narrow, "effort=fast": fast, "effort=best": network.plan("best", signature)}
    runs = [("whole network", name, partial(network.solve_with, plan=plan)) for name, plan in wide.items()]
    runs += [
        ("reference cut short", f"{n} rounds", partial(solve, method="reference", rounds=n))
        for n in (1, 2, 4, 10)
        if n < rounds
    ]
    for curve, model, plans in (
        ("trained layers alone, one start", network, shallow),
        ("untrained layers alone, one start", untrained, shallow),
        ("whole network, untrained", untrained, wide),
    ):
        runs += [(curve, name, partial(model.solve_with, plan=plan)) for name, plan in plans.items()]
    results = {
        (curve, name): timed(problem, run)
        for curve, name, run in tqdm(runs, desc="objective against time", leave=False)
    }
    results["reference cut short", f"{rounds} rounds"] = reference
    if exported is not None:
        results["whole network, exported", "as evaluated"] = exported
    rows = [
        {
            "curve": curve,
            "point": name,
            "milliseconds_per_instance": 1e3 * result.seconds,
            problem.objective: float(result.objective.mean()),
        }
        | percent_columns(result.objective, reference.objective)
        for (curve, name), result in results.items()
    ]
    labels = {
        "xlabel": f"milliseconds per instance in a batch of {len(problem)}",
        "ylabel": f"{problem.objective.replace('_', ' ')}, percent of the reference",
    }
    _draw(
        rows,
        "milliseconds_per_instance",
        ("percent_of_reference", "percent_low", "percent_high"),
        folder / "tradeoff",
        xscale="log",
        **labels,
    )

    def lead(ahead: tuple[str, str], behind: tuple[str, str]) -> str:
        value, low, high = (
            100 * (x - 1) for x in statistics.ratio(results[ahead].objective, results[behind].objective)
        )
        return f"{value:.2f}% ({low:.2f}, {high:.2f})"

    whole, single = ("whole network", "effort=fast"), ("trained layers alone, one start", f"{depth} layers")
    climbed = ("whole network", "one start")
    return (
        f"At equal cost, training adds {lead(single, ('untrained layers alone, one start', single[1]))} to the layers "
        f"of one start and {lead(whole, ('whole network, untrained', whole[1]))} at effort=fast. The later stages add "
        f"{lead(climbed, single)} to that start. The starts add {lead(whole, climbed)}."
    )


def phase_bit_loss(
    problem: Problem, network: Network, effort: str, reference: Result, rounds: int, bits: Sequence[int], folder: Path
) -> str:
    """Write `phase_bits.csv` and its plot, and return them as a table. `reference` has unlimited resolution."""
    solvers = {
        "network": partial(network.solve, effort=effort),
        "reference, rounded and refined": partial(solve, method="reference", rounds=rounds),
    }
    rows = []
    for count in tqdm(bits, desc="phase bits", leave=False):
        for curve, run in solvers.items():
            values = timed(problem.replace(phase_bits=count), run).objective
            rows.append(
                {"curve": curve, "phase_bits": count, problem.objective: float(values.mean())}
                | percent_columns(values, reference.objective)
            )
    labels = {
        "xlabel": "bits of each phase shifter",
        "ylabel": "percent of the reference with unlimited resolution",
        "xticks": bits,
    }
    _draw(rows, "phase_bits", ("percent_of_reference", "percent_low", "percent_high"), folder / "phase_bits", **labels)
    lines = [
        [curve, *(f"{row['percent_of_reference']:.2f}" for row in rows if row["curve"] == curve)] for curve in solvers
    ]
    return output.text_table(["% of the unrounded reference at bits:", *map(str, bits)], lines)
