"""Unit conversions, and the one formatter for lengths and speeds in text.

Tables and models always work in miles and mph. Pages, notes and messages never type those units: they ask the site's
`DisplayUnits`, as in `site.units.speed(60)`. A column's name says its unit, so `to_metric` can convert any column.
"""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    import polars as pl

KM_PER_MILE = 1.609344
FEET_PER_MILE = 5280.0
METRES_PER_FOOT = 0.3048
EARTH_RADIUS_MI = 3958.8
SECONDS_PER_HOUR = 3600.0
MICROSECONDS = 1_000_000  # per second
SECONDS_PER_DAY = 86_400

METRIC_DECIMALS = 6  # so that a value which came in kilometres goes out as it came

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?"
_NUMBERS = rf"{_NUMBER}(?: to {_NUMBER})?"
_SPEED = re.compile(rf"(?<![\w.])({_NUMBERS}) mph\b")
_LENGTH = re.compile(rf"(?<![\w.])({_NUMBERS}) (?:mi|miles?)\b")
_POST = re.compile(rf"\bmilepost(?P<plural>s?)\b(?P<numbers> {_NUMBERS})?")


class MetricUnit(NamedTuple):
    """A unit in a column's name, what stands for it in the metric name, and the factor from the one to the other."""

    us_name: str
    metric_name: str
    factor: float

    @property
    def pattern(self) -> str:
        """Finds the unit as a whole part of a name. Python and DuckDB both understand it."""
        return f"(^|_){self.us_name}($|_)"

    @property
    def replacement(self) -> str:
        return rf"\1{self.metric_name}\2"


METRIC_UNITS = (  # the first that fits a name counts
    MetricUnit("per_mi", "per_km", 1 / KM_PER_MILE),
    MetricUnit("per_mile", "per_km", 1 / KM_PER_MILE),
    MetricUnit("mph", "kmh", KM_PER_MILE),
    MetricUnit("mi", "km", KM_PER_MILE),
    MetricUnit("milepost", "km_post", KM_PER_MILE),
    MetricUnit("vmt", "vkt", KM_PER_MILE),
    MetricUnit("vpmpl", "vpkmpl", 1 / KM_PER_MILE),
    MetricUnit("vpm", "vpkm", 1 / KM_PER_MILE),
    MetricUnit("ft", "m", METRES_PER_FOOT),
    # This one is in seconds per mile. Its name does not say so, and stays.
    MetricUnit("mae_tt", "mae_tt", 1 / KM_PER_MILE),
)


class Conversion(NamedTuple):
    """A column's new name, and the factor on its values."""

    name: str
    factor: float


def to_metric(name: str) -> Conversion | None:
    """How to convert a column, such as `speed_sd_mph` to `speed_sd_kmh`. None if it has no US unit."""
    for unit in METRIC_UNITS:
        if re.search(unit.pattern, name):
            return Conversion(re.sub(unit.pattern, unit.replacement, name), unit.factor)
    return None


@dataclass(frozen=True)
class DisplayUnits:
    """The units in which people read lengths and speeds. Every method takes its value in miles or mph.

    Attributes:
        per_mile: How many of the unit of length make a mile.
        length_symbol: The unit of length, after a number or in a column heading.
        length_name: The unit of length as a word, in the singular.
        speed_symbol: The unit of speed.
        post_name: The word for a position along a road.
        post_column: The column of stations.csv that has it.
    """

    per_mile: float
    length_symbol: str
    length_name: str
    speed_symbol: str
    post_name: str
    post_column: str

    @property
    def is_metric(self) -> bool:
        return self.per_mile != 1

    def convert(self, value: float | None) -> float | None:
        """Convert a length, a milepost, a speed or a number of vehicle miles. A missing value stays missing."""
        return None if value is None else value * self.per_mile

    def convert_pace(self, s_per_mi: float) -> float:
        """Convert seconds per mile to seconds per unit of length."""
        return s_per_mi / self.per_mile

    def convert_frame(self, rows: "pl.DataFrame") -> "pl.DataFrame":
        """Convert and rename the columns of a table that is printed or exported, as the schema `metric` does."""
        if not self.is_metric:
            return rows
        for name, dtype in rows.schema.items():
            if dtype.is_numeric() and (conversion := to_metric(name)):
                converted = (rows[name].cast(float) * conversion.factor).round(METRIC_DECIMALS)
                rows = rows.with_columns(converted).rename({name: conversion.name})
        return rows

    def length(self, length_mi: float, spec: str = "g") -> str:
        """Format a length, such as `1.5 mi`."""
        return f"{self.convert(length_mi):{spec}} {self.length_symbol}"

    def speed(self, speed_mph: float, spec: str = "g") -> str:
        """Format a speed, such as `60 mph`."""
        return f"{self.convert(speed_mph):{spec}} {self.speed_symbol}"

    def post(self, milepost: float, spec: str = "g") -> str:
        """Format a position along a road, such as `milepost 12.5`."""
        return f"{self.post_name} {self.convert(milepost):{spec}}"

    def pace(self, s_per_mi: float, spec: str = "g") -> str:
        """Format a time per distance, such as `5 s per mile`."""
        return f"{self.convert_pace(s_per_mi):{spec}} s per {self.length_name}"

    def reword(self, text: str) -> str:
        """Put one of our own sentences from miles into these units, such as a note from before the setting changed.

        It converts what `length`, `speed` and `post` write, and ranges such as `5 to 90 mph`. So a number must stand
        next to its unit. Never pass a user's text.
        """
        if not self.is_metric:
            return text

        def reword_post(found: re.Match[str]) -> str:
            return f"{self.post_name}{found['plural']}{self._convert_numbers(found['numbers'] or '', 2)}"

        text = text.replace("`milepost`", f"`{self.post_column}`")
        text = _SPEED.sub(lambda found: f"{self._convert_numbers(found[1], 0)} {self.speed_symbol}", text)
        text = _LENGTH.sub(lambda found: f"{self._convert_numbers(found[1], 1)} {self.length_symbol}", text)
        return _POST.sub(reword_post, text)

    def _convert_numbers(self, text: str, min_decimals: int) -> str:
        def convert(number: re.Match[str]) -> str:
            decimals = max(len(number[0].partition(".")[2]), min_decimals)
            return f"{float(number[0].replace(',', '')) * self.per_mile:.{decimals}f}"

        return re.sub(_NUMBER, convert, text)


US_UNITS = DisplayUnits(
    per_mile=1, length_symbol="mi", length_name="mile", speed_symbol="mph", post_name="milepost", post_column="milepost"
)
METRIC = DisplayUnits(
    per_mile=KM_PER_MILE,
    length_symbol="km",
    length_name="kilometre",
    speed_symbol="km/h",
    post_name="km post",
    post_column="km_post",
)
UNITS_BY_SETTING = {"us": US_UNITS, "metric": METRIC}
