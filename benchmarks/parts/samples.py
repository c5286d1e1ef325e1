"""How well an analog stage that was designed on few samples of a channel's covariance serves fresh channels."""

import unrolled
from benchmarks import solving
from benchmarks.run import Run, percent

GEOMETRIES, SAMPLES, FRESH_SAMPLES = 24, 64, 128


def measure(run: Run) -> None:
    """Print the network's F against the reference's. The network designs V and Ω for the fresh channels of both."""
    net, covariance = solving.network(run.model), unrolled.random_covariances(run.count(GEOMETRIES), seed=80)
    sampled = unrolled.Problem(unrolled.draw_channels(covariance, run.count(SAMPLES), seed=1))
    fresh = unrolled.Problem(unrolled.draw_channels(covariance, run.count(FRESH_SAMPLES), seed=2))
    designs = (
        unrolled.solve(sampled, model=net, backend=solving.cheaper_backend(sampled, net, "fast")),
        unrolled.solve(sampled, "reference"),
    )
    ours, theirs = (
        solving.objective(served, net, "fast", solving.cheaper_backend(served, net, "fast"))
        for served in (fresh.replace(rf=design.rf) for design in designs)
    )
    run.paragraph(
        f"With F from {run.count(SAMPLES)} samples, the network has {percent(ours.mean() / theirs.mean())}% of the "
        f"reference's sum rate on fresh channels, and {percent((ours / theirs).min())}% on the worst geometry."
    )
