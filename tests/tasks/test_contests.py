"""Methods compete on a calendar, and the nights between use the result. A backfill still equals night after night."""

from datetime import date, timedelta

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from roadlake.data_lake.store.record import DataFile, Fingerprint, Record
from roadlake.flows import pipeline
from roadlake.tasks.forecast import day_cache
from roadlake.tasks.forecast.retraining import cache_folder
from roadlake.tasks.orchestration.planner import Planner
from roadlake.tasks.shared.contests import CONTEST_FACT, ContestCalendar, standing_contest
from roadlake.tasks.steps import STEPS
from tests.support import make_site, query, run_steps
from tests.support.corridors import FIRST_DAY, GeneratedCorridor
from tests.support.generated import all_rows, differing_views

DAY_COUNT = 16
# The windows are short, so that their edges lie inside the period.
SETTINGS = """step_s = 3600
[impute]
history_days = 3
[estimate]
also = []
history_days = 3
[forecast]
history_days = 5
horizons_min = [60]
"""


def day(index):
    return FIRST_DAY + timedelta(index)


def contest_days(site, rows_by_day, inventory=None):
    prepared = {
        each: Record.model_construct(fingerprint=Fingerprint(""), parts={"observed": [DataFile("", 0, rows)]})
        for each, rows in sorted(rows_by_day.items())
    }
    calendar = ContestCalendar(site, STEPS["impute"], prepared, inventory)
    return {each: calendar.earlier_contest_day(each) or each for each in prepared}


@pytest.fixture(scope="module")
def empty_site(tmp_path_factory):
    return make_site(tmp_path_factory.mktemp("empty"))


