"""Which detectors a day should have, and how they lie beside each other."""

from datetime import date, timedelta

import numpy as np
import polars as pl

from roadlake.data_lake.settings.steps import PrepareSettings
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED, DETECTORS_SEEN, STATIONS
from roadlake.models.arrays import Floats, Ints
from roadlake.models.speed.loops import Loops, leftness
from roadlake.tasks.shared.network import listed_on, stations_on
from roadlake.tasks.steps import CALIBRATION_DAYS

MAX_LANES = 8  # that one detector may cover, where the inventory does not say
MAX_LANES_UNNUMBERED = 4  # a junction's approach, say

LANE = pl.col("lane")
IN_TOTAL = pl.col("in_station_total")


def earlier_days(site: Site, step: str, day: date) -> list[date]:
    """The step's published days in the week before, newest first."""
    return site.lake.days(step, day - timedelta(CALIBRATION_DAYS), day - timedelta(1))[::-1]


def known_detectors(site: Site, day: date, earlier: list[pl.DataFrame]) -> pl.DataFrame:
    """Those with readings that day (`seen`), the listed ones, and those of `earlier`, with their stations' details.

    `known` marks the ones that were to be expected before the day began.
    """
    seen = site.lake.read(DETECTORS_SEEN, day)
    listed = listed_on(site, DETECTORS_LISTED, day).filter(pl.col("expected").fill_null(True))
    stations = stations_on(site, day)
    # An entry that has ended means that the thing is gone, not that it fell silent.
    closed = site.lake.read(STATIONS).join(stations.filter("listed"), on="station_id", how="anti")
    before = (
        pl.concat([DETECTORS_SEEN.empty(), *earlier], how="diagonal")
        .join(site.lake.read(DETECTORS_LISTED), on="detector_id", how="anti")
        .join(closed, on="station_id", how="anti")
    )
    ids = pl.col("detector_id")
    return (
        pl.concat([seen, listed, before], how="diagonal")
        .select("detector_id", "station_id", "lane", "kind", "in_station_total", "field_ft")
        .unique("detector_id", keep="first")
        .join(
            stations.select("station_id", "corridor", "lanes", "speed_limit_mph", station_kind="kind"),
            on="station_id",
            how="left",
        )
        .with_columns(
            IN_TOTAL.fill_null(True),
            pl.col("station_kind").fill_null("mainline"),
            kind=pl.coalesce("kind", "station_kind", pl.lit("mainline")),
            seen=ids.is_in(seen["detector_id"].implode()),
            listed=ids.is_in(listed["detector_id"].implode()),
            known=ids.is_in(pl.concat([listed["detector_id"], before["detector_id"]]).implode()),
        )
    )


def expected_detectors(site: Site, day: date) -> pl.DataFrame:
    """Every detector that reported, and every one that should have, arranged."""
    earlier = [site.lake.read(DETECTORS_SEEN, past) for past in earlier_days(site, "ingest", day)]
    detectors = known_detectors(site, day, earlier)
    counts = pl.col("seen") & IN_TOTAL
    by_lane, whole = ((counts & lanes).any().over("station_id") for lanes in (LANE > 0, LANE == 0))
    # A silent detector is not missed if another does its work, or if the inventory has dropped its lane.
    replaced = (LANE.is_not_null() & counts.any().over("station_id", "lane")) | whole | ((LANE == 0) & by_lane)
    dropped = LANE.gt(pl.col("lanes")).fill_null(False)
    detectors = detectors.with_columns(
        replaced=~pl.col("seen") & replaced.fill_null(False), twice=((LANE == 0) & by_lane).fill_null(False)
    )
    detectors = detectors.filter(pl.col("seen") | pl.col("listed") | ~(pl.col("replaced") | dropped))
    detectors = detectors.with_columns(IN_TOTAL & ~pl.col("replaced") & ~pl.col("twice"))
    detectors = pl.concat([detectors, _unreported_lanes(detectors)], how="diagonal")
    return arranged(detectors.with_columns(width=pl.max_horizontal("lanes", LANE.max().over("station_id"))))


