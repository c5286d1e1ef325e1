"""Keys that make `unrolled train` end within seconds."""

from unrolled.nn import UnrolledWMMSE

TINY = ["preset=quick", "layers=2", "steps=6", "validate_every=3", "batch_size=8", "instances=24"]
TINY += ["validation_instances=2", "validation_rounds=2", "recipe_candidates=2", "recipe_instances=4"]
TINY += ["label_rounds=1"]


def same_weights(first, second):
    return UnrolledWMMSE.load(first).fingerprint == UnrolledWMMSE.load(second).fingerprint
