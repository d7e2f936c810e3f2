"""Read a day's readings in partitions that fit in memory, and work on those in chunks that fit in the CPU's cache.

A chunk holds whole stations, and usually whole roads. A cell is one detector at one step or reading.
"""

import threading
from collections.abc import Callable
from datetime import date
from typing import NamedTuple, TypeVar

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.models.arrays import Floats, Ints
from roadlake.models.health.faults import QUANTITIES
from roadlake.models.regularise.samples import Samples
from roadlake.models.threads import in_threads
from roadlake.tasks.prepare.restored_readings import restore_readings, with_feed_habits
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.partitions import part_count
from roadlake.tasks.shared.reading_files import ReadingFiles
from roadlake.units import MICROSECONDS

CHUNK_CELLS = 200_000  # a chunk ends at the first new road after this many cells
MAX_ROAD_CELLS = 1_500_000  # a road's detectors calibrate each other, so only a road with more cells is cut
PARTITION_SLACK = 1.5  # whole corridors and silent detectors make a file's share of the cells this much larger
MALLOC_HINT_BYTES = 31 << 20  # just under the largest block that raises glibc's threshold for mmap

Result = TypeVar("Result")


class DetectorPartition(NamedTuple):
    """The chunks whose readings are in memory together.

    Attributes:
        day: The day of the readings.
        detectors: The partition's rows of the day's detectors.
        chunk_bounds: Chunk k is `detectors[chunk_bounds[k] : chunk_bounds[k + 1]]`.
    """

    day: date
    detectors: pl.DataFrame
    chunk_bounds: list[int]

    def for_each_chunk(
        self,
        site: Site,
        process: Callable[[pl.DataFrame, Samples], Result],
        collect: Callable[[Result], None],
        causal: bool = False,
    ) -> None:
        """Call `process` on each chunk's detectors and raw samples, and `collect` on each result.

        Chunks are processed on several threads, but collected one at a time and in order. The samples include those
        of `restore_readings`, which takes `causal`.
        """
        # After glibc has freed a block this large, it reuses the memory of a chunk's arrays instead of mapping it anew.
        np.empty(MALLOC_HINT_BYTES, np.uint8)
        ids = self.detectors["detector_id"]
        readings = _LoadedReadings(ReadingFiles(site, self.day).scan(ids), ids, Grid.whole_day(site, self.day))
        day_s = Grid.whole_day(site, self.day, 1).size
        collected = [threading.Event() for _ in self.chunk_bounds[1:]]

        def run_chunk(k: int) -> None:
            start, stop = self.chunk_bounds[k : k + 2]
            try:
                detectors = self.detectors[start:stop]
                result = process(detectors, restore_readings(detectors, readings.samples(start, stop), day_s, causal))
                if k:
                    collected[k - 1].wait()  # this keeps the rows in order, and few results in memory
                collect(result)
            finally:
                collected[k].set()

        in_threads(run_chunk, range(len(collected)))


