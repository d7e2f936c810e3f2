"""What needs an operator's attention on a day, the most urgent first."""

from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, GATE_RESULTS
from roadlake.tasks.report.feeds import late_feeds
from roadlake.tasks.report.health import BROKEN
from roadlake.tasks.report.render import Alert
from roadlake.tasks.shared.text import format_count, format_list
from roadlake.tasks.steps import REPORT_WINDOW_DAYS, STEPS

REPORTED = STEPS["report"].also_reads


def alerts(site: Site, day: date) -> list[Alert]:
    return [*_failed_steps(site, day), *late_feeds(site, day), *_newly_broken(site, day), *_checks(site, day)]


def notes(site: Site, day: date) -> list[tuple[str, str]]:
    """What each step skipped or assumed."""
    records = filter(None, (site.lake.record(step, day) for step in ("ingest", *REPORTED)))
    return [(record.step, note) for record in records for note in record.notes]


def _failed_steps(site: Site, day: date) -> list[Alert]:
    found = []
    for failure in site.lake.failures():
        if failure.day == day and failure.step in REPORTED:
            text = f"The step {failure.step} {'refused the day' if failure.refused else 'failed'}."
            stands = " Its earlier result is shown." if site.lake.days(failure.step, day, day) else ""
            found.append(Alert("failed", text + stands, [failure.message]))
    return found


def _newly_broken(site: Site, day: date) -> list[Alert]:
    broken = pl.col("status").is_in(BROKEN)
    now = site.lake.read(DETECTOR_HEALTH, day).filter(broken).sort("detector_id")
    earlier = site.lake.days("prepare", day - timedelta(REPORT_WINDOW_DAYS), day - timedelta(1))
    if earlier:
        now = now.join(site.lake.read(DETECTOR_HEALTH, earlier[-1]).filter(broken), "detector_id", "anti")
    if now.is_empty():
        return []
    details = [f"{name}: {reason}" for name, reason in now.sort("detector_id").select("detector_id", "reason").rows()]
    when = f"broke after {earlier[-1]}" if earlier else "cannot be used"
    return [Alert("broken", f"{format_count(now.height, 'detector')} {when}.", details)]


def _checks(site: Site, day: date) -> list[Alert]:
    found = []
    unmet = site.lake.read(GATE_RESULTS, day).filter(~pl.col("success"), pl.col("severity") != "info")
    if unmet.height:
        details = [f"{expectation} Found: {what}" for expectation, what in unmet.select("expectation", "found").rows()]
        found.append(Alert("check", f"The quality gate has {format_count(unmet.height, 'warning')}.", details))
    failed = {failure.step for failure in site.lake.failures() if failure.day == day}
    # `train` need not run every day.
    absent = [step for step in REPORTED if step not in (*failed, "train") and not site.lake.days(step, day, day)]
    if absent:
        found.append(Alert("check", f"No result yet from {format_list(absent, 4)}."))
    return found
