import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.ingest import EDGES, STATIONS
from roadlake.tasks.impute.groups import MAX_DENSE_STATIONS, group_stations


def inventory(rows):
    return pl.DataFrame([{"kind": "mainline"} | row for row in rows], schema=STATIONS.schema)


def test_corridor_then_graph_then_positions_then_nothing():
    here = {"lat": 52.0, "lon": 13.0}
    north = {"lat": 52.1, "lon": 13.0}
    stations = inventory(
        [
            {"station_id": "road 1", "corridor": "A", "milepost": 1.0, "direction": "decreasing", **here},
            {"station_id": "road 2", "corridor": "A", "milepost": 3.0, "direction": "decreasing", **here},
            {"station_id": "street 1", **here},
            {"station_id": "street 2", **here},
            {"station_id": "placed 1", **here},
            {"station_id": "placed 2", **north},
            {"station_id": "ramp", "corridor": "A", "milepost": 2.0, "kind": "on_ramp", **here},
            {"station_id": "null island", "lat": 0.0, "lon": 0.0},
        ]
    )
    streets = [("street 1", "bend", 0.5), ("bend", "street 2", 0.25), ("road 1", "bend", 1.0), ("ramp", "bend", 1.0)]
    groups = group_stations(stations, pl.DataFrame(streets, EDGES.schema, orient="row"))
    assert {group.family: stations["station_id"].gather(group.rows).to_list() for group in groups} == {
        "corridor": ["road 2", "road 1"],
        "graph": ["street 1", "street 2"],
        "nearby": ["placed 1", "placed 2"],
        "lone": ["ramp", "null island"],
    }
    assert [group.layout.distance_mi[0, 1] for group in groups[:3]] == pytest.approx([2, 0.75, 6.91], abs=0.01)


def test_a_large_city_is_cut_into_tiles_that_hold_each_station_once():
    places = np.random.default_rng(0).uniform(50, 51, (3 * MAX_DENSE_STATIONS, 2))
    stations = inventory({"station_id": str(row), "lat": lat, "lon": lon} for row, (lat, lon) in enumerate(places))
    groups = group_stations(stations, EDGES.empty())
    assert max(len(group.rows) for group in groups) <= MAX_DENSE_STATIONS
    assert sorted(np.concatenate([group.rows for group in groups])) == list(range(len(places)))
