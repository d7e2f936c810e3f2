import re
from datetime import UTC, date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from roadlake.data_lake.store.history import roll_back, runs
from roadlake.data_lake.store.record import Failure
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models import forecast, kriging, reconstruct, state
from roadlake.tasks.report import charts
from roadlake.tasks.report.chart_axis import ChartAxis
from roadlake.tasks.report.feeds import late_feeds
from roadlake.tasks.report.method_names import describe_method
from roadlake.tasks.report.pages import PAGE_BLOB, write_pages
from roadlake.tasks.report.scoreboard import scoreboard
from roadlake.tasks.report.station_day import usual_days
from roadlake.tasks.steps import STEPS
from tests.support import make_site, put, run_steps
from tests.support.reported import DAY, FIRST_DAY, readings, words
from tests.support.roads import MONDAY, put_traffic, road, traffic


def page(site, day):
    return site.lake.blob(site.lake.record("report", day), PAGE_BLOB).decode()


def test_the_headline_figures(reported):
    facts = reported.lake.record("report", DAY).facts
    # 28,800 vehicles drive 6 miles. For an hour 1,200 lose 2 minutes on each of 4.5 miles.
    assert (facts["vmt"], facts["delay_veh_h"], facts["observed_share"]) == approx((172_800, 180, 1 - 1 / 120), 1e-4)
    assert facts["detectors"] == {"good": 2, "suspect": 1, "no_data": 1, "bad": 1}
    assert ["broken", f"1 detector broke after {FIRST_DAY}."] in facts["alerts"]


def test_a_method_is_set_against_the_baseline_on_the_same_corridors(reported):
    filling = scoreboard(reported, DAY)[0]
    assert (filling.published.mae, filling.published.gain) == approx((3.5, 0.3))
    assert [(score.methods, score.gain) for score in filling.candidates] == [(["mmbk"], 0.5), (["linear"], 0)]
    assert "Speed was off by 3.5 mph on average, 30% less than by a straight line" in words(page(reported, DAY))


def test_every_method_has_plain_words(reported):
    for step, family in {
        "reconstruct": reconstruct,
        "impute": kriging,
        "estimate": state,
        "forecast": forecast,
    }.items():
        assert [name for name in family.METHODS if describe_method(step, name) == name] == []
    assert "Method: nearby stations, weighted for each area; straight line" in words(page(reported, DAY))


def test_the_head_of_the_worst_queue_leads_the_forecast_chart(changeable, monkeypatch):
    monkeypatch.setattr(charts, "MAX_FORECAST_STATIONS", 1)  # S04, behind it, has the same speeds and comes first
    draft = STEPS["report"].compute(changeable, DAY)
    assert "Station S05 (head of a queue) Issued" in words(
        changeable.lake.storage.read(draft.blobs[PAGE_BLOB]).decode()
    )


def test_a_failure_comes_first_on_its_page_and_on_the_index_until_it_is_mended(changeable):
    failed = {"fingerprint": None, "refused": False, "run_id": "", "failed_at": datetime.now(UTC)}
    changeable.lake.note_failure(Failure(step="estimate", day=DAY, message="<i>out of memory", **failed))
    before = page(changeable, DAY)
    for expected in (True, False):
        run_steps(changeable, "report")
        write_pages(changeable)
        for name in (f"{DAY}.html", "index.html"):
            text = words((changeable.reports / name).read_text("utf-8"))
            assert (
                bool(re.search(r"Needs attention Failed The step estimate failed.*&lt;i&gt;out of", text)) == expected
            )
        changeable.lake.forget_failure("estimate", DAY)
    assert page(changeable, DAY) == before


def test_the_folder_follows_the_records(changeable):
    def stamps():
        return {path.name: path.stat().st_mtime_ns for path in changeable.reports.iterdir()}

    before = stamps()
    write_pages(changeable)
    assert stamps() == before
    (changeable.reports / f"{FIRST_DAY}.html").unlink()
    (changeable.reports / "sampling.html").write_text("not the step's")
    write_pages(changeable)
    assert stamps().keys() == {*before, "sampling.html"}
    assert 'href="sampling.html"' in (changeable.reports / "index.html").read_text("utf-8")
    assert all(stamps()[name] == before[name] for name in (f"{DAY}.html", "plotly.min.js"))
    roll_back(changeable.lake, list(runs(changeable.lake).values())[-1], ["report"], lambda day: day == DAY)
    write_pages(changeable)
    assert stamps().keys() == {*before, "sampling.html"} - {f"{DAY}.html"}
    index = (changeable.reports / "index.html").read_text("utf-8")
    assert f"{DAY}.html" not in index
    assert f"{DAY} rolled back – – – –" in words(index)


