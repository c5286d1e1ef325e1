"""Solve in torch and in C with the installed package, and fail unless the two agree. It needs no test tools."""

import os
import tempfile

import numpy as np

import unrolled


def check_network() -> None:
    problem = unrolled.scenario("paper", 16)
    means = {}
    for backend in ("torch", "c"):
        report = unrolled.evaluate(problem, unrolled.solve(problem, backend=backend))
        means[backend] = float(report.sum_rate.mean())
        print(f"solve in {backend}: {means[backend]:.4f} bit/s/Hz")
        assert report.feasible.all(), report.broken
    textbook = unrolled.evaluate(problem, unrolled.solve(problem, "rzf"))
    assert means["torch"] > textbook.sum_rate.mean()
    np.testing.assert_allclose(means["c"], means["torch"], rtol=0.01)


def check_digital_solver() -> None:
    H = np.random.default_rng(0).standard_normal((16, 4, 16)).view(complex)
    means = {}
    for backend in ("torch", "c"):
        W = unrolled.precode(H, power=10.0, backend=backend)
        heard = abs(H @ W) ** 2
        total, signal = heard.sum(-1) + 1, heard.diagonal(axis1=1, axis2=2)
        means[backend] = np.log2(total / (total - signal)).sum(-1).mean()
        print(f"precode in {backend}: {means[backend]:.4f} bit/s/Hz")
        np.testing.assert_allclose((abs(W) ** 2).sum((1, 2)), 10.0, rtol=1e-4)
    np.testing.assert_allclose(means["c"], means["torch"], rtol=0.01)


if __name__ == "__main__":
    # An empty cache makes sure that C is really built. Windows cannot delete a library that is loaded.
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as cache:
        os.environ["UNROLLED_CACHE"] = cache
        print(f"unrolled {unrolled.__version__} from {os.path.dirname(unrolled.__file__)}")
        check_network()
        check_digital_solver()
