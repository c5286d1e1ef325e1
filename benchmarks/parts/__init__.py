"""The parts of the benchmark. Each module has a `measure(run)` that prints its tables."""
