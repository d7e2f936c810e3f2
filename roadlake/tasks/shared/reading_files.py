"""An index of which detectors are in which Parquet file, for a day whose `readings` are split into several files.

`ingest` stores the index as a blob, and `prepare` uses it to open only the files that it needs. A day with one file
has no index.
"""

import json
from collections.abc import Iterable, Sequence
from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.ingest import READINGS

INDEX_BLOB = "detectors_by_file.json"


def write_index(output: Output, detector_ids_by_file: Sequence[pl.Series]) -> None:
    """Store the detector IDs of each file, in the order in which the record lists the files."""
    if len(detector_ids_by_file) > 1:
        index = [detector_ids.to_list() for detector_ids in detector_ids_by_file]
        output.blob(INDEX_BLOB, json.dumps(index).encode())


class ReadingFiles:
    """The files of one day of `readings`.

    Attributes:
        rows: The number of readings in all the files.
        file_of: The number of each detector's file. It is empty if the day has no index.
    """

    def __init__(self, site: Site, day: date) -> None:
        self._lake = site.lake
        self._day = day
        record = site.lake.record("ingest", day)
        self.rows = record.rows(READINGS.name) if record else 0
        self.file_of: dict[str, int] = {}
        if record and INDEX_BLOB in record.blobs:
            for file_number, detector_ids in enumerate(json.loads(site.lake.blob(record, INDEX_BLOB))):
                self.file_of.update(dict.fromkeys(detector_ids, file_number))

    def scan(self, detector_ids: Iterable[str]) -> pl.LazyFrame:
        """Return the readings of these detectors."""
        detector_ids = list(detector_ids)
        file_numbers = sorted({self.file_of[detector] for detector in detector_ids if detector in self.file_of})
        readings = self._lake.scan(READINGS, self._day, file_numbers or None)
        return readings.filter(pl.col("detector_id").is_in(detector_ids))
