"""MnDOT's binned data: `.traffic` archives, the day folders they are made from, and saved Mayfly answers."""

import json
import math
import re
import zipfile
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, datetime, time
from functools import lru_cache

import numpy as np
import polars as pl

from roadlake.data_lake.readers.base import UNIT_DECIMALS, Batch, ReadContext, Unreadable, date_in_name, rejects
from roadlake.data_lake.readers.clock import localise
from roadlake.data_lake.readers.containers import Member, explain_damage

INTERVAL_S = 30
BINS = 2880  # by the wall clock, so on every day
_DETECTORS_PER_BATCH = 350  # a million readings
_MAX_JSON_BYTES = 1 << 20

# suffix -> (measurement, type, divisor, highest valid value). Where a detector has both, .c30 replaces .o30.
_BINNED = {
    "v30": ("volume", "i1", 1, 127),
    "o30": ("occupancy", ">i2", 1000, 1000),
    "c30": ("occupancy", ">i2", 1800, 1800),
    "s30": ("speed_mph", "i1", 1, 127),
}
_ROUTES = {"counts": ("volume", 1), "occupancy": ("occupancy", 100), "speed": ("speed_mph", 1)}
_BINNED_NAME = re.compile(r"(?i)(?:.*/)?([^/.][^/]*)\.(v30|o30|c30|s30)")
_MAYFLY_NAME = re.compile(r"(?i)(?:.*/)?([^/]+)\.(counts|occupancy|speed)\.json")
_UNUSED_NAME = re.compile(r"(?i).*\.(vlog|vlg|(v|c|o|s|vmc|vs|vm|vl|pr|pt)[0-9]{1,3}|(espeed|length|headway)\.json)")


def is_archive(name: str, archive: zipfile.ZipFile) -> bool:
    """A day's archive has its members at the top, or in one folder. A zip of day folders is read member by member."""
    folders = {member.rpartition("/")[0] for member in archive.namelist() if _BINNED_NAME.fullmatch(member)}
    return len(folders) <= 1 and (name.lower().endswith(".traffic") or folders == {""})


def recognises_binned(member: Member) -> bool:
    return bool(_BINNED_NAME.fullmatch(member.name))


def recognises_mayfly(member: Member) -> bool:
    return bool(_MAYFLY_NAME.fullmatch(member.name))


def recognises_unused(member: Member) -> bool:
    """Class counts, other periods, per-vehicle logs, and Mayfly's own estimates."""
    return bool(_UNUSED_NAME.fullmatch(member.name))


def read_unused(member: Member, context: ReadContext) -> Iterator[Batch]:
    yield Batch()


def read_archive(name: str, archive: zipfile.ZipFile, context: ReadContext) -> Iterator[Batch]:
    """A member of the wrong size is rejected by itself; unknown members are skipped."""
    day = _day(name, "<YYYYMMDD>.traffic")
    entries: dict[str, dict[str, zipfile.ZipInfo]] = defaultdict(dict)
    for entry in archive.infolist():
        if named := _BINNED_NAME.fullmatch(entry.filename):
            entries[named[1]][named[2].lower()] = entry
    present = [suffix for suffix in _BINNED if any(suffix in found for found in entries.values())]
    detectors = sorted(entries)
    if not detectors:
        yield Batch(warnings=[f"the archive has no member that is read ({', '.join(_BINNED)})"])
    for first in range(0, len(detectors), _DETECTORS_PER_BATCH):
        group = detectors[first : first + _DETECTORS_PER_BATCH]
        values: dict[str, np.ndarray] = {}
        for suffix in present:
            rows, contents = [], []
            for row, detector in enumerate(group):
                if (member := entries[detector].get(suffix)) is None:
                    continue
                if fault := _size_fault(suffix, member.file_size):
                    yield Batch(rejected=rejects([(0, fault, None)]), member=member.filename)
                    continue
                with explain_damage():
                    contents.append(archive.read(member))
                rows.append(row)
            measurement = _BINNED[suffix][0]
            values.setdefault(measurement, np.full((len(group), BINS), np.nan))[rows] = _decode(suffix, contents)
        yield from _batches(group, day, values, context)


def read_binned(member: Member, context: ReadContext) -> Iterator[Batch]:
    detector, suffix = member.name.rsplit("/", 1)[-1].rsplit(".", 1)
    day = _day(member.name.rpartition("/")[0], f"<YYYYMMDD>/{detector}.{suffix}")
    if fault := _size_fault(suffix.lower(), member.size):
        raise Unreadable(fault)
    values = {_BINNED[suffix.lower()][0]: _decode(suffix.lower(), [member.start(-1)])}
    return _batches([detector], day, values, context)


