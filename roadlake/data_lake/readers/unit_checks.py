"""Whether a table's counts, occupancies and speeds contradict their units or the interval.

Each message names the key that settles it. A table is refused only on evidence that traffic cannot produce, and a unit
that the file's settings state is not questioned by the checks that concern only that unit.
"""

import math
import re
from typing import NamedTuple

import polars as pl

from roadlake.data_lake.readers.base import ReadContext, Unreadable
from roadlake.units import FEET_PER_MILE, MICROSECONDS, SECONDS_PER_HOUR

SAMPLED_READINGS = 30_000  # the first of a table, so that a large file costs no more than a small one
MIN_READINGS = 12  # fewer show nothing

# Shares of the positive occupancies that are above 100%. A faulty lane or two give a few, and a wrong unit gives most.
_WRONG_UNIT_SHARE = 0.5  # above this, the file is refused
_SUSPECT_UNIT_SHARE = 0.1  # above this, it gets a warning
_MIN_VALUES_FOR_LOW_WARNING = 100  # fewer occupancies may all be below 1% by chance
_OCCUPANCY_HINT = (
    "so the unit looks wrong: `occupancy` is a fraction from 0 to 1 and `occupancy_pct` a percentage. Rename the "
    'column, or set occupancy_unit = "percent" (or "fraction", or "permille") in a [[source]] block for this file'
)

MAX_LANE_FLOW_VPH = 3_000  # no lane sustains more
MAX_STATION_LANES = 8
MAX_USUAL_MPH = 90  # where a quarter of the speeds are higher, the numbers are km/h
USUAL_LENGTH_FT = 21  # of a vehicle and the detection zone together
MAX_LENGTH_FACTOR = 3.0  # lorries, and a radar's narrow or wide zone, stay within this factor of that
_MAX_CHANCE = 1e-6  # that so many different counts are all multiples of one number
_MIN_STEADY_SHARE = 0.8  # of the stamps at one place in their interval, for the others to be out of step
_MIN_SHIFT_S = 30  # a smaller shift is jitter

_UNIT_PATTERNS = {
    "vph": r"vph|(veh\w*|kfz|fz|pcu|v)\s*(/|_|per|p)[ _]?(h|hr|hour|std)(?![a-z])"
    r"|per[ _]?hour|hourly[ _]?(flow|rate)|flow[ _]?rate",
    "kmh": r"km\s*[/_p]?\s*h|kph",
    "mph": r"mph|mi\s*/\s*h",
    "mps": r"(?<![a-z])(m\s*/\s*s|mps)(?![a-z])",
}


def unit_in_name(name: str) -> str | None:
    """Return "vph", "kmh", "mph" or "mps" if a column's name has that unit in it."""
    return next((unit for unit, pattern in _UNIT_PATTERNS.items() if re.search(pattern, name.lower())), None)


def are_scaled_counts(volumes: pl.Series, interval_s: float) -> bool:
    """Whether the values are counts times 3600 / `interval_s`, as whole counts turned into hourly rates are."""
    factor = SECONDS_PER_HOUR / interval_s
    distinct = volumes.filter(volumes > 0).unique()
    if factor < 2 or len(distinct) * math.log(factor) < -math.log(_MAX_CHANCE):
        return False
    return bool((((distinct / factor) - (distinct / factor).round()).abs() < 1e-6).all())


def length_factor(readings: pl.DataFrame) -> float | None:
    """Return the median vehicle length that the values imply, as a multiple of the usual one.

    Occupancy is flow times length over speed. The readings need `interval_s`, and those of light or stopped traffic
    are not used.
    """
    if not {"volume", "occupancy", "speed_mph"} <= set(readings.columns):
        return None
    usable = readings.filter(
        pl.col("volume") >= 2, pl.col("occupancy").is_between(0, 0.5, "none"), pl.col("speed_mph") > 5
    )
    covered_ft = pl.col("occupancy") * pl.col("speed_mph") * FEET_PER_MILE * pl.col("interval_s") / SECONDS_PER_HOUR
    if usable.height < MIN_READINGS:
        return None
    return usable.select((covered_ft / pl.col("volume")).median() / USUAL_LENGTH_FT).item()


