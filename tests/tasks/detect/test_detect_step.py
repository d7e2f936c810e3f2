"""A week with a morning queue at S4. Each later day has something else."""

import base64
import json
import re
import shutil
import zlib
from datetime import time

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import DETECTOR_FAULTS, OBSERVED
from roadlake.tasks.forecast.window import read_window
from roadlake.tasks.impute.days import HistoryWindow
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.report.pages import PAGE_BLOB, write_pages
from roadlake.tasks.shared.grid import Grid
from tests.support import make_site, put, query, run_steps
from tests.support.corridors import CORRIDOR, FIRST_DAY, GeneratedCorridor
from tests.support.reported import words

MONDAY, TUESDAY, WEDNESDAY, THURSDAY, FRIDAY = GeneratedCorridor(days=5).days
LOG = f"""kind,start,end,corridor,from_milepost,note
weather,{TUESDAY} 15:00,{TUESDAY} 18:00,,,snow
incident,{WEDNESDAY} 13:10,{WEDNESDAY} 13:20,{CORRIDOR},21.4,logged late
incident,{WEDNESDAY} 03:00,{WEDNESDAY} 03:10,{CORRIDOR},21.4,debris
"""
EVENTS = """SELECT day, source, kind, station_id, lane, local_time(started_at)::TIME AS began, delay_veh_h, note,
    detected_kind, event_id FROM events ORDER BY day, started_at"""


def block(corridor, day, start_h, end_h):
    """Lanes are blocked between S3 and S4."""
    corridor.flow_vph[1:, :, day, corridor.hours(start_h, end_h)] *= 0.45
    corridor.speed_mph[1:3, :, day, corridor.hours(start_h, end_h)] = 9


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    corridor = GeneratedCorridor(days=5)
    corridor.speed_mph[:, :, 1, corridor.hours(15, 18)] = 38
    block(corridor, 2, 13, 13.75)
    block(corridor, 3, 11, 11.5)
    corridor.flow_vph[:, :, 3, corridor.hours(22, 24)] = corridor.flow_vph[:, :, 4, corridor.hours(0, 1)] = 1200
    block(corridor, 3, 23.5, 24)
    block(corridor, 4, 0, 0.5)
    lane_closed = corridor.hours(14, 15)
    corridor.flow_vph[3:5, :2, 4, lane_closed] *= 1.45
    corridor.flow_vph[3:5, 2, 4, lane_closed] = 0
    sensed = corridor.sense()
    for values in sensed:
        values[2, :, 4, corridor.hours(6, 9)] = np.nan
    settings = '[impute]\nmethod = "linear"'
    site = corridor.make_site(tmp_path_factory.mktemp("week"), sensed, settings, {"events.csv": LOG})
    run_steps(site, "ingest", "prepare", "impute", "detect")
    return site


def assert_causes_add_up(site):
    sums = query(
        site,
        """SELECT any_value(v.delay_veh_h) AS total, sum(c.delay_veh_h) AS parts, min(c.delay_veh_h) AS least
        FROM vmt_daily v FULL JOIN delay_causes c USING (day, corridor) GROUP BY day, corridor""",
    )
    assert sums["parts"].to_list() == pytest.approx(sums["total"].to_list(), abs=1e-6)
    assert sums["least"].min() >= 0


def test_each_event_is_there_once_with_its_cause(site):
    events = query(site, EVENTS)
    assert events.select("day", "source", "kind", "station_id", "lane", "detected_kind").rows() == [
        (TUESDAY, "listed", "weather", None, None, "slowdown"),
        (WEDNESDAY, "listed", "incident", None, None, None),
        (WEDNESDAY, "listed", "incident", "S3", None, "incident"),
        (THURSDAY, "detected", "incident", "S3", None, "incident"),
        (THURSDAY, "detected", "incident", "S3", None, "incident"),
        (FRIDAY, "detected", "incident", "S3", None, "incident"),
        (FRIDAY, "detected", "lane_closure", "S4", 3, "lane_closure"),
    ]
    assert time(10, 58) <= events["began"][3] <= time(11, 2)
    assert events["note"][3].startswith("Probable incident")
    assert events["event_id"][4] == events["event_id"][5]  # it passes midnight
    assert events["delay_veh_h"][1] == 0


