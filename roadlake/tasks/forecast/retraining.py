"""On which days a model is trained, and which model a day's forecasts use."""

from collections.abc import Iterable
from datetime import date

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record


def training_days(days: Iterable[date], every_days: int) -> list[date]:
    """The first of `days` in each fixed block of the calendar, so that a backfill and the nightly run agree."""
    return sorted({day.toordinal() // every_days: day for day in sorted(days, reverse=True)}.values())


def model_before(site: Site, day: date) -> Record | None:
    """The record of the newest model whose data end before `day`, however old."""
    due = training_days(site.lake.days("prepare", last=day), site.settings.forecast.retrain_every_days)
    records = (site.lake.record("train", trained) for trained in reversed(due) if trained < day)
    return next((record for record in records if record and record.blobs), None)