class Spacing(NamedTuple):
    """The usual gap between a detector's stamps, and the share of the gaps that have it."""

    gap_s: float
    share: float


def find_spacing(readings: pl.DataFrame) -> Spacing | None:
    """`readings` need `detector_id` and `ts`. Return None if no detector has two times."""
    ordered = readings.select("detector_id", "ts").sort("detector_id", "ts")
    gap_s = (pl.col("ts").to_physical().diff() / MICROSECONDS).round()
    gaps = ordered.select(gap_s.filter((pl.col("detector_id") == pl.col("detector_id").shift()) & (gap_s > 0)))["ts"]
    if gaps.is_empty():
        return None
    usual_s = min(gaps.mode())
    return Spacing(usual_s, int((gaps == usual_s).sum()) / len(gaps))


class UnitCheck:
    """Collects the evidence of one table."""

    def __init__(self, context: ReadContext) -> None:
        self._context = context
        self._positive = 0
        self._above_1_pct = 0
        self._above_100_pct = 0
        self._samples: list[pl.DataFrame] = []
        self._are_parts = False

    def add(self, readings: pl.DataFrame, are_parts: bool) -> None:
        self._are_parts = are_parts
        if "occupancy" in readings.columns and not are_parts:
            self._positive += int((readings["occupancy"] > 0).sum())
            self._above_1_pct += int((readings["occupancy"] > 0.01).sum())
            self._above_100_pct += int((readings["occupancy"] > 1).sum())
        room = SAMPLED_READINGS - sum(sample.height for sample in self._samples)
        if room > 0 and readings.height:
            self._samples.append(readings.head(room))

    def conclude(self) -> list[str]:
        """Return a warning for each unit that may be wrong. Raise `Unreadable` if one certainly is."""
        warnings = [] if self._context.option("occupancy_unit") else self._check_occupancy()
        if sum(sample.height for sample in self._samples) < MIN_READINGS:
            return warnings
        sample = pl.concat(self._samples, how="diagonal_relaxed")
        if not self._context.option("speed_unit"):
            warnings += _check_speed(sample)
        if self._are_parts:
            return warnings + _check_parts(sample)
        spacing = find_spacing(sample)
        is_stated = "interval_s" in sample.columns and not sample["interval_s"].has_nulls()
        if not (spacing or is_stated):
            return warnings
        if spacing and not is_stated:
            sample = sample.with_columns(interval_s=spacing.gap_s)
        interval_s = float(min(sample["interval_s"].mode()))
        if spacing:
            warnings += _check_stamps(sample, interval_s, spacing)
        if "volume" in sample.columns:
            if not self._context.option("volume_unit"):
                _refuse_rates(sample["volume"], interval_s)
            warnings = warnings or _check_flow(sample, interval_s) or _check_length(sample, interval_s)
        return warnings

    def _check_occupancy(self) -> list[str]:
        if self._positive >= _MIN_VALUES_FOR_LOW_WARNING and self._above_1_pct == 0:
            return [f"no occupancy is above 1%, {_OCCUPANCY_HINT}"]
        share = self._above_100_pct / max(self._positive, 1)
        message = f"{self._above_100_pct:,} of {self._positive:,} occupancies are above 100%, {_OCCUPANCY_HINT}"
        if share > _WRONG_UNIT_SHARE:
            raise Unreadable(message)
        return [message] if share > _SUSPECT_UNIT_SHARE else []


def _check_speed(sample: pl.DataFrame) -> list[str]:
    if "speed_mph" not in sample.columns:
        return []
    speeds = sample["speed_mph"].filter(sample["speed_mph"].is_between(1, 200))  # higher ones are codes
    if len(speeds) < MIN_READINGS or 4 * (speeds > MAX_USUAL_MPH).sum() <= len(speeds):
        return []
    return ['many speeds are faster than traffic goes; if they are km/h, set speed_unit = "kmh" in [[source]]']


