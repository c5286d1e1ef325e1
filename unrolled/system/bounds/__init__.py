"""Upper bounds on the objective of every feasible design."""

from unrolled.system.bounds.lowest import upper_bound

__all__ = ["upper_bound"]
