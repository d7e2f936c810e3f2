from datetime import timedelta

import polars as pl
import pytest

from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH, DETECTOR_SUMMARY
from tests.support import put, query
from tests.support.roads import MONDAY, road, traffic

STATUSES = {
    "A:1": ("good", "bad"),
    "A:2": ("no_data", "no_data"),
    "A:trap": ("good", "bad"),
    "B:1": ("suspect", "bad"),
    "C:1": ("bad", "good"),
}


@pytest.fixture
def site(tmp_path):
    site = road(tmp_path)
    for offset in (0, 1):
        day = MONDAY + timedelta(offset)
        health = pl.DataFrame({"detector_id": list(STATUSES), "status": [both[offset] for both in STATUSES.values()]})
        health = health.with_columns(
            station_id=pl.col("detector_id").str.head(1),
            in_station_total=pl.col("detector_id") != "A:trap",
            reported_hours=20.0,
            masked_share=pl.when(status="suspect").then(0.25),
        )
        put(site, day, {DETECTOR_HEALTH: health, DETECTOR_SUMMARY: health})
        sd = pl.col("station_id").replace_strict({"A": 100.0 + 100 * offset, "B": 150.0, "C": 900.0})
        rows = traffic(site, 60, 1000, day=day, steps=4, filled=(slice(None),)).with_columns(flow_sd_vph=sd)
        put(site, day, {TRAFFIC: rows})
    return site


def test_uptime(site):
    rows = query(site, "SELECT detector_id, uptime, usable_hours, last_usable_day FROM detector_uptime()").rows()
    assert rows[:3] == [("A:2", 0, 0, None), ("B:1", 0.5, 15, MONDAY), ("A:1", 0.5, 20, MONDAY)]


def test_the_repair_list_shares_a_stations_error_among_the_detectors_that_it_misses(site):
    rows = query(site, "SELECT rank, detector_id, days_broken, flow_error_vph FROM repair_list()").rows()
    assert rows == [(1, "B:1", 1, 150), (2, "A:1", 1, 100), (3, "A:2", 2, 100), (4, "A:trap", 1, 0)]
    assert query(site, f"FROM repair_list(last_day := '{MONDAY}')")["detector_id"].to_list() == ["C:1", "A:2"]


def test_a_station_that_cannot_be_filled_comes_first(site):
    day = MONDAY + timedelta(1)
    rows = traffic(site, None, [[None], [1000], [1000]], day=day).with_columns(flow_sd_vph=pl.col("flow_vph"))
    put(site, day, {TRAFFIC: rows})
    assert query(site, f"FROM repair_list('{day}')")["detector_id"].to_list() == ["A:1", "A:2", "B:1", "A:trap"]
