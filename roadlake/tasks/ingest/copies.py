"""Which copy of a reading wins. The answer depends on the files' names and content, never on when they came."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntFlag

import polars as pl

from roadlake.data_lake.readers.base import MEASURES
from roadlake.tasks.ingest.inbox import precedence
from roadlake.tasks.ingest.pieces import in_key_order

KEY = ("detector_id", "ts")


class Flag(IntFlag):
    """The bits of `flags`. The first four say that the row's file has that measurement, in the order of MEASURES."""

    VOLUME = 1
    OCCUPANCY = 2
    SPEED = 4
    SATURATION = 8
    STATION_FILLED = 16
    LANE_FILLED = 32
    INTERVAL_FILLED = 64
    MERGED = 128  # made from rows in `reading_copies`
    POLLED = 256  # made from a row in `polls`


def has(flag: int) -> pl.Expr:
    return (pl.col("flags") & int(flag)) != 0


def flagged(flag: Flag, where: pl.Expr | bool = True) -> pl.Expr:
    return pl.col("flags") | (pl.lit(where) if isinstance(where, bool) else where).cast(pl.Int16) * int(flag)


def measurement_flags(columns: Collection[str]) -> int:
    return sum(1 << bit for bit, name in enumerate(MEASURES) if name in columns)


def as_received() -> list[pl.Expr]:
    """Takes back what `ingest` filled in."""
    filled = {"station_id": Flag.STATION_FILLED, "lane": Flag.LANE_FILLED, "interval_s": Flag.INTERVAL_FILLED}
    cleared = pl.col("flags") & ~sum(map(int, filled.values()))
    return [*(pl.when(~has(flag)).then(name).alias(name) for name, flag in filled.items()), cleared]


def file_rank(files: pl.Series) -> pl.Series:
    names = sorted(files.unique(), key=precedence)
    return files.cast(pl.Enum(names)).to_physical()


@dataclass
class Verdict:
    readings: pl.DataFrame  # one per key
    copies: pl.DataFrame  # every row that is not in `readings` as it came
    duplicates: int = 0  # of the fresh files' rows, those that added nothing
    differing: tuple[str, ...] = ()  # files with a value that another copy overruled
    confused: tuple[str, ...] = ()  # detector IDs that stand for two stations at once


def choose(rows: pl.DataFrame, fresh: Collection[str]) -> Verdict:
    """`rows` are sorted by KEY, a file's copies of a key in the order of its lines, and all have an interval.

    Each measurement comes from the last copy, by `precedence`, whose file has that measurement. A reading gives way
    to shorter ones of the same detector that begin within it.
    """
    coarse = _covered_by_shorter(rows)
    outgrown = rows.clear()
    if coarse is not None:
        rows, outgrown = rows.filter(~coarse), rows.filter(coarse)
    is_fresh = pl.col("source_file").is_in(list(fresh))
    duplicates = outgrown.height if outgrown.filter(is_fresh).height or _any_of(rows, outgrown, is_fresh) else 0
    repeats = rows.select(_repeats_key()).to_series()
    if not repeats.any():
        return Verdict(rows, outgrown, duplicates)
    contested = repeats | repeats.shift(-1, fill_value=False)
    copies = rows.filter(contested).with_columns(group=(~repeats).filter(contested).cum_sum())
    copies = copies.sort("group", file_rank(copies["source_file"]), maintain_order=True).with_row_index("at")
    ends_group = (pl.col("group") != pl.col("group").shift(-1)).fill_null(True)
    speakers = {name: _last_in_group(has(1 << bit)) for bit, name in enumerate(MEASURES)}
    chosen = copies.with_columns(**{f"{name}_at": at for name, at in speakers.items()}).filter(ends_group)
    merged = chosen.with_columns(
        *(copies[name].gather(chosen[f"{name}_at"]) for name in MEASURES), flags=flagged(Flag.MERGED)
    )
    used = pl.col("at").is_in(pl.concat([chosen[f"{name}_at"] for name in MEASURES]).drop_nulls().implode())
    by_key = copies.group_by("group").agg(lost=(~used).sum(), fresh=is_fresh.sum())
    winner = merged.select(*MEASURES, "station_id")[copies["group"] - 1]
    overruled = pl.any_horizontal((pl.col(name) - winner[name]).abs() > 1e-3 for name in MEASURES)
    return Verdict(
        in_key_order(pl.concat([rows.filter(~contested), merged.select(rows.columns)])),
        pl.concat([copies.select(rows.columns), outgrown]),
        duplicates + by_key.select(pl.min_horizontal("lost", "fresh").sum()).item(),
        tuple(copies.filter(overruled)["source_file"].unique()),
        tuple(copies.filter(pl.col("station_id") != winner["station_id"])["detector_id"].unique()),
    )


def _repeats_key() -> pl.Expr:
    return pl.all_horizontal(pl.col(name) == pl.col(name).shift() for name in KEY).fill_null(False)


def _last_in_group(where: pl.Expr) -> pl.Expr:
    """The position of the latest row so far in this group for which `where` holds."""
    group = pl.when(where).then("group").forward_fill()
    return pl.when(group == pl.col("group")).then(pl.when(where).then("at").forward_fill())


def _any_of(rows: pl.DataFrame, outgrown: pl.DataFrame, where: pl.Expr) -> bool:
    """Whether `where` holds for a row of a detector in `outgrown`."""
    theirs = pl.col("detector_id").is_in(outgrown["detector_id"].unique().implode())
    return bool(outgrown.height) and rows.select((theirs & where).any()).item()


def _covered_by_shorter(rows: pl.DataFrame) -> pl.Series | None:
    """The readings within which one of at most half their length begins; None if there are none."""
    lengths = rows["interval_s"]
    if lengths.min() == lengths.max():
        return None
    covered = pl.repeat(False, rows.height, eager=True)
    # Stated lengths may vary a little, so they are taken an octave at a time.
    octave = pl.col("interval_s").log(2).floor()
    keys = rows.select(*KEY, "interval_s", octave=octave).with_row_index("at")
    for (_,), longer in keys.partition_by("octave", as_dict=True).items():
        shorter = keys.filter(2 * pl.col("interval_s") <= longer["interval_s"].max()).select(*KEY, begins="ts")
        following = longer.join_asof(shorter, on="ts", by="detector_id", strategy="forward", check_sortedness=False)
        within = (pl.col("begins") - pl.col("ts")).dt.total_microseconds() < pl.col("interval_s") * 1e6
        covered = covered.scatter(following.filter(within)["at"], True)
    return covered if covered.any() else None
