"""The table `placements`: where each station is, in each period in which the inventory is constant.

`ingest` stores it with the inventory. If another release wrote the inventory, it is computed when it is read.
"""

from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.road_layout import ISSUES, PERIOD, reason_column
from roadlake.data_lake.road_layout.corridors import name_corridors
from roadlake.data_lake.road_layout.mileposts import correct_mileposts
from roadlake.data_lake.road_layout.stretches import add_stretches, set_aside_side_roads
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import PLACEMENTS, STATIONS
from roadlake.units import DisplayUnits

REVISION_FACT = "placement_revision"  # a key of `facts` in the inventory's record
REVISION = 1  # raise it when the same inventory would give other placements, and raise the steps' revisions too


def read_placements(site: Site) -> pl.DataFrame:
    """Return the table, whether it is stored or not."""
    if are_stored(site):
        return site.lake.read(PLACEMENTS)
    return PLACEMENTS.conform(place_stations(site.lake.read(STATIONS), site.units))


def are_stored(site: Site) -> bool:
    """Whether the lake has the placements that this release would compute. Without an inventory there are none."""
    record = site.lake.record(PLACEMENTS.step)
    return record is None or record.facts.get(REVISION_FACT) == REVISION


def place_stations(stations: pl.DataFrame, units: DisplayUnits) -> pl.DataFrame:
    """Turn rows of `stations` into those of `placements`, with a further column for the reasons of each issue."""
    rows = _split_into_periods(stations).with_row_index("row")
    rows = rows.with_columns(
        *(pl.lit(None, pl.String).alias(reason_column(issue)) for issue in ISSUES), pl.col("kind").fill_null("mainline")
    )
    rows = name_corridors(rows)
    rows = correct_mileposts(rows, units)
    rows = set_aside_side_roads(rows, units)
    return add_stretches(rows, units)


def list_issues(placed: pl.DataFrame) -> pl.DataFrame:
    """Return station_id, issue, corridor and reason, from the result of `place_stations`."""
    issues = (
        placed.select("station_id", issue=pl.lit(issue), corridor="corridor", reason=reason_column(issue))
        for issue in ISSUES
    )
    return pl.concat(issues).drop_nulls("reason")


def _split_into_periods(stations: pl.DataFrame) -> pl.DataFrame:
    """A row for each station in each period between two changes. Of several that are valid, the last to begin wins."""
    stations = stations.with_columns(pl.col("valid_from").fill_null(date.min), pl.col("valid_to").fill_null(date.max))
    first_days = {*stations["valid_from"], *(day + timedelta(1) for day in stations["valid_to"] if day < date.max)}
    periods = pl.DataFrame({"since": sorted(first_days)}, {"since": pl.Date})
    periods = periods.with_columns(until=(pl.col("since").shift(-1) - timedelta(1)).fill_null(date.max))
    return (
        stations.with_row_index("line")
        .join_where(periods, pl.col("valid_from") <= pl.col("since"), pl.col("since") <= pl.col("valid_to"))
        .sort("valid_from", "line")
        .unique(["since", "station_id"], keep="last")
        .with_columns(valid_from="since", valid_to="until")
        .select(stations.columns)
        .sort(PERIOD, "station_id")
    )
