"""What events.csv means for an outlook: earlier values that count for less, and the closures of the coming week."""

from collections.abc import Collection
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.events import CAUSES, CLOSURE
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.events import LISTED_EVENTS
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH
from roadlake.models.arrays import Bools, Floats
from roadlake.tasks.outlook.window import DayValues
from roadlake.tasks.shared.disturbances import found_closures
from roadlake.tasks.shared.events import MILEPOST_TOLERANCE_MI, covered_places
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import listed_on

DISTURBED_WITHIN_MI = 3.0  # of an event, along its corridor
DISTURBED_AFTER = timedelta(hours=1)  # while its queue clears
_SPAN_COLUMNS = ("station_id", "started_at", "ended_at")


class Closed(NamedTuple):
    """The listed closures of the coming week. Both arrays are (station, time).

    Attributes:
        share: The share of the interval for which the station is closed in all lanes.
        lanes: How many lanes are closed on the station's stretch, at any time in the interval. Infinite if all are.
    """

    share: Floats
    lanes: Floats


class EventPlaces:
    """Finds the stations at and near the listed events.

    Args:
        site: The site.
        day: The day of the outlook.
        stations: The outlook's stations, as from `stations_on`, with `lanes` by `known_lanes`.
    """

    def __init__(self, site: Site, day: date, stations: pl.DataFrame) -> None:
        self._site = site
        self._day = day
        self._stations = stations
        self._events = site.lake.read(LISTED_EVENTS)

    def disturb(self, days: DayValues, kinds: Collection[str] = (CLOSURE, *CAUSES)) -> Bools:
        """Remove the values of closed stations from `days`. Return which (station, day, slot) were disturbed.

        Works or a closed lane that will still be there tomorrow are today's road, and no disturbance.
        """
        slots = days.slots
        spans = [found_closures(self._site, slots.first, slots.last)]
        events = self._placed(slots.first, slots.last, kinds)
        if events.is_empty():
            return slots.mark(days.ids, spans[0])
        goes_on = (pl.col("last_day").fill_null(date.max) > self._day) & pl.col("kind").is_in([CLOSURE, "work_zone"])
        near = events.filter(~goes_on | pl.col("is_whole_road"), pl.col("distance_mi") <= DISTURBED_WITHIN_MI)
        spans.append(near.select(_SPAN_COLUMNS).with_columns(pl.col("ended_at") + DISTURBED_AFTER))
        is_shut = slots.mark(days.ids, events.filter("is_whole_road", "is_at_station"))
        for values in days.values.values():
            values[is_shut] = np.nan
        return slots.mark(days.ids, pl.concat(spans))

    def closures_ahead(self, week: Grid, last: date) -> Closed | None:
        """The closures on the `week`'s grid, which ends with the day `last`. None if there are none."""
        events = self._placed(self._day + timedelta(1), last, [CLOSURE])
        if events.is_empty():
            return None
        shape = (self._stations.height, week.size)
        closed = Closed(np.zeros(shape, np.float32), np.zeros(shape, np.float32))
        row_of = {name: row for row, name in enumerate(self._stations["station_id"])}
        for (station_id,), here in events.filter("is_on_stretch").group_by("station_id"):
            row = row_of[station_id]
            shares_by_lane: dict[object, Floats] = {}
            for event in here.iter_rows(named=True):
                start, end = (event[name].timestamp() - week.seconds for name in ("started_at", "ended_at"))
                share = (end.clip(0, week.step_s) - start.clip(0, week.step_s)) / week.step_s
                if event["is_whole_road"]:
                    closed.lanes[row, share > 0] = np.inf
                    closed.share[row] = np.maximum(closed.share[row], share * event["is_at_station"])
                else:
                    lane = event["closed_lane"] or event["closed_detector"]
                    shares_by_lane[lane] = np.maximum(shares_by_lane.get(lane, 0), share)
            closed.lanes[row] += sum(share > 0 for share in shares_by_lane.values())
        return closed

    def _placed(self, first: date, last: date, kinds: Collection[str]) -> pl.DataFrame:
        """A row for each event of these days and each station of its corridor, or each that it names otherwise.

        The added columns are `distance_mi`, `is_at_station`, `is_on_stretch`, `is_whole_road` (a closure of all
        lanes), `closed_lane` and `closed_detector`. An event without an end gets one after `last`.
        """
        touches = (pl.col("first_day") <= last) & (pl.col("last_day").fill_null(last) >= first)
        events = self._events.filter(touches, pl.col("kind").is_in(list(kinds)))
        if events.is_empty():
            return events
        end = pl.lit(self._site.midnight(last + timedelta(1))).dt.convert_time_zone("UTC")
        posts = ("from_milepost", "to_milepost")
        stations = self._stations.select("station_id", "corridor", "milepost", *posts, "lanes")
        on_road = pl.col("own_corridor").is_not_null() & pl.col("own_milepost").is_not_null()
        has_station = pl.col("station_id").is_not_null()
        own = stations.select("station_id", own_corridor="corridor", own_milepost="milepost")
        # A station's event becomes one of its corridor, so that `covered_places` gives the stations around it too.
        events = (
            self._with_stations_of_detectors(events)
            .join(own, on="station_id", how="left")
            .with_columns(
                ended_at=pl.min_horizontal("ended_at", end),
                named_station="station_id",
                low=pl.when(has_station).then("own_milepost").otherwise(pl.min_horizontal(posts)),
                high=pl.when(has_station).then("own_milepost").otherwise(pl.max_horizontal(posts)),
                corridor=pl.when(has_station).then("own_corridor").otherwise("corridor"),
                station_id=pl.when(~on_road).then("station_id"),
                **{name: pl.lit(None, LISTED_EVENTS.schema[name]) for name in ("detector_id", "lane", *posts)},
            )
        )
        places = stations.select(
            "station_id",
            "corridor",
            "milepost",
            stretch_low=pl.min_horizontal("milepost", *posts),
            stretch_high=pl.max_horizontal("milepost", *posts),
            detector_id=pl.lit(None, pl.String),
            lane=pl.lit(None, pl.Int32),
            lanes="lanes",
        )
        low, high, milepost = (pl.col(name) for name in ("low", "high", "milepost"))
        distance_mi = pl.when(low.is_null()).then(0.0).otherwise((milepost - milepost.clip(low, high)).abs())
        is_named = pl.col("named_station") == pl.col("station_id")
        overlaps = (pl.col("stretch_low") <= high) & (low <= pl.col("stretch_high"))
        is_all_lanes = pl.col("closed_lane").is_null() & pl.col("closed_detector").is_null()
        return (
            covered_places(events, places)
            .with_columns(distance_mi=distance_mi)
            .with_columns(is_at_station=pl.coalesce(is_named, pl.col("distance_mi") <= MILEPOST_TOLERANCE_MI, False))
            .with_columns(
                is_on_stretch=pl.coalesce(is_named, pl.col("is_at_station") | overlaps, False),
                is_whole_road=(pl.col("kind") == CLOSURE) & (is_all_lanes | pl.col("lanes").eq_missing(1)),
            )
        )

    def _with_stations_of_detectors(self, events: pl.DataFrame) -> pl.DataFrame:
        """Give a detector's event its station and lane. One of a detector that is unknown is left out."""
        columns = ["detector_id", "station_id", "lane"]
        seen = self._site.lake.read(DETECTOR_HEALTH, self._day, columns)
        detectors = pl.concat([seen, listed_on(self._site, DETECTORS_LISTED, self._day).select(columns)])
        detectors = detectors.unique("detector_id", keep="first", maintain_order=True)
        has_detector = pl.col("detector_id").is_not_null()
        lane = pl.when(has_detector).then("lane_right").otherwise("lane")
        return (
            events.join(detectors, on="detector_id", how="left")
            .filter(~has_detector | pl.col("station_id_right").is_not_null())
            .with_columns(
                station_id=pl.coalesce("station_id_right", "station_id"),
                closed_lane=pl.when(lane > 0).then(lane),
                closed_detector=pl.when(lane.is_null()).then("detector_id"),
            )
            .drop("station_id_right", "lane_right")
        )
