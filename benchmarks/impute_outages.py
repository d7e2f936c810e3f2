"""Filling outages and long silences.

**Outages.** Every station is removed for some hours of one weekday at a time, and the day goes through `ingest`,
`prepare` and `impute` with default settings. Errors are against what `prepare` keeps of the whole file, at 5 minutes.
The baseline is the median of all the earlier weekdays. Delay is counted below 60 mph, with every station weighing the
same. The constants were set on Orange County and on the afternoons of I-15, not on its mornings, though one rule was
added after a first run of this page showed too much delay in the short afternoon gap.
In Orange County delay grew about fourfold during these weeks, which earlier days cannot foretell.

**Long silences.** Every third station of I-15 is removed from the third day on, and the last weekdays are filled, when
the history holds none of their readings. The baseline is the same step with `history_days = 0`, which has no memory.
"""

import tempfile
from collections.abc import Sequence
from datetime import date, time
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Z_90, Bools, Floats
from roadlake.models.kriging.delay import excess_pace
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid
from tests.support.sites import SHARED_DATA, make_site, run_steps

STEP_S = 300
SD_OF = {"speed_mph": "speed_sd_mph", "flow_vph": "flow_sd_vph"}
I15_DAYS = [date(2019, 8, day) for day in (8, 9, 12, 13, 14, 15, 16)]  # the weekdays that have three before them
ORANGE_DAYS = [date(2022, 1, day) for day in (20, 25, 28)]
SILENT_FROM = date(2019, 8, 7)
RECALLED_DAYS = I15_DAYS[-3:]
TIMESTAMP = pl.col("timestamp")

Arrays = dict[str, Floats]  # (day, station, time) for each column


class Errors(NamedTuple):
    speed_mae: float
    speed_coverage: float
    flow_mae: float
    flow_coverage: float
    delay_ratio: float


class RealRoad:
    """A data set as a prepared site, with a file for each day."""

    def __init__(self, folder: Path, name: str, timezone: str) -> None:
        source = SHARED_DATA / name
        self.readings = pl.read_csv(
            source / "readings.csv.gz", schema_overrides={"station_id": pl.String}, try_parse_dates=True
        )
        self.ids = self.readings["station_id"].unique().sort().to_list()
        self.days = self.readings["timestamp"].dt.date().unique().sort().to_list()
        self.site = make_site(folder / name, {"stations.csv": source / "stations.csv"}, f"step_s = {STEP_S}", timezone)
        self.prepare(self.days, removed=pl.lit(False))
        self.truth = {day: self.read(self.site, day, filled=False) for day in self.days}

    def prepare(self, days: Sequence[date], removed: pl.Expr) -> None:
        for day in days:
            rows = self.readings.filter(TIMESTAMP.dt.date() == day, ~removed)
            rows.write_parquet(self.site.inbox / f"{day}.parquet")
        run_steps(self.site, "ingest", "prepare", first=days[0], last=days[-1])

    def read(self, site: Site, day: date, filled: bool) -> Arrays:
        rows = site.lake.read(TRAFFIC if filled else OBSERVED, day)
        return Grid.whole_day(site, day).arrays(rows, self.ids, [*SD_OF, *SD_OF.values()] if filled else list(SD_OF))

    def fill(self, site: Site, day: date) -> Arrays:
        run_steps(site, "impute", first=day, force=True)
        return self.read(site, day, filled=True)

    def errors(self, filled: dict[date, Arrays], removed: Bools) -> Errors:
        """Over the `removed` (station, time) cells of these days. Without an sd, the coverage is NaN."""
        truth = {column: np.array([self.truth[day][column] for day in filled]) for column in SD_OF}
        cells = removed & np.isfinite(truth["speed_mph"] + truth["flow_vph"])

        def values(column: str) -> Floats:
            return np.array([day[column] for day in filled.values()])[cells]

        figures = []
        for column, sd_column in SD_OF.items():
            error = np.abs(values(column) - truth[column][cells])
            has_sd = sd_column in next(iter(filled.values()))
            figures += [error.mean(), (error <= Z_90 * values(sd_column)).mean() if has_sd else np.nan]
        true_delay = truth["flow_vph"][cells] @ excess_pace(truth["speed_mph"][cells])
        return Errors(*figures, values("flow_vph") @ excess_pace(values("speed_mph")) / true_delay)


