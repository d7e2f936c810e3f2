"""Which format a table is in, by the first of its rows that some reader takes for a header."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from roadlake.data_lake.readers import native, probes
from roadlake.data_lake.readers.base import Batch, ReadContext
from roadlake.data_lake.readers.formats import SITE_TABLES, TABLES
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Sheet


class Recognised(NamedTuple):
    format: str
    read: Callable[[Table], Iterator[Batch]]
    table: Table


def recognise(sheet: Sheet, file: str, context: ReadContext, site_table: str | None) -> Recognised | None:
    """A `[[source]]` column map that fits comes before any known format. A `site_table` can only be itself."""
    if site_table is None and (mapped := _by_column_map(sheet, context)):
        return mapped
    formats = TABLES if site_table is None else {site_table: SITE_TABLES[site_table]}
    most_names = 0
    for row in sheet.headers():
        header = replace(row, file=file, is_below_names=most_names >= len(row.names) - 1)
        most_names = max(most_names, sum(name[:1].isalpha() for name in row.names))
        for name, known in formats.items():
            if known.recognises(header):
                return Recognised(name, known.read, Table(sheet, header, context.without_maps()))
    return None


def _by_column_map(sheet: Sheet, context: ReadContext) -> Recognised | None:
    for source in (source for source in context.sources if source.columns):
        for header in sheet.headers():
            if not native.absent_columns(header, source.columns):
                read = partial((probes if source.maps_probes else native).read_mapped, columns=source.columns)
                own = replace(context, sources=(source, *context.without_maps().sources))
                return Recognised("[[source]]", read, Table(sheet, header, own))
    return None
