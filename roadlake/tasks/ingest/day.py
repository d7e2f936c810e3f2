"""One day put together from what the lake holds of other files and what has just been read."""

from collections.abc import Collection
from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, PROBE_POINTS, PROBES, READING_COPIES, READINGS
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.copies import KEY, Flag, as_received, file_rank, has
from roadlake.tasks.ingest.intervals import ENOUGH_GAPS, LONGEST_INFERRED_S, inferred_intervals, typical_gaps
from roadlake.tasks.ingest.pieces import Piece, by_detector, widen
from roadlake.tasks.ingest.placing import Placing
from roadlake.tasks.ingest.publish import Version
from roadlake.tasks.ingest.readings import Part, assemble
from roadlake.tasks.ingest.shelf import Shelf
from roadlake.tasks.ingest.split import split_by_corridor
from roadlake.tasks.ingest.summary import Remarks
from roadlake.tasks.shared.network import corridors_of, stations_on
from roadlake.tasks.shared.partitions import PartitionRunner
from roadlake.tasks.shared.reading_files import write_index

_STAMPS = TableSpec("stamps", READINGS.step, {name: READINGS.columns[name] for name in KEY})  # never stored


def kept_rows(site: Site, table: TableSpec, day: date, replaced: Collection[str]) -> list[Piece]:
    """What the lake holds of a day, as the files gave it, without the `replaced` files' rows."""
    record = site.lake.record(table.step, day)
    if record is None or set(record.facts.get("files", ("?",))) <= set(replaced):
        return []
    scans = [site.lake.scan(table, day)] if record.rows(table.name) else []
    if table is READINGS:
        scans = [rows.filter(~has(Flag.MERGED | Flag.POLLED)).with_columns(as_received()) for rows in scans]
        scans += [site.lake.scan(READING_COPIES, day)] if record.rows(READING_COPIES.name) else []
    return [Piece(table, rows).without(replaced) for rows in scans]


class Day:
    def __init__(self, site: Site, day: date, fresh: Collection[str]) -> None:
        self.site = site
        self.day = day
        self.version = Version(site.lake.output("ingest", day))
        self.remarks = Remarks()
        self.duplicates = 0
        self.off_road = 0
        self.leans_on_yesterday = False  # for the interval of a detector with very few readings
        self._fresh = fresh
        self._placing = Placing(site, day)

    def add_readings(self, pieces: list[Piece], shelf: Shelf, runner: PartitionRunner) -> None:
        split = split_by_corridor(pieces, self._placing, shelf, runner.is_remote)
        intervals = self._intervals(split)
        parts = [Part(self.day, its_pieces, self._placing, intervals, self._fresh) for its_pieces in split]
        done = runner(assemble, self.site, parts, f"ingest {self.day}")
        for part in done:
            self.version.adopt(part.written)
            self.duplicates += part.duplicates
            self.remarks.merge(part.remarks)
        if by_file := [pl.concat(part.detectors) for part in done if part.detectors]:
            write_index(self.version.output, [detectors["detector_id"] for detectors in by_file])
            seen = self._placing.seen(pl.concat(by_file))
            self.version.add(DETECTORS_SEEN, seen)
            self._placing.remark_on(seen, self.remarks)

    def add_probes(self, pieces: list[Piece]) -> None:
        points = pl.concat([PROBE_POINTS.empty(), *(widen(piece.rows.collect(), PROBE_POINTS) for piece in pieces)])
        if points.is_empty():
            return
        # In order of time, so that not even the order of the rows shows which are one vehicle's.
        facts = ["ts", *(name for name in points.columns if name not in ("ts", "source_file"))]
        points = points.sort(*facts, file_rank(points["source_file"]))
        self.version.add(PROBE_POINTS, points, visible=False)
        # Equal rows in one file may be two vehicles. In two files they are the same one, delivered twice.
        numbered = points.with_columns(nth=pl.int_range(pl.len()).over(*facts, "source_file"))
        once = numbered.unique([*facts, "nth"], keep="last", maintain_order=True)
        self.duplicates += min(points.height - once.height, int(points["source_file"].is_in(list(self._fresh)).sum()))
        by_position = once.filter(pl.col("lat").is_not_null())
        if by_position.height:
            from roadlake.tasks.ingest.matching import match_points

            by_position = match_points(by_position, corridors_of(stations_on(self.site, self.day)))
            self.off_road = by_position["corridor"].null_count()
        placed = pl.concat([once.filter(pl.col("lat").is_null()), by_position.drop_nulls("corridor")])
        self.version.add(PROBES, placed.sort("corridor", "ts", "milepost", "speed_mph", "source_file"))

    def _intervals(self, parts: list[list[Piece]]) -> dict[str, float]:
        """Of the detectors whose files state none, from all of the day's stamps, however they were cut into files."""
        typical = [typical_gaps(rows) for pieces in parts for rows in by_detector(_without_interval(pieces))]
        if not typical:
            return {}
        gaps = pl.concat(typical)
        self.leans_on_yesterday = bool(((gaps["gaps"] < ENOUGH_GAPS) | (gaps["gap_s"] > LONGEST_INFERRED_S)).any())
        yesterday = self.site.lake.read(DETECTORS_SEEN, self.day - timedelta(1)) if self.leans_on_yesterday else None
        return inferred_intervals(gaps, self.site.settings.step_s, yesterday)


def _without_interval(pieces: list[Piece]) -> list[Piece]:
    unstated = []
    for piece in pieces:
        rows = piece.rows.filter(pl.col("interval_s").is_null()) if "interval_s" in piece.columns else piece.rows
        if rows.select(pl.len()).collect().item():
            unstated.append(Piece(_STAMPS, rows.select(KEY), piece.counts))
    return unstated
