"""One slot of the plain downlink through `precode`, by `unrolled benchmark`."""

import re
from collections import defaultdict
from typing import Any

from benchmarks import commands
from benchmarks.run import Run, duration


def _label(row: dict[str, Any]) -> str:
    """Return the method's name, with the function and the effort marked as code."""
    return re.sub(r"(\w+), effort=(\w+)", r"`\1`, `\2`", row["method"])


def measure(run: Run) -> None:
    """Print a row for each method, with three columns for each channel model."""
    report = commands.benchmark(run, "part=slot", file="slot.json")
    header, rows = [""], defaultdict[str, list[str]](list)
    for model in dict.fromkeys(row["channels"] for row in report["rows"]):
        header += [f"{model}: rate", "one core", "two" if report["cores"] == 2 else f"{report['cores']} cores"]
    for row in report["rows"]:
        rows[_label(row)] += [f"{row['sum_rate']:.2f}", duration(row["one_core_s"]), duration(row["all_cores_s"])]
    caption = f"{report['blocks']} resource blocks, with {report['antennas']} antennas and {report['users']} users:"
    run.table(caption, header, ([method, *cells] for method, cells in rows.items()))
    top = max(report["rows"], key=lambda row: row["least_percent_of_peak"])
    run.paragraph(
        f"On {top['channels']} channels, {_label(top)} reaches at least {top['least_percent_of_peak']:.0f}% of the "
        f"core's peak of {report['peak_flops'] / 1e9:.0f} Gflop/s. The data are in `{run.stem}`."
    )
