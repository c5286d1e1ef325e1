"""What phase shifters of few bits cost in the paper's setting, by `unrolled evaluate`."""

from collections import defaultdict

from benchmarks import commands
from benchmarks.run import Run

BITS = ("1", "2", "3", "4")


def measure(run: Run) -> None:
    """Print a row for the network, and one for the reference with rounded phases."""
    commands.evaluate(run, 32, "tradeoff=false", f"phase_bits=[{','.join(BITS)}]")
    curves = defaultdict[str, list[str]](list)
    for row in commands.read_csv(run, "phase_bits.csv"):
        curves[row["curve"]].append(f"{float(row['percent_of_reference']):.2f}")
    rows = ([curve, *cells] for curve, cells in curves.items())
    run.table("Percent of the reference with unlimited resolution:", ["bits", *BITS], rows)
