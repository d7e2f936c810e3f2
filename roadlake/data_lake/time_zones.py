"""The one source of offsets from UTC: the package `tzdata`, read through `zoneinfo`.

The operating system, Polars and DuckDB each have their own copy of the rules, and the copies disagree whenever a
government has just changed its clocks. So none of them is asked. Times stay in UTC in tables, and this module converts:

- single values, with the zone from `load_zone`;
- columns, with `wall_time` and `utc_offsets_us`;
- SQL, through `zone_rules`, which `catalog/clock.py` writes into the views.

Do not hand Polars or DuckDB a `datetime` in a local zone: they read its clock by their own rules. Convert it to UTC.
"""

from bisect import bisect_right
from datetime import UTC, date, datetime, time, timedelta
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING, NamedTuple
from zoneinfo import ZoneInfo

from roadlake.units import MICROSECONDS, SECONDS_PER_DAY

if TYPE_CHECKING:
    import polars as pl

# The rules are listed for the years from 1970 to 2099. Outside them, the nearest offset holds.
RULES_END_S = int(datetime(2100, 1, 1, tzinfo=UTC).timestamp())

_PACKAGE = "tzdata"
_NO_PLACE = "Factory"  # tzdata's placeholder for a machine whose zone was never set
_PROBE_S = 3 * SECONDS_PER_DAY  # no zone has changed its clocks twice within this time


class ZoneRules(NamedTuple):
    """A zone's offsets over a span of time. It has no name, so equal rules make equal fingerprints.

    Attributes:
        changes_s: The moments at which the clocks change, in epoch seconds.
        offsets_s: The seconds that the clocks are ahead of UTC: before the first change, and then after each.
    """

    changes_s: tuple[int, ...]
    offsets_s: tuple[int, ...]

    def offset_s(self, epoch_s: float) -> int:
        """Return the offset that holds at a moment."""
        return self.offsets_s[bisect_right(self.changes_s, epoch_s)]

    def between(self, start_s: float, end_s: float) -> "ZoneRules":
        """Return only what holds from one moment to another, both included."""
        first = bisect_right(self.changes_s, start_s)
        last = bisect_right(self.changes_s, end_s)
        return ZoneRules(self.changes_s[first:last], self.offsets_s[first : last + 1])


class _PackagedZone(ZoneInfo):
    """A zone that was read from a file cannot be pickled. This one can, so its times can travel to a worker."""

    def __reduce__(self) -> tuple[object, tuple[str]]:
        return load_zone, (self.key,)


@cache
def zone_names() -> frozenset[str]:
    """Return the names of all zones. `localtime` and `posixrules`, which depend on the machine, are none."""
    return frozenset(files(_PACKAGE).joinpath("zones").read_text("utf-8").split()) - {_NO_PLACE}


@cache
def load_zone(name: str) -> ZoneInfo:
    """Return one of `zone_names`. `ZoneInfo(name)` would prefer the system's files, which may be years old."""
    with files(_PACKAGE).joinpath(f"zoneinfo/{name}").open("rb") as file:
        return _PackagedZone.from_file(file, key=name)


def midnight(zone_name: str, day: date) -> datetime:
    """Return the first moment of a local day, also where the clocks skip or repeat 00:00."""
    return datetime.combine(day, time(), load_zone(zone_name))


@cache
def zone_rules(name: str) -> ZoneRules:
    """List a zone's changes. `zoneinfo` does not show them, so they are found by asking it for offsets."""
    zone = load_zone(name)

    def offset_s(epoch_s: int) -> int:
        offset = datetime.fromtimestamp(epoch_s, zone).utcoffset() or timedelta()
        return int(offset.total_seconds())

    changes_s = []
    offsets_s = [offset_s(0)]
    for probe_s in range(_PROBE_S, RULES_END_S, _PROBE_S):
        if offset_s(probe_s) != offsets_s[-1]:
            seconds = range(probe_s - _PROBE_S, probe_s + 1)
            position = bisect_right(seconds, False, key=lambda second: offset_s(second) != offsets_s[-1])
            changes_s.append(seconds[position])
            offsets_s.append(offset_s(probe_s))
    return ZoneRules(tuple(changes_s), tuple(offsets_s))


def day_rules(zone_name: str, day: date) -> ZoneRules:
    """Return the offsets from a local day's midnight to the next. They settle its start, its length and its clock."""
    start_s = midnight(zone_name, day).timestamp()
    end_s = midnight(zone_name, day + timedelta(1)).timestamp()
    return zone_rules(zone_name).between(start_s, end_s)


# Columns. Polars is imported late, since the settings use this module too.


def utc_offsets_us(instants: "pl.Series", zone_name: str) -> "pl.Series":
    """Return how far the zone's clocks are ahead of UTC at each instant."""
    rules = zone_rules(zone_name)
    return look_up_offsets_us(instants.dt.epoch("us"), rules.changes_s, rules.offsets_s)


def wall_time(instants: "pl.Series", zone_name: str) -> "pl.Series":
    """Return what the zone's clocks show at each instant, as times without a zone."""
    import polars as pl

    return (instants.dt.epoch("us") + utc_offsets_us(instants, zone_name)).cast(pl.Datetime("us"))


def look_up_offsets_us(times_us: "pl.Series", changes_s: tuple[int, ...], offsets_s: tuple[int, ...]) -> "pl.Series":
    """Return the offset that follows the last change at or before each time. That of a NULL is arbitrary."""
    import polars as pl

    changes_us = pl.Series(changes_s, dtype=pl.Int64) * MICROSECONDS
    offsets_us = pl.Series(offsets_s, dtype=pl.Int64) * MICROSECONDS
    extremes_us = pl.Series([times_us.min(), times_us.max()], dtype=pl.Int64)
    first, last = changes_us.search_sorted(extremes_us, side="right")
    if first == last:  # the clocks did not change, as on most days
        return offsets_us.new_from_index(first, len(times_us))
    return offsets_us.gather(changes_us.search_sorted(times_us, side="right"))
