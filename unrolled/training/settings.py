"""What decides the weights that a training run ends with."""

from dataclasses import dataclass

from unrolled.errors import InputError
from unrolled.system import checks
from unrolled.training.systems import Family

LOSSES = ("reference", "unlabelled")
_RANGES = {
    "seed": (0, 2**32 - 1),
    "layers": (1, 100),
    "steps": (1, 10**8),
    "short_steps": (0, 10**8),
    "batch_size": (1, 2**16),
    "instances": (1, 2**20),
    "validation_instances": (1, 2**20),
    "validation_rounds": (1, 10**4),
    "validate_every": (1, 10**8),
    "label_rounds": (1, 10**4),
    "systems": (1, 10**5),
    "validation_systems": (0, 10**5),
    "recipe_candidates": (0, 10**4),
    "recipe_instances": (1, 2**20),
    "processes": (1, 1024),
    "nodes": (1, 1024),
}


@dataclass(frozen=True)
class Settings:
    """`conf/train.yaml` says what each means."""

    seed: int
    layers: int
    steps: int
    short_steps: int
    batch_size: int
    learning_rate: float
    instances: int
    validation_instances: int
    validation_rounds: int
    validate_every: int
    recipe_candidates: int
    recipe_instances: int
    holdout: float
    processes: int
    nodes: int
    loss: str
    label_rounds: int
    label_seconds: float
    systems: int
    validation_systems: int
    families: tuple[Family, ...]

    @property
    def total_steps(self) -> int:
        return self.steps + self.short_steps

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            object.__setattr__(self, name, checks.whole_number(name, getattr(self, name), low, high))
        for name in ("learning_rate", "holdout"):
            value = getattr(self, name)
            if not isinstance(value, float) or not 0 < value < 1:
                raise InputError(f"{name} is {value!r}; set it to a number between 0 and 1")
        if self.loss not in LOSSES:
            raise InputError(f"loss is {self.loss!r}; set it to {' or '.join(LOSSES)}")
        if not self.label_seconds > 0:
            raise InputError(f"label_seconds is {self.label_seconds!r}; set it to a number above 0")
