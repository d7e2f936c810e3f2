"""A site's days as the known traffic on which sampling strategies are replayed."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from functools import partial

import numpy as np
import polars as pl
from scipy.ndimage import uniform_filter1d

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.estimation import CORRIDOR_STATE
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Floats, centred_window, seed_from
from roadlake.models.probes.strategies import Traffic
from roadlake.models.state.problem import ASSUMED_LANES
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import corridors_of, known_lanes, stations_on
from roadlake.units import SECONDS_PER_DAY, SECONDS_PER_HOUR

APART_MI = 10.0  # stations on no corridor are put this far apart, so that none informs another
UNPLACED_TOGETHER = 50
CELL_SPACING_MI = 0.4  # between the cells that stand for stations; typical of the thesis's detectors
HISTORY_DAYS = 5
USUAL_WINDOW_S = 900.0
LIMIT_PERCENTILE = 85.0  # of a station's speeds, where no limit is listed
ASSUMED_DIAGRAM = ((0.0, 15.0, 45.0, 60.0), (0.0, 1100.0, 1800.0, 1200.0))  # mph, and vehicles per lane and hour


@dataclass(frozen=True)
class Stretch:
    """Places that are replayed together, on one day."""

    day: date
    places: pl.DataFrame  # station_id, position_mi, speed_limit_mph, lanes, speeds (how many it has)
    of_cells: bool  # the places are cells of `corridor_state`, on a day when no station has a speed

    @property
    def seed(self) -> int:
        return seed_from(self.day, self.places["station_id"][0])


def _speeds(site: Site, day: date, of_cells: bool) -> pl.LazyFrame:
    if not of_cells:
        return site.lake.scan(OBSERVED, day)
    name = pl.format("{} {}", "corridor", "milepost")
    return site.lake.scan(CORRIDOR_STATE, day).with_columns(station_id=name, lanes_expected=pl.lit(None, pl.Int32))


def find_stretches(site: Site, day: date) -> Iterator[Stretch]:
    """Each corridor's mainline stations that have speeds, then the others in groups; with none, estimated cells."""
    counts = pl.col("speed_mph").count().alias("speed_count"), pl.col("lanes_expected").max()
    seen = _speeds(site, day, False).group_by("station_id").agg(counts).filter(pl.col("speed_count") > 0).collect()
    if seen.is_empty():
        yield from _cell_stretches(site, day)
        return
    stations = stations_on(site, day)
    left = seen.join(stations, on="station_id", how="left").with_columns(lanes=known_lanes()).sort("station_id")
    mainline = left.filter(pl.col("kind").fill_null("mainline") == "mainline")
    left = mainline if mainline.height else left
    for road in corridors_of(stations):
        places = road.stations.select("station_id", "position_mi").join(left, on="station_id", maintain_order="left")
        left = left.join(places, on="station_id", how="anti", maintain_order="left")
        if places.height:
            yield Stretch(day, places, False)
    for group in left.iter_slices(UNPLACED_TOGETHER):
        yield Stretch(day, group.with_columns(position_mi=APART_MI * pl.int_range(pl.len())), False)


