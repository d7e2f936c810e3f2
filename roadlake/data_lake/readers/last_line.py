"""Rejects the last line of a text file if its transfer seems to have stopped in the middle of a value.

A missing line end proves nothing, since many programs write none after the last line. And `6` is as good a number as
`65`. So the line's last cell is compared with the cells above it.
"""

from dataclasses import replace

import polars as pl

from roadlake.data_lake.readers.text import RowBlock

CUT_SHORT_REASON = "the file ends inside this line, whose last value looks cut short; if it is whole, add a line end"
_MIN_CELLS_FOR_LENGTH = 3  # with fewer cells above, being the shortest means nothing


def reject_cut_line(block: RowBlock) -> RowBlock:
    """Return the block without its last row, if that is on a line without a line end and looks cut short."""
    if block.open_line is None or block.cells.is_empty() or block.lines[-1] != block.open_line.number:
        return block
    position = len(block.open_line.cells) - 1
    if position >= block.cells.width or block.open_line.text.endswith('"'):  # a closing quote ends the value
        return block
    last_cell = block.open_line.cells[-1].strip()
    cells_above = block.cells.to_series(position).head(-1).str.strip_chars().replace("", None).drop_nulls()
    if not last_cell or not _looks_cut(last_cell, cells_above):
        return block
    malformed = [*block.malformed, (block.open_line.number, CUT_SHORT_REASON, block.open_line.text)]
    return replace(block, cells=block.cells.head(-1), lines=block.lines.head(-1), malformed=malformed)


def _looks_cut(cell: str, cells_above: pl.Series) -> bool:
    """Whether the column has this text more often as the start of a value than as a value, or nothing as short."""
    whole_count = int((cells_above == cell).sum())
    start_count = int(cells_above.str.starts_with(cell).sum()) - whole_count
    is_shortest = cells_above.len() >= _MIN_CELLS_FOR_LENGTH and (cells_above.str.len_chars() > len(cell)).all()
    return start_count > whole_count or is_shortest
