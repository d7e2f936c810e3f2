"""Ordinary Kriging (Offor, section 3.3.6): each gap is a weighted mean of the stations that report at the same step."""

from roadlake.models.arrays import Floats
from roadlake.models.kriging.dense_solver import krige_with_covariance
from roadlake.models.kriging.gaps import Estimate, Gaps, make_estimate
from roadlake.models.kriging.variogram import Variogram, fit_variogram


def krige(values: Floats, distance_mi: Floats, variogram: Variogram | None = None) -> Estimate:
    """Estimate every NaN from the stations that are known at the same step.

    Args:
        values: (station, time) readings in any unit. Add a row of NaN for each place that has no sensor.
        distance_mi: (station, station) distances in miles.
        variogram: By default it is fitted to `values`.

    Returns:
        `mean` and `sd`, both (station, time). The sd is that of a reading at the place, so it includes the nugget.
        A step without any value stays NaN.
    """
    if values.ndim != 2 or distance_mi.shape != (len(values), len(values)):
        raise ValueError(
            f"values must be (station, time) and distance_mi (station, station): got {values.shape} and "
            f"{distance_mi.shape}"
        )
    variogram = variogram or fit_variogram(values, distance_mi)
    return krige_with_covariance(variogram.covariance(distance_mi), values)


def ordinary_kriging(gaps: Gaps) -> Estimate:
    """Run `krige` with a variogram that is fitted to the day.

    Args:
        gaps: The values to fill. The layout needs `distance_mi`. If it has `size`, values are Kriged relative to that.

    Returns:
        `mean` and `sd`, both (station, time).
    """
    if gaps.layout.distance_mi is None:
        return make_estimate(gaps.values)
    size = 1.0 if gaps.layout.size is None else gaps.layout.size[:, None]
    relative = krige(gaps.values / size, gaps.layout.distance_mi)
    return make_estimate(gaps.values, relative.mean * size, relative.sd * size)
