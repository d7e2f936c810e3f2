"""Each detector's readings summed by the hour. `ingest` stores them, so that `prepare` can look back for weeks."""

from collections.abc import Sequence
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.events import BAD_DATA, COUNT_FACTOR
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTOR_HOURS, DETECTORS_SEEN, READINGS
from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.comparison.hourly import HOURS, HourlyTraffic, quotient
from roadlake.models.means import mean_speed
from roadlake.tasks.shared.events import covered_places, events_on, places_on
from roadlake.tasks.shared.grid import Grid
from roadlake.units import MICROSECONDS, SECONDS_PER_HOUR

HOUR_US = round(SECONDS_PER_HOUR * MICROSECONDS)
SPEED_RANGE_MPH = (1.0, 125.0)  # anything else is a code for no data, or garbage
MAX_HOURLY_VALUE = 1e9  # a count of garbage stays impossible, but fits in 32 bits
MIN_INTERRUPTED_SHARE = 0.15  # of an hour's readings
MAX_CHANGES_PER_ZERO = 0.3  # between zeros and counts; zeros that fall at random give several times as many
BUSY_READING_VEHICLES = 3.0  # with this many in a reading, a run of zeros is no chance

# An hour has values if its readings cover about that long. Part of an hour is biased while traffic rises or falls.
COVERED_RANGE_S = (0.6 * SECONDS_PER_HOUR, 1.5 * SECONDS_PER_HOUR)


def summarise_hours(readings: pl.DataFrame, midnight_s: float) -> pl.DataFrame:
    """The rows of `detector_hours`, from readings that are sorted by detector and time."""
    if readings.is_empty():
        return DETECTOR_HOURS.empty()
    midnight_us = round(midnight_s * MICROSECONDS)
    hour = (readings["ts"].to_physical().to_numpy() - midnight_us) // HOUR_US
    is_first = np.append(True, hour[1:] != hour[:-1])
    is_first[readings["detector_id"].rle().struct.field("len").cum_sum().to_numpy()[:-1]] = True
    starts = np.flatnonzero(is_first)

    def total(values: Floats) -> Floats:
        return np.add.reduceat(values, starts)

    interval_s = readings["interval_s"].fill_null(0).to_numpy()
    reported_s = total(interval_s)
    columns = dict.fromkeys(("flow_vph", "occupancy", "speed_mph"), np.full(len(starts), np.nan))
    volume = readings["volume"].to_numpy()
    counted_s = total(interval_s * (volume >= 0))
    columns["flow_vph"] = quotient(total(np.fmax(volume, 0)) * SECONDS_PER_HOUR, counted_s)
    if readings["occupancy"].count():
        occupancy = readings["occupancy"].to_numpy()
        measured_s = interval_s * ((occupancy >= 0) & (occupancy <= 1))
        columns["occupancy"] = quotient(total(np.fmax(occupancy, 0) * measured_s), total(measured_s))
    if readings["speed_mph"].count():
        speed_mph = readings["speed_mph"].to_numpy()
        plausible = (speed_mph >= SPEED_RANGE_MPH[0]) & (speed_mph <= SPEED_RANGE_MPH[1]) & (volume != 0)
        columns["speed_mph"] = mean_speed(np.where(plausible, speed_mph, np.nan), volume, total)
    keys = {
        "detector_id": readings["detector_id"].gather(starts),
        "ts": pl.Series(midnight_us + hour[starts] * HOUR_US).cast(TIMESTAMP),
    }
    is_interrupted = _find_interruptions(volume, starts)
    rows = pl.DataFrame({**keys, "reported_s": reported_s, **columns, "is_interrupted": is_interrupted})
    return DETECTOR_HOURS.conform(rows)