def test_contests_come_often_at_first_and_then_on_tuesdays(empty_site, tmp_path):
    full_days = {day(index): 100 for index in range(24)}  # from a Monday
    assert sorted(set(contest_days(empty_site, full_days).values())) == [day(n) for n in (0, 1, 3, 8, 15, 22)]

    after_a_stray_row = contest_days(empty_site, full_days | {day(15): 1})
    assert after_a_stray_row[day(17)] == day(16)

    epochs = [[str(date.min), "before"], [str(day(11)), "after"]]
    inventory = Record.model_construct(fingerprint=Fingerprint(""), facts={"epochs": epochs})
    assert contest_days(empty_site, full_days, inventory)[day(13)] == day(11)

    nightly = make_site(tmp_path, settings="contest_every_days = 1")
    assert list(contest_days(nightly, full_days).values()) == list(full_days)


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.dictionaries(st.integers(0, 90).map(day), st.sampled_from([1, 100, 120]), min_size=1))
def test_a_days_contest_depends_on_no_later_day_and_on_no_distant_one(empty_site, rows_by_day):
    for each, contest_day in contest_days(empty_site, rows_by_day).items():
        recent = {other: rows for other, rows in rows_by_day.items() if 0 <= (each - other).days <= 36}
        assert contest_days(empty_site, recent)[each] == contest_day
        assert 0 <= (each - contest_day).days < 7


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A file for each day of a corridor, on which one station is silent for some hours."""
    corridor = GeneratedCorridor(DAY_COUNT, step_s=3600, stations=4, lanes=1)
    sensed = corridor.sense()
    for values in sensed:
        values[2, :, 4::3, corridor.hours(6, 12)] = np.nan
    site = corridor.make_site(tmp_path_factory.mktemp("files"), sensed)
    readings = pl.concat(pl.read_parquet(path) for path in sorted(site.inbox.iterdir()))
    local_day = pl.col("timestamp").cast(pl.String).str.slice(0, 10)
    by_day = {f"inbox/{name}.parquet": rows for (name,), rows in readings.group_by(local_day)}
    return {"stations.csv": corridor.stations} | dict(sorted(by_day.items()))


@pytest.fixture(scope="module")
def backfilled(tmp_path_factory, files):
    site = make_site(tmp_path_factory.mktemp("backfill"), files, SETTINGS)
    with pytest.MonkeyPatch.context() as patch:  # so that a cut between two batches falls inside a week
        patch.setattr(pipeline, "MIN_BATCH_DAYS", 11)
        patch.setattr(pipeline, "BATCH_DAYS_PER_CORE", 0)
        run_steps(site)
    return site


def test_a_backfill_of_weeks_equals_night_after_night(tmp_path, files, backfilled):
    for name in list(files)[1:]:
        nightly = make_site(tmp_path, {each: files[each] for each in ("stations.csv", name)}, SETTINGS)
        assert len({record.day for record in run_steps(nightly).published}) == 1
    assert differing_views(all_rows(backfilled), all_rows(nightly)) == []
    assert run_steps(backfilled).published == []


@pytest.mark.parametrize("step", ["train", "impute"])
def test_between_contests_only_the_winner_and_baselines_are_scored(backfilled, step):
    records = backfilled.lake.records(step, day(9), day(14))
    quiet_day = next(each for each, record in records.items() if record.facts[CONTEST_FACT] == str(day(8)))
    assert f"{step}/{day(8)}.1" in records[quiet_day].inputs

    def scored(each, condition="true"):
        sql = f"SELECT variable, method FROM scores WHERE step = '{step}' AND day = '{each}' AND {condition}"
        return set(query(backfilled, sql).rows())

    assert scored(quiet_day) < scored(day(8))
    assert scored(quiet_day, "chosen")
    assert scored(quiet_day, "method IN ('persistence', 'history')")


def test_the_costly_reconstruction_competes_between_contests_only_if_it_has_won(backfilled):
    sql = "SELECT day, bool_or(chosen) FROM scores WHERE step = 'reconstruct' AND method = 'convex_tv' GROUP BY day"
    has_won = dict(query(backfilled, sql).rows())
    assert (day(9) in has_won) == has_won[day(8)]
    assert len(has_won) < DAY_COUNT


def test_a_contest_under_other_settings_does_not_stand(backfilled):
    assert standing_contest(backfilled, "train", day(10)).day == day(8)
    changed = backfilled.settings.model_copy(update={"contest_every_days": 14})
    other = type(backfilled).open(backfilled.path, changed)
    assert standing_contest(other, "train", day(10)) is None
    assert {job.state for job in Planner(other).jobs(STEPS["train"])} == {"stale"}


def test_a_winner_that_fails_gets_a_contest_that_night(tmp_path):
    corridor = GeneratedCorridor(6, step_s=3600, stations=2, lanes=1, queue=False)
    corridor.flow_vph[:, :, -1] = 900  # what was learned about the hours of the day no longer holds
    site = corridor.make_site(tmp_path, corridor.sense())
    run_steps(site, "ingest", "prepare", "train")
    assert site.lake.record("train", day(4)).facts[CONTEST_FACT] == str(day(3))
    failed = site.lake.record("train", day(5))
    assert failed.facts[CONTEST_FACT] == str(day(5))
    assert any("flow_vph far worse" in note for note in failed.notes)


def test_a_days_causal_form_is_computed_once_and_again_if_damaged_or_corrected(tmp_path, files, monkeypatch):
    computed = []
    causal_traffic = day_cache.causal_traffic

    def counted(site, each, interval_s):
        computed.append(each)
        return causal_traffic(site, each, interval_s)

    monkeypatch.setattr(day_cache, "causal_traffic", counted)
    first_files = dict(list(files.items())[:4])
    site = make_site(tmp_path, first_files, SETTINGS + 'method = "persistence"\nalso = []')
    run_steps(site, "ingest", "prepare", "train", "forecast")
    assert sorted(computed) == [day(-1), day(0), day(1), day(2)]

    def inputs():
        return day_cache.DayCache(site, day(2), day(2)).inputs(day(2)).values

    expected = inputs()
    (path,) = cache_folder(site).glob(f"{day(2)}.inputs.*")
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)
    np.testing.assert_array_equal(inputs(), expected)
    assert computed.count(day(2)) == 2

    (site.path / "events.csv").write_text(f"kind,start,end,station_id,factor\ncount_factor,{day(2)},{day(2)},S1,1.2\n")
    run_steps(site, "ingest")
    assert np.nansum(inputs()[1, 0]) == pytest.approx(1.2 * np.nansum(expected[1, 0]), rel=0.01)