def test_late_feeds(tmp_path):
    first, before, day = (MONDAY + timedelta(n) for n in (0, 1, 3))
    files = {
        f"gone/{first}.csv": readings(first, "a"),
        f"short/{before}.csv": readings(before, "b"),
        f"short/{day}.csv": readings(day, "b", hours=10),
        f"thin/{before}.csv": readings(before, "cde"),
        f"thin/{day}.csv": readings(day, "c"),
        "tuesday.csv": readings(before, "f"),
        "thursday.csv": readings(day, "f"),
    }
    site = make_site(tmp_path, {f"inbox/{name}": rows for name, rows in files.items()})
    run_steps(site, "ingest")
    assert late_feeds(site, first) == []
    assert [alert.text for alert in late_feeds(site, day)] == [
        f"short/*.csv stops at 10:00. On {before} it ran to 24:00.",
        "Only 1 of the 3 detectors of thin/*.csv reported.",
        f"Nothing came from gone/*.csv (1 detector). It last reported on {first}.",
    ]
    run_steps(site, "report", first=day)
    assert "No result yet from prepare" in page(site, day)


def test_usual_days_are_of_the_same_type(tmp_path):
    site = road(tmp_path, step_s=3600)
    for offset in (-42, -8, -3, -2, -1, 0, 1):
        put_traffic(site, 60, day=MONDAY + timedelta(offset))
    assert usual_days(site, MONDAY + timedelta(1)) == [MONDAY, MONDAY - timedelta(3)]
    assert usual_days(site, MONDAY - timedelta(1)) == [MONDAY - timedelta(8)]
    site = make_site(site.path, settings=f"[forecast]\nholidays = [{MONDAY}]")
    assert usual_days(site, MONDAY) == [MONDAY - timedelta(1), MONDAY - timedelta(8)]
    assert usual_days(site, MONDAY + timedelta(1)) == [MONDAY - timedelta(3)]


@pytest.mark.parametrize(("day", "hours"), [(date(2024, 11, 3), [0, 1, 1, 2]), (date(2024, 3, 10), [0, 1, 3, 4])])
def test_a_day_whose_clocks_change_is_compared_by_the_wall_clock(tmp_path, day, hours):
    site = road(tmp_path, step_s=3600)
    today, other = (ChartAxis.covering(site, axis_day, slice(0, 4), 1) for axis_day in (day, MONDAY))
    assert list(today.align_by_clock(np.arange(24.0), other.grid)[:4]) == hours
    assert today.format_time(site.midnight(day).replace(hour=8).timestamp()) == "08:00"


@pytest.mark.parametrize(
    ("step_s", "steps", "speed_mph", "flow_vph"),
    [(30, 1, 60, 900), (1, 700, 60, None), (45, 1920, None, 900), (86_400, 1, 0, 0), (30, 5, None, None)],
)
def test_any_day_gets_a_page(tmp_path, step_s, steps, speed_mph, flow_vph):
    stations = pl.DataFrame({"station_id": ["A", "B", "C"], "milepost": [1, 2, 2]})
    site = make_site(
        tmp_path, {"stations.csv": stations, "inbox/a.csv": readings(MONDAY, "A", 2)}, f"step_s = {step_s}"
    )
    run_steps(site, "ingest")
    put_traffic(site, speed_mph, flow_vph, steps=steps, hour=0)
    (record,) = run_steps(site, "report").published
    assert record.rows("travel_times") == (0 if speed_mph is None else steps)
    assert not re.search(r"\b(None|nan|inf)\b(?! was found)", words(page(site, MONDAY)))


def test_a_day_of_probes_alone_gets_a_page(tmp_path):
    site = make_site(tmp_path, {"inbox/p.csv": f"timestamp,corridor,milepost,speed_mph\n{MONDAY}T08:00,X,1,50\n"})
    run_steps(site, "ingest", "report")
    assert "Monday 2024-07-08" in page(site, MONDAY)


def test_without_impute_the_page_shows_what_was_observed_and_there_are_no_travel_times(tmp_path):
    site = road(tmp_path)
    put(site, MONDAY, {READINGS: READINGS.empty()})
    put(site, MONDAY, {OBSERVED: traffic(site, 50, 900, steps=120)})
    (record,) = run_steps(site, "report").published
    assert (record.rows("travel_times"), record.facts["vehicles"]) == (0, 2700)
    assert re.search("cover only 08:00 to 09:00.* Corridors .* Main ", words(page(site, MONDAY)))
