"""On which days a model is trained, and which model a day's forecasts use.

The planner imports this module on every run, so it must not import the models.
"""

from collections.abc import Iterable
from datetime import date

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record


def training_days(days: Iterable[date], every_days: int) -> list[date]:
    """The first of `days` in each block of `every_days`, in ascending order.

    The blocks are fixed on the calendar, so that a backfill and the nightly runs train on the same days.
    """
    first_in_block: dict[int, date] = {}
    for day in sorted(days):
        first_in_block.setdefault(day.toordinal() // every_days, day)
    return list(first_in_block.values())


def model_before(site: Site, day: date) -> Record | None:
    """The record of the newest model whose data end before `day`, however old it is."""
    prepared = site.lake.days("prepare", last=day)
    for training_day in reversed(training_days(prepared, site.settings.forecast.retrain_every_days)):
        if training_day < day:
            record = site.lake.record("train", training_day)
            if record and record.blobs:
                return record
    return None
