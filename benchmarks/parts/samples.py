"""How well an analog stage that was designed on few samples of a channel's covariance serves fresh channels."""

import unrolled
from benchmarks import solving
from benchmarks.run import Run, percent

SAMPLES = {"64": 64, "128": 128}
GEOMETRIES, FRESH_SAMPLES = 24, 128


def measure(run: Run) -> None:
    """Print the network's F against the reference's. The network designs V and Ω for the fresh channels of both."""
    counts, net = run.select(SAMPLES), solving.network(run.model)
    covariance = unrolled.random_covariances(run.count(GEOMETRIES), seed=80)
    fresh = unrolled.Problem(unrolled.draw_channels(covariance, run.count(FRESH_SAMPLES), seed=2))
    run.table(
        "The sum rate on fresh channels in the paper's setting, with the network's F in percent of the reference's:",
        ["samples", "mean", "worst geometry", "the network's, in bit/s/Hz"],
    )
    for name, count in counts.items():
        sampled = unrolled.Problem(unrolled.draw_channels(covariance, run.count(count), seed=1))
        designs = (
            unrolled.solve(sampled, model=net, backend=solving.cheaper_backend(sampled, net, "fast")),
            unrolled.solve(sampled, "reference"),
        )
        ours, theirs = (
            solving.objective(served, net, "fast", solving.cheaper_backend(served, net, "fast"))
            for served in (fresh.replace(rf=design.rf) for design in designs)
        )
        run.row(name, percent(ours.mean() / theirs.mean()), percent((ours / theirs).min()), f"{ours.mean():.3f}")
