"""Which days have traffic alike."""

from calendar import SATURDAY, SUNDAY
from datetime import date

from roadlake.data_lake.site import Site


def weekday_of(site: Site, day: date) -> int:
    """Monday is 0, and a holiday counts as a Sunday."""
    return SUNDAY if day in site.settings.forecast.holidays else day.weekday()


def are_alike(site: Site, one: date, other: date) -> bool:
    """Whether both are working days, or neither is."""
    return (weekday_of(site, one) < SATURDAY) == (weekday_of(site, other) < SATURDAY)
