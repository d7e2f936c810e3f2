"""A day's readings in parts that fit in memory, and those in chunks of whole stations that fit in cache."""

import threading
from collections.abc import Callable
from datetime import date
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Ints
from roadlake.models.health.faults import QUANTITIES
from roadlake.models.regularise.samples import Samples
from roadlake.models.threads import in_threads
from roadlake.tasks.shared.grid import MICROSECONDS, Grid
from roadlake.tasks.shared.partitions import part_count
from roadlake.tasks.shared.reading_files import ReadingFiles

CHUNK_CELLS = 200_000  # detectors × steps (or readings) worked on at once
ROAD_CELLS = 1_500_000  # a road's detectors calibrate each other, so it is cut only beyond this
PART_SLACK = 1.5  # whole corridors and silent detectors make a file's share of the cells this much larger
MALLOC_HINT_BYTES = 31 << 20

Result = TypeVar("Result")


class Part(NamedTuple):
    """The chunks whose readings are in memory together."""

    day: date
    detectors: pl.DataFrame
    cuts: list[int]  # where in `detectors` its chunks begin, and the last ends

    def for_each_chunk(
        self, site: Site, work: Callable[[pl.DataFrame, Samples], Result], keep: Callable[[Result], None]
    ) -> None:
        """`work` on each chunk's detectors and samples, on several threads, and `keep` on the results, in order."""
        # Once it has freed a block this large, glibc reuses a chunk's arrays, where it would map each afresh.
        np.empty(MALLOC_HINT_BYTES, np.uint8)
        readings = ReadingFiles(site, self.day).scan(self.detectors["detector_id"])
        _Readings(readings, self.detectors, Grid.whole_day(site, self.day)).run(self.cuts, work, keep)


def parts_of(site: Site, day: date, detectors: pl.DataFrame) -> list[Part]:
    """They follow the files of `readings`, so that each file is read once. `detectors` are `arranged`."""
    if detectors.is_empty():
        return []
    files = ReadingFiles(site, day)
    per_detector = max(Grid.whole_day(site, day).size, files.rows // detectors.height)
    own = pl.col("detector_id").replace_strict(files.file_of, default=None, return_dtype=pl.Int64)
    file = detectors.select(own.forward_fill().backward_fill().fill_null(0)).to_series().to_numpy()
    cuts = np.array(_cuts(detectors, per_detector, file))
    parts = []
    for chunks in np.split(np.arange(len(cuts) - 1), np.flatnonzero(np.diff(file[cuts[:-1]])) + 1):
        cells = (cuts[chunks[-1] + 1] - cuts[chunks[0]]) * per_detector
        for some in np.array_split(chunks, min(len(chunks), part_count(int(cells / PART_SLACK)))):
            its = cuts[some[0] : some[-1] + 2]
            parts.append(Part(day, detectors[int(its[0]) : int(its[-1])], (its - its[0]).tolist()))
    return parts


def _cuts(detectors: pl.DataFrame, per_detector: int, file: Ints) -> list[int]:
    """Where chunks begin, and the last ends. Where a road is cut depends on that road alone."""
    roads, stations = (detectors[name].is_first_distinct().arg_true().to_numpy() for name in ("road", "station"))
    piece = (stations - roads[np.searchsorted(roads, stations, side="right") - 1]) * per_detector // ROAD_CELLS
    cuts, road_starts = [0], set(roads.tolist())
    for place, new_piece in zip(stations[1:].tolist(), np.diff(piece.astype(int)) > 0, strict=True):
        is_full = (place - cuts[-1]) * per_detector >= CHUNK_CELLS or file[place] != file[cuts[-1]]
        if new_piece or (is_full and place in road_starts):
            cuts.append(place)
    return [*cuts, detectors.height]


class _Readings:
    """The readings of a part, in memory."""

    def __init__(self, rows: pl.LazyFrame, detectors: pl.DataFrame, grid: Grid) -> None:
        self._detectors, self._grid = detectors, grid
        ids = detectors["detector_id"]
        number = pl.col("detector_id").cast(pl.Enum(ids)).to_physical().alias("number")
        frame = rows.select(number, pl.col("ts").dt.epoch("us"), "interval_s", *QUANTITIES).collect(engine="streaming")
        runs = frame["number"].rle().struct.unnest()
        backward = (pl.col("ts").diff() <= 0) & (pl.col("number") == pl.col("number").shift())
        if runs["value"].is_duplicated().any() or frame.select(backward.any()).item():
            frame = frame.sort("number", "ts")
            runs = frame["number"].rle().struct.unnest()
        self._frame = frame
        self._first, self._size = np.zeros((2, len(ids)), int)
        self._size[runs["value"].to_numpy()] = runs["len"].to_numpy()
        self._first[runs["value"].to_numpy()] = (runs["len"].cum_sum() - runs["len"]).to_numpy()

    def samples(self, low: int, high: int) -> Samples:
        size = self._size[low:high]
        rows = pl.concat([self._frame.slice(first, n) for first, n in zip(self._first[low:high], size, strict=True)])
        start_s = (rows["ts"].to_numpy() - round(self._grid.start_s * MICROSECONDS)) / MICROSECONDS
        interval_s = rows["interval_s"].to_numpy()
        interval_s = np.where(interval_s > 0, interval_s, float(self._grid.step_s))
        columns = rows.select(QUANTITIES)  # most feeds lack some, and converting NULLs is slow
        values = (one.to_numpy(writable=True) if one.count() else np.full(rows.height, np.nan) for one in columns)
        return Samples(np.append(0, np.cumsum(size)), start_s, interval_s, *values)

    def run(
        self, cuts: list[int], work: Callable[[pl.DataFrame, Samples], Result], keep: Callable[[Result], None]
    ) -> None:
        kept = [threading.Event() for _ in cuts[1:]]

        def one(k: int) -> None:
            try:
                result = work(self._detectors[cuts[k] : cuts[k + 1]], self.samples(cuts[k], cuts[k + 1]))
                if k:
                    kept[k - 1].wait()  # taking turns keeps the order of rows, and few results in memory
                keep(result)
            finally:
                kept[k].set()

        in_threads(one, range(len(kept)))
