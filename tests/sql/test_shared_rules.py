"""The rules that exist both in Python and in SQL give the same results."""

from calendar import SATURDAY, SUNDAY
from datetime import timedelta
from functools import partial

import duckdb
import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.catalog.query import connect
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.models.day_types import Likeness
from roadlake.models.means import mean_speed
from roadlake.tasks.shared.calendar import like_days, weekday_of
from tests.support import make_site, put, query
from tests.support.roads import MONDAY, put_traffic, road

python_mean_speed = partial(mean_speed, total=partial(np.sum, axis=-1))


def random_groups(rng, shape, low, high):
    """Each group of values has its own shares of missing and zero values, so some have nothing else."""
    values = rng.uniform(low, high, shape)
    for special in (0, np.nan):
        share = rng.choice([0, 0, 0.3, 0.8, 1], (*shape[:-1], 1))
        values[rng.random(shape) < share] = special
    return values


@pytest.mark.parametrize("seed", range(5))
def test_mean_speed_is_the_same_in_python_and_sql(tmp_path, seed):
    rng = np.random.default_rng(seed)
    groups = 2000
    size = 1 + 2 * seed
    speed_mph = random_groups(rng, (groups, size), 1, 90)
    flow_vph = random_groups(rng, (groups, size), 10, 9000)
    columns = {"id": np.repeat(np.arange(groups), size), "v": speed_mph.ravel(), "q": flow_vph.ravel()}
    with connect(make_site(tmp_path), ["mean_speed"]) as db:
        db.register("samples", pl.DataFrame(columns, nan_to_null=True))
        in_sql = db.sql("SELECT mean_speed(v, q) FROM samples GROUP BY id ORDER BY id").pl().to_series().to_numpy()

    in_python = python_mean_speed(speed_mph, flow_vph)
    np.testing.assert_allclose(in_sql, in_python, rtol=1e-7)
    without_counts = ~(flow_vph > 0).any(axis=1) & (in_python > 0)
    assert np.isnan(in_python).any() and (in_python == 0).any() and without_counts.any()


@pytest.mark.parametrize("view", ["traffic_5min", "segment_traffic"])
def test_the_views_average_speeds_by_that_rule(tmp_path, view):
    rng = np.random.default_rng(0)
    shape = (3, 100, 10)  # station, 5-minute interval, step
    speed_mph = random_groups(rng, shape, 1, 90).round()
    flow_vph = random_groups(rng, shape, 10, 9000).round()
    site = road(tmp_path)
    put_traffic(site, speed_mph.reshape(3, -1), flow_vph.reshape(3, -1))
    in_sql = query(site, f"SELECT speed_mph FROM {view} ORDER BY station_id, ts").to_series().to_numpy()
    np.testing.assert_allclose(in_sql, python_mean_speed(speed_mph, flow_vph).ravel(), rtol=1e-6)


def test_mean_speed_works_in_an_attached_database(reported):
    with duckdb.connect() as db:
        db.execute("ATTACH '{}' AS lake (READ_ONLY)".format(str(reported.database).replace("'", "''")))
        sql = "SELECT lake.mean_speed(v, q) FROM (VALUES (20, 600), (60, 1800), (5, NULL)) AS lanes(v, q)"
        assert db.execute(sql).fetchall() == [(40,)]


def test_the_calendar_is_the_same_in_python_and_sql(tmp_path):
    days = [MONDAY + timedelta(offset) for offset in range(17)]
    holidays = [days[0], days[5], days[6], days[16]]  # a Monday, a Saturday, a Sunday, and the calendar's last day
    listed = ", ".join(map(str, [MONDAY - timedelta(1), *holidays, days[0]]))
    site = make_site(tmp_path, settings=f"[forecast]\nholidays = [{listed}]")
    for day in (days[0], days[9]):
        put(site, day, {READINGS: READINGS.empty()})

    calendar = query(site, "FROM calendar ORDER BY day")
    assert calendar["day"].to_list() == days
    assert calendar.filter(day_type="holiday")["day"].to_list() == holidays
    assert calendar.drop_nulls("holiday")["day"].to_list() == holidays
    counted_as = dict(calendar.select("day", pl.col("day_type").replace("holiday", "sunday")).rows())
    for day in days:
        assert counted_as[day] == {SATURDAY: "saturday", SUNDAY: "sunday"}.get(weekday_of(site, day), "weekday")
        same_type = [other for other in days if counted_as[other] == counted_as[day]]
        assert like_days(site, day, days, Likeness.SAME) == same_type


def test_a_new_holiday_reaches_the_database_file(tmp_path):
    for holidays, day_type in (("", "weekday"), (MONDAY, "holiday")):
        site = make_site(tmp_path, settings=f"[forecast]\nholidays = [{holidays}]")
        if not site.lake.days("ingest"):
            put(site, MONDAY, {READINGS: READINGS.empty()})
        refresh(site)
        with duckdb.connect(site.database, read_only=True) as db:
            assert db.execute("SELECT day_type FROM calendar WHERE day = ?", [MONDAY]).fetchall() == [(day_type,)]
