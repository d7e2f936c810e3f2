"""Readings that a feed implies but does not send. They are put back before a chunk's samples are used.

- A source with `zeros_omitted` sends no row for an interval without vehicles.
- When the clocks go back, some feeds add the two passes of the repeated hour together, under one set of stamps. Half
  of each such count is moved to the other pass.

`with_feed_habits` adds to the detectors' frame what is needed:

    omits_zeros     its source has that setting
    summed_hour_s   the start of the hour that holds both passes, in seconds after midnight, or NULL
    empty_hour_s    the start of the other pass
"""

from dataclasses import fields, replace
from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_OMITTING_ZEROS
from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.counting.zeros import find_omitted_zeros
from roadlake.models.regularise.samples import Samples
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import clock_hours, read_hours_as_received
from roadlake.units import SECONDS_PER_HOUR

# Counts of the repeated hour, over the geometric mean of the hours either side. Both passes together give about 2.
MAX_SINGLE_RATIO = 1.25  # the first pass gives more than 1, since traffic is falling
MIN_SUMMED_RATIO = 1.55
MIN_SIGMAS = 3.0  # above a single pass
MIN_ASSESSED_VEHICLES = 300.0  # a station with fewer in the hour is judged together with all such stations
MAX_EMPTY_HOUR_S = 0.1 * SECONDS_PER_HOUR  # a pass with no more readings than this was not sent


