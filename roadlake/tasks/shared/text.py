"""Phrases that notes, messages and pages share. Lengths and speeds are formatted by `roadlake.units`."""

from collections.abc import Iterable, Sequence
from datetime import date, timedelta

MAX_LISTED_RANGES = 3  # of days, so that they fit on a line


def format_count(count: int, noun: str) -> str:
    """Write a count with its noun, such as `1 file` or `1,200 files`.

    Args:
        count: How many there are.
        noun: A noun in the singular, whose plural ends in `s`.
    """
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def format_list(names: Sequence[str], max_names: int = 3) -> str:
    """Write the first few names and count the rest, such as `A, B, C and 40 more`.

    A message then stays one line long, even on a site with thousands of stations.

    Args:
        names: The names, in the order in which to show them.
        max_names: How many of them are written out.
    """
    shown = ", ".join(names[:max_names])
    remaining = len(names) - max_names
    if remaining <= 0:
        return shown
    return f"{shown} and {remaining:,} more"


def format_days(days: Iterable[date]) -> str:
    """Write days as ranges, such as `2024-07-08 to 2024-07-10, 2024-07-15`."""
    sorted_days = sorted(set(days))
    ranges: list[list[date]] = []
    for day in sorted_days:
        if ranges and day - ranges[-1][-1] == timedelta(1):
            ranges[-1].append(day)
        else:
            ranges.append([day])
    if len(ranges) > MAX_LISTED_RANGES:
        return f"{len(sorted_days)} days between {sorted_days[0]} and {sorted_days[-1]}"
    return ", ".join(str(span[0]) if len(span) == 1 else f"{span[0]} to {span[-1]}" for span in ranges)
