"""Names each station's corridor, and finds the direction in which it is driven."""

import polars as pl

from roadlake.data_lake.road_layout import PERIOD, SAME_CORRIDOR, reason_column

UNNAMED_CORRIDOR = "unnamed"  # for an inventory that gives mileposts and names no corridor at all
MANAGED_SUFFIX = " managed"

# A few stations against all the others have a wrong cell. More of them are the other carriageway of a two-way road.
MIN_AGREEING_STATIONS = 3
MAX_DISSENTING_SHARE = 0.1
MAX_DISSENTING_SHARE_IF_ONE_WAY = 1 / 3  # where the corridor's name ends in a heading
SAME_SITE_MI = 0.02  # stations that face each other across the road show that it has two directions

_HEADING = r"(?i)(?:[\W_\d](north|south|east|west)(?:bound)?|[\W_\d]([nsew])/?b|[ _-]([nsew]))\)?$"


def heading_in(corridor: pl.Expr) -> pl.Expr:
    """`N`, `S`, `E` or `W` for a name like `I-24 WB`, `5 N` or `A1 northbound`. NULL for others, such as `I-35W`."""
    word = pl.coalesce(corridor.str.extract(_HEADING, group) for group in (1, 2, 3))
    return word.str.head(1).str.to_uppercase()


def name_corridors(stations: pl.DataFrame) -> pl.DataFrame:
    """Make each `corridor` one carriageway with one `direction`, and add `is_managed`.

    A name that covers both directions is split in two, since the carriageways share no traffic. A road's carpool and
    toll stations become the mainline of a corridor of their own.
    """
    corridor = pl.col("corridor")
    direction = pl.col("direction")
    is_unnamed = corridor.is_null().all().over(PERIOD) & pl.col("milepost").is_not_null()
    stations = stations.with_columns(corridor=pl.when(is_unnamed).then(pl.lit(UNNAMED_CORRIDOR)).otherwise(corridor))
    stations = _outvote_wrong_directions(stations)

    is_two_way = corridor.is_not_null() & (direction.drop_nulls().n_unique().over(SAME_CORRIDOR) > 1)
    undirected = pl.format(
        "It has no direction, but {} has stations in both, so it belongs to neither. Set `direction` in stations.csv.",
        corridor,
    )
    is_undirected = is_two_way & direction.is_null() & pl.col("milepost").is_not_null()
    stations = stations.with_columns(
        pl.col(reason_column("direction")).fill_null(pl.when(is_undirected).then(undirected)),
        corridor=pl.when(is_two_way, direction.is_not_null())
        .then(corridor + " (" + direction + ")")
        .otherwise(corridor),
    )

    is_managed = pl.col("kind") == "managed"
    needs_suffix = is_managed & ~corridor.str.ends_with(MANAGED_SUFFIX)
    return stations.with_columns(
        corridor=pl.when(needs_suffix).then(corridor + MANAGED_SUFFIX).otherwise(corridor),
        direction=pl.when(corridor.is_not_null()).then(direction.max().over(SAME_CORRIDOR)).otherwise(direction),
        kind=pl.col("kind").replace("managed", "mainline"),
        is_managed=is_managed,
    )


def _outvote_wrong_directions(stations: pl.DataFrame) -> pl.DataFrame:
    """Give a few stations that contradict all the others of their corridor the direction of those."""
    direction = pl.col("direction")
    same_direction = direction.count().over(*SAME_CORRIDOR, "direction")
    directed = direction.count().over(SAME_CORRIDOR)
    is_one_way = heading_in(pl.col("corridor")).is_not_null()
    max_share = pl.when(is_one_way).then(MAX_DISSENTING_SHARE_IF_ONE_WAY).otherwise(MAX_DISSENTING_SHARE)
    site = (pl.col("milepost") / SAME_SITE_MI).round()
    faces_another = site.is_not_null() & (direction.drop_nulls().n_unique().over(*SAME_CORRIDOR, "kind", site) > 1)
    stations = stations.with_columns(
        agreeing=directed - same_direction,
        is_few=(same_direction == 1) | (same_direction <= max_share * directed),
        faces_another=faces_another,
    )

    is_wrong = pl.all_horizontal(
        pl.col("corridor").is_not_null(),
        direction.is_not_null(),
        pl.col("is_few"),
        pl.col("agreeing") >= MIN_AGREEING_STATIONS,
        ~pl.col("faces_another").any().over(SAME_CORRIDOR),
    )
    opposite = direction.replace({"increasing": "decreasing", "decreasing": "increasing"})
    reason = pl.format(
        "Its direction is `{}`, but {} other stations of {} have `{}`, which is used. Correct `direction` in "
        "stations.csv, or give it another `corridor` if it is on the other carriageway.",
        direction,
        "agreeing",
        "corridor",
        opposite,
    )
    return stations.with_columns(
        pl.when(is_wrong).then(reason).alias(reason_column("direction")),
        direction=pl.when(is_wrong).then(opposite).otherwise(direction),
    ).drop("agreeing", "is_few", "faces_another")
