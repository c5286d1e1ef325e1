"""Time and memory of every solver, for `unrolled benchmark`."""
