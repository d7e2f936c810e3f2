"""A metro area's whole night.

The site and the floor are those of `scale_day_timing`. A night is one `roadlake run` with default settings, start-up
included: every branch and the report. The tenth is whole corridors. The full window is the 70 days that the
longest step looks back on, and the contests of the day before. Days older than two weeks repeat later ones. The last
three weeks are prepared. Of older days, steps read only the summaries, and those are copied from the later days. The
night with the contest is the same night with `contest_every_days = 1`. Kernels are compiled beforehand.

The history takes about half an hour to make, and is kept in `~/.cache/roadlake/metro`, which may be removed.
"""

import shutil
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import polars as pl

from benchmarks import metro
from benchmarks.harness import CACHE, Section
from benchmarks.processes import Usage, elsewhere, monitor_children, run_command
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.tables.prepare import (
    CLOSURES,
    DETECTOR_FAULTS,
    DETECTOR_HEALTH,
    DETECTOR_SUMMARY,
    OBSERVED_HOURS,
    OBSERVED_QUARTER_HOURS,
)
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import STEP_NAMES, STEPS
from tests.support import put

DAY = date(2020, 2, 19)
WINDOW_DAYS = max(step.window_days(Settings(timezone="UTC")) for step in STEPS.values())
DISTINCT_DAYS = 14
PREPARED_DAYS = 21
SUMMARIES = (OBSERVED_HOURS, OBSERVED_QUARTER_HOURS, CLOSURES, DETECTOR_HEALTH, DETECTOR_FAULTS, DETECTOR_SUMMARY)
STATE_DETECTORS = 40_000
BACKFILL_DAYS = 3653  # ten years


class Night(NamedTuple):
    usage: Usage
    total_gb: float
    detectors: int
    lake_gb: float
    by_step: list[tuple[object, ...]]


def _first_day(folder: Path, tenth: bool) -> None:
    metro.write_day(metro.metro_site(folder, metro.a_tenth()) if tenth else metro.metro_site(folder), DAY)


def _history_files(folder: Path) -> None:
    site = metro.metro_site(folder)
    for back in range(1, WINDOW_DAYS + 1):
        day = DAY - timedelta(back)
        path = metro.archive_of(site, day)
        if path.exists():
            continue
        if back > DISTINCT_DAYS:
            shutil.copyfile(metro.archive_of(site, day + timedelta(DISTINCT_DAYS)), path)
        else:
            metro.write_day(site, day)


def _copy_summaries(folder: Path) -> None:
    site = open_site(folder)
    for back in range(PREPARED_DAYS + 1, WINDOW_DAYS + 1):
        day = DAY - timedelta(back)
        if site.lake.record("prepare", day) is None:
            shift = timedelta(DISTINCT_DAYS)
            earlier = pl.selectors.datetime() - shift
            put(site, day, {table: site.lake.read(table, day + shift).with_columns(earlier) for table in SUMMARIES})


def history() -> Path:
    """Made once. Later calls redo only what an upgrade has made stale."""
    folder = CACHE / "metro"
    contest_steps = [name for name, step in STEPS.items() if step.holds_contests]
    first = str(DAY - timedelta(PREPARED_DAYS))
    last = str(DAY - timedelta(1))
    elsewhere(_history_files, folder)
    run_command(open_site(folder), "--only", "ingest")
    run_command(open_site(folder), "--only", "prepare", "--from", first, "--to", last)
    elsewhere(_copy_summaries, folder)
    run_command(open_site(folder), "--only", ",".join(contest_steps), "--date", last)
    return folder


def _size_gb(folder: Path) -> float:
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9


def _night(folder: Path) -> Night:
    site = open_site(folder)
    before_gb = _size_gb(folder / "lake")
    with monitor_children() as monitor:
        usage = run_command(site, "--date", str(DAY))
    records = {step: site.lake.record(step, DAY) for step in STEP_NAMES}
    by_step = []
    for step, record in records.items():
        stored_mb = sum((folder / "lake" / key).stat().st_size for key in record.draft.keys) / 1e6
        by_step.append((step, *monitor.steps.get(step, [None] * 3), round(stored_mb)))
    detectors = records["ingest"].rows("detectors_seen")
    return Night(usage, monitor.total_gb, detectors, _size_gb(folder / "lake") - before_gb, by_step)


