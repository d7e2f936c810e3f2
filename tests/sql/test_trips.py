from datetime import timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.data_lake.tables.summaries import TRAVEL_TIMES
from roadlake.tasks.shared.grid import Grid
from tests.support import make_site, put, query, run_steps
from tests.support.roads import MONDAY, put_traffic, road

TIMES = "SELECT length_mi, travel_time_min, instant_travel_time_min, observed_share FROM "


def report(site):
    put(site, MONDAY, {READINGS: READINGS.empty()})  # only a day with readings is reported
    run_steps(site, "report")


def test_a_trip_meets_the_queue_that_forms_after_it_leaves(tmp_path):
    site = road(tmp_path, step_s=300)
    put_traffic(site, [[30, 30, 30], [15, 60, 60], [60, 10, 10]], filled=(2, 0))
    report(site)
    # A takes 1 minute. B takes 4 for a mile, and 0.5 for the rest. C is slow by then, and takes 6.
    expected = [approx((3, 11.5, 8, 2 / 3), abs=1e-3), approx((3, 8.5, 8.5, 1)), approx((3, None, 8.5, 1))]
    assert query(site, TIMES + "trip_times('Main', 10, 13)").rows() == expected
    assert query(site, TIMES + "travel_times ORDER BY ts").rows() == expected
    assert query(site, TIMES + "trip_times('Main', 11, 12.25)").row(0) == approx((1.25, 4.25, 4.25, 0.8))


@pytest.mark.parametrize(("direction", "step_s"), [("increasing", 300), ("decreasing", 30)])
def test_the_stored_trips_and_the_sql_ones_agree(tmp_path, direction, step_s):
    rng = np.random.default_rng(1)
    mileposts = dict(zip("ABCDEFG", [0.0, 0.4, 1.5, 1.5, 4.0, 4.1, 7.0], strict=True))
    site = road(tmp_path, mileposts, step_s, direction=direction)
    speed = rng.choice([np.nan, 0, 4, 15, 40, 70], (7, 12_000 // step_s))
    speed[:, 7500 // step_s] = np.nan
    put_traffic(site, speed, ids=mileposts, filled=(rng.random(speed.shape) < 0.2,))
    report(site)
    ends = (0, 7) if direction == "increasing" else (7, 0)
    stored = query(site, TIMES + "travel_times WHERE epoch(ts) % 300 = 0 ORDER BY ts")
    np.testing.assert_allclose(stored, query(site, TIMES + f"trip_times('Main', {ends[0]}, {ends[1]})"), atol=1e-3)
    assert 20 < stored["travel_time_min"].count() < 39


@pytest.mark.parametrize("sign", [1, -1])
def test_a_long_gap_is_not_observed_and_takes_no_queue(tmp_path, sign):
    mileposts = {name: 100.0 + sign * miles for name, miles in zip("ABCDE", (0, 1, 2, 52, 53), strict=True)}
    direction = "increasing" if sign > 0 else "decreasing"
    site = road(tmp_path, mileposts, 300, direction=direction, speed_limit_mph=72)
    put_traffic(site, [[60], [30], [30], [30], [60]], 1200, steps=24, ids=mileposts)
    report(site)
    # The stations stand for 5 miles, of which 4 are slow. The other 48 take 40 minutes.
    expected = approx((53, 49, 49, 5 / 53), abs=1e-3)
    assert query(site, TIMES + "travel_times ORDER BY ts").row(0) == expected
    assert query(site, TIMES + f"trip_times('Main', 100, {mileposts['E']})").row(0) == expected
    totals = query(site, "SELECT vmt, delay_veh_h, observed_share FROM vmt_daily").rows()
    assert totals == [approx((12000, 160, 5 / 53), abs=1e-6)]
    assert query(site, "SELECT station_id, extent_mi FROM bottlenecks").rows() == [("D", 1.5)]


@pytest.mark.parametrize("trip", ["'Main', 13, 10", "'Main', 9, 12", "'Main', 11, 11", "'Side', 10, 13"])
def test_a_trip_that_cannot_be_driven_is_an_error(tmp_path, trip):
    site = road(tmp_path)
    put_traffic(site, 60, steps=20)
    with pytest.raises(UsageError, match=r"No corridor named .* leads from milepost"):
        query(site, f"FROM trip_times({trip})")


def test_the_reliability_indices(tmp_path):
    site = road(tmp_path, step_s=900)
    for day in (MONDAY, MONDAY + timedelta(5)):
        minutes = np.full(96, 100.0)  # the night is in no period
        minutes[24:80] = 10
        minutes[36:40] = 20  # 09:00 to 10:00
        columns = {"travel_time_min": minutes[None], "observed_share": np.where(minutes == 20, 0.5, 1)[None]}
        rows = Grid.whole_day(site, day).frame(["Main"], columns, key="corridor").with_columns(length_mi=pl.lit(8.0))
        put(site, day, {TRAVEL_TIMES: rows})
    columns = "SELECT period, travel_time_index, planning_time_index, buffer_index, lottr, observed_share"
    am, midday, pm, weekend = query(site, f"{columns} FROM reliability()").rows()
    assert am == approx(("weekday_am", 12.5 / 8, 20 / 8, 7.5 / 12.5, 2, 0.875))
    assert (midday, pm) == (("weekday_midday", 1.25, 1.25, 0, 1, 1), ("weekday_pm", 1.25, 1.25, 0, 1, 1))
    assert weekend[:3] == approx(("weekend", 600 / 56 / 8, 2.5))
    observed = query(site, f"{columns} FROM reliability(free_flow_mph := 48, min_observed := 1)")
    assert observed.row(0) == ("weekday_am", 1, 1, 0, 1, 1)


def test_reliability_counts_a_holiday_with_the_weekend(tmp_path):
    site = road(tmp_path, step_s=900)
    for day, minutes in ((MONDAY, 5.0), (MONDAY + timedelta(1), 10.0)):
        columns = {"travel_time_min": np.full((1, 96), minutes), "observed_share": np.ones((1, 96))}
        rows = Grid.whole_day(site, day).frame(["Main"], columns, key="corridor").with_columns(length_mi=pl.lit(5.0))
        put(site, day, {READINGS: READINGS.empty()})
        put(site, day, {TRAVEL_TIMES: rows})
    sql = "SELECT period, days, mean_travel_time_min FROM reliability() WHERE period IN ('weekday_am', 'weekend')"
    assert query(site, sql).rows() == [("weekday_am", 2, 7.5)]
    site = make_site(site.path, settings=f"step_s = 900\n[forecast]\nholidays = [{MONDAY}]")
    assert query(site, sql).rows() == [("weekday_am", 1, 10), ("weekend", 1, 5)]
