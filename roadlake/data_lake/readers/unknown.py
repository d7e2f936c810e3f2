"""What to tell the user about a file that no reader recognises."""

import re

from roadlake.data_lake.readers.base import ReadContext, Unreadable
from roadlake.data_lake.readers.containers import Member
from roadlake.data_lake.readers.native import absent_columns
from roadlake.data_lake.readers.sheets import Header, Sheet, TextSheet
from roadlake.data_lake.settings.source import MEASURE_COLUMNS

_SHOWN_COLUMNS = 20
_OTHER_FILES = {
    rb"\xd0\xcf\x11\xe0": "it is an old or encrypted Excel workbook; save it as xlsx or CSV",
    rb"7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd|.{257}ustar": "only zip, gz, xz and bz2 archives are read; unpack it",
    rb"\s*(?i:<!doctype html|<html)": "it is a web page, as a failed download leaves; fetch it again",
}
_NEEDED = {"stations": "station_id", "edges": "from_id and to_id"}


class NotRecognised(Unreadable):
    """No reader claims the file, so none has yielded anything of it."""


def is_prose(sheet: TextSheet, member: Member, context: ReadContext) -> bool:
    """A note in a `.txt` file: no block describes it, and it is words, not rows of numbers."""
    text = "\n".join(sheet.head)
    if not re.search(r"(?i)\.txt$", member.name) or any(source.columns for source in context.sources) or "\0" in text:
        return False
    numeric_rows = {row.line for row in sheet.headers() if any(re.fullmatch(r"[-\d.]+", cell) for cell in row.names)}
    return bool(re.search(r"[^\W\d]{2}", text)) and 3 * len(numeric_rows) < sum(map(bool, sheet.head))


def explain_unknown(sheet: Sheet | None, member: Member, context: ReadContext, site_table: str | None) -> NotRecognised:
    start = member.start(512)
    for mark, message in _OTHER_FILES.items():
        if re.match(mark, start, re.DOTALL):
            return NotRecognised(message)
    if sheet is None or not start.strip(b"\xef\xbb\xbf\xff\xfe \t\r\n\0"):
        return NotRecognised("the file is empty")
    # Only a row without a number or a date is shown: any other could be data, with a vehicle's identifier in it.
    titles = [row for row in sheet.headers() if all(re.match(r"[^\W\d][^\x00-\x1f]*$|$", name) for name in row.names)]
    header = max(titles, key=lambda row: len(row.names), default=Header((), 0))
    shown = ", ".join(name[:40] for name in header.names[:_SHOWN_COLUMNS])
    found = f"Its columns are: {shown}" if shown else "It has no row of column names"
    if site_table:
        return NotRecognised(f"it needs the column {_NEEDED[site_table]}. {found}")
    if mapped := next((source for source in context.sources if source.columns), None):
        absent = ", ".join(absent_columns(header, mapped.columns))
        return NotRecognised(f'the [[source]] block for "{mapped.match}" names columns it lacks: {absent}. {found}')
    if header.first("milepost", "lat", "heading") and not header.has("station_id"):
        needs = "timestamp, speed_mph or speed_kmh, and corridor and milepost or lat and lon"
        return NotRecognised(f"it is in no known format; probes need {needs}, and stations station_id. {found}")
    lacking = [name for name in ("station_id", "timestamp") if not header.has(name)]
    if not header.first(*MEASURE_COLUMNS):
        lacking.append(f"one of {', '.join(MEASURE_COLUMNS)}")
    return NotRecognised(
        f"it is in no known format; as a readings table it lacks {' and '.join(lacking)}. Rename its columns, or "
        f"describe them in a [[source]] block. {found}"
    )
