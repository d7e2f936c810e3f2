"""Where a day's detectors are, and which count toward their station, by their files and that day's inventory."""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED, DETECTORS_SEEN, STATIONS
from roadlake.tasks.ingest.summary import Remarks
from roadlake.tasks.shared.network import listed_on, stations_on

OWN = ("detector_id", "own_station_id", "own_lane", "readings", "interval_s")

UNLISTED = "not in the inventory, so kept and prepared without a place on a corridor"
RESPELLED = "the inventory has this number in another spelling; IDs are text, so a spreadsheet may have changed one"
LANE_ZERO = (
    "lane 0 is the whole station, and is not added to its lanes; if lanes count from 0, set `lanes` in [[source]]"
)


class Placing:
    def __init__(self, site: Site, day: date) -> None:
        self._stations = listed_on(site, STATIONS, day)
        self._listed = listed_on(site, DETECTORS_LISTED, day)
        self._corridors = stations_on(site, day).select("station_id", "corridor")

    def corridors(self, detectors: pl.DataFrame) -> pl.DataFrame:
        """Completes `station_id` by the inventory, and adds `corridor`."""
        listed = self._listed.select("detector_id", listed_at="station_id")
        station = pl.coalesce("station_id", "listed_at", "detector_id")
        placed = detectors.join(listed, on="detector_id", how="left").with_columns(station_id=station)
        return placed.join(self._corridors, on="station_id", how="left")

    def place(self, detectors: pl.DataFrame) -> pl.DataFrame:
        """Adds the inventory's columns to the `OWN` ones. A detector that nobody places is a station by itself."""
        listed = detectors.select(OWN).join(self._listed, on="detector_id", how="left", maintain_order="left")
        # A file that names another station means another detector, so the listing is not about it.
        applies = pl.col("own_station_id").is_null() | (pl.col("own_station_id") == pl.col("station_id"))
        known = listed.with_columns(pl.when(applies).then(pl.exclude(OWN)))
        return known.with_columns(
            station_id=pl.coalesce("own_station_id", "station_id", "detector_id"), lane=pl.coalesce("own_lane", "lane")
        )

    def seen(self, detectors: pl.DataFrame) -> pl.DataFrame:
        """`DETECTORS_SEEN` from the `OWN` columns of all of a day's detectors, so that no vehicle counts twice."""
        of_station = self._stations.select("station_id", "max_lane", station_kind="kind")
        placed = self.place(detectors).join(of_station, on="station_id", how="left").sort("readings", "detector_id")
        counts, lane = pl.col("in_station_total"), pl.col("lane")
        surplus_lane = (lane > pl.col("max_lane")).fill_null(False)
        # An inventory may list an old and a new detector in one lane. The one with more readings is the lane's.
        is_twin = pl.col("role").is_not_null() & lane.is_not_null()
        lesser_twin = is_twin & ~pl.struct("station_id", "lane", "role", counts).is_last_distinct()
        placed = placed.with_columns(
            kind=pl.coalesce("kind", "station_kind", pl.lit("mainline")),
            in_station_total=counts.fill_null(True) & ~surplus_lane & ~lesser_twin,
        )
        total_beside_lanes = (lane == 0) & (counts & (lane > 0)).any().over("station_id")
        placed = placed.with_columns(counts & ~total_beside_lanes.fill_null(False))
        return DETECTORS_SEEN.conform(placed.sort("detector_id"))

    def remark_on(self, seen: pl.DataFrame, remarks: Remarks) -> None:
        unlisted = seen.join(self._stations, on="station_id", how="anti")
        number = pl.col("station_id").cast(pl.Float64, strict=False)
        subjects = {
            UNLISTED: unlisted,
            RESPELLED: unlisted.filter(number.is_in(self._stations.select(number).to_series().drop_nulls().implode())),
            LANE_ZERO: seen.filter(pl.col("lane") == 0, ~pl.col("in_station_total")),
        }
        for remark, detectors in subjects.items():
            remarks.add(remark, [f"station {station}" for station in detectors["station_id"].unique()])
