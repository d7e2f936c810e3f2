"""Turns a site's days into the known traffic on which sampling strategies are replayed.

A strategy needs more than the speeds: a speed limit, the number of vehicles, and the usual speed and volume at each
place. What the site does not measure is assumed here, and `load_traffic` says what was assumed.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import CORRIDOR_STATE
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Floats, Ints, centred_window, seed_from
from roadlake.models.probes.strategies import Traffic
from roadlake.models.state.problem import ASSUMED_LANES
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import corridors_of, known_lanes, stations_on
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.units import SECONDS_PER_DAY, SECONDS_PER_HOUR

UNPLACED_SPACING_MI = 10.0  # stations on no corridor are put this far apart, so that none informs another
UNPLACED_GROUP_SIZE = 50  # so many of them are replayed together
CELL_SPACING_MI = 0.4  # between the cells that stand in for stations; typical of the detectors in the thesis
HISTORY_DAYS = 5  # the days that are averaged into the usual speed and volume
USUAL_WINDOW_S = 900.0  # the usual values are smoothed over this time
LIMIT_PERCENTILE = 85.0  # where no speed limit is listed, it is this percentile of the station's speeds

# Where nothing counts vehicles, the flow per lane is read from this speed-flow curve.
ASSUMED_CURVE_MPH = (0.0, 15.0, 45.0, 60.0)
ASSUMED_CURVE_VPHPL = (0.0, 1100.0, 1800.0, 1200.0)


@dataclass(frozen=True)
class Stretch:
    """Places that are replayed together, on one day.

    Attributes:
        day: The day.
        places: Has the columns station_id, position_mi, speed_limit_mph, lanes and speed_count.
        uses_cells: The places are cells of `corridor_state`, because no station has a speed on this day.
    """

    day: date
    places: pl.DataFrame
    uses_cells: bool

    @property
    def seed(self) -> int:
        return seed_from(self.day, self.places["station_id"][0])


class _DayArrays(NamedTuple):
    """A stretch's values on one day."""

    speed_mph: Floats  # (place, time)
    flow_vph: Floats  # (place, time)
    clock_step: Ints  # (time,): the steps since midnight, by the wall clock


def find_stretches(site: Site, day: date) -> Iterator[Stretch]:
    """Yield each corridor's mainline stations that have speeds, then the stations on no corridor in groups.

    Ramps are used only if no mainline station has a speed, and estimated cells only if no station has.
    """
    counts = scan_on_grid(site, OBSERVED, day).group_by("station_id")
    with_speeds = counts.agg(pl.col("lanes_expected").max(), speed_count=pl.col("speed_mph").count())
    reporting = with_speeds.filter(pl.col("speed_count") > 0).collect()
    if reporting.is_empty():
        yield from _find_cell_stretches(site, day)
        return

    inventory = stations_on(site, day)
    stations = reporting.join(inventory, on="station_id", how="left").with_columns(lanes=known_lanes())
    stations = stations.sort("station_id")
    mainline = stations.filter(pl.col("kind").fill_null("mainline") == "mainline")
    unplaced = mainline if mainline.height else stations
    for road in corridors_of(inventory):
        positions = road.stations.select("station_id", "position_mi")
        places = positions.join(unplaced, on="station_id", maintain_order="left")
        unplaced = unplaced.join(places, on="station_id", how="anti", maintain_order="left")
        if places.height:
            yield Stretch(day, places, uses_cells=False)
    for group in unplaced.iter_slices(UNPLACED_GROUP_SIZE):
        places = group.with_columns(position_mi=UNPLACED_SPACING_MI * pl.int_range(pl.len()))
        yield Stretch(day, places, uses_cells=False)


