"""Guesses the whole block for a file."""

from collections.abc import Mapping
from pathlib import Path

import polars as pl

from roadlake.data_lake.readers.base import Unreadable
from roadlake.data_lake.readers.mapped import VEHICLE_INTERVAL_S
from roadlake.data_lake.readers.unit_checks import find_spacing
from roadlake.data_lake.settings.column_map import PLACEHOLDERS, TIME_PLACEHOLDERS
from roadlake.data_lake.settings.source import Source
from roadlake.data_lake.suggest import columns, ids, layouts, paths, places, times, values
from roadlake.data_lake.suggest import vocabulary as terms
from roadlake.data_lake.suggest.columns import Measurements
from roadlake.data_lake.suggest.draft import BlockDraft, SiteHints
from roadlake.data_lake.suggest.sample import Sample, SampledColumn, open_sample
from roadlake.units import MICROSECONDS

MAX_COMPARED_FILES = 60  # of the other files in inbox/, whose headers are read
_HEADER_CELLS = 1_000
_MAX_JITTER = 0.05  # of an interval
_MAX_NAMED_COLUMNS = 30  # in the remark on those that are not read


def suggest_block(path: Path, name: str, hints: SiteHints, other_files: Mapping[str, Path]) -> BlockDraft:
    """Guess the block for a file and the files like it.

    Args:
        path: Where the file is.
        name: Its path under inbox/.
        hints: What is known of the site.
        other_files: The other files in inbox/, by their paths there.

    Raises:
        Unreadable: No block could be guessed. The message says what is lacking.
    """
    layout = _read_layout(path, name)
    others = _read_other_layouts(name, other_files)
    # A file may lack a measurement that the files like it have.
    fuller = [other for other, keys in others.items() if keys > layout and len(keys - layout) <= 2 and _is_named(keys)]
    model_name = max(fuller, key=lambda other: len(others[other]), default=name)
    model_layout = others.get(model_name, layout)
    with open_sample(other_files.get(model_name, path), model_name) as sample:
        draft = guess_block(sample, hints)
    unlike = [
        other
        for other, keys in others.items()
        if keys != model_layout and not (_is_named(keys) and 2 * len(keys & model_layout) > len(model_layout))
    ]
    is_matrix = "{station}" in draft.columns.values()
    says_quantity = any("from the file's name" in guess for guess in draft.guesses.values())
    draft.set_key("match", paths.choose_pattern(name, draft, [] if is_matrix else unlike, says_quantity or is_matrix))
    return draft


def _read_layout(path: Path, name: str) -> frozenset[str]:
    with open_sample(path, name, _HEADER_CELLS) as sample:
        return frozenset(sample.header.keys)


def _is_named(layout: frozenset[str]) -> bool:
    return "column1" not in layout