def test_an_event_takes_the_delay_of_its_hours_and_the_morning_queue_recurs(site):
    by_hours = query(
        site,
        """SELECT day, hour(local_time(ts)) IN (7, 8) AS is_morning, sum(greatest(vht - vmt / 60, 0)) AS veh_h
        FROM segment_traffic GROUP BY ALL ORDER BY day""",
    )
    causes = query(site, "FROM delay_causes ORDER BY day")
    assert causes.filter(cause="recurring")["delay_veh_h"].to_list() == pytest.approx(
        by_hours.filter("is_morning")["veh_h"].to_list(), rel=0.001
    )
    of_events = causes.filter(pl.col("cause").is_in(["weather", "incident"]))
    assert of_events["delay_veh_h"].to_list() == pytest.approx(by_hours.remove("is_morning")["veh_h"][1:], rel=0.01)
    assert_causes_add_up(site)


def test_the_queues_and_their_ranking(site):
    at_midnight = query(site, "FROM queues WHERE hour(local_time(started_at)) = 23 ORDER BY day")
    assert at_midnight["day"].to_list() == [THURSDAY, FRIDAY]
    assert at_midnight.select("queue_id", "event_id").n_unique() == 1
    with_silent_station = query(site, f"FROM queues WHERE day = '{FRIDAY}' AND station_id = 'S4'")
    assert with_silent_station.select("head", "extent_mi", "observed_share").rows() == [("inside", 1.8, 0.6667)]

    ranking = query(site, "SELECT station_id, days, day_share, event_days, minutes_per_day FROM queue_ranking()")
    assert ranking.rows() == [("S4", 5, 1.0, 0, 75.0), ("S3", 3, 0.6, 3, 45.0)]
    priced = "SELECT days, delay_cost / delay_veh_h / cost_per_veh_h() FROM queue_ranking('{0}', '{0}')"
    assert query(site, priced.format(MONDAY)).rows() == [(1, pytest.approx(1, abs=1e-4))]
    assert query(site, "FROM queue_ranking(day_type := 'sunday')").is_empty()


def test_the_pages_show_them_and_leave_them_out_of_the_usual_day(site):
    run_steps(site, "report", first=THURSDAY)
    write_pages(site)
    page = site.lake.blob(site.lake.record("report", THURSDAY), PAGE_BLOB).decode()
    assert f"Probable incident on {CORRIDOR} at S3, 11:00 to 11:30, with" in words(page)
    assert "probable incident" in words((site.reports / "index.html").read_text("utf-8"))
    chart = json.loads(zlib.decompress(base64.b64decode(re.search('data-packed="(.*?)"', page)[1])))
    assert [event["posts"] for event in chart["events"]] == [[21.2, 21.8]] * 2
    assert {queue["cause"] for queue in chart["queues"]} == {"recurring", "probable incident"}
    assert max(chart["trips"]["high"][10 * 12 : 20 * 12]) < 3  # 3 miles, without the snow and the blockage


def test_gaps_are_not_filled_from_the_hours_of_a_listed_event(site):
    window = HistoryWindow.before(site, THURSDAY, Grid.whole_day(site, THURSDAY), 1)
    speed_mph = window.read(OBSERVED, "station_id", ["S2"], ["speed_mph"])["speed_mph"][:, 0]
    assert np.isnan(speed_mph[:, 16 * 12]).tolist() == [False, True, False, False]


def test_the_forecasts_profiles_leave_out_events_which_are_still_learned_from(site):
    window = read_window(site, FRIDAY, site.lake.output("train", FRIDAY))
    assert window.outcomes["speed_mph"][1, (24 + 16) * 12] == pytest.approx(38, abs=3)
    values = window.pasts()["speed_mph"].values
    assert np.isnan(values[1, 16 * 12]).tolist() == [False, True, False, False, False]  # the listed snow
    assert np.isnan(values[3, 14 * 12 + 6]).tolist() == [False, False, False, False, True]  # the lane that was closed


def test_a_queue_that_stands_still_behind_an_incident_is_no_closure(tmp_path):
    corridor = GeneratedCorridor(queue=False)
    corridor.flow_vph[1:, :, 0, corridor.hours(13, 14)] *= 0.2
    corridor.speed_mph[1:5, :, 0, corridor.hours(13, 14)] = 4
    for values in (corridor.flow_vph, corridor.speed_mph):  # a ramp before S4 takes all the room that is left
        values[1:3, :, 0, corridor.hours(13.25, 14)] = 0
    site = corridor.make_site(tmp_path, corridor.sense(), '[impute]\nmethod = "linear"')
    run_steps(site, "ingest", "prepare", "impute", "detect")
    assert "standstill" in query(site, "FROM closures")["kind"]
    (event,) = query(site, "FROM events").to_dicts()
    assert (event["kind"], event["station_id"]) == ("incident", "S5")
    assert event["delay_veh_h"] == pytest.approx(query(site, "FROM queues")["delay_veh_h"].sum(), rel=0.1)