def load_traffic(site: Site, stretch: Stretch, days: list[date]) -> tuple[Traffic, list[str]]:
    """Load a stretch from its first speed of the day to its last.

    Args:
        site: The site.
        stretch: The places and the day.
        days: The days from which the history may be taken.

    Returns:
        The traffic, and a sentence for each thing that had to be assumed.
    """
    step_s = float(site.settings.step_s)
    speed_mph, flow_vph, clock_step = _trim_to_speeds(_read_day(site, stretch, stretch.day))
    lanes = stretch.places["lanes"].fill_null(ASSUMED_LANES).to_numpy().astype(float)
    listed_limit_mph = stretch.places["speed_limit_mph"].to_numpy()
    has_limit = listed_limit_mph > 0
    limit_mph = np.where(has_limit, listed_limit_mph, np.nanpercentile(speed_mph, LIMIT_PERCENTILE, axis=1))

    # A missing flow is the day's own smoothed flow around that time, or else follows from the speed.
    assumed_vphpl = np.interp(np.nan_to_num(speed_mph, nan=np.inf), ASSUMED_CURVE_MPH, ASSUMED_CURVE_VPHPL)
    smoothed_vph = _mean_profile([(flow_vph, clock_step)], clock_step, step_s, assumed_vphpl * lanes[:, None])
    filled_vph = np.where(np.isnan(flow_vph), smoothed_vph, flow_vph)

    history = [_read_day(site, stretch, day) for day in _select_history_days(site, stretch.day, days)]
    past_flows = [(past.flow_vph, past.clock_step) for past in history]
    past_speeds = [(past.speed_mph, past.clock_step) for past in history]
    usual_vph = _mean_profile(past_flows, clock_step, step_s, smoothed_vph)
    traffic = Traffic(
        step_s=step_s,
        position_mi=stretch.places["position_mi"].to_numpy().astype(float),
        limit_mph=limit_mph,
        lanes=lanes,
        speed_mph=speed_mph,
        volume=filled_vph.clip(min=0) * step_s / SECONDS_PER_HOUR,
        usual_mph=_mean_profile(past_speeds, clock_step, step_s, limit_mph[:, None]),
        usual_volume=usual_vph.clip(min=0) * step_s / SECONDS_PER_HOUR,
    )

    notes = []
    if stretch.uses_cells:
        notes.append(
            "No station has speeds, so estimated cells stand for the true traffic, which makes it smoother than it was."
        )
    if not has_limit.all():
        notes.append(f"Where no limit is listed, it is taken as the {LIMIT_PERCENTILE:.0f}th percentile of the speeds.")
    if not np.isfinite(flow_vph).any(axis=1).all():
        notes.append("Where nothing counts vehicles, their number is assumed from the speed.")
    if not history:
        notes.append("There is no other day, so `h_ts` takes the limit as the usual speed.")
    return traffic, notes


def _scan_cells(site: Site, day: date) -> pl.LazyFrame:
    """Scan `corridor_state`, with a `station_id` made up for each cell."""
    return scan_on_grid(site, CORRIDOR_STATE, day).with_columns(station_id=pl.format("{} {}", "corridor", "milepost"))


def _find_cell_stretches(site: Site, day: date) -> Iterator[Stretch]:
    by_cell = _scan_cells(site, day).group_by("station_id", "corridor", position_mi="milepost")
    cells = by_cell.len("speed_count").collect()
    cells = cells.with_columns(speed_limit_mph=pl.lit(None, pl.Float64), lanes=pl.lit(None, pl.Int32))
    is_first_in_spacing = (pl.col("position_mi") // CELL_SPACING_MI).is_first_distinct()
    for _, corridor_cells in cells.sort("corridor", "position_mi").group_by("corridor", maintain_order=True):
        yield Stretch(day, corridor_cells.filter(is_first_in_spacing), uses_cells=True)


def _read_day(site: Site, stretch: Stretch, day: date) -> _DayArrays:
    """Read the stretch's places on any day, from midnight to midnight."""
    ids = stretch.places["station_id"].to_list()
    grid = Grid.whole_day(site, day)
    table = _scan_cells(site, day) if stretch.uses_cells else scan_on_grid(site, OBSERVED, day)
    rows = table.filter(pl.col("station_id").is_in(ids)).select("station_id", "ts", "speed_mph", "flow_vph").collect()
    arrays = grid.arrays(rows, ids, ("speed_mph", "flow_vph"))
    clock_step = (grid.clock_s(site.settings.timezone) // grid.step_s).astype(int)
    return _DayArrays(arrays["speed_mph"], arrays["flow_vph"], clock_step)


def _trim_to_speeds(arrays: _DayArrays) -> _DayArrays:
    steps = np.flatnonzero(np.isfinite(arrays.speed_mph).any(axis=0))
    span = slice(steps[0], steps[-1] + 1)
    return _DayArrays(arrays.speed_mph[:, span], arrays.flow_vph[:, span], arrays.clock_step[span])


def _select_history_days(site: Site, day: date, candidates: list[date]) -> list[date]:
    """Prefer like days, and among those the nearest, whether earlier or later."""
    similar = like_days(site, day, candidates)
    others = set(candidates) - {day}
    return sorted(others, key=lambda other: (other not in similar, abs((other - day).days), other))[:HISTORY_DAYS]


def _mean_profile(days: list[tuple[Floats, Ints]], clock_step: Ints, step_s: float, fallback: Floats) -> Floats:
    """Average some days' values around each time of day.

    Args:
        days: For each day, its values (place, time) and their clock steps (time,).
        clock_step: The times of day at which the mean is wanted.
        step_s: The length of a step.
        fallback: Used where the days have no value. It is (place, time) or (place, 1).
    """
    steps_per_day = int(np.ceil(SECONDS_PER_DAY / step_s))
    sums = np.zeros((2, len(fallback), steps_per_day))  # of the values, and of how many there are
    for values, day_clock_step in days:
        sums[0][:, day_clock_step] += np.nan_to_num(values)
        sums[1][:, day_clock_step] += np.isfinite(values)
    window = centred_window(USUAL_WINDOW_S, step_s)
    total, count = uniform_filter1d(sums, window)[:, :, clock_step]
    has_value = count > 0.5 / window  # the filter gives means over the window, with rounding errors
    return np.divide(total, count, out=np.broadcast_to(fallback, total.shape).copy(), where=has_value)
