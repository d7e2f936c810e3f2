"""Small files that would unpack to gigabytes are refused, and the other files are still read."""

import io
import json
import re
import subprocess
import sys
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from roadlake.data_lake.readers.base import Unreadable
from tests.data_lake.readers.reading import read, zipped
from tests.support import make_site

HEADER = ["station_id", "timestamp", "volume", "note"]
ROW = ["A", "2025-06-02T07:00:00", 5]
MEMORY_CAP_BYTES = 1_200_000_000

# A watcher enforces the cap on resident memory. A limit on address space would also count what is only reserved.
INGEST_UNDER_A_CAP = """
import json, os, sys, threading, time
import psutil
from tests.support.sites import open_site, run_steps

def watch(process=psutil.Process()):
    while True:
        try:
            if sum(one.memory_info().rss for one in [process, *process.children()]) > int(sys.argv[2]):
                os._exit(9)
        except psutil.NoSuchProcess:
            pass
        time.sleep(0.02)

threading.Thread(target=watch, daemon=True).start()
summary = run_steps(open_site(sys.argv[1]), "ingest").ingested
print(json.dumps([summary.rows, summary.unreadable]))
"""


def saved(book):
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()


def book_with(*rows):
    book = openpyxl.Workbook()
    for row in (HEADER, *rows):
        book.active.append(row)
    return book


def equal_rows(path):
    block = pl.select(station_id=pl.repeat("A", 1_000_000), timestamp=datetime(2025, 6, 2), volume=5).to_arrow()
    with pq.ParquetWriter(path, block.schema) as writer:
        for _ in range(40):
            writer.write_table(block)


def one_long_text(path):
    rows = 100_000
    text = pa.DictionaryArray.from_arrays(np.zeros(rows, np.int32), ["x" * 32_000])
    times = np.datetime64("2025-06-02", "ms") + np.arange(rows) * 1000
    pq.write_table(pa.table([text, times, np.ones(rows)], HEADER[:3]), path, store_schema=False)


def one_long_shared_string():
    archive = zipfile.ZipFile(io.BytesIO(saved(book_with(ROW))))
    members = {name: archive.read(name) for name in archive.namelist()}
    members["xl/sharedStrings.xml"] = b"<sst><si><t>%s</t></si></sst>" % (b"x" * 32_000)
    rows = b"".join(b'<row r="%d"><c r="D%d" t="s"><v>0</v></c></row>' % (row, row) for row in range(3, 100_000))
    sheet = "xl/worksheets/sheet1.xml"
    members[sheet] = members[sheet].replace(b"</sheetData>", rows + b"</sheetData>")
    return zipped(members)


def test_such_files_are_refused_under_a_memory_cap(tmp_path):
    stray = book_with(ROW)
    stray.active["AU1048576"] = "x"
    files = {"stray.xlsx": saved(stray), "text.xlsx": one_long_shared_string(), "sound.xlsx": saved(book_with(ROW))}
    site = make_site(tmp_path, {f"inbox/{name}": content for name, content in files.items()})
    equal_rows(site.inbox / "equal.parquet")
    one_long_text(site.inbox / "text.parquet")

    command = [sys.executable, "-c", INGEST_UNDER_A_CAP, str(site.path), str(MEMORY_CAP_BYTES)]
    rows, unreadable = json.loads(subprocess.check_output(command))
    assert rows == 1
    causes = {
        "equal.parquet": "rows for each detector and second, the limit",
        "stray.xlsx": "stray cells as far out as AU1048576",
        "text.parquet": "repeat a long text",
        "text.xlsx": "repeat a long text",
    }
    assert unreadable.keys() == causes.keys()
    assert all(re.search(cause, unreadable[name]) for name, cause in causes.items())


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_named_and_not_read(state):
    book = book_with(ROW)
    old = book.create_sheet("old")
    old.sheet_state = state
    for row in (HEADER, ["B", "2025-06-02T07:00:00", 9]):
        old.append(row)
    result = read(saved(book), "counts.xlsx")
    assert result.frame("readings")["volume"].to_list() == [5]
    assert "the sheet 'old' is hidden, and is ignored" in result.warnings


def test_a_file_may_have_rows_on_ten_years_of_days():
    def one_row_days(count):
        times = np.datetime64("1990-01-01T12:00", "ms") + np.arange(count) * np.timedelta64(1, "D")
        return pl.DataFrame({"station_id": "A", "timestamp": times, "volume": 5}).write_csv()

    assert read(one_row_days(3653)).frame("readings").height == 3653
    with pytest.raises(Unreadable, match="more than 3,700 days"):
        read(one_row_days(20_000))
