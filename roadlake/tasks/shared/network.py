"""The road network on a given day: which stations exist, and their order along each corridor."""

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
    """A station's number of lanes: as in the inventory, else its number of detectors if it has several.

    A single detector may cover the whole road, so it tells nothing.
    """
    listed = pl.col("lanes")
    detectors = pl.col("lanes_expected")
    return pl.coalesce(pl.when(listed > 0).then(listed), pl.when(detectors > 1).then(detectors))


def listed_on(site: Site, table: TableSpec, day: date) -> pl.DataFrame:
    """The rows of an inventory table that are valid on a day. Of several for one ID, the last to begin is used."""
    rows = site.lake.read(table).filter(holds_on(day)).sort("valid_from", maintain_order=True)
    id_column = rows.columns[0]
    return rows.unique(id_column, keep="last").sort(id_column)


def stations_on(site: Site, day: date) -> pl.DataFrame:
    """The listed stations, and the unlisted ones that have readings on the day, sorted by ID.

    The column `listed` tells them apart. A corridor whose name covers both directions is split in two, since the
    carriageways share no traffic.
    """
    listed = listed_on(site, STATIONS, day).with_columns(listed=True)
    reporting = site.lake.read(DETECTORS_SEEN, day).sort("detector_id").unique("station_id", keep="first")
    unlisted = reporting.join(listed, on="station_id", how="anti").select("station_id", "kind", listed=False)

    corridor = pl.col("corridor")
    direction = pl.col("direction")
    is_unnamed = corridor.is_null().all() & pl.col("milepost").is_not_null()
    is_two_way = (direction.drop_nulls().n_unique().over("corridor") > 1) & direction.is_not_null()
    return (
        pl.concat([listed, unlisted], how="diagonal")
        .with_columns(
            pl.col("kind").fill_null("mainline"),
            corridor=pl.when(is_unnamed).then(pl.lit(UNNAMED_CORRIDOR)).otherwise(corridor),
        )
        .with_columns(corridor=pl.when(is_two_way).then(corridor + " (" + direction + ")").otherwise(corridor))
        .sort("station_id")
    )


@dataclass(frozen=True)
class Road:
    """One direction of one road.

    Attributes:
        name: The corridor's name.
        stations: Its mainline stations in driving order, with `position_mi` from the first. Two may share a position.
        ramps: Its ramps, likewise.
        sign: +1 if mileposts increase in the direction of travel, else −1.
        direction_given: Whether the inventory gives that direction. If not, `increasing` is assumed.
    """

    name: str
    stations: pl.DataFrame
    ramps: pl.DataFrame
    sign: int
    direction_given: bool

    @property
    def ids(self) -> list[str]:
        """The IDs of the mainline stations."""
        return self.stations["station_id"].to_list()

    @property
    def position_mi(self) -> Floats:
        """The positions of the mainline stations."""
        return self.stations["position_mi"].to_numpy()

    def milepost_at(self, position_mi: Floats) -> Floats:
        """Convert miles from the first station to mileposts."""
        return float(self.stations["milepost"][0]) + self.sign * position_mi

    def position_at(self, milepost: Floats) -> Floats:
        """Convert mileposts to miles from the first station."""
        return self.sign * (milepost - float(self.stations["milepost"][0]))


def corridors_of(stations: pl.DataFrame) -> list[Road]:
    """The corridors that have a mainline station with a milepost, sorted by name."""
    located = stations.drop_nulls(["corridor", "milepost"]).sort("corridor", "station_id")
    is_mainline = pl.col("kind") == "mainline"
    corridors = []
    for (name,), members in located.group_by("corridor", maintain_order=True):
        if members.filter(is_mainline).is_empty():
            continue
        directions = members["direction"].drop_nulls()
        sign = -1 if "decreasing" in directions else 1
        downstream_mi = sign * pl.col("milepost")
        position_mi = downstream_mi - downstream_mi.filter(is_mainline).min()
        ordered = members.with_columns(position_mi=position_mi).sort("position_mi", "station_id")
        road = Road(
            name=str(name),
            stations=ordered.filter(is_mainline),
            ramps=ordered.filter(IS_RAMP),
            sign=sign,
            direction_given=not directions.is_empty(),
        )
        corridors.append(road)
    return corridors