def _check_parts(sample: pl.DataFrame) -> list[str]:
    """Vehicles whose stamps are coarser than the interval would all fall into the same few intervals."""
    seconds = sample["ts"].dt.epoch("s").unique()
    if len(seconds) < MIN_READINGS or (seconds % 60 != 0).any() or (sample["interval_s"] % 60 == 0).all():
        return []
    return ["the vehicles' stamps are whole minutes; set interval_s = 60, or a multiple of it, in [[source]]"]


def _check_stamps(sample: pl.DataFrame, interval_s: float, spacing: Spacing) -> list[str]:
    if spacing.share < 0.5:
        return []
    if 1.5 * spacing.gap_s < interval_s:
        return [f"the rows are {spacing.gap_s:g} s apart, but each is taken to last {interval_s:g} s; check interval_s"]
    if interval_s <= 2 * _MIN_SHIFT_S or spacing.gap_s != interval_s:
        return []
    # A feed that stamps the last minute with data is steady but for a few stamps, which are whole minutes early.
    phase_s = pl.col("ts").dt.epoch("s") % interval_s
    usual_phase_s = phase_s.mode().min().over("detector_id")
    shift_s = sample.select((phase_s - usual_phase_s + interval_s / 2) % interval_s - interval_s / 2).to_series()
    is_early = shift_s.is_between(-interval_s / 2, -_MIN_SHIFT_S, "right") & (shift_s % 60 == 0)
    if not is_early.any() or (shift_s == 0).sum() < _MIN_STEADY_SHARE * len(shift_s):
        return []
    return [
        f"a few stamps are minutes out of step, so their intervals overlap others; if a stamp may lie anywhere in its "
        f'interval, set stamp = "within" and interval_s = {interval_s:g} in [[source]], without clock_offset_s'
    ]


def _refuse_rates(volumes: pl.Series, interval_s: float) -> None:
    if are_scaled_counts(volumes, interval_s):
        raise Unreadable(
            f"its volumes are all multiples of {SECONDS_PER_HOUR / interval_s:g}, so they are vehicles per hour and "
            f'not per {interval_s:g} s; set volume_unit = "vph" and interval_s = {interval_s:g} in a [[source]] block '
            'for this file, or volume_unit = "count" if they are counts'
        )


def _is_single_lane(sample: pl.DataFrame) -> bool:
    return "lane" in sample.columns and 2 * (sample["lane"] > 0).sum() > sample.height


def _check_flow(sample: pl.DataFrame, interval_s: float) -> list[str]:
    """A detector whose lane is unknown may be a whole station."""
    limit_vph = MAX_LANE_FLOW_VPH * (1 if _is_single_lane(sample) else MAX_STATION_LANES)
    flow_vph = (sample["volume"] * SECONDS_PER_HOUR / sample["interval_s"]).drop_nulls()
    if len(flow_vph) < MIN_READINGS or 4 * (flow_vph > limit_vph).sum() <= len(flow_vph):
        return []
    return [
        f"many counts are more than a road carries in {interval_s:g} s; if they are vehicles per hour, set "
        'volume_unit = "vph" in [[source]], and otherwise check interval_s'
    ]


def _check_length(sample: pl.DataFrame, interval_s: float) -> list[str]:
    """A station's count is of all its lanes and its occupancy of one, so its vehicles seem shorter."""
    factor = length_factor(sample)
    lowest = 1 / MAX_LENGTH_FACTOR if _is_single_lane(sample) else 0.8 / MAX_STATION_LANES
    if factor is None or lowest <= factor <= MAX_LENGTH_FACTOR:
        return []
    size = "shorter" if factor < lowest else "longer"
    return [
        f"counts, occupancies and speeds imply vehicles far {size} than real ones, at an interval of {interval_s:g} s; "
        "check volume_unit, interval_s, occupancy_unit and speed_unit in [[source]]"
    ]
