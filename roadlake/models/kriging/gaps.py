"""The question that every gap-filling method answers, and the shape of its answer."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Bools, Floats, mean_of_known

UNKNOWN_SPREAD = 0.4  # sd between stations as a share of their level, assumed where the data cannot show it
CLOSEST_MI = 0.001  # stations nearer than this to each other are treated as this far apart
TINY_VARIANCE = 1e-12  # keeps the systems of a constant series solvable


class Estimate(NamedTuple):
    """(station, time) values and standard deviations. Known values come back unchanged with sd 0; NaN is no answer."""

    mean: Floats
    sd: Floats


@dataclass(frozen=True)
class Layout:
    """How the stations of one group lie to each other. With nothing given, they are unrelated."""

    distance_mi: Floats | None = None  # (station, station)
    position_mi: Floats | None = None  # (station,) along one carriageway, growing in the direction of travel
    graph: csr_array | None = None  # from `street_graph`; the stations are its first nodes
    size: Floats | None = None  # (station,) relative level, where known beforehand, as for a road's lanes

    @classmethod
    def along(cls, position_mi: Floats) -> "Layout":
        """Stations on one carriageway."""
        position_mi = np.asarray(position_mi, dtype=float)
        return cls(np.abs(position_mi[:, None] - position_mi), position_mi)

    @property
    def related(self) -> bool:
        """Whether one station says anything about another."""
        return self.distance_mi is not None or self.graph is not None


@dataclass(frozen=True)
class Gaps:
    """One variable at one group of stations on one day, NaN where missing."""

    values: Floats  # (station, time)
    step_s: float
    layout: Layout = field(default_factory=Layout)
    history: Floats | None = None  # (day, station, time): earlier days at the same clock times
    speed_mph: Floats | None = None  # (station, time): tells queues from free flow; `values` itself for speeds
    past_speed_mph: Floats | None = None  # (day, station, time): the same for `history`
    history_weight: Floats | None = None  # (day,) how like today each earlier day is; equal by default
    wanted: Bools | None = None  # (station, time): the gaps to fill, if not all; a method may leave the rest NaN

    @property
    def asked(self) -> Bools:
        """(station, time) the gaps that need an answer."""
        missing = np.isnan(self.values)
        return missing if self.wanted is None else missing & self.wanted

    @property
    def weights(self) -> Floats:
        """`history_weight`, with its default."""
        return np.ones(len(self.past)) if self.history_weight is None else self.history_weight

    @property
    def past(self) -> Floats:
        """`history`, with no days where there is none."""
        return np.empty((0, *self.values.shape), self.values.dtype) if self.history is None else self.history


def answer(values: Floats, mean: Floats | float = np.nan, sd: Floats | float = np.nan) -> Estimate:
    """`mean` and `sd` in the gaps of `values` only. Without them: a method that has nothing to say."""
    known = np.isfinite(values)
    filled = np.where(known, values, mean)
    return Estimate(filled, np.where(known, 0.0, np.where(np.isnan(filled), np.nan, sd)))


def unknown_variance(values: Floats) -> float:
    """A deliberately wide variance for a place that the data say nothing about."""
    known = values[np.isfinite(values)]
    return float(known.var() + (UNKNOWN_SPREAD * known.mean()) ** 2 + TINY_VARIANCE) if known.size else np.nan


def variance_between_stations(values: Floats) -> float:
    """The variance of (station, time) values within a step; `unknown_variance` if no step has two."""
    freedom = np.isfinite(values).sum() - np.isfinite(values).any(axis=0).sum()
    if not freedom:
        return unknown_variance(values)
    return float(np.nansum((values - mean_of_known(values, 0)) ** 2) / freedom) + TINY_VARIANCE