def numbered_by_lane() -> pl.Expr:
    """Whether a detector has no ID of its own, so that only the station's `lanes` can say which others there are."""
    return (pl.col("detector_id") == pl.format("{}:{}", "station_id", "lane")) & (LANE > 0) & ~pl.col("listed")


def _unreported_lanes(detectors: pl.DataFrame) -> pl.DataFrame:
    """Lanes that the inventory counts and no detector stands for."""
    stations = detectors.filter(IN_TOTAL).filter(numbered_by_lane().fill_null(False).all().over("station_id"))
    return (
        stations.filter(pl.col("lanes").is_between(1, 2 * MAX_LANES))
        .sort("detector_id")
        .unique("station_id", keep="first")
        .with_columns(lane=pl.int_ranges(1, pl.col("lanes") + 1, dtype=pl.Int32), seen=False)
        .explode("lane")
        .with_columns(detector_id=pl.format("{}:{}", "station_id", "lane"))
        .join(detectors, on="detector_id", how="anti")
    )


def arranged(detectors: pl.DataFrame) -> pl.DataFrame:
    """Sorted so that each road, station and set of lanes is together, and numbered in `road`, `station`, `side`.

    Only a station's numbered mainline lanes share a `side`, and so are compared. Ramps are a `road` of their own.
    """
    mainline = (pl.col("kind") == "mainline") & IN_TOTAL
    return (
        detectors.with_columns(
            mainline=mainline,
            apart=~(mainline & (LANE > 0)).fill_null(False),
            ramp=pl.col("station_kind") != "mainline",
        )
        .sort("corridor", "ramp", "station_id", "apart", "lane", "detector_id")
        .with_columns(
            road=pl.struct("corridor", "ramp").rle_id(),
            station=pl.col("station_id").rle_id(),
            side=pl.struct("station_id", pl.when("apart").then("detector_id")).rle_id(),
        )
    )


def with_keys(detectors: pl.DataFrame) -> pl.DataFrame:
    """IDs are repeated millions of times on their way to disk, where small numbers are far cheaper than text."""
    ids = {"detector_key": detectors["detector_id"], "station_key": detectors["station_id"]}
    return detectors.with_columns(**{key: text.cast(pl.Enum(text.unique().sort())) for key, text in ids.items()})


def numbers(detectors: pl.DataFrame, column: str) -> Ints:
    """A chunk's `road`, `station` or `side`, counted from 0."""
    return detectors[column].rle_id().to_numpy().astype(int)


def floats(detectors: pl.DataFrame, value: str | pl.Expr) -> Floats:
    return detectors.select(value).to_series().cast(pl.Float64).to_numpy()


def max_lanes(detectors: pl.DataFrame) -> Floats:
    """How many lanes each detector may cover."""
    stated = pl.when(pl.col("lanes") > 0).then("lanes")
    unnumbered = pl.max_horizontal(stated, MAX_LANES_UNNUMBERED)
    return floats(
        detectors, pl.when(LANE > 0).then(1).when(LANE == 0).then(stated.fill_null(MAX_LANES)).otherwise(unnumbered)
    )


def as_loops(
    detectors: pl.DataFrame,
    flow_vph: Floats,
    occupancy: Floats,
    speed_mph: Floats,
    step_s: float,
    settings: PrepareSettings,
) -> Loops:
    """A chunk's (detector, time) arrays, with what the inventory says of each detector."""
    left = leftness(floats(detectors, "lane"), floats(detectors, "width"))
    return Loops(
        flow_vph,
        occupancy,
        speed_mph,
        step_s,
        station=numbers(detectors, "side"),
        corridor=numbers(detectors, "road"),
        leftness=np.where(detectors["apart"].to_numpy(), 0.0, left),
        lanes=floats(detectors, pl.when(LANE == 0, pl.col("lanes") > 0).then("lanes").otherwise(1)),
        limit_mph=floats(detectors, "speed_limit_mph"),
        field_ft=floats(detectors, "field_ft"),
        free_flow_mph=settings.free_flow_mph,
        max_speed_mph=settings.max_speed_mph,
    )
