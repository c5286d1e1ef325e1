"""The efforts beside the reference and the upper bound in the paper's setting, by `unrolled evaluate`."""

from benchmarks import commands
from benchmarks.run import Run
from unrolled.studies.comparison.results import CONTINUED


def measure(run: Run) -> None:
    """Print the percentages of the reference. The command also draws the docs' plot of sum rate against time."""
    commands.evaluate(run, 512)
    methods = {row["method"]: row for row in commands.read_csv(run, "summary.csv")}
    trained = {
        row["point"]: row for row in commands.read_csv(run, "training.csv") if row["curve"] == "network, trained"
    }
    fast = methods["network"]
    columns = {
        "`instant`": trained["effort=instant"],
        "`fast`": fast,
        "`fast`, then the reference": methods[CONTINUED],
        "`best`": trained["effort=best"],
        "upper bound": methods["upper bound"],
    }
    cells = {name: f"{float(row['percent_of_reference']):.2f}" for name, row in columns.items()}
    interval = (float(fast["percent_high"]) - float(fast["percent_low"])) / 2
    cells["`fast`"] += f", with a 95% interval of ±{interval:.2f}"
    caption = f"The reference has {float(methods['reference']['sum_rate']):.3f} bit/s/Hz. In percent of that:"
    run.table(caption, list(cells), [list(cells.values())])
    run.paragraph(
        f"At `fast`, the first percentile of the instances is {float(fast['percent_1st_percentile']):.1f}%. "
        f"The data and the plots are in `{run.stem}`."
    )
