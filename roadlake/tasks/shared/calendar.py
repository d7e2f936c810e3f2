"""The site's calendar: each day's type, and the like days from which its usual traffic is taken."""

from calendar import SUNDAY
from collections.abc import Iterable
from datetime import date

from roadlake.data_lake.site import Site
from roadlake.models.day_types import Likeness, likeness


def weekday_of(site: Site, day: date) -> int:
    """Monday is 0, and a holiday counts as a Sunday."""
    return SUNDAY if day in site.settings.forecast.holidays else day.weekday()


def like_days(site: Site, day: date, candidates: Iterable[date], at_least: Likeness = Likeness.SIMILAR) -> list[date]:
    """Those of `candidates` whose traffic stands for that of `day`, in the order given."""
    weekday = weekday_of(site, day)
    return [other for other in candidates if likeness(weekday, weekday_of(site, other)) >= at_least]
