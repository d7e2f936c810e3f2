"""The top of reports/index.html: the last run, and the moment after which a night counts as missed.

It is written after every run, also after one that failed at its start. So it needs no valid settings, no lake and not
the site's lock. It fills two marked places in the index, and leaves the rest as it is. Every run pays for it, so it
does without Jinja.
"""

import fcntl
import re
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta, tzinfo
from html import escape
from importlib.resources import files
from pathlib import Path

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.runs import Run, recent_runs
from roadlake.data_lake.settings.load import SETTINGS_FILE, load_settings
from roadlake.data_lake.site import PRIVATE_FOLDER
from roadlake.data_lake.time_zones import load_zone

INDEX_FILE = "index.html"
MIN_GRACE = timedelta(hours=2)  # a run is given this long to end, or twice as long as the last one took

_OUTCOMES = {
    "succeeded": "succeeded",
    "nothing_to_do": "found nothing to do",
    "no_data": "got no data",
    "failed": "failed",
    "timed_out": "timed out",
    "killed": "crashed",
    "cancelled": "was cancelled",
}
# Text on the page is escaped, so it cannot imitate these marks. The second is only on an index without alerts.
_RUN_PLACE = re.compile(r"(?<=<!--run-->).*?(?=<!--/run-->)", re.S)
_ALL_CLEAR_PLACE = re.compile(r"(?<=<!--all-clear-->).*?(?=<!--/all-clear-->)", re.S)
_BARE_INDEX = (
    '<!doctype html>\n<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">\n'
    "<title>All days · roadlake</title><style>{style}</style>\n"
    "<header><h1>All days</h1></header><main><p>No day has a page yet.</p></main></html>\n"
)
_ALL_CLEAR = "The day that is due has come. No step failed, no feed was late or interrupted, and no detector is broken."


def write_run_status(site_path: Path) -> None:
    """Put the last run on the index. A site without an index gets one only to show a failure."""
    index = site_path / "reports" / INDEX_FILE
    with _index_lock(site_path):
        if index.exists():
            _write(site_path, index.read_text("utf-8"))
        elif any(map(_needs_attention, _runs_to_show(site_path))):
            _write(site_path, _BARE_INDEX.format(style=_read_asset("report.css")))


def write_index(site_path: Path, page: str) -> None:
    """Write a newly rendered index, with the last run in it."""
    with _index_lock(site_path):
        _write(site_path, page)


def next_run_due(cron: str | None, zone: tzinfo, after: datetime) -> datetime:
    """Return the schedule's next moment. Without a usable schedule, something else is taken to start a run daily."""
    from croniter import croniter

    wall = after.astimezone(zone).replace(tzinfo=None, fold=0)
    try:
        due: datetime = croniter(cron or "", wall).get_next(datetime)
    except ValueError:
        return after + timedelta(1)
    return due.replace(tzinfo=zone).astimezone(UTC)


def _write(site_path: Path, page: str) -> None:
    runs = _runs_to_show(site_path)
    if not _RUN_PLACE.search(page):  # a bare index, or one of an earlier release
        page = page.replace("<main>", "<main><!--run--><!--/run-->", 1)
    if any(map(_needs_attention, runs)):
        all_clear = _render_alert("failed", "The run", "See above. The days below may be out of date.", "all-clear")
    else:
        all_clear = _render_alert("fine", "Nothing", _ALL_CLEAR, "all-clear")
    page = _RUN_PLACE.sub(lambda _: _render_runs(site_path, runs), page)
    page = _ALL_CLEAR_PLACE.sub(lambda _: all_clear, page)

    unfinished = site_path / "reports" / ".unfinished-index"
    unfinished.parent.mkdir(exist_ok=True)
    unfinished.write_text(page, "utf-8")
    unfinished.replace(unfinished.with_name(INDEX_FILE))


def _runs_to_show(site_path: Path) -> list[Run]:
    """Return the last run that ended and, if that did only some days or steps, the last nightly one after it."""
    runs: list[Run] = []
    for run in recent_runs(site_path):
        if run.outcome != "running" and (run.is_nightly or not runs):
            runs.append(run)
            if run.is_nightly:
                break
    return runs


def _needs_attention(run: Run) -> bool:
    return run.has_failed or run.outcome == "cancelled"


def _render_runs(site_path: Path, runs: list[Run]) -> str:
    zone, cron = _read_zone_and_schedule(site_path)
    blocks = []
    for run, title in zip(runs, ("The last run", "The last nightly run"), strict=False):
        text = f"{title}, on {_format_time(run.started_at, zone)}, {_OUTCOMES[run.outcome]}."
        if _needs_attention(run):
            lines = "".join(f"<li>{escape(line)}</li>" for line in run.message.splitlines())
            blocks.append(_render_alert("failed", "Run", f"{text}<ul>{lines}</ul>"))
        else:
            blocks.append(_render_alert("fine", "Run", text))
    if not runs:
        blocks.append('<p class="aside">No run is on record.</p>')

    started_at = runs[-1].started_at if runs else datetime.now(UTC)
    duration = (runs[-1].ended_at or started_at) - started_at if runs else timedelta()
    due = next_run_due(cron, zone, started_at)
    deadline_ms = round(1000 * (due + max(MIN_GRACE, 2 * duration)).timestamp())
    missed = (
        f"The run that was due on {_format_time(due, zone)} has not ended, so this page is out of date. "
        "Check that <code>roadlake serve</code> or your own scheduler runs at <code>schedule.nightly</code>."
    )
    return (
        f'<section id="last-run" data-deadline="{deadline_ms}">'
        f'<template id="missed-night">{_render_alert("failed", "Missed", missed)}</template>{"".join(blocks)}</section>'
        f"<script>{_read_asset('run_status.js')}</script>"
    )


def _read_zone_and_schedule(site_path: Path) -> tuple[tzinfo, str | None]:
    try:
        settings = load_settings(site_path / SETTINGS_FILE)
    except UsageError:  # that is why the run failed
        return UTC, None
    return load_zone(settings.timezone), settings.schedule.nightly


def _render_alert(kind: str, label: str, html: str, element_id: str = "") -> str:
    id_attribute = f' id="{element_id}"' if element_id else ""
    return f'<div class="alert {kind}"{id_attribute}><b>{label}</b><div>{html}</div></div>'


def _format_time(moment: datetime, zone: tzinfo) -> str:
    return f"{moment.astimezone(zone):%a %Y-%m-%d at %H:%M %Z}"


def _read_asset(name: str) -> str:
    return (files(__package__) / "templates" / name).read_text("utf-8")


@contextmanager
def _index_lock(site_path: Path) -> Iterator[None]:
    """Without this, a run that fails at its start could put back the index that another run is just replacing."""
    (site_path / PRIVATE_FOLDER).mkdir(exist_ok=True)
    with (site_path / PRIVATE_FOLDER / "index.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        yield
