"""The site's holidays, and the days that its calendar covers.

`holidays` is the only place that decides which dates are holidays. The steps use it through
`tasks/shared/calendar.py`, and SQL through the view `calendar`.
"""

from datetime import date, timedelta

from roadlake.data_lake.site import Site

DAYS_AHEAD = 7  # the calendar reaches a week past the newest data, for queries about the coming days
LISTED_HOLIDAY_NAME = "Listed in the settings"  # a date in `forecast.holidays` has no name of its own


def holidays(site: Site) -> dict[date, str]:
    """Return the name of each of the site's holidays, by date. Traffic on a holiday counts as that of a Sunday."""
    return dict.fromkeys(site.settings.forecast.holidays, LISTED_HOLIDAY_NAME)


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