def _outage(road: RealRoad, days: list[date], start_h: int, end_h: int) -> tuple[Errors, Errors]:
    """The errors of `impute`, and of the median of the earlier weekdays."""
    filled = {}
    medians = {}
    for day in days:
        road.prepare([day], TIMESTAMP.dt.time().is_between(time(start_h), time(end_h), closed="left"))
        filled[day] = road.fill(road.site, day)
        road.prepare([day], pl.lit(False))
        earlier = like_days(road.site, day, [other for other in road.days if other < day])
        stacked = {column: np.ma.masked_invalid([road.truth[other][column] for other in earlier]) for column in SD_OF}
        medians[day] = {column: np.ma.median(values, axis=0).filled(np.nan) for column, values in stacked.items()}
    hour = np.arange(24 * 3600 // STEP_S) * STEP_S // 3600
    has_median = np.isfinite([day[column] for day in medians.values() for column in SD_OF]).all(axis=0)
    removed = (start_h <= hour) & (hour < end_h) & has_median
    return road.errors(filled, removed), road.errors(medians, removed)


def _long_silence(road: RealRoad) -> tuple[Errors, Errors]:
    """The errors of `impute`, with its memory and without."""
    silent = road.ids[1::3]
    road.prepare(road.days[road.days.index(SILENT_FROM) :], pl.col("station_id").is_in(silent))
    removed = np.isin(road.ids, silent)[:, None]
    with_memory = road.errors({day: road.fill(road.site, day) for day in RECALLED_DAYS}, removed)
    settings = f"step_s = {STEP_S}\n[impute]\nhistory_days = 0"
    forgetful = make_site(road.site.path, settings=settings, timezone=road.site.settings.timezone)
    return with_memory, road.errors({day: road.fill(forgetful, day) for day in RECALLED_DAYS}, removed)


def run(section: Section) -> None:
    with tempfile.TemporaryDirectory() as folder:
        i15 = RealRoad(Path(folder), "i15", "America/Denver")
        orange = RealRoad(Path(folder), "orange", "America/Los_Angeles")
        morning, morning_median = _outage(i15, I15_DAYS, 6, 10)
        results = {
            "I-15, 06:00 to 10:00": (morning, morning_median),
            "I-15, 16:00 to 18:00": _outage(i15, I15_DAYS[2::2], 16, 18),
            "Orange County, 14:00 to 19:00": _outage(orange, ORANGE_DAYS, 14, 19),
            "I-15, long silence": _long_silence(i15),
        }
    header = ("removed", "speed MAE", "baseline", "coverage", "flow MAE", "baseline", "coverage")
    section.table(
        (*header, "delay over truth", "baseline"),
        [
            (
                *(name, ours.speed_mae, plain.speed_mae, ours.speed_coverage),
                *(ours.flow_mae, plain.flow_mae, ours.flow_coverage, ours.delay_ratio, plain.delay_ratio),
            )
            for name, (ours, plain) in results.items()
        ],
    )
    section.target(
        "I-15 mornings: speed MAE against the median", morning.speed_mae / morning_median.speed_mae, at_most=1
    )
    section.target("I-15 mornings: coverage of speeds", morning.speed_coverage, at_least=0.85, at_most=0.95)
    section.target("I-15 mornings: coverage of flows", morning.flow_coverage, at_least=0.85, at_most=0.95)
    section.target("I-15 mornings: delay over the true delay", morning.delay_ratio, at_least=0.8, at_most=1.2)
    recalled, forgotten = results["I-15, long silence"]
    section.target("long silence: flow MAE against no memory", recalled.flow_mae / forgotten.flow_mae, at_most=0.7)