def _read_other_layouts(name: str, other_files: Mapping[str, Path]) -> dict[str, frozenset[str]]:
    """Return the columns of some of the files that a pattern for `name` could match."""
    sources = [Source.model_validate({"match": pattern}) for pattern in paths.list_patterns(name)]
    near = [other for other in other_files if any(source.matches(other) for source in sources)]
    found = {}
    for other in near[:: len(near) // MAX_COMPARED_FILES + 1]:
        try:
            found[other] = _read_layout(other_files[other], other)
        except (Unreadable, OSError):
            continue
    return found


def guess_block(sample: Sample, hints: SiteHints) -> BlockDraft:
    """Guess every key but `match`."""
    draft = BlockDraft()
    if not layouts.fill_in_known_layout(sample, draft) and not places.fill_in_inventory(sample, draft, hints):
        _fill_in_readings(sample, draft, hints)
    if draft.keys.get("row") == "vehicle" and hints.step_s and hints.step_s % VEHICLE_INTERVAL_S:
        draft.keys.setdefault("interval_s", hints.step_s)
    unread = [column.name for column in sample.free if column.name]
    if unread:
        more = " and more" if len(unread) > _MAX_NAMED_COLUMNS else ""
        draft.remarks.append(f"Not read: {', '.join(unread[:_MAX_NAMED_COLUMNS])}{more}")
    return draft


def _fill_in_readings(sample: Sample, draft: BlockDraft, hints: SiteHints) -> None:
    wide_day = times.fill_in_times(sample, draft, hints)
    row_times = times.read_times(sample, draft)
    if not row_times.count():
        raise Unreadable("its times cannot be read")
    if wide_day:
        measurements = columns.guess_one_quantity(sample, wide_day.name, wide_day.columns)
    else:
        measurements = columns.find_named_measurements(sample)
    if set(measurements) == {"speed"} and places.fill_in_probes(sample, draft):
        values.fill_in_measurements(sample, draft, measurements, None, hints)
    elif set(measurements) <= {"speed"} and _are_vehicles(sample, row_times, measurements):
        draft.set_key("row", "vehicle", "the rows have no count, and come at no usual interval")
        draft.keys.pop("stamp", None)
        if (row_times.dt.epoch("s") % 60 == 0).all():
            draft.set_key("interval_s", 60, "the stamps are whole minutes")
        measurements = measurements if sample.has_names else columns.find_vehicle_speed(sample)
        ids.fill_in_ids(sample, draft, row_times, ids.RowKeys(row_times, ()), is_wide=False)
        values.fill_in_flags(sample, draft)
        values.fill_in_measurements(sample, draft, measurements, None, hints)
    else:
        _fill_in_intervals(sample, draft, row_times, measurements, hints)


def _fill_in_intervals(
    sample: Sample, draft: BlockDraft, row_times: pl.Series, measurements: Measurements, hints: SiteHints
) -> None:
    """Without `measurements`, they are found among the columns that remain once the IDs are known."""
    others = [column for column in sample.free if column.name or not sample.has_names]
    if not measurements and _are_stations(others, draft, row_times):
        measurements = columns.guess_one_quantity(sample, "{station}", others)
        if not sample.has_names:
            draft.set_key("header", False)
    placeholders = _find_placeholders(measurements)
    keys = ids.RowKeys(row_times, (column for one in measurements.values() for column in one.columns[:3]))
    is_wide = bool({"{lane}", "{direction}"} & placeholders)
    rows = keys.frame([] if "{station}" in placeholders else ids.fill_in_ids(sample, draft, row_times, keys, is_wide))
    spacing = find_spacing(rows)
    interval_s = draft.keys.get("interval_s") or (spacing.gap_s if spacing else hints.step_s)
    values.fill_in_flags(sample, draft)
    measurements = measurements or columns.find_unnamed_measurements(sample, interval_s or times.USUAL_STEP_S)
    values.fill_in_measurements(sample, draft, measurements, interval_s, hints)
    if not interval_s or placeholders & set(TIME_PLACEHOLDERS) or "start" in draft.keys:
        return
    values.fill_in_stamps(draft, rows, interval_s)
    if draft.keys.get("row") == "class":
        draft.keys.setdefault("interval_s", round(interval_s))
    elif "volume" in measurements and len(measurements["volume"].columns) == 1:
        values.fill_in_omitted_zeros(draft, rows, measurements["volume"].columns[0], interval_s)
    if "stamp" not in draft.keys and "timestamp" in draft.columns and "time_unit" not in draft.keys:
        draft.guesses.setdefault("columns.timestamp", 'the start of the interval; if not, set stamp = "end"')


def _find_placeholders(measurements: Measurements) -> set[str]:
    return {name for name in PLACEHOLDERS for one in measurements.values() if name in str(one.mapped)}


def _are_vehicles(sample: Sample, row_times: pl.Series, measurements: Measurements) -> bool:
    """Whether the rows are single vehicles. Those of intervals are a usual interval apart at each station."""
    if _find_placeholders(measurements):
        return False
    if sample.named(terms.OF_ONE_VEHICLE):
        return True
    station = ids.find_station_column(sample, row_times)
    rows = ids.RowKeys(row_times, ()).frame([station] if station else []).unique().sort("detector_id", "ts")
    gaps_s = rows.select(pl.col("ts").to_physical().diff().over("detector_id") / MICROSECONDS)["ts"].drop_nulls()
    if (gaps_s % 60 == 0).all():
        return bool(measurements) and ids.cannot_be_told_apart(sample, row_times)
    usual_counts = (((gaps_s / interval_s - 1).abs() <= _MAX_JITTER).sum() for interval_s in times.USUAL_INTERVALS_S)
    return 2 * max(usual_counts) < len(gaps_s)


def _are_stations(others: list[SampledColumn], draft: BlockDraft, row_times: pl.Series) -> bool:
    """Whether each of the columns beside the time is a station."""
    has_one_row_per_time = row_times.drop_nulls().n_unique() >= 0.9 * row_times.count()
    if len(others) < 2 or not has_one_row_per_time or not all(column.is_numeric for column in others):
        return False
    if others[0].name:
        return not any(terms.ID.is_all_of(column.name) or terms.LANE.is_all_of(column.name) for column in others)
    medians = [column.quantile(0.5) for column in others if len(column.values)]
    return "start" in draft.keys or (len(medians) > 4 and max(medians) < 4 * min(medians))
