from datetime import time, timedelta

import numpy as np
import pytest
from pytest import approx

from tests.support import query
from tests.support.roads import MONDAY, put_traffic, road

SPELLS = (
    "SELECT station_id, strftime(local_time, '%H:%M'), duration_min, extent_mi, delay_veh_h "
    "FROM bottlenecks ORDER BY started_at, station_id"
)


def queue_at_b(pattern):
    """A and B at 30 mph in the intervals marked x."""
    slow = [30 if mark == "x" else 60 for mark in pattern]
    return [slow, slow, [60] * len(pattern)]


@pytest.mark.parametrize(
    ("pattern", "spells"),
    [
        (".xxxx...", []),
        ("x.x.x.x.x.x", []),
        (".xxxxx..", [("08:05", 25, 5)]),
        (".xx..xxx.", [("08:05", 35, 5)]),
        ("x...xxxxx...x", [("08:20", 25, 5)]),
        ("xxxxx..xxxxx", [("08:00", 60, 10)]),
        ("xxxxx...xxxxx", [("08:00", 25, 5), ("08:40", 25, 5)]),
    ],
)
def test_five_of_seven_intervals_make_a_spell(tmp_path, pattern, spells):
    site = road(tmp_path, step_s=300)
    put_traffic(site, queue_at_b(pattern), 1800)
    # In an interval 150 vehicles drive 2 miles, and lose a minute on each: 5 hours.
    assert query(site, SPELLS).rows() == [("B", start, minutes, 2, approx(5 * n)) for start, minutes, n in spells]


@pytest.mark.parametrize(
    ("mileposts", "direction", "speeds", "heads"),
    [
        ((0, 1, 2), "increasing", (70, 39, 59), ["B"]),
        ((0, 1, 2), "increasing", (70, 40, 70), []),
        ((0, 1, 2), "increasing", (70, 39, 58), []),
        ((0, 1, 4), "increasing", (70, 20, 70), []),
        ((0, 1, 2), "increasing", (70, 20, 20), []),
        ((0, 1, 2), "decreasing", (70, 20, 20), ["B"]),
        ((0, 1, 2), "increasing", (70, 20, np.nan), []),
    ],
)
def test_the_head_is_slow_with_a_fast_station_close_downstream(tmp_path, mileposts, direction, speeds, heads):
    site = road(tmp_path, dict(zip("ABC", map(float, mileposts), strict=True)), direction=direction)
    put_traffic(site, np.array(speeds)[:, None], steps=60)
    assert query(site, "SELECT station_id, delay_veh_h FROM bottlenecks").rows() == [(head, None) for head in heads]


def test_the_macro_looks_past_a_close_station_where_traffic_is_still_speeding_up(tmp_path):
    mileposts = {"A": 0.0, "B": 0.3, "C": 0.6, "D": 0.9}
    site = road(tmp_path, mileposts)
    put_traffic(site, [[25], [30], [45], [55]], steps=60, ids=mileposts)
    expected = {
        "bottlenecks": [],
        "find_bottlenecks()": ["B"],
        "find_bottlenecks(reach_mi := 0.5)": [],
        "find_bottlenecks(slow_mph := 50, drop_mph := 10, reach_mi := 0)": ["B", "C"],
    }
    assert {source: query(site, f"FROM {source}")["station_id"].to_list() for source in expected} == expected


def test_half_a_minute_at_the_end_of_the_data_is_no_interval(tmp_path):
    site = road(tmp_path)
    put_traffic(site, queue_at_b("x" * 41))
    assert query(site, SPELLS).is_empty()


def test_a_queue_with_two_heads_counts_no_delay_twice(tmp_path):
    site = road(tmp_path, step_s=3600)
    put_traffic(site, [[10], [30], [60]], 1200)
    assert query(site, SPELLS).rows() == [("A", "08:00", 60, 0.5, approx(50)), ("B", "08:00", 60, 2, approx(30))]
    assert query(site, "SELECT delay_veh_h FROM vmt_daily").item() == approx(80)


def test_recurring_bottlenecks_are_ranked_by_delay(tmp_path):
    site = road(tmp_path, step_s=300)
    for offset, (hour, intervals) in enumerate([(7, 6), (8, 8), (9, 10), (17, 12)]):
        filled = (1, slice(None)) if hour == 9 else ()
        put_traffic(site, queue_at_b("x" * intervals), 1800, day=MONDAY + timedelta(offset), hour=hour, filled=filled)
    columns = "SELECT rank, shift, days, round(delay_veh_h), typical_start, minutes_per_day FROM recurring_bottlenecks"
    assert query(site, f"{columns}()").rows() == [(1, "am", 3, 120, time(8), 40), (2, "pm", 1, 60, time(17), 60)]
    assert query(site, f"{columns}(min_observed := 0.9)")["days"].to_list() == [2, 1]
    assert query(site, f"{columns}('2024-07-10')")["shift"].to_list() == ["pm", "am"]


def test_the_typical_start_of_the_night_shift_is_taken_across_midnight(tmp_path):
    site = road(tmp_path, step_s=300)
    for offset, hour in enumerate((22, 23, 4)):
        put_traffic(site, queue_at_b("x" * 6), 1800, day=MONDAY + timedelta(offset), hour=hour)
    assert query(site, "SELECT shift, typical_start FROM recurring_bottlenecks()").rows() == [("night", time(23))]
