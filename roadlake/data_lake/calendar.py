"""The site's holidays, and the days that its calendar covers.

`holidays` is the only place that decides which dates are holidays. The steps use it through
`tasks/shared/calendar.py`, and SQL through the view `calendar`.

The package `holidays` is slow to import, and every run needs the dates. So they are kept in the site's private folder.
"""

import json
import os
import warnings
from contextlib import suppress
from datetime import date, timedelta
from functools import cache
from pathlib import Path

from roadlake.data_lake.errors import UsageError, nearest
from roadlake.data_lake.settings.load import SETTINGS_FILE
from roadlake.data_lake.site import PRIVATE_FOLDER, Site

DAYS_AHEAD = 7  # the calendar reaches a week past the newest data, for queries about the coming days
LISTED_HOLIDAY_NAME = "Listed in the settings"  # a date in `forecast.holidays` has no name of its own
HOLIDAY_YEARS = range(1980, 2100)  # the years in which the readers accept a time
_CACHE_FILE = "holidays.json"


def holidays(site: Site) -> dict[date, str]:
    """Return the name of each of the site's holidays, by date. Traffic on a holiday counts as that of a Sunday."""
    listed = dict.fromkeys(site.settings.forecast.holidays, LISTED_HOLIDAY_NAME)
    if site.settings.holidays is None:
        return listed
    return listed | _public_holidays(site.path, site.settings.holidays)


@cache
def _public_holidays(site_path: Path, region: str) -> dict[date, str]:
    from importlib.metadata import version

    path = site_path / PRIVATE_FOLDER / _CACHE_FILE
    key = f"{region} {version('holidays')}"
    with suppress(OSError, ValueError, KeyError, TypeError):
        return {date.fromisoformat(day): name for day, name in json.loads(path.read_bytes())[key]}
    names = _look_up_holidays(region, f'{site_path / SETTINGS_FILE}: `holidays` = "{region}"')
    with suppress(OSError):  # a read-only site still works, only more slowly
        path.parent.mkdir(exist_ok=True)
        temporary = path.with_suffix(f".{os.getpid()}")
        temporary.write_text(json.dumps({key: list(names.items())}, default=str))
        temporary.replace(path)
    return names


def _look_up_holidays(region: str, location: str) -> dict[date, str]:
    """Ask the package. An unknown region raises a UsageError, whose message begins with `location`."""
    from holidays import country_holidays, list_supported_countries

    country, _, subdivision = region.strip().partition("-")
    country = country.upper()
    subdivisions_by_country = list_supported_countries()
    if country not in subdivisions_by_country:
        example = nearest(country, subdivisions_by_country)
        raise UsageError(f'{location}: no such country. Give its ISO 3166 code, such as "{example}" or "US-TN".')
    subdivisions = subdivisions_by_country[country]
    spellings = {name.upper(): name for name in subdivisions}
    if subdivision and subdivision.upper() not in spellings:
        choices = f"Its subdivisions are {', '.join(subdivisions)}" if subdivisions else f'Write only "{country}"'
        raise UsageError(f'{location}: {country} has no subdivision "{subdivision}". {choices}.')
    with warnings.catch_warnings(action="ignore"):  # a lunar calendar does not reach over all these years
        # Without a language, the names would follow the machine's locale.
        names = country_holidays(country, spellings.get(subdivision.upper()), HOLIDAY_YEARS, language="en_US")
    return dict(sorted(names.items()))


def calendar_days(site: Site) -> list[date]:
    """Return every date from the site's first day of data to a week after its last, without gaps.

    A site without data has none.
    """
    ingested = site.lake.days("ingest")
    if not ingested:
        return []
    first_day = ingested[0]
    day_count = (ingested[-1] - first_day).days + 1 + DAYS_AHEAD
    return [first_day + timedelta(offset) for offset in range(day_count)]