def run(section: Section) -> None:
    past = history()
    with TemporaryDirectory(dir=CACHE) as name:
        first = Path(name) / "first"
        tenth = Path(name) / "tenth"
        warm = Path(name) / "warm"
        later = Path(name) / "later"
        contest = Path(name) / "contest"
        elsewhere(_first_day, first, False)
        elsewhere(_first_day, tenth, True)
        _night(shutil.copytree(tenth, warm))
        archive = metro.archive_of(open_site(first), DAY)
        for folder in (later, contest):
            run_command(open_site(shutil.copytree(past, folder)), "--only", "ingest")  # it checks copied files once
            shutil.copy(archive, folder / "inbox")
        settings = contest / "roadlake.toml"
        settings.write_text(f"contest_every_days = 1\n{settings.read_text()}")
        floor_s = elsewhere(metro.floor_s, archive, Path(name))
        nights = {
            "a tenth of the network, first day": _night(tenth),
            "the metro area, first day": _night(first),
            "the metro area, full window": _night(later),
            "the metro area, full window and contest": _night(contest),
        }
    section.text(f"The floor is {floor_s:.2f} s.")
    section.table(
        (
            "",
            "detectors reporting",
            "minutes",
            "times the floor",
            "CPU-minutes",
            "largest process, GB",
            "all processes, GB",
            "added to the lake, GB",
        ),
        [
            (title, f"{detectors:,}", wall_s / 60, wall_s / floor_s, cpu_s / 60, peak_gb, total_gb, lake_gb)
            for title, ((wall_s, cpu_s, peak_gb), total_gb, detectors, lake_gb, _) in nights.items()
        ],
    )
    small, young, old, with_contest = nights.values()
    section.text("The night with a full window, by step. Two run at once; the first two are in `scale_day_timing`.")
    section.table(("step", "seconds", "CPU-seconds", "memory, GB", "stored, MB"), old.by_step)
    _work_out_larger_jobs(section, old)
    for title, night, limit in (("first day", young, 145), ("full window", old, 110), ("contest", with_contest, 177)):
        section.target(f"{title}, times the floor", night.usage.wall_s / floor_s, at_most=limit)
        section.target(f"{title}: largest process, GB", night.usage.peak_gb, at_most=4)
        section.target(f"{title}: all processes, GB", night.total_gb, at_most=5)
        section.target(f"{title}: added to the lake, GB", night.lake_gb, at_most=0.6)
    section.target("all of the network over a tenth, in time", young.usage.wall_s / small.usage.wall_s, at_most=12)


def _work_out_larger_jobs(section: Section, night: Night) -> None:
    section.text(
        "**A state, and a backfill.** These are worked out from the night with a full window, in proportion to "
        "detectors and days, and were not run. Days are independent, so a backfill's hours divide by the number of "
        "such machines, but for `ingest`, which reads the files on one. Memory is not in proportion: `ingest`, "
        "`prepare` and `estimate` hold a few corridors at a time, and `train` shortens its window, while the other "
        "steps need up to five times the above for a state."
    )
    rows = []
    for title, detectors in (("the metro area", night.detectors), ("a state", STATE_DETECTORS)):
        for span, days in (("a night", 1), ("ten years", BACKFILL_DAYS)):
            times = detectors / night.detectors * days
            hours = night.usage.wall_s * times / 3600
            cpu_hours = night.usage.cpu_s * times / 3600
            rows.append((f"{title}, {span}", f"{detectors:,}", hours, cpu_hours, night.lake_gb * times))
    section.table(("", "detectors", "hours on this machine", "CPU-hours", "lake, GB"), rows)