def test_the_causes_follow_a_changed_inventory_and_a_changed_log(site, tmp_path):
    folder = shutil.copytree(site.path, tmp_path / "site")
    shorter = pl.read_csv(folder / "stations.csv").with_columns(pl.col("milepost") / 2)
    shorter.write_csv(folder / "stations.csv")
    changed = open_site(folder)
    run_steps(changed, "ingest")
    assert_causes_add_up(changed)

    shutil.copy(site.path / "stations.csv", folder)
    (folder / "events.csv").write_text(LOG.replace("weather", "work_zone"))
    outcome = run_steps(changed, "ingest", "impute", "detect", first=TUESDAY, last=WEDNESDAY)
    redone = {(record.step, record.day) for record in outcome.published if record.day}
    assert redone == {("detect", TUESDAY), ("impute", WEDNESDAY), ("detect", WEDNESDAY)}
    assert "work_zone" in query(changed, "FROM delay_causes")["cause"]

    (folder / "events.csv").write_text(f"{LOG}incident,{THURSDAY} 23:30,{THURSDAY} 23:50,{CORRIDOR},21.4,at night\n")
    run_steps(changed, "ingest", "impute", "detect", first=THURSDAY, last=FRIDAY)
    at_night = query(
        changed, "SELECT day, source FROM events WHERE hour(local_time(started_at)) = 23 AND delay_veh_h > 0"
    )
    assert sorted(at_night.rows()) == [(THURSDAY, "listed"), (FRIDAY, "listed")]


def site_with_traffic(folder, day, step_s, counts=True):
    """S2 and S3 queue for an hour from the fifth hour, with values of all kinds in it. S5 is slow for two."""
    corridor = GeneratedCorridor()
    site = make_site(folder, {"stations.csv": corridor.stations.drop("lanes")}, f"step_s = {step_s}")
    run_steps(site, "ingest")
    grid = Grid.whole_day(site, day)
    rng = np.random.default_rng(step_s)
    speed_mph = np.full((6, grid.size), 65.0)
    flow_vph = rng.uniform(2500, 3500, speed_mph.shape)
    hour = (grid.seconds - grid.start_s) // 3600
    speed_mph[1:3, hour == 5] = rng.choice([0, 10, 20, 30], (2, (hour == 5).sum()))
    speed_mph[4, (hour == 9) | (hour == 10)] = 20
    flow_vph[speed_mph == 0] = 0
    flow_vph[rng.random(flow_vph.shape) < (0.1 if counts else 1)] = np.nan
    rows = grid.frame(corridor.ids, {"speed_mph": speed_mph, "flow_vph": flow_vph})
    origins = {
        "flow_origin": pl.when(pl.col("flow_vph") >= 0).then(pl.lit("measured")),
        "speed_origin": pl.lit("measured"),
    }
    put(site, day, {TRAFFIC: rows.with_columns(**origins)})
    return site


@pytest.mark.parametrize(("day", "step_s"), [((2025, 11, 2), 30), ((2025, 3, 9), 120), ((2025, 3, 10), 3600)])
def test_the_queues_hold_the_delay_of_vmt_daily_at_any_step_and_clock_change(tmp_path, day, step_s):
    site = site_with_traffic(tmp_path, FIRST_DAY.replace(*day), step_s)
    assert query(site, "SELECT cause FROM delay_causes").rows() == [("other",)]
    run_steps(site, "detect")
    queues = query(site, "FROM queues ORDER BY started_at")
    assert queues["station_id"].to_list() == ["S3", "S5"]
    assert queues["delay_veh_h"].sum() == pytest.approx(query(site, "FROM vmt_daily")["delay_veh_h"][0], abs=0.01)
    assert_causes_add_up(site)


def test_without_counts_the_delay_is_unknown_and_a_flagged_station_makes_no_queue(tmp_path):
    site = site_with_traffic(tmp_path, FIRST_DAY, 300, counts=False)
    ts = Grid.whole_day(site, FIRST_DAY).ts
    fault = {"station_id": "S5", "started_at": ts[108], "ended_at": ts[132], "symptom": "station_speed_change"}
    put(site, FIRST_DAY, {DETECTOR_FAULTS: pl.DataFrame([fault | {"masked": "nothing"}])})
    run_steps(site, "detect")
    assert query(site, "SELECT station_id, delay_veh_h FROM queues").rows() == [("S3", None)]
    assert query(site, "SELECT DISTINCT delay_veh_h FROM delay_causes").rows() == [(None,)]
    assert query(site, "SELECT rank, delay_cost FROM queue_ranking()").rows() == [(1, None)]
