"""One file of any supported kind as a stream of batches: unpack it, find its format, run that reader."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import IO

import polars as pl

from roadlake.data_lake.readers import containers, mndot
from roadlake.data_lake.readers.base import Batch, ReadContext, Unreadable, rejects
from roadlake.data_lake.readers.containers import Allowance, Member
from roadlake.data_lake.readers.formats import FILES
from roadlake.data_lake.readers.names import is_ignored
from roadlake.data_lake.readers.recognise import Recognised, recognise
from roadlake.data_lake.readers.sheets import ParquetSheet, TextSheet
from roadlake.data_lake.readers.text import Text
from roadlake.data_lake.readers.unknown import NotRecognised, explain_unknown, is_prose
from roadlake.data_lake.readers.whole_table import checked
from roadlake.data_lake.readers.workbooks import is_workbook, workbook_sheets
from roadlake.data_lake.settings.source import Source


def read_file(
    path: Path, timezone: str, sources: Sequence[Source] = (), name: str | None = None, site_table: str | None = None
) -> Iterator[Batch]:
    """The batches of the file that is at `name` under inbox/, or that is one of the `SITE_TABLES`.

    Raises `Unreadable`, perhaps after some batches: use none of them then.
    """
    try:
        with path.open("rb") as data:
            yield from read_stream(data, name or path.name, timezone, sources, site_table)
    except OSError as error:
        if error.filename is None:
            raise
        raise Unreadable(f"it cannot be opened ({error.strerror})") from error


def read_stream(
    data: IO[bytes], name: str, timezone: str, sources: Sequence[Source] = (), site_table: str | None = None
) -> Iterator[Batch]:
    member = Member(name, data)
    return _Unpacking(timezone, sources, site_table, Allowance(member.size)).read(member, (name,))


class _Unpacking:
    """The state that the members of one file share."""

    def __init__(self, timezone: str, sources: Sequence[Source], site_table: str | None, allowance: Allowance) -> None:
        self._timezone = timezone
        self._sources = sources
        self._site_table = site_table
        self._allowance = allowance

    def read(self, member: Member, aliases: tuple[str, ...], depth: int = 0) -> Iterator[Batch]:
        """`aliases` are the names that a `[[source]]` pattern may match: the member's and its archives'."""
        context = ReadContext(self._timezone, tuple(s for s in self._sources if any(map(s.matches, aliases))))
        compressed = containers.is_compressed(member)
        if (compressed or member.is_zip) and depth >= containers.MAX_NESTING:
            raise Unreadable(f"archives are nested more than {containers.MAX_NESTING} deep, the limit; unpack it")
        if compressed:
            with containers.decompress(member, self._allowance) as inner:
                yield from self.read(inner, aliases, depth + 1)
        elif member.is_zip:
            yield from self._zip(member, context, aliases, depth)
        elif name := next((name for name, known in FILES.items() if known.recognises(member)), None):
            context = context.without_maps()
            yield from _finished(FILES[name].read(member, context), name, context)
        elif member.start(4) == b"PAR1":
            yield from self._sheet(ParquetSheet(member), member, context)
        else:
            yield from self._sheet(TextSheet(Text(member, context.option("encoding"))), member, context)

    def _zip(self, member: Member, context: ReadContext, aliases: tuple[str, ...], depth: int) -> Iterator[Batch]:
        archive = containers.open_zip(member)
        containers.charge(archive, self._allowance)
        if is_workbook(archive):
            yield from self._workbook(member, archive, context)
        elif {"META-INF/manifest.xml", "xl/workbook.bin"} & set(archive.namelist()):
            raise NotRecognised("of spreadsheets, only xlsx is read; save it as xlsx or CSV")
        elif mndot.is_archive(member.name, archive):
            context = context.without_maps()
            yield from _finished(mndot.read_archive(member.name, archive, context), "MnDOT archive", context)
        else:
            entries = [entry for entry in archive.infolist() if not (entry.is_dir() or is_ignored(entry.filename))]
            for entry in sorted(entries, key=lambda entry: entry.filename):
                name = f"{member.name}/{entry.filename}"
                # A pattern also matches the member as if the archive had been unpacked where it lies.
                names = (*aliases, name, re.sub(r"[^/]*$", "", member.name, count=1) + entry.filename)
                with containers.extract(archive, entry, name) as inner:
                    batches = self.read(inner, names, depth + 1)
                    yield from batches if len(entries) == 1 else _as_member(batches, entry.filename)

    def _workbook(self, member: Member, archive: zipfile.ZipFile, context: ReadContext) -> Iterator[Batch]:
        sheets = workbook_sheets(member, archive)
        found = [recognise(sheet, member.name, context, self._site_table) for sheet in sheets]
        if not (known := sum(one is not None for one in found)):
            raise explain_unknown(sheets[0] if sheets else None, member, context, self._site_table)
        for sheet, one in zip(sheets, found, strict=True):
            if one is None:
                yield Batch(warnings=[f"the sheet {sheet.name!r} is no known table, and is ignored"])
            else:
                yield from _read_table(one) if known == 1 else _as_member(_read_table(one), sheet.name)

    def _sheet(self, sheet: TextSheet | ParquetSheet, member: Member, context: ReadContext) -> Iterator[Batch]:
        if found := recognise(sheet, member.name, context, self._site_table):
            yield from _read_table(found)
            if isinstance(sheet, TextSheet) and sheet.text.guessed_code_page:
                cure = 'if names look wrong, set encoding = "..." in a [[source]] block for this file'
                yield Batch(warnings=[f"it is not UTF-8, and was read as Windows-1252; {cure}"])
        elif self._site_table is None and isinstance(sheet, TextSheet) and is_prose(sheet, member, context):
            yield Batch(format="note", warnings=["taken for a note, and ignored"])
        else:
            raise explain_unknown(sheet, member, context, self._site_table)


def _read_table(found: Recognised) -> Iterator[Batch]:
    context = found.table.context
    return _finished(checked(found.read(found.table), context), found.format, context)


def _finished(batches: Iterator[Batch], format_name: str, context: ReadContext) -> Iterator[Batch]:
    """What holds for every format: a batch carries its name, and a clock that is ahead is put back."""
    ahead = timedelta(seconds=context.option("clock_offset_s") or 0)

    def put_back(rows: pl.DataFrame | None) -> pl.DataFrame | None:
        return rows.with_columns(pl.col("ts") - ahead) if ahead and rows is not None else rows

    for batch in batches:
        yield replace(batch, format=format_name, readings=put_back(batch.readings), probes=put_back(batch.probes))


def _as_member(batches: Iterator[Batch], name: str) -> Iterator[Batch]:
    """A member in no known format is rejected alone. Any other fault is the whole file's, so nothing is half read."""
    try:
        for batch in batches:
            yield replace(batch, member=f"{name}/{batch.member}".rstrip("/"))
    except NotRecognised as error:
        yield Batch(rejected=rejects([(0, str(error), None)]), member=name)
    except Unreadable as error:
        raise Unreadable(f"{name}: {error}") from error
