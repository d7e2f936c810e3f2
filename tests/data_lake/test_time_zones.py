"""Every offset comes from the package tzdata. To try other rules, an edited copy comes first on the path."""

import json
import pickle
import re
import sys
from datetime import UTC, date, datetime, timedelta
from importlib.resources import files
from pathlib import Path

import duckdb
import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

import roadlake
from roadlake.data_lake import time_zones
from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.readers.timestamps import localise
from roadlake.data_lake.time_zones import load_zone, midnight, wall_time, zone_rules
from roadlake.flows.cli import app
from roadlake.flows.pipeline import has_work
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from tests.support import make_site, query, run_steps

TZDATA = files("tzdata")
CHANGED_IN_2026 = ["America/Vancouver", "America/Edmonton", "America/Winnipeg", "America/Havana", "Africa/Casablanca"]
STEPS = ("ingest", "prepare")
OTHER_SOURCES = re.compile(
    r"""ZoneInfo\((?!name\)`)|available_timezones|pytz|dateutil|pendulum|\.astimezone\(\)|\.now\(\)|\.today\(\)"""
    r"""|(convert|replace)_time_zone\((?!"UTC"|None)|\btimezone\([^)]|AT TIME ZONE|SET TimeZone(?! = 'UTC')"""
)


@pytest.fixture
def give_rules(tmp_path, monkeypatch):
    """Install a tzdata in which one zone has the rules of another, as after a change that no other library knows."""

    def forget():
        for cached in (time_zones.zone_names, load_zone, zone_rules):
            cached.cache_clear()

    def install(zone, rules_of):
        package = tmp_path / "packages" / "tzdata"
        (package / "zoneinfo" / zone).parent.mkdir(parents=True)
        (package / "zoneinfo" / zone).write_bytes((TZDATA / "zoneinfo" / rules_of).read_bytes())
        (package / "zones").write_text(zone)
        (package / "__init__.py").touch()
        monkeypatch.syspath_prepend(package.parent)
        monkeypatch.delitem(sys.modules, "tzdata")
        forget()

    yield install
    forget()


def hourly_counts(days, zone=None):
    """Each hour of the clock counts 100 more than its number. With `zone`, the hours are those that the zone has."""
    stamps = [datetime(day.year, day.month, day.day, hour) for day in days for hour in range(24)]
    if zone:
        starts_s = [[int(midnight(zone, day + timedelta(n)).timestamp()) for n in (0, 1)] for day in days]
        seconds = [second for start_s, end_s in starts_s for second in range(start_s, end_s, 3600)]
        stamps = [datetime.fromtimestamp(second, load_zone(zone)).replace(tzinfo=None) for second in seconds]
    return pl.DataFrame({"station_id": "A", "timestamp": stamps, "volume": [100 + stamp.hour for stamp in stamps]})


def printed(site, sql):
    result = CliRunner().invoke(app, ["query", sql, "--site", str(site.path), "--format", "json"])
    return json.loads(result.stdout)


def test_no_code_asks_another_source_for_an_offset():
    package = Path(roadlake.__file__).parent
    allowed = {package / "data_lake" / "catalog" / "clock.py"}  # it tests DuckDB's rules against ours
    found = [
        f"{path.relative_to(package)}: {line.strip()}"
        for path in {*package.rglob("*.py"), *package.rglob("*.sql")} - allowed
        for line in path.read_text("utf-8").splitlines()
        if OTHER_SOURCES.search(line)
    ]
    assert found == []


@pytest.mark.parametrize("zone", [*CHANGED_IN_2026, "Australia/Lord_Howe", "Asia/Gaza", "Asia/Kolkata", "UTC"])
def test_columns_and_sql_agree_with_zoneinfo(tmp_path, zone):
    changes_s = np.array(zone_rules(zone).changes_s, int)
    random_s = np.random.default_rng(0).integers(0, time_zones.RULES_END_S, 500)
    seconds = np.concatenate([random_s, *(changes_s + shift for shift in (-1800, -1, 0, 1800))])
    instants = pl.Series("ts", seconds * 1_000_000).cast(pl.Datetime("us", "UTC"))
    moments = [datetime.fromtimestamp(second, load_zone(zone)) for second in seconds.tolist()]
    walls = [moment.replace(tzinfo=None) for moment in moments]
    assert wall_time(instants, zone).to_list() == walls
    assert pickle.loads(pickle.dumps(moments[0])).tzinfo is load_zone(zone)

    back = localise(pl.Series(walls), zone)
    is_second_pass = pl.Series([moment.fold == 1 for moment in moments])
    assert back["ts_late"].zip_with(is_second_pass, back["ts"]).to_list() == instants.to_list()

    site = make_site(tmp_path, {"times.parquet": pl.DataFrame({"ts": instants})}, timezone=zone)
    rows = query(site, f"SELECT local_time(ts) AS wall, day_hours(wall) FROM '{tmp_path / 'times.parquet'}'")
    lengths_s = [np.diff([midnight(zone, wall.date() + timedelta(n)).timestamp() for n in (0, 1)]) for wall in walls]
    assert rows.rows() == [(wall, length_s[0] / 3600) for wall, length_s in zip(walls, lengths_s, strict=True)]


