"""Mistakes that the inventory shows by itself are named and corrected, and sound inventories are left alone."""

from datetime import date

import numpy as np
import polars as pl
import pytest
from pytest import approx

from roadlake.data_lake.road_layout.placements import list_issues, place_stations
from roadlake.data_lake.tables.ingest import STATIONS
from roadlake.units import KM_PER_MILE, US_UNITS
from tests.support import make_site, real_data, run_steps

MI_PER_DEGREE = 69.09


def winding_road(seed, count=12):
    """A road that leads roughly east from the equator, with uneven spacings, bends and rough positions."""
    rng = np.random.default_rng(seed)
    spacing_mi = rng.uniform(0.3, 0.9, count)
    angle = np.cumsum(rng.normal(0, 0.15, count))
    columns = {
        "station_id": [f"S{number:02}" for number in range(count)],
        "milepost": 30 + np.cumsum(spacing_mi).round(2),
        "lat": (np.cumsum(spacing_mi * np.sin(angle)) + rng.normal(0, 0.01, count)) / MI_PER_DEGREE,
        "lon": 10 + (np.cumsum(spacing_mi * np.cos(angle)) + rng.normal(0, 0.01, count)) / MI_PER_DEGREE,
    }
    return pl.DataFrame(columns).with_columns(corridor=pl.lit("Oak"), direction=pl.lit("increasing"), lanes=3)


def changed(stations, row, **values):
    is_row = pl.int_range(pl.len()) == row
    return stations.with_columns(
        pl.when(is_row).then(pl.lit(value)).otherwise(name).alias(name) for name, value in values.items()
    )


def place(stations):
    """The placed stations, and their (station, issue) pairs."""
    placed = place_stations(pl.concat([STATIONS.empty(), stations], how="diagonal_relaxed"), US_UNITS)
    return placed, list_issues(placed).select("station_id", "issue").rows()


@pytest.mark.parametrize("seed", range(12))
def test_a_wrong_milepost_is_taken_from_the_position_and_a_wrong_position_moves_nothing(seed):
    stations = winding_road(seed)
    true_mileposts = stations["milepost"].to_numpy()
    row = seed
    named = [(f"S{row:02}", "milepost")]
    assert place(stations)[1] == []

    for error_mi in (100, -20, 2.5 if row < 6 else -2.5):
        placed, issues = place(changed(stations, row, milepost=true_mileposts[row] + error_mi))
        assert issues == named
        np.testing.assert_allclose(placed["milepost"], true_mileposts, atol=0.06)

    far_row = stations.row((row + 6) % 12, named=True)
    for position in ({"lat": 1.0}, {"lat": far_row["lat"], "lon": far_row["lon"]}):
        placed, issues = place(changed(stations, row, **position))
        assert issues == named
        np.testing.assert_array_equal(placed["milepost"], true_mileposts)


def test_without_positions_a_stray_milepost_is_left_off_and_two_towns_have_a_gap():
    stations = winding_road(0).drop("lat", "lon")
    placed, issues = place(changed(stations, 4, milepost=330.0))
    assert issues == [("S04", "milepost")]
    assert placed["position_mi"].max() == approx(np.ptp(stations["milepost"].to_numpy()))

    placed, issues = place(stations.with_columns(pl.col("milepost") + 40 * (pl.int_range(12) > 8)))
    assert issues == [("S08", "gap")]
    assert (placed["to_milepost"] - placed["from_milepost"]).max() < 1.5 * 0.9


def test_mileposts_in_kilometres_and_a_direction_against_the_name_are_named():
    stations = winding_road(1)
    assert place(stations.with_columns(pl.col("milepost") * KM_PER_MILE))[1] == [("S00", "milepost")]
    assert place(stations.with_columns(corridor=pl.lit("Oak WB")))[1] == [("S00", "direction")]
    assert place(stations.with_columns(corridor=pl.lit("Oak EB")))[1] == []
    assert place(stations.with_columns(corridor=pl.lit("I-35W")))[1] == []


def test_a_few_wrong_directions_are_outvoted_but_a_two_way_road_is_split():
    one_wrong = changed(winding_road(2), 3, direction="decreasing")
    two_wrong = changed(one_wrong, 7, direction="decreasing")
    for stations, wrong in ((one_wrong, ["S03"]), (two_wrong.with_columns(corridor=pl.lit("Oak EB")), ["S03", "S07"])):
        placed, issues = place(stations)
        assert issues == [(station_id, "direction") for station_id in wrong]
        assert placed["place"].to_list() == list(range(1, 13))

    facing = changed(one_wrong, 3, milepost=one_wrong["milepost"][4]).drop("lat", "lon")
    for stations in (two_wrong, facing):
        placed, issues = place(stations)
        assert (set(placed["corridor"]), issues) == ({"Oak (increasing)", "Oak (decreasing)"}, [])
    assert place(changed(two_wrong, 0, direction=None))[1] == [("S00", "direction")]


def test_a_mistake_is_corrected_only_while_its_row_is_valid():
    stations = winding_road(3).with_columns(valid_from=pl.lit(None, pl.Date))
    later = changed(stations[5], 0, milepost=500.0, valid_from=date(2025, 1, 1))
    placed, issues = place(pl.concat([stations, later]))
    assert issues == [("S05", "milepost")]
    assert placed.filter(station_id="S05").select("valid_to", pl.col("milepost_reason").is_null()).rows() == [
        (date(2024, 12, 31), True),
        (date.max, False),
    ]


@pytest.mark.parametrize(
    ("path", "issue_counts", "managed_stations"),
    [
        ("i24/stations.csv", {}, 0),
        ("i5/stations.csv", {"same_place": 2}, 0),
        ("portland/freeway_stations.csv", {}, 0),
        ("pems_raw/d12_text_meta_2015_01_28.txt", {"milepost": 2, "same_place": 13, "gap": 3}, 549),
        ("mndot/metro_config.xml", {"same_place": 6, "gap": 65}, 195),  # it lists rural counters too
    ],
)
def test_real_inventories_keep_their_mileposts(tmp_path, path, issue_counts, managed_stations):
    file = real_data(path)
    site = make_site(tmp_path, {f"inbox/{file.name}": file})
    run_steps(site, "ingest")
    stations = site.lake.read(STATIONS)
    placed = place_stations(stations, US_UNITS)
    assert dict(list_issues(placed)["issue"].value_counts().rows()) == issue_counts
    assert placed["is_managed"].sum() == managed_stations
    assert placed.drop_nulls("milepost").join(stations, ["station_id", "milepost"], "anti").is_empty()
