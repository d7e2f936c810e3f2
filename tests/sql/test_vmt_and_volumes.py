from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from pytest import approx

from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.ingest import STATIONS
from roadlake.tasks.shared.network import corridors_of, stations_on
from tests.support import make_site, put, query
from tests.support.roads import MONDAY, put_traffic, road, traffic

MEASURES = "SELECT vmt, vht, delay_veh_h, observed_share FROM "


def test_a_station_stands_for_half_the_way_to_its_neighbours(tmp_path):
    site = road(tmp_path, direction="decreasing")
    rows = query(site, "SELECT station_id, from_milepost, to_milepost, length_mi FROM segments ORDER BY place").rows()
    assert rows == [("C", 13, 12, 1), ("B", 12, 10.5, 1.5), ("A", 10.5, 10, 0.5)]


@pytest.mark.parametrize("seed", range(6))
def test_segments_agree_with_the_corridors_that_the_steps_use(tmp_path, seed):
    rng = np.random.default_rng(seed)
    days = [MONDAY + timedelta(n) for n in range(5)]

    def draw(*choices):
        return [choices[n] for n in rng.integers(len(choices), size=40)]

    listed = {
        "station_id": draw(*"abcdefghijklmnopqrstuvwx"),
        "corridor": draw("X", "Y", None) if seed else None,
        "milepost": draw(None, *np.arange(9.0)),
        "direction": draw(None, "decreasing", *["increasing"] * (seed % 2)),
        "kind": draw(None, "mainline", "mainline", "on_ramp"),
        "valid_from": draw(None, *days[1:3]),
        "valid_to": draw(None, *days[2:4]),
    }
    site = make_site(tmp_path)
    put(site, None, {STATIONS: pl.DataFrame(listed).unique(["station_id", "valid_from"], maintain_order=True)})
    segments = query(site, "FROM segments ORDER BY corridor, place")
    for day in days:
        roads = [corridor for corridor in corridors_of(stations_on(site, day)) if corridor.position_mi[-1] > 0]
        found = segments.filter(pl.col("valid_from") <= day, pl.col("valid_to") >= day)
        expected = [(corridor.name, station_id) for corridor in roads for station_id in corridor.ids]
        assert found.select("corridor", "station_id").rows() == expected
        whole_mi = found["length_mi"].sum() + found["gap_mi"].sum()
        assert whole_mi == approx(sum(corridor.position_mi[-1] for corridor in roads))
    assert segments.height > 10


def test_an_hour_of_travel_and_delay(tmp_path):
    site = road(tmp_path)
    put_traffic(site, [[75], [30], [50]], [[1000], [2000], [3000]], steps=120, filled=(1, slice(0, 60)))
    # 500, 3,000 and 3,000 miles. A's gain over 60 mph offsets nothing. Half of B's 1.5 miles was filled.
    vht = 6.667 + 100 + 60
    assert query(site, MEASURES + "vmt_daily").rows() == [approx((6500, vht, 50 + 10, 0.75))]
    assert query(site, MEASURES + "vmt(reference_mph := 40)").rows() == [approx((6500, vht, 25, 0.75))]
    assert query(site, MEASURES + "vmt(min_observed := 1)").rows() == [approx((5000, vht - 50, 35, 0.75))]
    assert query(site, f"FROM vmt('{MONDAY + timedelta(1)}')").is_empty()


def test_delay_is_clipped_per_five_minutes_and_a_part_interval_counts_its_part(tmp_path):
    site = road(tmp_path)
    put_traffic(site, [40, 120] * 5 + [30] * 2, 1200)
    assert query(site, MEASURES + "vmt_daily").rows() == [approx((360, 300 / 60 + 60 / 30, 1, 1))]


def test_what_was_not_measured_is_null_and_not_zero(tmp_path):
    site = road(tmp_path)
    put_traffic(site, 30, None, steps=10)
    put_traffic(site, None, 1200, steps=10, day=MONDAY + timedelta(1))
    put_traffic(site, 0, 0, steps=10, day=MONDAY + timedelta(2))
    expected = [(None, None, None, 1), (300, None, None, 1), (0, 50, 50, 1)]  # a lane stands for 5 minutes
    assert query(site, MEASURES + "vmt_daily ORDER BY day").rows() == expected


def test_segment_traffic_has_the_speeds_of_traffic_5min(tmp_path):
    site = road(tmp_path)
    rng = np.random.default_rng(0)
    speed = rng.choice([np.nan, 0, 20, 70], (3, 200))
    flow = rng.choice([np.nan, 0, 0, 0, 0, 900], (3, 200))
    put_traffic(site, speed, flow)
    by_segment, by_station = (
        query(site, f"SELECT speed_mph FROM {view} ORDER BY station_id, ts").to_numpy()
        for view in ("segment_traffic", "traffic_5min")
    )
    np.testing.assert_allclose(by_segment, by_station, atol=0.051)


