"""A script that parses an xlsx file. `workbooks.read_workbook` runs it.

The workbook library aborts the whole process on some damaged files, so it must run in a separate process.

The script reads the file from standard input. It writes to standard output a pickled list of (sheet name, cells), where
the cells are text in Arrow IPC format, or None for a hidden sheet. If the file cannot be parsed, it exits with status 1
and the cause on standard error.
"""

import pickle
import sys

import fastexcel


def main() -> None:
    """Convert every sheet that has cells."""
    sheets: list[tuple[str, bytes | None]] = []
    try:
        workbook = fastexcel.read_excel(sys.stdin.buffer.read())
        for name in workbook.sheet_names:
            sheet = workbook.load_sheet(name, header_row=None, skip_rows=0, dtypes="string")
            if sheet.visible != "visible":
                sheets.append((name, None))
                continue
            cells = sheet.to_polars()
            if not cells.is_empty():
                sheets.append((name, cells.write_ipc(None).getvalue()))
    except (fastexcel.FastExcelError, RuntimeError) as error:
        sys.exit(str(error).splitlines()[0])
    pickle.dump(sheets, sys.stdout.buffer)


if __name__ == "__main__":
    main()
