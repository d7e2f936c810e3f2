"""Each station's flow and speed by the quarter hour, by which `outlook` can look back for months.

`prepare` stores them for a site with a short step. For any other, `observed` is small enough to be read itself.
"""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import DataFile, Record
from roadlake.data_lake.tables.prepare import OBSERVED, OBSERVED_QUARTER_HOURS
from roadlake.data_lake.tables.table import TIMESTAMP, TableSpec
from roadlake.models.means import UNCOUNTED_VPH
from roadlake.tasks.shared.observed_hours import MIN_COVERED_SHARE
from roadlake.tasks.shared.resampling import scan_on_grid
from roadlake.units import MICROSECONDS

QUARTER_HOUR_S = 900
STORED_BELOW_STEP_S = 300
_COLUMNS = list(OBSERVED_QUARTER_HOURS.columns)


def interval_of(site: Site, record: Record | None = None) -> int:
    """A quarter of an hour in seconds, or the site's step if that is longer. With a record, as it was for that."""
    return max(QUARTER_HOUR_S, site.step_of(record) if record else site.settings.step_s)


def quarter_hour_means(rows: pl.LazyFrame, step_s: int) -> pl.LazyFrame:
    """Rows of `observed_quarter_hours`, from rows of `observed`. Those of a longer step stay as they are."""
    if step_s >= QUARTER_HOUR_S:
        return rows.select(_COLUMNS)
    quarter_us = QUARTER_HOUR_S * MICROSECONDS
    middle_us = pl.col("ts").to_physical() + step_s * MICROSECONDS // 2
    min_steps = MIN_COVERED_SHARE * (QUARTER_HOUR_S // step_s)
    flow, speed = (pl.col(name).cast(pl.Float64).fill_nan(None) for name in ("flow_vph", "speed_mph"))
    # The rule of `mean_speed_expression`, in plain sums, which Polars groups several times as fast.
    weight = pl.when(speed > 0).then(flow.fill_null(0).clip(UNCOUNTED_VPH))
    is_covered = speed.is_not_null() | (flow == 0)  # an empty road has no speed
    return (
        rows.select(
            "station_id",
            ts=(middle_us // quarter_us * quarter_us).cast(TIMESTAMP),
            flow=flow,
            speed=speed,
            weight=weight,
            hours=weight / speed,
            covered=is_covered.cast(pl.Int32),
        )
        .group_by("station_id", "ts", maintain_order=True)
        .agg(pl.sum("weight", "hours", "covered"), pl.mean("flow"), pl.min("speed"), counted=pl.count("flow"))
        .select(
            pl.col("station_id").cast(pl.String),
            "ts",
            flow_vph=pl.when(pl.col("counted") >= min_steps).then(pl.col("flow").round(1)),
            speed_mph=pl.when(pl.col("covered") >= min_steps).then(
                (pl.col("weight") / pl.col("hours")).fill_nan(pl.col("speed")).round(1)
            ),
        )
    )


def scan_quarter_hours(site: Site, first: date, last: date, max_rows: int) -> list[pl.LazyFrame]:
    """The prepared days from `first` to `last` at `interval_of`, as frames that each read about `max_rows` at most."""
    step_s = site.settings.step_s
    frames = []
    batches: dict[TableSpec, list[list[DataFile]]] = {OBSERVED_QUARTER_HOURS: [[]], OBSERVED: [[]]}
    for day, record in site.lake.records("prepare", first, last).items():
        if record.rows(OBSERVED_QUARTER_HOURS.name) and step_s <= QUARTER_HOUR_S:
            table = OBSERVED_QUARTER_HOURS
        elif site.step_of(record) == step_s:
            table = OBSERVED
        else:
            frames.append(quarter_hour_means(scan_on_grid(site, OBSERVED, day), step_s))
            continue
        if sum(file.rows for file in batches[table][-1]) > max_rows:
            batches[table].append([])
        batches[table][-1] += record.parts.get(table.name, [])
    for table, table_batches in batches.items():
        for files in filter(None, table_batches):
            rows = site.lake.scan_files(table, files)
            frames.append(quarter_hour_means(rows, step_s) if table is OBSERVED else rows)
    return frames
