"""The road on a given day: which stations there are, and their order along each corridor."""

from dataclasses import dataclass
from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, STATIONS
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Floats

UNNAMED_CORRIDOR = "unnamed"  # for an inventory that gives mileposts and names no corridor at all
IS_RAMP = pl.col("kind").is_in(["on_ramp", "off_ramp"])


def holds_on(day: date) -> pl.Expr:
    """Whether a row of the inventory is valid on that day."""
    return (pl.col("valid_from").fill_null(day) <= day) & (day <= pl.col("valid_to").fill_null(day))


def known_lanes() -> pl.Expr:
    """The inventory's `lanes`, else the station's detectors if there are several: one may cover the whole road."""
    listed, counted = pl.col("lanes"), pl.col("lanes_expected")
    return pl.coalesce(pl.when(listed > 0).then(listed), pl.when(counted > 1).then(counted))


def listed_on(site: Site, table: TableSpec, day: date) -> pl.DataFrame:
    """The rows of an inventory table that hold on a day, one per ID (its first column). The latest to begin wins."""
    rows = site.lake.read(table).filter(holds_on(day)).sort("valid_from", maintain_order=True)
    return rows.unique(rows.columns[0], keep="last").sort(rows.columns[0])


def stations_on(site: Site, day: date) -> pl.DataFrame:
    """Listed stations, and unlisted ones with readings that day, sorted by ID. `listed` tells them apart.

    A corridor name that covers both directions is split in two, since the carriageways share no traffic.
    """
    listed = listed_on(site, STATIONS, day).with_columns(listed=True)
    seen = site.lake.read(DETECTORS_SEEN, day).sort("detector_id").unique("station_id", keep="first")
    unlisted = seen.join(listed, on="station_id", how="anti").select("station_id", "kind", listed=False)
    corridor, direction = pl.col("corridor"), pl.col("direction")
    unnamed = corridor.is_null().all() & pl.col("milepost").is_not_null()
    two_way = (direction.drop_nulls().n_unique().over("corridor") > 1) & direction.is_not_null()
    return (
        pl.concat([listed, unlisted], how="diagonal")
        .with_columns(
            pl.col("kind").fill_null("mainline"),
            corridor=pl.when(unnamed).then(pl.lit(UNNAMED_CORRIDOR)).otherwise(corridor),
        )
        .with_columns(corridor=pl.when(two_way).then(corridor + " (" + direction + ")").otherwise(corridor))
        .sort("station_id")
    )


@dataclass(frozen=True)
class Road:
    """One direction of one road. Its tables are in driving order, with `position_mi` from the first station."""

    name: str
    stations: pl.DataFrame  # mainline; two may share a position
    ramps: pl.DataFrame
    sign: int  # +1 where mileposts increase for a driver, else -1
    direction_given: bool  # if not, `increasing` is assumed

    @property
    def ids(self) -> list[str]:
        return self.stations["station_id"].to_list()

    @property
    def position_mi(self) -> Floats:
        return self.stations["position_mi"].to_numpy()

    def milepost_at(self, position_mi: Floats) -> Floats:
        return float(self.stations["milepost"][0]) + self.sign * position_mi

    def position_at(self, milepost: Floats) -> Floats:
        return self.sign * (milepost - float(self.stations["milepost"][0]))


def corridors_of(stations: pl.DataFrame) -> list[Road]:
    """The corridors that have a mainline station with a milepost, by name."""
    placed = stations.drop_nulls(["corridor", "milepost"]).sort("corridor", "station_id")
    corridors = []
    for (name,), members in placed.group_by("corridor", maintain_order=True):
        mainline = pl.col("kind") == "mainline"
        if members.filter(mainline).is_empty():
            continue
        directions = members["direction"].drop_nulls()
        sign = -1 if "decreasing" in directions else 1
        along = sign * pl.col("milepost")
        ordered = members.with_columns(position_mi=along - along.filter(mainline).min()).sort(
            "position_mi", "station_id"
        )
        ramps = ordered.filter(IS_RAMP)
        corridors.append(Road(str(name), ordered.filter(mainline), ramps, sign, not directions.is_empty()))
    return corridors