def _cell_stretches(site: Site, day: date) -> Iterator[Stretch]:
    cells = (
        _speeds(site, day, True).group_by("station_id", "corridor", position_mi="milepost").len("speed_count").collect()
    )
    cells = cells.with_columns(speed_limit_mph=pl.lit(None, pl.Float64), lanes=pl.lit(None, pl.Int32))
    for _, road in cells.sort("corridor", "position_mi").group_by("corridor", maintain_order=True):
        yield Stretch(day, road.filter((pl.col("position_mi") // CELL_SPACING_MI).is_first_distinct()), True)


def _day_arrays(site: Site, stretch: Stretch, day: date) -> tuple[Floats, Floats, np.ndarray]:
    """Speed and flow, (place, step of the whole day), and each step's number by the wall clock."""
    ids, grid = stretch.places["station_id"].to_list(), Grid.whole_day(site, day)
    rows = _speeds(site, day, stretch.of_cells).filter(pl.col("station_id").is_in(ids))
    arrays = grid.arrays(
        rows.select("station_id", "ts", "speed_mph", "flow_vph").collect(), ids, ("speed_mph", "flow_vph")
    )
    return arrays["speed_mph"], arrays["flow_vph"], (grid.clock_s(site.settings.timezone) // grid.step_s).astype(int)


def _usual(days: list[tuple[Floats, np.ndarray]], clock: np.ndarray, step_s: float, otherwise: Floats) -> Floats:
    """The mean of some days' (values, clock) around each time of `clock`; `otherwise` where they have none."""
    sums = np.zeros((2, len(otherwise), int(np.ceil(SECONDS_PER_DAY / step_s))))
    for values, its_clock in days:
        sums[:, :, its_clock] += np.nan_to_num(values), np.isfinite(values)
    window = centred_window(USUAL_WINDOW_S, step_s)
    total, count = uniform_filter1d(sums, window)[:, :, clock]
    return np.divide(total, count, out=np.broadcast_to(otherwise, total.shape).copy(), where=count > 0.5 / window)


def load_traffic(site: Site, stretch: Stretch, days: list[date]) -> tuple[Traffic, list[str]]:
    """The stretch from its first speed to its last, and what had to be assumed. History comes from other `days`."""
    step_s, places, read = float(site.settings.step_s), stretch.places, partial(_day_arrays, site, stretch)
    speed_mph, flow_vph, clock = read(stretch.day)
    first, last = np.flatnonzero(np.isfinite(speed_mph).any(axis=0))[[0, -1]]
    speed_mph, flow_vph, clock = (array[..., first : last + 1] for array in (speed_mph, flow_vph, clock))
    lanes = places["lanes"].fill_null(ASSUMED_LANES).to_numpy().astype(float)
    listed_mph = places["speed_limit_mph"].to_numpy()
    limit_mph = np.where(listed_mph > 0, listed_mph, np.nanpercentile(speed_mph, LIMIT_PERCENTILE, axis=1))
    counted = np.isfinite(flow_vph).any(axis=1)
    assumed_vph = np.interp(np.nan_to_num(speed_mph, nan=np.inf), *ASSUMED_DIAGRAM) * lanes[:, None]
    own_vph = _usual([(flow_vph, clock)], clock, step_s, assumed_vph)

    alike = like_days(site, stretch.day, days)

    def unlike(day: date) -> tuple[bool, int, date]:
        return day not in alike, abs((day - stretch.day).days), day

    others = [read(day) for day in sorted(set(days) - {stretch.day}, key=unlike)[:HISTORY_DAYS]]
    usual_vph = _usual([(flow, its) for _, flow, its in others], clock, step_s, own_vph)
    traffic = Traffic(
        step_s=step_s,
        position_mi=places["position_mi"].to_numpy().astype(float),
        limit_mph=limit_mph,
        lanes=lanes,
        speed_mph=speed_mph,
        volume=np.where(np.isnan(flow_vph), own_vph, flow_vph).clip(min=0) * step_s / SECONDS_PER_HOUR,
        usual_mph=_usual([(speed, its) for speed, _, its in others], clock, step_s, limit_mph[:, None]),
        usual_volume=usual_vph.clip(min=0) * step_s / SECONDS_PER_HOUR,
    )
    assumptions = {
        "No station has speeds, so estimated cells stand for the true traffic, which makes it smoother than it was.": (
            stretch.of_cells
        ),
        f"Where no limit is listed, it is taken as the {LIMIT_PERCENTILE:.0f}th percentile of the speeds.": (
            not (listed_mph > 0).all()
        ),
        "Where nothing counts vehicles, their number is assumed from the speed.": not counted.all(),
        "There is no other day, so `h_ts` takes the limit as the usual speed.": not others,
    }
    return traffic, [text for text, holds in assumptions.items() if holds]