def partition_detectors(site: Site, day: date, detectors: pl.DataFrame) -> list[DetectorPartition]:
    """Split detectors that `sort_and_number` has ordered. Partitions follow the files, so each file is read once."""
    if detectors.is_empty():
        return []
    detectors = with_feed_habits(site, day, detectors)
    files = ReadingFiles(site, day)
    cells_per_detector = max(Grid.whole_day(site, day).size, files.rows // detectors.height)
    file_number = _file_numbers(detectors, files)
    bounds = np.array(_chunk_bounds(detectors, cells_per_detector, file_number))
    first_chunk_of_new_file = np.flatnonzero(np.diff(file_number[bounds[:-1]])) + 1

    partitions = []
    for file_chunks in np.split(np.arange(len(bounds) - 1), first_chunk_of_new_file):
        cells = (bounds[file_chunks[-1] + 1] - bounds[file_chunks[0]]) * cells_per_detector
        partition_count = min(len(file_chunks), part_count(int(cells / PARTITION_SLACK)))
        for chunks in np.array_split(file_chunks, partition_count):
            chunk_bounds = bounds[chunks[0] : chunks[-1] + 2]
            start, stop = int(chunk_bounds[0]), int(chunk_bounds[-1])
            partitions.append(DetectorPartition(day, detectors[start:stop], (chunk_bounds - start).tolist()))
    return partitions


def _file_numbers(detectors: pl.DataFrame, files: ReadingFiles) -> Ints:
    """The file that holds each detector's readings. A silent detector goes with its neighbours."""
    file_number = pl.col("detector_id").replace_strict(files.file_of, default=None, return_dtype=pl.Int64)
    return detectors.select(file_number.forward_fill().backward_fill().fill_null(0)).to_series().to_numpy()


def _chunk_bounds(detectors: pl.DataFrame, cells_per_detector: int, file_number: Ints) -> list[int]:
    """The rows at which chunks begin, and the row count. Where a long road is cut depends on that road alone."""
    road_starts = detectors["road"].is_first_distinct().arg_true().to_numpy()
    station_starts = detectors["station"].is_first_distinct().arg_true().to_numpy()
    rows_into_road = station_starts - road_starts[np.searchsorted(road_starts, station_starts, side="right") - 1]
    section_of_road = rows_into_road * cells_per_detector // MAX_ROAD_CELLS
    starts_section = np.diff(section_of_road.astype(int)) > 0

    road_start_rows = set(road_starts.tolist())
    bounds = [0]
    for row, must_cut in zip(station_starts[1:].tolist(), starts_section, strict=True):
        chunk_is_full = (row - bounds[-1]) * cells_per_detector >= CHUNK_CELLS
        in_another_file = file_number[row] != file_number[bounds[-1]]
        if must_cut or (row in road_start_rows and (chunk_is_full or in_another_file)):
            bounds.append(row)
    return [*bounds, detectors.height]


class _LoadedReadings:
    """A partition's readings in memory. Each detector's readings are contiguous and in time order."""

    def __init__(self, readings: pl.LazyFrame, detector_ids: pl.Series, grid: Grid) -> None:
        self._grid = grid
        detector = pl.col("detector_id").cast(pl.Enum(detector_ids)).to_physical().alias("detector")
        readings = readings.select(detector, pl.col("ts").dt.epoch("us"), "interval_s", *QUANTITIES)
        frame = readings.collect(engine="streaming")

        # The files are usually in order already, and sorting is slow.
        runs = frame["detector"].rle().struct.unnest()
        goes_back_in_time = (pl.col("ts").diff() <= 0) & (pl.col("detector") == pl.col("detector").shift())
        if runs["value"].is_duplicated().any() or frame.select(goes_back_in_time.any()).item():
            frame = frame.sort("detector", "ts")
            runs = frame["detector"].rle().struct.unnest()
        self._frame = frame

        with_readings = runs["value"].to_numpy()
        self._row_count = np.zeros(len(detector_ids), int)
        self._row_count[with_readings] = runs["len"].to_numpy()
        self._first_row = np.zeros(len(detector_ids), int)
        self._first_row[with_readings] = (runs["len"].cum_sum() - runs["len"]).to_numpy()

    def samples(self, start: int, stop: int) -> Samples:
        """The readings of the detectors `start:stop`. A reading of unknown length is taken to last for one step."""
        row_count = self._row_count[start:stop]
        row_ranges = zip(self._first_row[start:stop], row_count, strict=True)
        rows = pl.concat([self._frame.slice(first_row, count) for first_row, count in row_ranges])
        interval_s = rows["interval_s"].to_numpy()
        return Samples(
            first=np.append(0, np.cumsum(row_count)),
            start_s=(rows["ts"].to_numpy() - round(self._grid.start_s * MICROSECONDS)) / MICROSECONDS,
            interval_s=np.where(interval_s > 0, interval_s, float(self._grid.step_s)),
            **{quantity: _to_array(rows[quantity]) for quantity in QUANTITIES},
        )


def _to_array(column: pl.Series) -> Floats:
    """Most feeds lack some quantities altogether, and converting a column of NULLs is slow."""
    return column.to_numpy(writable=True) if column.count() else np.full(len(column), np.nan)
