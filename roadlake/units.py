"""Unit conversions, and the one formatter for lengths and speeds in text.

Tables and models always work in miles and mph. Pages, notes and messages never type those units: they ask the site's
`DisplayUnits`, as in `site.units.speed(60)`.
"""

from dataclasses import dataclass

KM_PER_MILE = 1.609344
FEET_PER_MILE = 5280.0
EARTH_RADIUS_MI = 3958.8
SECONDS_PER_HOUR = 3600.0
SECONDS_PER_DAY = 86_400


@dataclass(frozen=True)
class DisplayUnits:
    """The units in which people read lengths and speeds. Every method takes its value in miles or mph.

    Attributes:
        per_mile: How many of the unit of length make a mile.
        length_symbol: The unit of length, after a number or in a column heading.
        length_name: The unit of length as a word, in the singular.
        speed_symbol: The unit of speed.
        post_name: The word for a position along a road.
    """

    per_mile: float
    length_symbol: str
    length_name: str
    speed_symbol: str
    post_name: str

    def convert(self, value: float | None) -> float | None:
        """Convert a length, a milepost, a speed or a number of vehicle miles. A missing value stays missing."""
        return None if value is None else value * self.per_mile

    def convert_pace(self, s_per_mi: float) -> float:
        """Convert seconds per mile to seconds per unit of length."""
        return s_per_mi / self.per_mile

    def length(self, length_mi: float, spec: str = "g") -> str:
        """Format a length, such as `1.5 mi`."""
        return f"{self.convert(length_mi):{spec}} {self.length_symbol}"

    def speed(self, speed_mph: float, spec: str = "g") -> str:
        """Format a speed, such as `60 mph`."""
        return f"{self.convert(speed_mph):{spec}} {self.speed_symbol}"

    def pace(self, s_per_mi: float, spec: str = "g") -> str:
        """Format a time per distance, such as `5 s per mile`."""
        return f"{self.convert_pace(s_per_mi):{spec}} s per {self.length_name}"


US_UNITS = DisplayUnits(per_mile=1, length_symbol="mi", length_name="mile", speed_symbol="mph", post_name="milepost")
