"""A site written by an earlier release opens with all its data. freeze.py says how the archives here were made."""

import json
import tarfile
from dataclasses import replace
from datetime import datetime, timedelta
from pathlib import Path

import duckdb
import pytest
from deltalake import DeltaTable

from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.store.history import lake_as_of, roll_back, runs, vacuum
from roadlake.data_lake.store.lake import FORMAT_VERSION
from roadlake.tasks.forecast.on_demand import forecast_at
from roadlake.tasks.orchestration.planner import Planner
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.report.pages import write_pages
from roadlake.tasks.steps import STEP_NAMES, STEPS
from tests.frozen.freeze import HOURS, columns, totals, view_totals
from tests.support import query, run_steps
from tests.support.generated import day, readings

ARCHIVE_FOLDER = Path(__file__).parent


def answers_of(version):
    with tarfile.open(ARCHIVE_FOLDER / f"format-{version}.tar.xz") as archive:
        return json.load(archive.extractfile("answers.json"))


@pytest.fixture(params=range(1, FORMAT_VERSION + 1), ids="format {}".format)
def old_site(request, tmp_path):
    with tarfile.open(ARCHIVE_FOLDER / f"format-{request.param}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return open_site(tmp_path), answers_of(request.param)


def assert_same(found, expected):
    """Compare only the expected columns, because a view may have gained others."""
    for view, sums in expected.items():
        assert {name: found[view][name] for name in sums} == pytest.approx(sums), view


def test_stored_columns_change_only_with_the_format_version():
    frozen = answers_of(FORMAT_VERSION)["tables"]
    assert {name: columns().get(name) for name in frozen} == frozen, (
        "Raise FORMAT_VERSION and the revision in that step's fingerprints, and freeze a site of the new format."
    )


def test_its_views_give_the_answers_they_gave_now_and_as_of_earlier(old_site):
    site, answers = old_site
    refresh(site)
    with duckdb.connect(site.database, read_only=True) as db:
        assert_same({view: totals(db.sql(f"FROM {view}").pl()) for view in answers["views"]}, answers["views"])
    past = replace(site, lake=lake_as_of(site.lake, datetime.fromisoformat(answers["before_corrections"])))
    changed = {view: sums for view, sums in answers["views_then"].items() if sums != answers["views"][view]}
    assert {"readings", "traffic", "versions"} <= changed.keys()
    assert_same(view_totals(past, changed), changed)
    write_pages(site)
    assert str(day(2)) in (site.reports / f"{day(2)}.html").read_text("utf-8")


def test_an_upgrade_leaves_old_days_to_a_backfill_unless_their_readings_change(old_site):
    def states():
        planner = Planner(site)
        jobs = [job for step in STEPS.values() for job in planner.jobs(step) if job.day == day(2)]
        return {job.step: job.state for job in jobs if job.state != "new"}

    site, _ = old_site
    run_steps(site, "ingest")
    assert {"prepare", "impute", "report"} <= states().keys()
    assert set(states().values()) <= {"stale", "done"}

    readings(2, HOURS, seed=1).write_csv(site.inbox / f"{day(2)}.csv")
    run_steps(site, "ingest", "prepare", first=day(2))
    assert states()["impute"] == "changed"


def test_its_model_gives_the_same_forecasts_with_every_method(old_site):
    site, answers = old_site
    fresh = totals(forecast_at(site, datetime.fromisoformat(answers["forecast_at"]), print))
    assert {name: fresh[name] for name in answers["forecast"]} == pytest.approx(answers["forecast"], rel=0.01)
    # The forecasts were made before the correction, so that is undone first.
    roll_back(site.lake, runs(site.lake)[answers["correction"]], STEP_NAMES, lambda _: True)
    means = "SELECT method, avg(speed_mph), avg(flow_vph) FROM forecasts_by_method GROUP BY ALL ORDER BY ALL"
    before = query(site, means)
    run_steps(site, "forecast", first=day(2), force=True)
    after = query(site, means)
    assert site.lake.record("forecast", day(2)).number == 2
    assert after["method"].to_list() == before["method"].to_list()
    assert after.drop("method").to_numpy() == pytest.approx(before.drop("method").to_numpy(), rel=0.01)


def test_it_takes_a_further_night_a_rollback_and_a_vacuum(old_site):
    site, answers = old_site
    readings(3, HOURS).write_csv(site.inbox / "next.csv")
    night = run_steps(site, *(step for step in STEP_NAMES if step != "train"), first=day(3))
    for view in ("readings", "traffic", "reconstructed", "corridor_state", "forecasts"):
        assert query(site, f"SELECT max(day) FROM {view}").item() == day(3)

    for run_id in (night.run_id, answers["correction"]):
        roll_back(site.lake, runs(site.lake)[run_id], STEP_NAMES, lambda _: True)
    assert vacuum(site.lake, timedelta(0), dry_run=False)
    restored = {view: answers["views_then"][view] for view in ("readings", "lane_traffic", "traffic", "forecasts")}
    assert_same(view_totals(site, restored), restored)
    in_delta = DeltaTable(site.lake.storage.uri("tables/traffic")).to_pyarrow_dataset().to_table()
    assert in_delta["speed_mph"].to_numpy().sum() == pytest.approx(restored["traffic"]["speed_mph"])
