"""The input of every gap-filling method (`Gaps`, with its `Layout`) and the output (`Estimate`)."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Bools, Floats, mean_of_known

ASSUMED_RELATIVE_SD = 0.4  # sd between stations as a share of their mean, where the data cannot show it
MIN_DISTANCE_MI = 0.001  # stations that are closer together are treated as this far apart
TINY_VARIANCE = 1e-12  # keeps the equations solvable when a series is constant


class Estimate(NamedTuple):
    """The result of a method. Both arrays are NaN where the method has no answer.

    Attributes:
        mean: (station, time) the values with their gaps filled. Known values are unchanged.
        sd: (station, time) standard deviations in the unit of the values, and 0 where the value was known.
    """

    mean: Floats
    sd: Floats


@dataclass(frozen=True)
class Layout:
    """Where the stations of a group lie in relation to each other. With no arguments, they are unrelated.

    Attributes:
        distance_mi: (station, station) distances in miles.
        position_mi: (station,) positions in miles along one carriageway, growing in the direction of travel.
        graph: A street graph from `street_graph`. The stations are its first nodes.
        size: (station,) each station's relative level, if it is known beforehand, as for the lanes of a road.
    """

    distance_mi: Floats | None = None
    position_mi: Floats | None = None
    graph: csr_array | None = None
    size: Floats | None = None

    @classmethod
    def along(cls, position_mi: Floats) -> "Layout":
        """The layout of stations on one carriageway.

        Args:
            position_mi: (station,) positions in miles, growing in the direction of travel. Any order is allowed.
        """
        position_mi = np.asarray(position_mi, dtype=float)
        return cls(distance_mi=np.abs(position_mi[:, None] - position_mi), position_mi=position_mi)

    @property
    def has_neighbours(self) -> bool:
        """Whether one station can be estimated from another."""
        return self.distance_mi is not None or self.graph is not None


@dataclass(frozen=True)
class Gaps:
    """One variable at one group of stations on one day.

    Attributes:
        values: (station, time) readings in any unit, NaN where missing.
        step_s: The length of a time step in seconds.
        layout: Where the stations lie.
        history: (day, station, time) readings of earlier days, at the same clock times.
        speed_mph: (station, time) speeds, which tell queues from free flow. To fill speeds, pass `values` again.
        past_speed_mph: (day, station, time) the speeds that belong to `history`.
        history_weight: (day,) how similar each earlier day is to today. By default all weigh the same.
        wanted: (station, time) the gaps to fill, if not all. A method may leave the other gaps NaN.
        is_erratic: (station,) those that often fail for a while. `history_kriging` does without them if it can.
    """

    values: Floats
    step_s: float
    layout: Layout = field(default_factory=Layout)
    history: Floats | None = None
    speed_mph: Floats | None = None
    past_speed_mph: Floats | None = None
    history_weight: Floats | None = None
    wanted: Bools | None = None
    is_erratic: Bools | None = None

    @property
    def to_fill(self) -> Bools:
        """(station, time) the cells that are missing and wanted."""
        missing = np.isnan(self.values)
        return missing if self.wanted is None else missing & self.wanted

    @property
    def is_speed(self) -> bool:
        """Whether the values are the speeds."""
        return self.speed_mph is not None and np.array_equal(self.values, self.speed_mph, equal_nan=True)

    @property
    def day_weights(self) -> Floats:
        """(day,) `history_weight`, or ones if it was not given."""
        return np.ones(len(self.past_days)) if self.history_weight is None else self.history_weight

    @property
    def past_days(self) -> Floats:
        """(day, station, time) `history`, or an array of no days if it was not given."""
        return np.empty((0, *self.values.shape), self.values.dtype) if self.history is None else self.history


def make_estimate(values: Floats, mean: Floats | float = np.nan, sd: Floats | float = np.nan) -> Estimate:
    """Put `mean` and `sd` into the gaps of `values`. Without them, every gap stays unanswered."""
    known = np.isfinite(values)
    filled = np.where(known, values, mean)
    return Estimate(filled, np.where(known, 0.0, np.where(np.isnan(filled), np.nan, sd)))


def reporting_stations(values: Floats) -> Bools:
    """(station,) whether a station has any reading in (station, time) values."""
    return np.asarray(np.isfinite(values).any(axis=1))


def fallback_variance(values: Floats) -> float:
    """A deliberately wide variance, for a place about which the data say nothing. NaN without any data."""
    known = values[np.isfinite(values)]
    if not known.size:
        return np.nan
    return float(known.var() + (ASSUMED_RELATIVE_SD * known.mean()) ** 2 + TINY_VARIANCE)


def variance_between_stations(values: Floats) -> float:
    """The variance of (station, time) values within a step, or `fallback_variance` if no step has two values."""
    degrees_of_freedom = np.isfinite(values).sum() - np.isfinite(values).any(axis=0).sum()
    if not degrees_of_freedom:
        return fallback_variance(values)
    sum_of_squares = np.nansum((values - mean_of_known(values, 0)) ** 2)
    return float(sum_of_squares / degrees_of_freedom) + TINY_VARIANCE
