"""What happened within an interval? A fine signal from interval means (Coric, sections 3.3 to 3.5).

Every method in `METHODS` is called as `method(means, factor, bounds=Bounds())`:

    means   (signal, interval), in any unit, NaN where missing.
    factor  Into how many equal parts each interval is divided.
    bounds  The range of the signal. By default it is not negative.

The result is (signal, interval × factor), in the same unit. It is NaN throughout a missing interval, so that a filter
never takes an interpolated gap for a measurement.

The modules, in reading order:

    base           `Bounds`, the checks on the arguments, and `one_interval_delay`, the real-time form of any method.
    interpolation  The baselines: `classic`, `stepwise`, `linear`, `spline`, `hermite` and `kernel`.
    convex         `convex` and `convex_tv`, which keep each interval's mean. Start here: `convex` is the default.
    qp             The quadratic program that those two give to cvxpy.
"""

from roadlake.models.reconstruct.base import NOT_NEGATIVE, UNBOUNDED, Bounds, Reconstruction, one_interval_delay
from roadlake.models.registry import MethodTable

METHODS: MethodTable[Reconstruction] = MethodTable(
    __name__,
    classic="interpolation:classic",
    stepwise="interpolation:stepwise",
    linear="interpolation:linear",
    spline="interpolation:spline",
    hermite="interpolation:hermite",
    kernel="interpolation:kernel",
    convex="convex:convex",
    convex_tv="convex:convex_tv",
)

# The methods whose fine signal averages to the given means. `auto` selects only among these.
KEEP_THE_MEAN = ("convex", "convex_tv", "stepwise")

__all__ = ["KEEP_THE_MEAN", "METHODS", "NOT_NEGATIVE", "UNBOUNDED", "Bounds", "Reconstruction", "one_interval_delay"]
