"""The intervals at which each station really reports, which may be longer than the site's step."""

from collections.abc import Iterator
from datetime import date
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.models.arrays import Floats
from roadlake.tasks.shared.grid import Grid


class Feed(NamedTuple):
    """A station reports means over `steps` steps, and its first whole interval begins `offset` steps into the grid."""

    steps: int = 1
    offset: int = 0


def feeds_on(site: Site, day: date, grid: Grid) -> dict[str, Feed]:
    """Each station's commonest interval, where it is a whole number of steps.

    `prepare` has already divided such readings among the steps, and its curve must not pass for measurements.
    """
    length = pl.col("interval_s") / grid.step_s
    steps = pl.when((length - length.round()).abs() < 0.01 * length).then(length.round()).otherwise(1).cast(pl.Int64)
    start = ((pl.col("ts").dt.epoch("ms") / 1000 - grid.start_s) / grid.step_s).round().cast(pl.Int64)
    counts = site.lake.scan(READINGS, day).group_by("station_id", steps=steps, offset=start % steps).len()
    commonest = counts.collect(engine="streaming").sort("len", "steps", "offset").unique("station_id", keep="last")
    return {station: Feed(steps, offset) for station, steps, offset, _ in commonest.iter_rows()}


def as_reported(variable: str, values: Floats, feeds: list[Feed]) -> Iterator[tuple[Feed, list[int], int, Floats]]:
    """For each feed: its rows of `values`, the steps added in front to make whole intervals, and those means."""
    for feed in sorted(set(feeds)):
        rows = [row for row, own in enumerate(feeds) if own == feed]
        lead = -feed.offset % feed.steps
        if feed.steps == 1:
            yield feed, rows, lead, values[rows]
            continue
        padded = np.pad(values[rows], ((0, 0), (lead, -(lead + values.shape[1]) % feed.steps)), constant_values=np.nan)
        blocks = padded.reshape(len(rows), -1, feed.steps)
        count = np.isfinite(blocks).sum(axis=2)
        with np.errstate(divide="ignore", invalid="ignore"):
            # `prepare` divides a speed so that its harmonic mean is kept.
            means = count / np.nansum(1 / blocks, 2) if variable == "speed_mph" else np.nansum(blocks, 2) / count
        yield feed, rows, lead, means