def with_feed_habits(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    """Add the columns above."""
    omitting = site.lake.read(DETECTORS_OMITTING_ZEROS, day)["detector_id"]
    summed_hour_s, empty_hour_s = _find_summed_hours(site, day, detectors)
    return detectors.with_columns(
        omits_zeros=pl.col("detector_id").is_in(omitting.implode()),
        summed_hour_s=pl.Series(summed_hour_s, nan_to_null=True),
        empty_hour_s=pl.Series(empty_hour_s, nan_to_null=True),
    )


def _find_summed_hours(site: Site, day: date, detectors: pl.DataFrame) -> tuple[Floats, Floats]:
    """(detector,) `summed_hour_s` and `empty_hour_s`. Other feeds send just one pass, whose counts are as usual."""
    grid = Grid.whole_day(site, day, SECONDS_PER_HOUR)
    none = np.full(detectors.height, np.nan)
    repeated = np.flatnonzero(np.diff(clock_hours(site, grid)) == 0)
    if not len(repeated) or detectors.is_empty():
        return none, none
    first = int(repeated[0])
    ids = detectors["detector_id"].to_list()
    hours = grid.arrays(read_hours_as_received(site, day), ids, ["flow_vph", "reported_s"], key="detector_id")
    is_sent = hours["reported_s"][:, first : first + 2] > MAX_EMPTY_HOUR_S
    sent_hour = first + is_sent[:, 1]
    sent_vph = hours["flow_vph"][np.arange(len(ids)), sent_hour]
    beside_vph = hours["flow_vph"][:, [hour for hour in (first - 1, first + 2) if 0 <= hour < grid.size]]
    has_one_pass = is_sent.sum(axis=1) == 1
    is_witness = has_one_pass & (sent_vph >= 0) & (beside_vph >= 0).all(axis=1)

    def is_doubled(group: Ints) -> tuple[Bools, Floats]:
        """For each detector, the result on its group, and the vehicles that the group should have had."""

        def total(flow_vph: Floats) -> Floats:
            return np.bincount(group, np.where(is_witness, flow_vph, 0)).astype(float)[group]

        sent = total(sent_vph)
        beside = np.array([total(flow_vph) for flow_vph in beside_vph.T])
        usual = beside.prod(axis=0) ** (1 / len(beside))
        with np.errstate(divide="ignore", invalid="ignore"):
            log_error = np.sqrt(1 / sent + (1 / beside).sum(axis=0) / len(beside) ** 2)  # of random arrivals
            min_ratio = np.maximum(MIN_SUMMED_RATIO, MAX_SINGLE_RATIO * np.exp(MIN_SIGMAS * log_error))
            return sent > min_ratio * usual, usual

    by_station, station_vph = is_doubled(detectors["station_id"].rank("dense").to_numpy().astype(int))
    by_site, _ = is_doubled(np.zeros(len(ids), int))
    is_summed = has_one_pass & np.where(station_vph >= MIN_ASSESSED_VEHICLES, by_station, by_site)
    empty_hour = 2 * first + 1 - sent_hour
    return np.where(is_summed, sent_hour * SECONDS_PER_HOUR, none), np.where(
        is_summed, empty_hour * SECONDS_PER_HOUR, none
    )


def restore_readings(detectors: pl.DataFrame, samples: Samples, day_s: float, causal: bool) -> Samples:
    """Add the implied readings to a chunk's samples.

    With `causal`, no later reading is used. A sum of both passes is then dropped: it was not known in the first.
    """
    if detectors["summed_hour_s"].count():
        samples = _split_summed_hour(detectors, samples, causal)
    if detectors["omits_zeros"].any():
        samples = _add_zeros(detectors, samples, day_s, causal)
    return samples


def mark_summed_hours(detectors: pl.DataFrame, grid: Grid, measured: Bools) -> None:
    """Clear `measured` (detector, step) where a value is half of a sum."""
    if not detectors["summed_hour_s"].count():
        return
    first_s = detectors.select(pl.min_horizontal("summed_hour_s", "empty_hour_s")).to_numpy()
    middle_s = (np.arange(grid.size) + 0.5) * grid.step_s
    measured[(middle_s >= first_s) & (middle_s < first_s + 2 * SECONDS_PER_HOUR)] = False


def _split_summed_hour(detectors: pl.DataFrame, samples: Samples, causal: bool) -> Samples:
    summed_hour_s = samples.repeat_per_reading(detectors["summed_hour_s"].to_numpy())
    shift_s = samples.repeat_per_reading(detectors["empty_hour_s"].to_numpy()) - summed_hour_s
    into_hour_s = samples.start_s + samples.interval_s / 2 - summed_hour_s
    summed = np.flatnonzero((into_hour_s >= 0) & (into_hour_s < SECONDS_PER_HOUR))
    volume = samples.volume.copy()
    volume[summed] = np.nan if causal else np.where(volume[summed] > 0, volume[summed] / 2, volume[summed])
    halved = replace(samples, volume=volume)
    return halved if causal else _with_copies(halved, summed, start_s=(samples.start_s + shift_s)[summed])


def _add_zeros(detectors: pl.DataFrame, samples: Samples, day_s: float, causal: bool) -> Samples:
    detector = samples.repeat_per_reading(np.arange(samples.detectors))
    omitting = np.flatnonzero(detectors["omits_zeros"].to_numpy()[detector])
    if not len(omitting):
        return samples
    station = detectors["station"].to_numpy()[detector[omitting]]
    beside = []
    start_s = []
    for own in np.split(omitting, np.flatnonzero(np.diff(station)) + 1):
        zeros = find_omitted_zeros(
            detector[own], samples.start_s[own], samples.interval_s[own], samples.volume[own], day_s, causal
        )
        beside.append(own[zeros.beside])
        start_s.append(zeros.start_s)
    original = np.concatenate(beside)
    nothing = {name: getattr(samples, name)[original] * 0 for name in ("occupancy", "saturation")}
    no_speed = np.full(len(original), np.nan)
    return _with_copies(
        samples,
        original,
        start_s=np.concatenate(start_s),
        volume=np.zeros(len(original)),
        speed_mph=no_speed,
        **nothing,
    )


def _with_copies(samples: Samples, original: Ints, **changes: Floats) -> Samples:
    """Add a copy of each of these readings, with some fields changed, and put the readings in order again."""
    arrays = {}
    for name in (field.name for field in fields(Samples) if field.name != "first"):
        values = getattr(samples, name)
        arrays[name] = np.append(values, changes.get(name, values[original]))
    detector = samples.detector_of(np.append(np.arange(len(samples.start_s)), original))
    order = np.lexsort((arrays["start_s"], detector))
    first = np.searchsorted(detector[order], np.arange(samples.detectors + 1))
    return Samples(first, **{name: values[order] for name, values in arrays.items()})