def read_mayfly(member: Member, context: ReadContext) -> Iterator[Batch]:
    detector, route, _ = member.name.rsplit("/", 1)[-1].rsplit(".", 2)
    day = _day(member.name.rpartition("/")[0], f"<YYYYMMDD>/{detector}.{route}.json")
    content = member.start(_MAX_JSON_BYTES)
    if re.fullmatch(rb"(?i)\s*(404\W*)?not ?found\b[^\[]{0,200}", content):
        return iter([Batch()])  # Mayfly's answer for a day without a valid value
    try:
        answer = json.loads(content, parse_int=float)
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"it is not a whole JSON array ({error})") from None
    if not isinstance(answer, list) or len(answer) > BINS or not set(map(type, answer)) <= {float, type(None)}:
        raise Unreadable(f"a Mayfly answer is an array of at most {BINS:,} numbers and nulls, and this is not one")
    measurement, divisor = _ROUTES[route.lower()]
    values = np.array(answer + [None] * (BINS - len(answer)), dtype=float)  # today's answer may stop early
    values[(values < 0) | (values > 1e9)] = math.nan
    return _batches([detector], day, {measurement: np.round(values / divisor, UNIT_DECIMALS)[None]}, context)


def _day(name: str, layout: str) -> date:
    if day := date_in_name(name):
        return day
    raise Unreadable(f"the file does not say which day it holds; save it as {layout}")


def _size_fault(suffix: str, size: int) -> str | None:
    wanted = BINS * np.dtype(_BINNED[suffix][1]).itemsize
    return None if size == wanted else f"it has {size:,} bytes where a .{suffix} file has {wanted:,}"


def _decode(suffix: str, contents: list[bytes]) -> np.ndarray:
    """(member, bin). -1 is missing, and so is anything else out of range."""
    if fault := next(filter(None, (_size_fault(suffix, len(content)) for content in contents)), None):
        raise Unreadable(f"a member is damaged: {fault}")
    _, dtype, divisor, highest = _BINNED[suffix]
    lowest = 1 if suffix == "s30" else 0
    meaning = np.full(highest + 2, np.nan)  # by raw value; the last entry serves -1 and all that is too high
    meaning[lowest:-1] = np.round(np.arange(lowest, highest + 1) / divisor, UNIT_DECIMALS)
    raw = np.frombuffer(b"".join(contents), dtype).astype(np.int16)
    return meaning[raw.clip(-1, highest + 1)].reshape(-1, BINS)


@lru_cache(maxsize=8)
def _bin_starts(day: date, zone: str) -> pl.Series:
    """NULL in the hour that spring skips. In autumn the second pass of the repeated hour overwrote the first."""
    midnight = np.datetime64(datetime.combine(day, time()), "us")
    times = localise(pl.Series(midnight + np.arange(BINS) * np.timedelta64(INTERVAL_S, "s")), zone)
    return times["ts_late"].fill_null(times["ts"])


def _batches(
    detectors: Sequence[str], day: date, values: Mapping[str, np.ndarray], context: ReadContext
) -> Iterator[Batch]:
    """`values` are (detector, bin), NaN where missing. One bin of one detector counts as an input row."""
    starts = _bin_starts(day, context.zone)
    filled = np.logical_or.reduce([~np.isnan(array) for array in values.values()])
    size, empty = filled.size, int((~filled).sum())
    if starts.has_nulls():
        skipped = starts.is_null().to_numpy()
        for row in np.flatnonzero(filled[:, skipped].any(axis=1)):
            reason = f"this bin is in the hour that clocks skip in {context.zone}"
            bins = np.flatnonzero(filled[row] & skipped)
            lost = [(int(at) + 1, reason, " ".join(f"{k}={v[row, at]:g}" for k, v in values.items())) for at in bins]
            yield Batch(rejected=rejects(lost), member=detectors[int(row)])
        filled[:, skipped] = False
    chosen = filled.ravel()
    owner = np.arange(len(detectors), dtype=np.uint32).repeat(filled.sum(axis=1))
    columns = [
        pl.Series("detector_id", detectors).gather(owner),
        pl.Series("ts", np.tile(starts.to_physical().fill_null(0), len(detectors))[chosen]).cast(starts.dtype),
        *(pl.Series(name, array.ravel()[chosen], nan_to_null=True) for name, array in values.items()),
        pl.Series("interval_s", np.full(len(owner), INTERVAL_S, np.int32)),
    ]
    yield Batch(readings=pl.DataFrame(columns), rows=size, empty=empty)
