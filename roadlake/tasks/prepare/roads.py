"""Judge each road as a whole, before its detectors are checked: where does it stand, where is it closed, is it slow?

A chunk usually holds whole roads, and judges them itself. A road that is cut into several chunks gets a first pass,
whose result travels with the detectors' frame. So the result never depends on the cut. The frame gains these columns:

    carriageway      the number of its road, for a detector of a mainline total; a station without a place is its own
    place            its station's number in driving order
    usual_vph        its flow in each hour of the clock on earlier days
    usual_per_vph    its occupancy for each vehicle per hour, likewise
    last_counted_h   the last hour before today in which it counted a vehicle, as far as that was read
    road_codes       only after a first pass: its row of `RoadState.codes`
    slowdown         likewise
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import CLOSURES
from roadlake.models.arrays import Floats, Ints
from roadlake.models.comparison.hourly import HOURS, median_of_known
from roadlake.models.health.faults import FAULT_DTYPE, Fault
from roadlake.models.health.road import assess_road, find_unusual_silences
from roadlake.models.health.spells import LaneBlocks, RoadTraffic, last_marked
from roadlake.models.regularise.samples import Samples
from roadlake.models.speed.slowdown import find_slowdown, usual_occupancy_per_vph
from roadlake.tasks.prepare.chunks import partition_detectors
from roadlake.tasks.prepare.detectors import float_column, group_numbers
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import read_hourly_traffic
from roadlake.tasks.shared.network import corridors_of, stations_on
from roadlake.units import SECONDS_PER_HOUR

ROAD_COLUMNS = ("carriageway", "place", "usual_vph", "usual_per_vph", "last_counted_h", "road_codes", "slowdown")
CLOSURE_KINDS = {Fault.STANDING: "standstill", Fault.CLOSED: "closure", Fault.LANE_CLOSED: "lane_closure"}

Summarise = Callable[[pl.DataFrame, Samples], LaneBlocks]


class RoadState(NamedTuple):
    """Each array is (detector, block).

    Attributes:
        codes: What its zeros mean, as `models.health.road` describes.
        slowdown: The usual free-flow speed over that of the moment.
    """

    codes: Ints
    slowdown: Floats

    def slowdown_in(self, block: Ints) -> Floats | None:
        """The slowdown in the given blocks, or None if there is none all day."""
        return self.slowdown[:, block] if (self.slowdown > 1).any() else None


@dataclass(frozen=True)
class RoadAssessor:
    """Judges the roads of one day.

    Attributes:
        site: The site.
        day: The day.
        blocks: The day's blocks.
        causal: Whether no block may be judged with the help of a later one.
    """

    site: Site
    day: date
    blocks: Grid
    causal: bool

    def with_context(self, detectors: pl.DataFrame, earlier: Sequence[date], summarise: Summarise) -> pl.DataFrame:
        """Add ROAD_COLUMNS. `earlier` are the days that give the usual values. `summarise` serves the first pass."""
        detectors = _with_past(self.site, self.day, _with_places(self.site, self.day, detectors), earlier)
        detectors = detectors.with_columns(
            road_codes=pl.lit(None, pl.List(pl.UInt32)), slowdown=pl.lit(None, pl.List(pl.Float32))
        )
        cut_roads = self._find_cut_roads(detectors)
        if not cut_roads:
            return detectors

        on_cut_roads = detectors.filter(pl.col("carriageway").is_in(cut_roads))
        chunks: list[LaneBlocks] = []
        for partition in partition_detectors(self.site, self.day, on_cut_roads):
            partition.for_each_chunk(self.site, summarise, chunks.append, self.causal)
        state = self.assess(on_cut_roads, LaneBlocks(*(np.concatenate(arrays) for arrays in zip(*chunks, strict=True))))
        judged = on_cut_roads.select(
            "detector_id",
            road_codes=pl.Series(state.codes).arr.to_list(),
            slowdown=pl.Series(state.slowdown).arr.to_list(),
        )
        return detectors.update(judged, on="detector_id")

    def assess(self, detectors: pl.DataFrame, lanes: LaneBlocks) -> RoadState:
        """Judge a chunk's detectors, which have been through `with_context`."""
        shape = lanes.flow_vph.shape
        state = RoadState(np.zeros(shape, FAULT_DTYPE), np.ones(shape, np.float32))
        usual_vph = self._by_block(detectors["usual_vph"])
        usual_per_vph = self._by_block(detectors["usual_per_vph"])
        last_counted_h = float_column(detectors, "last_counted_h")

        def traffic_of(rows: Ints, station: Ints) -> RoadTraffic:
            selected = LaneBlocks(*(values[rows] for values in lanes))
            block_s = self.blocks.step_s
            return RoadTraffic(selected, usual_vph[rows], last_counted_h[rows], station, block_s, self.causal)

        # A ramp is often closed for a night, and nothing else shows that.
        every_row = np.arange(detectors.height)
        is_ramp = detectors["kind"].is_in(["on_ramp", "off_ramp"]).to_numpy()
        silence_code = np.where(is_ramp, Fault.UNCONFIRMED, Fault.DEAD)[:, None]
        state.codes[:] = find_unusual_silences(traffic_of(every_row, every_row)) * silence_code

        to_assess = detectors.select("carriageway", "place", "road_codes").with_row_index("row")
        to_assess = to_assess.filter(pl.col("carriageway").is_not_null(), pl.col("road_codes").is_null())
        for members in to_assess.sort("place", "row").partition_by("carriageway"):
            rows = members["row"].to_numpy()
            road = traffic_of(rows, group_numbers(members, "place"))
            codes = assess_road(road)
            state.codes[rows] = np.where(codes > 0, codes, state.codes[rows])
            state.slowdown[rows] = find_slowdown(road, usual_per_vph[rows])

        judged = detectors["road_codes"].is_not_null().to_numpy()
        if judged.any():
            state.codes[judged] = detectors["road_codes"].drop_nulls().list.to_array(shape[1]).to_numpy()
            state.slowdown[judged] = detectors["slowdown"].drop_nulls().list.to_array(shape[1]).to_numpy()
        return state

    def closure_rows(self, detectors: pl.DataFrame, codes: Ints) -> pl.DataFrame:
        """The rows of `closures`: one for each run of blocks in which a detector's zeros are the road's doing."""
        padded = np.pad(np.where(codes & sum(CLOSURE_KINDS), codes, 0), ((0, 0), (1, 1)))
        if not padded.any():
            return CLOSURES.empty()
        changes = padded[:, 1:] != padded[:, :-1]
        detector, start = np.nonzero(changes & (padded[:, 1:] > 0))
        stop = np.nonzero(changes & (padded[:, :-1] > 0))[1]
        code = codes[detector, start]
        edges = Grid(self.blocks.start_s, self.blocks.step_s, self.blocks.size + 1).ts
        rows = detectors.select("detector_id", "station_id", "lane")[detector].with_columns(
            started_at=edges.gather(start),
            ended_at=edges.gather(stop),
            kind=pl.Series([CLOSURE_KINDS[Fault(bit)] for bit in code & sum(CLOSURE_KINDS)], dtype=pl.String),
            is_confirmed=code & Fault.UNCONFIRMED == 0,
        )
        return CLOSURES.conform(rows)

    def _find_cut_roads(self, detectors: pl.DataFrame) -> list[int]:
        """The carriageways that lie in more than one chunk."""
        chunk_sizes = [
            size
            for partition in partition_detectors(self.site, self.day, detectors)
            for size in np.diff(partition.chunk_bounds)
        ]
        chunk = pl.Series("chunk", np.repeat(np.arange(len(chunk_sizes)), chunk_sizes))
        by_road = detectors.select("carriageway", chunk).drop_nulls().group_by("carriageway").n_unique()
        return by_road.filter(pl.col("chunk") > 1)["carriageway"].to_list()

    def _by_block(self, by_hour: pl.Series) -> Floats:
        """Interpolate a column of hourly values to (detector, block). Beside a missing hour, the nearer hour serves."""
        hourly = by_hour.to_numpy()
        position = _position_among_hours(self.blocks, self.site.settings.timezone)
        below = hourly[:, np.floor(position).astype(int)]
        above = hourly[:, np.ceil(position).astype(int)]
        between = below + (above - below) * (position % 1).astype(np.float32)
        return np.where(np.isnan(between), hourly[:, np.rint(position).astype(int)], between)


