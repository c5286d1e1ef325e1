"""`optimize`: objectives, constraints and variables that a user writes in torch."""
