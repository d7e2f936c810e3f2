"""Tells the operator what was decided about lanes: in `detector_health`, and in the notes of the day."""

import polars as pl

from roadlake.tasks.shared.text import format_list

_MAIN = pl.col("stands_in_for")
_IS_TWIN = pl.col("is_twin")
_IS_REPLACED = _MAIN.is_not_null() & ~_IS_TWIN


def with_hours_of_lanes(detectors: pl.DataFrame) -> pl.DataFrame:
    """Give an old and a new ID their `reported_hours` together, so that neither is taken for half a day's outage."""
    hours = pl.col("reported_hours")
    lane = pl.when(_IS_REPLACED & pl.col("reported")).then(_MAIN).otherwise("detector_id")
    # The two may overlap, as when new equipment sends zeros before it is connected.
    lane_hours = pl.min_horizontal(hours.sum().over(lane), pl.max_horizontal(hours, "span_hours").max())
    return detectors.with_columns(own_hours=hours, reported_hours=lane_hours)


def with_lane_remarks(detectors: pl.DataFrame) -> pl.DataFrame:
    """Complete `status` and `reason`, and undo `with_hours_of_lanes`. A false lane is nothing to repair."""
    remark = (
        pl.when(_IS_TWIN)
        .then(pl.format("twin: it sees the same vehicles as {}, so it is used only where that has no count", _MAIN))
        .when(_IS_REPLACED)
        .then(pl.format("replaced: its lane is counted under {}", _MAIN))
    )
    return detectors.with_columns(
        reported_hours="own_hours",
        masked_share=pl.when(pl.col("set_aside").is_null()).then("masked_share"),
        status=pl.when(pl.col("set_aside").is_not_null()).then(pl.lit("suspect")).otherwise("status"),
        reason=pl.coalesce("set_aside", pl.concat_str(remark, "reason", separator="; ", ignore_nulls=True)),
    )


def lane_notes(detectors: pl.DataFrame) -> list[str]:
    """One note for each kind of decision."""
    pair = pl.format("{} = {}", "detector_id", _MAIN)
    shares_number = pl.col("lane").is_not_null() & (pl.col("in_station_total").sum().over("station_id", "lane") > 1)
    subjects = {
        "Twin detectors, whose vehicles are counted once": pl.when(_IS_TWIN).then(pair),
        "Detectors that share a lane by turns, and are joined": pl.when(_IS_REPLACED & pl.col("reported")).then(pair),
        "Detectors with one lane number but different vehicles, which are added up": pl.when(
            shares_number & pl.col("in_station_total")
        ).then("detector_id"),
        "Stray or padded lanes, which are left out of the totals (`detector_health` says why)": pl.when(
            pl.col("set_aside").is_not_null()
        ).then("detector_id"),
    }
    names = {text: detectors.select(subject).to_series().drop_nulls().to_list() for text, subject in subjects.items()}
    return [f"{text}: {format_list(found)}." for text, found in names.items() if found]