@lru_cache(maxsize=8)
def _position_among_hours(blocks: Grid, timezone: str) -> Floats:
    """(block,) its middle on a scale on which the middle of hour h of the clock is h. Every chunk needs this."""
    middle_s = blocks.clock_s(timezone) + blocks.step_s / 2
    return (middle_s / SECONDS_PER_HOUR - 0.5).clip(0, HOURS - 1)


def _with_places(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    roads = corridors_of(stations_on(site, day))
    road_of = {station: number for number, road in enumerate(roads) for station in road.ids}
    place_of = {station: place for place, station in enumerate(road_of)}

    def look_up(numbers: dict[str, int]) -> pl.Expr:
        unplaced = len(place_of) + pl.col("station").cast(pl.Int64)
        number = pl.col("station_id").replace_strict(numbers, default=None, return_dtype=pl.Int64)
        return pl.when("mainline").then(number.fill_null(unplaced))

    return detectors.with_columns(carriageway=look_up(road_of), place=look_up(place_of))


def _with_past(site: Site, day: date, detectors: pl.DataFrame, earlier: Sequence[date]) -> pl.DataFrame:
    days = sorted({*earlier, day - timedelta(1)})
    past = read_hourly_traffic(site, days, detectors["detector_id"].to_list())
    is_usual = np.array([other in earlier for other in days])
    counted = (past.flow_vph > 0).reshape(detectors.height, len(days) * HOURS)
    return detectors.with_columns(
        usual_vph=pl.Series(median_of_known(past.flow_vph[:, is_usual], axis=1)),
        usual_per_vph=pl.Series(usual_occupancy_per_vph(past.flow_vph[:, is_usual], past.occupancy[:, is_usual])),
        last_counted_h=last_marked(counted)[:, -1],
    )