@pytest.mark.parametrize(
    ("timezone", "day", "hours"),
    [
        ("America/Chicago", date(2024, 11, 3), [0, 1, *range(1, 24)]),
        ("America/Chicago", date(2024, 3, 10), [0, 1, *range(3, 24)]),
        ("Asia/Kathmandu", MONDAY, list(range(24))),
    ],
)
def test_volumes_follow_the_sites_clock(tmp_path, timezone, day, hours):
    site = road(tmp_path, step_s=300, timezone=timezone)
    put_traffic(site, None, 100, day=day, hour=0, steps=12 * len(hours), filled=(0, slice(0, 3)), ids="A")
    hourly = query(site, "FROM volumes_hourly ORDER BY ts")
    assert hourly["local_time"].to_list() == [datetime(day.year, day.month, day.day, hour) for hour in hours]
    assert hourly.select("volume", "observed_volume", "observed_share").rows()[:2] == [(100, 75, 0.75), (100, 100, 1)]
    assert hourly["ts"][0].timestamp() == site.midnight(day).timestamp()
    daily = query(site, "SELECT volume, observed_volume, hours, is_whole_day FROM volumes_daily").rows()
    assert daily == [(100 * len(hours), 100 * len(hours) - 25, len(hours), True)]


def test_a_part_of_a_day_is_marked(tmp_path):
    site = road(tmp_path, step_s=3600)
    flow_vph = np.full((3, 24), 100.0)
    put_traffic(site, 60, flow_vph, hour=0)
    put_traffic(site, 60, flow_vph[:, :14], hour=0, day=MONDAY + timedelta(1))
    flow_vph[:, 5:9] = np.nan
    put_traffic(site, 60, flow_vph, hour=0, day=MONDAY + timedelta(2))
    put_traffic(site, 60, 100, hour=0, steps=23, day=date(2025, 3, 9))
    expected = [(7200, 24, True), (4200, 14, False), (6000, 20, False), (6900, 23, True)]
    for source in ("vmt_daily", "vmt()"):
        assert query(site, f"SELECT vmt, hours, is_whole_day FROM {source} ORDER BY day").rows() == expected


def test_a_filled_lane_is_not_observed_and_an_empty_road_is(tmp_path):
    site = road(tmp_path, step_s=300)
    rows = traffic(site, 60, [[0], [900], [900]], steps=3)
    origins = {"A": "imputed", "B": "partial", "C": "measured"}
    put(site, MONDAY, {TRAFFIC: rows.with_columns(speed_origin=pl.col("station_id").replace(origins))})
    assert query(site, "SELECT observed_share FROM vmt_daily").item() == 0.5
    assert query(site, "SELECT observed_share FROM trip_times('Main', 10.5, 13) LIMIT 1").item() == 0.4


@pytest.mark.parametrize("lanes", [2, None])
def test_standing_traffic_adds_hours_and_is_a_bottleneck(tmp_path, lanes):
    site = road(tmp_path, lanes=lanes)
    speed_mph = np.full((3, 140), 60.0)
    flow_vph = np.full((3, 140), 3000.0)
    occupancy = np.full((3, 140), 0.1)
    blocked = slice(15, 135)  # for an hour from 08:07:30, beyond B
    flow_vph[:, blocked] = 0
    speed_mph[:, blocked] = [[0], [0], [np.nan]]
    occupancy[:, blocked] = [[0.9], [0.9], [0]]
    put(site, MONDAY, {TRAFFIC: traffic(site, speed_mph, flow_vph).with_columns(occupancy=occupancy.ravel())})

    standing_veh_h = 2 * 2 * 200  # two miles of two lanes
    assert query(site, MEASURES + "vmt_daily").rows() == [approx((1500, 25 + standing_veh_h, standing_veh_h, 1))]
    for view in ("traffic_5min", "segment_traffic"):
        speeds = query(site, f"SELECT speed_mph FROM {view} WHERE station_id = 'B' ORDER BY ts").to_series()
        assert speeds.to_list() == approx([60, 6, *[0] * 11, 6])
    spells = query(site, "SELECT station_id, duration_min, extent_mi, delay_veh_h FROM bottlenecks").rows()
    assert spells == [("B", 65, 2, approx(standing_veh_h))]


def test_a_sensor_that_never_counted_has_no_aadt(tmp_path):
    site = road(tmp_path, step_s=3600)
    put_traffic(site, None, 100, hour=0, steps=24, filled=(slice(0, 1),))
    put_traffic(site, None, 100, hour=0, steps=24, filled=(slice(0, 2),), day=MONDAY + timedelta(1))
    assert query(site, "SELECT station_id, aadt, days FROM aadt()").rows() == [("B", 2400, 2), ("C", 2400, 2)]


def test_aadt_by_both_methods(tmp_path):
    site = road(tmp_path, step_s=3600)
    # A week of July at 2,400 a day; a second Monday in July at 4,800, one in August at 9,600; and a part of a day.
    for offset, flow_vph in [*((n, 100) for n in range(7)), (7, 200), (28, 400), (29, 9000)]:
        options = {"steps": 20 if offset == 29 else 24, "filled": (0, slice(0, 6 * (offset == 28))), "ids": "A"}
        put_traffic(site, None, flow_vph, day=MONDAY + timedelta(offset), hour=0, **options)
    columns = "SELECT year, aadt, aadt_aashto, days, month_weekdays, observed_share FROM "
    mondays = ((2400 + 4800) / 2 + 9600) / 2
    assert query(site, columns + "aadt()").rows() == [approx((2024, 31200 / 9, (14400 + mondays) / 7, 9, 8, 8.75 / 9))]
    assert query(site, columns + "aadt(min_observed := 1)").rows() == [approx((2024, 2700, 18000 / 7, 8, 7, 1))]
    assert query(site, "SELECT aadt, aadt_aashto FROM aadt('2024-08-01')").rows() == [(9600, None)]
