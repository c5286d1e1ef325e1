"""Keys that make `unrolled train` end within seconds."""

from unrolled.network.checkpoint import load_network

TINY = [
    "preset=quick",
    "layers=3",
    "steps=12",
    "short_steps=3",
    "validate_every=3",
    "batch_size=8",
    "instances=24",
    "validation_instances=4",
]
TINY += ["validation_rounds=2", "recipe_candidates=2", "recipe_instances=4"]


def same_weights(first, second):
    return load_network(first).fingerprint == load_network(second).fingerprint
