"""Checks the name of a time zone."""

from difflib import get_close_matches
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError, available_timezones

LIKENESS = 0.8  # any lower, and `CST` is taken for a misspelt `EST`


def checked_zone(name: str) -> str:
    try:
        ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"no such time zone. {_hint(name)}") from None
    return name


def _hint(name: str) -> str:
    """A zone is known by its whole name or by its city. The shortest name stands for a city that has several."""
    zones = sorted(available_timezones(), key=lambda zone: (-len(zone), zone))
    spellings = {spelling.lower(): zone for zone in zones for spelling in (zone, zone.rpartition("/")[2])}
    if close := get_close_matches(name.lower().replace(" ", "_"), spellings, n=1, cutoff=LIKENESS):
        return f'Did you mean "{spellings[close[0]]}"?'
    return 'Name a region and a city, such as "America/Chicago" or "Europe/Berlin".'
