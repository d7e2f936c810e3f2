"""Makes stations of the carpool and toll lanes that an agency lists as detectors of an ordinary station.

This works on the stored listings and not in a reader, so that it also covers files that have left inbox/.
"""

import polars as pl

from roadlake.data_lake.road_layout.corridors import MANAGED_SUFFIX

MANAGED_ROLES = ("hov", "hot")

_SAME_LISTING = ("station_id", "source_file", "edition")


def separate_managed_lanes(stations: pl.DataFrame, detectors: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the listings of stations and of detectors, with stations of the kind `managed`.

    Managed lanes beside ordinary ones become the station `<station_id> managed`. A station that counts only managed
    lanes keeps its ID.
    """
    is_managed = pl.col("role").is_in(MANAGED_ROLES).fill_null(False)
    in_use = pl.col("expected").fill_null(True)
    hosts = detectors.group_by(_SAME_LISTING).agg(
        managed_lanes=pl.col("lane").filter(is_managed, in_use).n_unique().cast(pl.Int32),
        counts_others=(pl.col("in_station_total") & ~is_managed).any(),
    )
    hosts = stations.filter(pl.col("kind").is_in(["mainline", "other"])).join(
        hosts.filter(pl.col("managed_lanes") > 0), _SAME_LISTING, nulls_equal=True, maintain_order="left"
    )
    station_id = pl.col("station_id")
    hosts = hosts.with_columns(
        managed_id=pl.when("counts_others").then(station_id + MANAGED_SUFFIX).otherwise(station_id)
    )

    managed = hosts.with_columns(station_id="managed_id", kind=pl.lit("managed"), lanes="managed_lanes")
    others = stations.join(managed, _SAME_LISTING, "anti", nulls_equal=True, maintain_order="left")
    new_ids = hosts.select(*_SAME_LISTING, "managed_id").unique(_SAME_LISTING)
    moves = is_managed & pl.col("managed_id").is_not_null()
    moved = detectors.join(new_ids, _SAME_LISTING, "left", nulls_equal=True, maintain_order="left").with_columns(
        station_id=pl.when(moves).then("managed_id").otherwise(station_id),
        in_station_total=pl.when(moves).then(in_use).otherwise("in_station_total"),
    )
    return pl.concat([others, managed.select(stations.columns)]), moved.select(detectors.columns)
