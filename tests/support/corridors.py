"""A small corridor whose true traffic is known, for tests of what happens on unusual days.

    corridor = GeneratedCorridor(days=3)
    corridor.flow_vph[2, 1, -1, corridor.hours(10, 11)] = 0     # change the road: station 2, lane 1, the last day
    sensed = corridor.sense()
    sensed.volume[4, :, -1] *= 2                                # or change what the detectors report
    site = corridor.make_site(tmp_path, sensed)

Arrays are (station, lane, day, step). Stations are S1, S2, ... in driving order, and the first day is a Monday.
"""

from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.units import FEET_PER_MILE, SECONDS_PER_DAY, SECONDS_PER_HOUR
from tests.support.sites import make_site

FIRST_DAY = date(2025, 3, 17)
CORRIDOR = "Oak NB"
VEHICLE_FT = 21.0
SPACING_MI = 0.6


class Sensed(NamedTuple):
    """What the detectors report. A reading whose three values are NaN is not sent."""

    volume: np.ndarray
    occupancy: np.ndarray
    speed_mph: np.ndarray


class GeneratedCorridor:
    """Two peaks a day. With `queue`, all stations but the first and the last two crawl from 07:00 to 08:15."""

    def __init__(self, days=1, step_s=300, stations=6, lanes=3, queue=True, seed=0):
        self.step_s = step_s
        self.days = [FIRST_DAY + timedelta(number) for number in range(days)]
        self.ids = [f"S{number + 1}" for number in range(stations)]
        self.rng = np.random.default_rng(seed)
        hour = np.arange(0, SECONDS_PER_DAY, step_s) / SECONDS_PER_HOUR
        daytime = np.clip(np.sin(np.pi * (hour - 4) / 20), 0, None)
        peaks = np.exp(-((hour - 7.5) ** 2) / 2) + 0.7 * np.exp(-((hour - 17) ** 2) / 3)
        shape = (stations, lanes, days, len(hour))
        lane_share = np.linspace(1.1, 0.9, lanes)[:, None, None] if lanes > 1 else 1
        self.flow_vph = np.broadcast_to((140 + 950 * daytime + 650 * peaks) * lane_share, shape).copy()
        self.speed_mph = np.broadcast_to(np.linspace(69, 63, lanes)[:, None, None], shape).copy()
        if queue:
            self.speed_mph[1:-2, :, :, self.hours(7, 8.25)] = 24
        self.stations = pl.DataFrame({"station_id": self.ids}).with_columns(
            corridor=pl.lit(CORRIDOR),
            milepost=(20 + SPACING_MI * pl.int_range(stations)).round(2),
            direction=pl.lit("increasing"),
            lanes=lanes,
            speed_limit_mph=65,
        )

    def hours(self, start, end):
        """The steps between two hours of the day."""
        return slice(*(round(hour * SECONDS_PER_HOUR / self.step_s) for hour in (start, end)))

    def sense(self):
        """Draw the readings of sound detectors. `true_volume` keeps the counts. Standing traffic covers a loop."""
        volume = self.rng.binomial(self.step_s, self.flow_vph / SECONDS_PER_HOUR).astype(float)
        self.true_volume = volume.copy()
        speed_mph = self.speed_mph * self.rng.normal(1, 0.025, volume.shape)
        covered_ft = volume * VEHICLE_FT * self.rng.normal(1, 0.07, volume.shape)
        travelled_ft = np.maximum(speed_mph, 1e-6) * FEET_PER_MILE * self.step_s / SECONDS_PER_HOUR
        occupancy = np.where(speed_mph > 0, np.minimum(covered_ft / travelled_ft, 1), 1)
        return Sensed(volume, occupancy, np.where(volume > 0, speed_mph, np.nan))

    def readings(self, sensed):
        """The native table, in local time."""
        station, lane, day, step = np.indices(sensed.volume.shape).reshape(4, -1)
        seconds = day * SECONDS_PER_DAY + step * self.step_s
        columns = {
            "station_id": pl.Series(self.ids).gather(station),
            "lane": lane + 1,
            "timestamp": np.datetime64(FIRST_DAY, "ms") + seconds.astype("timedelta64[s]"),
            "volume": sensed.volume.round().ravel(),
            "occupancy": sensed.occupancy.round(4).ravel(),
            "speed_mph": sensed.speed_mph.round(1).ravel(),
        }
        return pl.DataFrame(columns, nan_to_null=True).filter(pl.any_horizontal(pl.col(Sensed._fields).is_not_null()))

    def make_site(self, folder, readings, settings="", files=None):
        """A site with `stations` and the readings, which are a `Sensed` or a table. Nothing is run."""
        table = self.readings(readings) if isinstance(readings, Sensed) else readings
        own_files = {"stations.csv": self.stations, "inbox/readings.parquet": table}
        return make_site(folder, own_files | (files or {}), f"step_s = {self.step_s}\n{settings}")
