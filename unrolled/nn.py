"""The network as torch modules, to train and to build on."""

from unrolled.network.layer.step_sizes import StepSizes
from unrolled.network.module import UnrolledWMMSE

__all__ = ["StepSizes", "UnrolledWMMSE"]
