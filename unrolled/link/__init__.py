"""A link that sends symbols through a design, to measure what `evaluate` promises."""
