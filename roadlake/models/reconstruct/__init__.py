"""A fine signal from interval means (Coric, sections 3.3 to 3.5).

Every method is `method(means, factor, bounds=NOT_NEGATIVE)`. `means` is (signal, interval), NaN where missing. The
result is (signal, interval × factor): value j of an interval stands for the j-th of its `factor` equal parts. It is
NaN throughout a missing interval, so that a filter never takes a bridged gap for a measurement.
"""

from roadlake.models.reconstruct.base import NOT_NEGATIVE, UNBOUNDED, Bounds, Reconstruction, one_interval_delay
from roadlake.models.registry import MethodTable

METHODS: MethodTable[Reconstruction] = MethodTable(
    __name__,
    classic="held:classic",
    stepwise="held:stepwise",
    linear="interpolated:linear",
    spline="interpolated:spline",
    hermite="interpolated:hermite",
    kernel="kernel:kernel",
    convex="convex:convex",
    convex_tv="convex_tv:convex_tv",
)
KEEP_THE_MEAN = ("convex", "convex_tv", "stepwise")

__all__ = ["KEEP_THE_MEAN", "METHODS", "NOT_NEGATIVE", "UNBOUNDED", "Bounds", "Reconstruction", "one_interval_delay"]
