"""Which of a day's files of `readings` holds which detectors. A day of one file has no index."""

import json
from collections.abc import Iterable, Sequence
from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.ingest import READINGS

INDEX = "detectors_by_file.json"


def write_index(output: Output, by_file: Sequence[pl.Series]) -> None:
    if len(by_file) > 1:
        output.blob(INDEX, json.dumps([ids.to_list() for ids in by_file]).encode())


class ReadingFiles:
    def __init__(self, site: Site, day: date) -> None:
        self._lake, self._day = site.lake, day
        record = site.lake.record("ingest", day)
        index = json.loads(site.lake.blob(record, INDEX)) if record and INDEX in record.blobs else []
        self.rows = record.rows(READINGS.name) if record else 0
        self.file_of: dict[str, int] = {detector: number for number, ids in enumerate(index) for detector in ids}

    def scan(self, ids: Iterable[str]) -> pl.LazyFrame:
        """The readings of these detectors."""
        ids = list(ids)
        numbers = sorted({self.file_of[one] for one in ids if one in self.file_of})
        return self._lake.scan(READINGS, self._day, numbers or None).filter(pl.col("detector_id").is_in(ids))
