"""The road network on a given day: which stations exist, and their order along each corridor."""

from dataclasses import dataclass
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.road_layout.placements import read_placements
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, STATIONS
from roadlake.data_lake.tables.table import TableSpec
from roadlake.models.arrays import Bools, Floats, Ints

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


def days_with_other_lanes(site: Site, today: date, days: list[date]) -> pl.DataFrame:
    """Each `station_id` and `day` for which the inventory gives another number of lanes than it does today."""
    stations = site.lake.read(STATIONS).drop_nulls("lanes").sort("valid_from", maintain_order=True)
    stations = stations.filter(pl.col("lanes").n_unique().over("station_id") > 1)
    lanes_today = stations.filter(holds_on(today)).group_by("station_id").agg(lanes_today=pl.col("lanes").last())
    day = pl.col("day")
    return (
        stations.join(pl.DataFrame({"day": days}, {"day": pl.Date}), how="cross", maintain_order="left")
        .filter(day.is_between(pl.col("valid_from").fill_null(day), pl.col("valid_to").fill_null(day)))
        .unique(["station_id", "day"], keep="last")
        .join(lanes_today, "station_id")
        .filter(pl.col("lanes") != pl.col("lanes_today"))
        .select("station_id", "day")
    )


def stations_on(site: Site, day: date) -> pl.DataFrame:
    """The listed stations, and the unlisted ones that have readings on the day, sorted by ID.

    The column `listed` tells them apart. A listed station has the columns of `placements` in place of the inventory's.
    """
    placements = read_placements(site).filter(holds_on(day)).drop("valid_from", "valid_to")
    as_listed = listed_on(site, STATIONS, day).select("station_id", pl.exclude(placements.columns))
    listed = as_listed.join(placements, on="station_id").with_columns(listed=True)
    reporting = site.lake.read(DETECTORS_SEEN, day).sort("detector_id").unique("station_id", keep="first")
    unlisted = reporting.join(listed, on="station_id", how="anti").select(
        "station_id", pl.col("kind").fill_null("mainline"), is_managed=False, listed=False
    )
    return pl.concat([listed, unlisted], how="diagonal").sort("station_id")


class Stretches(NamedTuple):
    """A road cut into the stretches of its stations and the gaps between those, in driving order.

    Attributes:
        length_mi: (stretch,)
        station: (stretch,) the index of its station. For a gap, that of the station before it.
        assumed_mph: (stretch,) the speed that trips are assumed to have in a gap. NaN for a station's stretch.
    """

    length_mi: Floats
    station: Ints
    assumed_mph: Floats

    @property
    def is_gap(self) -> Bools:
        return np.isfinite(self.assumed_mph)

    def spread(self, values: np.ndarray, in_gaps: float | np.ndarray) -> np.ndarray:
        """Turn (station, time) values into (stretch, time)."""
        return np.where(self.is_gap[:, None], in_gaps, values[self.station])

    def trip_speeds(self, speed_mph: Floats) -> Floats:
        """Spread (station, time) speeds. A gap has its assumed speed, as long as any station has a speed."""
        return self.spread(speed_mph, np.where(np.isfinite(speed_mph).any(axis=0), self.assumed_mph[:, None], np.nan))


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

    @property
    def stretches(self) -> Stretches:
        """The same stretches as in the view `segments`."""
        length_mi = (self.stations["to_milepost"] - self.stations["from_milepost"]).abs().to_numpy()
        gap_mi = self.stations["gap_mi"].to_numpy()
        before_gaps = np.flatnonzero(gap_mi > 0)
        gap_mph = self.stations["gap_mph"].to_numpy()[before_gaps]
        return Stretches(
            length_mi=np.insert(length_mi, before_gaps + 1, gap_mi[before_gaps]),
            station=np.insert(np.arange(len(gap_mi)), before_gaps + 1, before_gaps),
            assumed_mph=np.insert(np.full(len(gap_mi), np.nan), before_gaps + 1, gap_mph),
        )

    @property
    def gaps_mi(self) -> list[tuple[float, float]]:
        """The positions at which each gap starts and ends. No station stands for the road between them."""
        gaps = self.stations.filter(pl.col("gap_mi") > 0)
        starts_mi = self.position_at(gaps["to_milepost"].to_numpy())
        return list(zip(starts_mi, starts_mi + gaps["gap_mi"].to_numpy(), strict=True))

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