@pytest.mark.parametrize("zone", CHANGED_IN_2026)
def test_a_day_typed_in_local_time_comes_back_whole_and_unshifted(tmp_path, zone):
    days = [date(2026, 11, 1), date(2026, 12, 1)]
    counts = hourly_counts(days, zone)
    site = make_site(tmp_path, {"inbox/a.csv": counts}, "step_s = 3600", zone)
    run_steps(site, *STEPS)
    rows = printed(
        site, "SELECT day, ts, local_time(ts) AS wall, hour(ts) AS hour, flow_vph FROM lane_traffic ORDER BY ts"
    )
    assert [(row["day"], row["ts"][:19], row["wall"], row["hour"], row["flow_vph"]) for row in rows] == [
        (str(stamp.date()), stamp.isoformat(), stamp.isoformat(), stamp.hour, volume)
        for _, stamp, volume in counts.rows()
    ]


def test_new_rules_redo_the_days_that_they_affect_and_reach_every_reader(tmp_path, give_rules):
    winter = date(2025, 1, 14)
    summer = date(2025, 7, 15)
    files = {f"inbox/{day}.csv": hourly_counts([day]) for day in (winter, summer)}
    site = make_site(tmp_path / "site", files, "step_s = 3600\n[run]\nrefresh_days = 1", "US/Central")
    run_steps(site, *STEPS)
    site = make_site(site.path, settings="step_s = 3600\n[run]\nrefresh_days = 1", timezone="America/Chicago")
    assert not has_work(Planner(site), RunRequest(winter, summer, STEPS))  # another name for the same offsets
    refresh(site)

    give_rules("America/Chicago", rules_of="America/Panama")  # summer time all year
    assert run_steps(site, *STEPS, "impute").ingested.files == 1
    assert [record.number for step in STEPS for record in site.lake.records(step).values()] == [2, 1, 2, 1]
    assert not has_work(Planner(site), RunRequest(winter, summer, STEPS))
    sql = "SELECT ts, [ts] AS list, hour(ts) AS hour, flow_vph FROM traffic WHERE ts = '2025-01-14 23:00'"
    typed = "2025-01-14T23:00:00-05:00"
    assert printed(site, sql) == [{"ts": typed, "list": [typed], "hour": 23, "flow_vph": 123}]
    with duckdb.connect(site.database, read_only=True) as db:  # its DuckDB still has the old rules
        hours = db.sql("SELECT hour(local_time) + 100 = volume FROM volumes_hourly").fetchall()
        assert hours == [(True,)] * 48
        assert db.sql("SELECT is_whole_day FROM volumes_daily").fetchall() == [(True,)] * 2


def test_new_rules_redo_a_day_whose_instants_stay(tmp_path, give_rules):
    noon = datetime(2025, 1, 14, 18, tzinfo=UTC)
    counts = pl.DataFrame({"station_id": "A", "timestamp": [noon, noon + timedelta(hours=1)], "volume": 9})
    site = make_site(tmp_path / "site", {"inbox/a.csv": counts}, "step_s = 3600")
    run_steps(site, *STEPS)
    (site.inbox / "a.csv").unlink()
    give_rules("America/Chicago", rules_of="America/Panama")
    assert [(record.step, record.day) for record in run_steps(site, *STEPS).published] == [("prepare", noon.date())]


@pytest.mark.parametrize("name", ["localtime", "posixrules", "Factory", "posix/UTC", "right/UTC", "/etc/localtime"])
def test_a_zone_that_depends_on_the_machine_is_refused(tmp_path, name):
    with pytest.raises(UsageError, match="no such time zone"):
        make_site(tmp_path, timezone=name)