def _find_interruptions(volume: Floats, starts: Ints) -> Bools:
    """(hour,) whether one run of zeros takes up part of an otherwise busy hour, which begins at each of `starts`."""
    is_zero = volume == 0
    changes = np.append(False, is_zero[1:] != is_zero[:-1])
    changes[starts] = False
    readings = np.diff(starts, append=len(volume))
    zeros = np.add.reduceat(is_zero, starts, dtype=np.int32)
    is_busy = np.add.reduceat(np.fmax(volume, 0), starts) >= BUSY_READING_VEHICLES * (readings - zeros)
    is_one_run = np.add.reduceat(changes, starts, dtype=np.int32) <= np.maximum(2, MAX_CHANGES_PER_ZERO * zeros)
    return (zeros >= MIN_INTERRUPTED_SHARE * readings) & is_one_run & is_busy


def read_hours(site: Site, day: date) -> pl.DataFrame:
    """A day's rows of `detector_hours`, corrected by events.csv. An hour with any bad data has no values."""
    hours = read_hours_as_received(site, day)
    events = events_on(site, day, [BAD_DATA, COUNT_FACTOR])
    if events.is_empty():
        return hours
    covered = covered_places(events, places_on(site, day, site.lake.read(DETECTORS_SEEN, day)))
    hour_start_s = pl.col("ts").dt.epoch("s") - site.midnight(day).timestamp()
    overlap_s = pl.min_horizontal("end_s", hour_start_s + SECONDS_PER_HOUR) - pl.max_horizontal("start_s", hour_start_s)
    share = pl.col("share")
    # In that share of the hour, the detector counted 1 / factor of the traffic.
    counted_share = (1 - share + share / pl.col("factor")).product()
    corrections = (
        hours.select("detector_id", "ts")
        .join(covered, on="detector_id", maintain_order="left_right")
        .with_columns(share=overlap_s / SECONDS_PER_HOUR)
        .filter(share > 0)
        .group_by("detector_id", "ts")
        .agg(is_bad=(pl.col("kind") == BAD_DATA).any(), counted_share=counted_share)
    )
    return (
        hours.join(corrections, on=["detector_id", "ts"], how="left", maintain_order="left")
        .with_columns(pl.col("flow_vph") / pl.col("counted_share").fill_null(1))
        .with_columns(pl.when(pl.col("is_bad").ne_missing(True)).then(pl.col(HourlyTraffic._fields)))
        .select(hours.columns)
    )


def read_hours_as_received(site: Site, day: date) -> pl.DataFrame:
    """A day's rows of `detector_hours`. For a day that was ingested in format 1, they come from its readings."""
    record = site.lake.record("ingest", day)
    if record is None or record.rows(DETECTOR_HOURS.name) or not record.rows(READINGS.name):
        return site.lake.read(DETECTOR_HOURS, day)
    files = range(len(site.lake.files(READINGS, record)))
    readings = (site.lake.scan(READINGS, day, [number]).sort("detector_id", "ts").collect() for number in files)
    return pl.concat(summarise_hours(rows, site.midnight(day).timestamp()) for rows in readings)


def read_hourly_traffic(site: Site, days: Sequence[date], detector_ids: Sequence[str]) -> HourlyTraffic:
    """(detector, day, hour of the clock) arrays. Of the hour that repeats in autumn, the second is kept."""
    shape = (len(detector_ids), len(days), HOURS)
    traffic = HourlyTraffic(*(np.full(shape, np.nan, np.float32) for _ in HourlyTraffic._fields))
    for number, day in enumerate(days):
        grid = Grid.whole_day(site, day, SECONDS_PER_HOUR)
        rows = read_hours(site, day).filter(pl.col("reported_s").is_between(*COVERED_RANGE_S))
        arrays = grid.arrays(rows, detector_ids, HourlyTraffic._fields, key="detector_id")
        for values, name in zip(traffic, HourlyTraffic._fields, strict=True):
            values[:, number, clock_hours(site, grid)] = arrays[name].clip(max=MAX_HOURLY_VALUE)
    return traffic


def clock_hours(site: Site, hourly_grid: Grid) -> np.ndarray:
    """The hour of the clock in which each of a day's 23 to 25 hours begins."""
    return hourly_grid.clock_s(site.settings.timezone) // round(SECONDS_PER_HOUR)
