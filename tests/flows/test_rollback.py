"""A rollback that is killed, gets new files, or meets another time zone."""

import signal
import subprocess
import sys
from datetime import datetime

import pytest
from typer.testing import CliRunner

from roadlake.data_lake.errors import UsageError
from roadlake.flows.cli import app
from tests.support import make_site, query, roadlake, run_steps
from tests.tasks.ingest.feeds import feed

HOUR_S = 3600
KILLED_AFTER_ITS_FIRST_RECORD = """
import os, signal
from roadlake.data_lake.store.lake import Lake
from roadlake.flows.cli import main

Lake.forget_failure = lambda *_: os.kill(os.getpid(), signal.SIGKILL)  # the last act of publishing
main()
"""


def deliver(folder, volume, days=(0, 1, 2), timezone="America/Chicago"):
    """Hourly readings whose stamps have an offset, so that the time zone only decides their day."""
    files = {}
    for day in days:
        rows = feed(range(0, 24 * HOUR_S, HOUR_S), volume, datetime(2024, 7, 18 + day))
        files[f"inbox/{day}.csv"] = rows.with_columns(rows["timestamp"].dt.strftime("%Y-%m-%dT%H:%M-05:00"))
    site = make_site(folder, files, timezone=timezone)
    return site, run_steps(site, "ingest")


def rollback(site, *options):
    return CliRunner().invoke(app, ["rollback", *options, "--site", str(site.path)], catch_exceptions=False).output


def totals(site):
    return query(site, "SELECT count(*), count(DISTINCT ts), sum(volume) FROM readings").row(0)


def test_repeating_a_killed_rollback_finishes_it_and_only_a_further_one_reverses_it(tmp_path):
    deliver(tmp_path, 1)
    site, _ = deliver(tmp_path, 2)
    killed = [sys.executable, "-c", KILLED_AFTER_ITS_FIRST_RECORD, "rollback", "--site", site.path]
    assert subprocess.run(killed, check=False).returncode == -signal.SIGKILL
    assert totals(site) == (72, 72, 120)

    repeated = roadlake("rollback", site=site.path)
    assert (repeated.returncode, "was interrupted" in repeated.stdout, totals(site)) == (0, True, (72, 72, 72))
    assert "2024-07-18 to 2024-07-20" in repeated.stdout
    rollback(site)
    assert totals(site) == (72, 72, 144)


def test_a_file_for_a_rolled_back_day_is_not_reported_as_done(tmp_path):
    deliver(tmp_path, 1)
    site, _ = deliver(tmp_path, 2, days=[1])
    rollback(site)
    site, outcome = deliver(tmp_path, 3, days=[1, 2])
    assert [str(day) for day in outcome.ingested.days] == ["2024-07-20"]
    assert "2024-07-19 are stored, but not shown" in outcome.ingested.notes[0]
    assert totals(site) == (72, 72, 120)


def test_days_of_two_time_zones_never_lie_side_by_side(tmp_path):
    deliver(tmp_path, 1)
    site, _ = deliver(tmp_path, 2, days=[1])
    rollback(site)
    with pytest.raises(UsageError, match=r"2024-07-19 .* America/Chicago.* --force"):
        deliver(tmp_path, 1, days=[], timezone="UTC")
    assert totals(site) == (72, 72, 72)

    site = make_site(tmp_path, timezone="UTC")
    run_steps(site, "ingest", force=True)
    assert totals(site) == (72, 72, 96)
    with pytest.raises(UsageError, match="counted twice"):
        rollback(site, "--date", "2024-07-19")
    rollback(site)
    assert totals(site) == (72, 72, 72)
