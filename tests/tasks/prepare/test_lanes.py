"""A station's total is by lane: renamed and twin detectors, padded lanes, stray rows and retired stations.

One site has a station for each kind, with a sound one between any two. The change comes on the second of three days.
"""

from datetime import datetime, time, timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.tasks.forecast.causal import causal_traffic
from tests.support import make_site, query, run_steps
from tests.support.corridors import GeneratedCorridor
from tests.tasks.prepare.real_feeds import MEASURES, i24, orange, whole_stations

STATION = pl.col("station_id")
LANE = pl.col("lane")
TIME = pl.col("timestamp")
DETECTOR = pl.col("detector_id")
ZEROS = {"volume": 0.0, "occupancy": 0.0, "speed_mph": pl.lit(None, pl.Float64)}

KINDS = [
    "renamed",
    "renamed among zeros",
    "renamed, lanes unknown",
    "twin",
    "one number for two lanes",
    "padded",
    "padded, no lanes listed",
    "dead, no lanes listed",
    "strays",
    "strays, no lanes listed",
    "stray lane beside a total",
    "retired",
]
ID = {kind: f"S{2 * number + 2}" for number, kind in enumerate(KINDS)}


def at(kind):
    return ID[kind] == STATION


def change(rows, where, **values):
    return rows.with_columns(pl.when(where).then(new).otherwise(name).alias(name) for name, new in values.items())


def changed_feed(corridor, rows):
    noon = datetime.combine(corridor.days[1], time(12))
    late = noon <= TIME
    rows = rows.with_columns(detector_id=pl.format("{}-{}", STATION, LANE))

    spare = rows.filter(at("renamed among zeros"), TIME.dt.date() == corridor.days[1]).with_columns(**ZEROS)
    spare = change(spare, ~late, detector_id=DETECTOR + "new")
    is_renamed = at("renamed") | at("renamed among zeros") | at("renamed, lanes unknown")
    rows = change(rows, is_renamed & late, detector_id=DETECTOR + "new")
    rows = change(rows, at("renamed, lanes unknown"), lane=None)

    twin = rows.filter(at("twin"), LANE == 1).with_columns(DETECTOR + "twin")
    twin = twin.with_columns(volume=corridor.rng.binomial(twin["volume"].cast(int), 0.96).astype(float))
    rows = change(rows, at("one number for two lanes") & (LANE == 2), lane=1)

    padding = rows.filter(at("padded") | at("padded, no lanes listed"), LANE == 1)
    padding = padding.with_columns(lane=4, detector_id=STATION + "-4", **ZEROS)
    rows = change(rows, at("dead, no lanes listed") & (LANE == 3), **ZEROS)
    rows = change(rows, at("retired") & (TIME.dt.date() > corridor.days[0]), **ZEROS)

    one_row = rows.filter(noon == TIME, LANE == 1)
    strays = [
        one_row.filter(STATION.is_in([ID[kind] for kind in KINDS if "stray" in kind])).with_columns(
            lane=lane, detector_id=STATION + f"-stray{lane}"
        )
        for lane in (1, 4, 30, None)
    ]
    strays.append(one_row.head(1).with_columns(station_id=pl.lit("nowhere"), detector_id=pl.lit("nowhere-1")))
    total = rows.filter(at("stray lane beside a total")).group_by(STATION, TIME)
    total = total.agg(pl.sum("volume"), pl.mean("occupancy", "speed_mph")).with_columns(lane=0, detector_id=STATION)
    rows = rows.remove(at("stray lane beside a total"))
    return pl.concat([rows, spare, twin, padding, total, *strays], how="diagonal_relaxed")


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    corridor = GeneratedCorridor(days=3, stations=2 * len(KINDS) + 1, queue=False)
    rows = changed_feed(corridor, corridor.readings(corridor.sense()))
    corridor.stations = corridor.stations.with_columns(
        lanes=pl.when(~STATION.is_in([ID[kind] for kind in KINDS if "no lanes listed" in kind])).then("lanes"),
        valid_to=pl.when(at("retired")).then(corridor.days[0]),
    )
    corridor.site = corridor.make_site(tmp_path_factory.mktemp("lanes"), rows, '[impute]\nmethod = "linear"')
    corridor.outcome = run_steps(corridor.site, "ingest", "prepare", "impute")
    return corridor


def true_volume(road, kind):
    """(day, step)"""
    return road.true_volume[road.ids.index(ID[kind])].sum(axis=0)


def health(road, kind, day):
    where = f"station_id = '{ID[kind]}' AND day = '{road.days[day]}'"
    rows = query(road.site, f"SELECT detector_id, status, reason FROM detector_health WHERE {where}").rows()
    return {name.partition("-")[2]: (status, reason) for name, status, reason in rows}


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind not in ("dead, no lanes listed", "retired")])
def test_each_vehicle_is_counted_once_and_all_are_observed(road, kind):
    days = query(road.site, f"FROM volumes_daily WHERE station_id = '{ID[kind]}' ORDER BY day")
    np.testing.assert_allclose(days["volume"], true_volume(road, kind).sum(axis=1), atol=1)
    assert days["observed_share"].to_list() == [1, 1, 1]


def test_the_inputs_of_forecasts_count_each_vehicle_once(road):
    for day in (1, 2):
        inputs = causal_traffic(road.site, road.days[day], road.step_s)
        for kind in set(KINDS) - {"dead, no lanes listed", "retired"}:
            volume = inputs.filter(at(kind))["flow_vph"] / 12
            np.testing.assert_allclose(volume, true_volume(road, kind)[day], atol=0.1, err_msg=f"{kind}, day {day}")
        assert inputs.filter(at("retired")).is_empty()


def test_on_a_first_day_those_inputs_are_right_once_there_is_evidence(road):
    inputs = causal_traffic(road.site, road.days[0], road.step_s)
    for kind in ("twin", "one number for two lanes", "padded"):
        volume = inputs.filter(at(kind))["flow_vph"] / 12
        np.testing.assert_allclose(volume[24:], true_volume(road, kind)[0, 24:], atol=0.1, err_msg=kind)


def test_those_inputs_use_nothing_later(road):
    whole = causal_traffic(road.site, road.days[1], road.step_s)
    until = road.site.midnight(road.days[1]).replace(hour=12, minute=10)
    expected = whole.filter(pl.col("ts").dt.epoch("s") < until.timestamp())
    assert causal_traffic(road.site, road.days[1], road.step_s, until).equals(expected)


def test_a_lane_that_is_really_dead_is_still_filled(road):
    kind = "dead, no lanes listed"
    days = query(road.site, f"FROM volumes_daily WHERE station_id = '{ID[kind]}' ORDER BY day")
    np.testing.assert_allclose(days["volume"], true_volume(road, kind).sum(axis=1), rtol=0.06)
    assert health(road, kind, 2)["3"][0] == "bad"


def test_only_the_dead_lane_needs_repair_and_the_comparison_finds_nothing(road):
    # The equipment that was replaced did end with half a day of zeros, but its loss costs nothing.
    repairs = query(road.site, "FROM repair_list()").remove(at("renamed among zeros"), pl.col("flow_error_vph") == 0)
    assert repairs["detector_id"].to_list() == [ID["dead, no lanes listed"] + "-3"]
    assert query(road.site, "SELECT detector_id, reason FROM detector_faults").rows() == []


def test_retired_and_stray_stations_have_no_volume(road):
    stations = f"('{ID['retired']}', 'nowhere')"
    days = query(road.site, f"SELECT DISTINCT station_id, day FROM traffic WHERE station_id IN {stations}")
    assert days.rows() == [(ID["retired"], road.days[0])]


def test_each_decision_is_named_with_its_evidence(road):
    assert "the inventory gives the station 3 lanes" in health(road, "padded", 0)["4"][1]
    assert "the other lanes carry 100% of the traffic at" in health(road, "padded, no lanes listed", 0)["4"][1]
    assert health(road, "strays", 1)["stray30"][0] == "suspect"
    assert {status for status, _ in health(road, "renamed", 1).values()} == {"good"}
    assert f"counted under {ID['renamed']}-1new" in health(road, "renamed", 1)["1"][1]
    notes = " ".join(note for record in road.outcome.published for note in record.notes)
    assert f"counted once: {ID['twin']}-1twin = {ID['twin']}-1." in notes


def test_old_and_stray_ids_are_forgotten_on_the_next_day(road):
    for kind in ("renamed", "renamed, lanes unknown"):
        assert set(health(road, kind, 2)) == {"1new", "2new", "3new"}
    for kind in ("strays", "strays, no lanes listed"):
        assert set(health(road, kind, 2)) == {"1", "2", "3"}


@pytest.mark.parametrize(("source", "kept"), [(i24, MEASURES), (i24, MEASURES[:1]), (orange, MEASURES[:2])])
def test_on_real_roads_the_totals_are_those_of_the_unchanged_feed(tmp_path, source, kept):
    rows, step_s = source()
    rows, ids = whole_stations(rows.filter(TIME.dt.date() == TIME.max().dt.date()), 5)
    rows = rows.with_columns(detector_id=pl.format("{}-{}", STATION, LANE))
    renamed, twinned, padded, strayed, renumbered = (rows.filter(station == STATION) for station in ids)
    twin = twinned.filter(LANE.min() == LANE).with_columns(DETECTOR + "twin")
    twin = twin.with_columns(volume=np.random.default_rng(0).binomial(twin["volume"].cast(int), 0.95).astype(float))
    changed = [
        change(renamed, TIME.dt.hour() >= 8, detector_id=DETECTOR + "new"),
        twinned,
        twin,
        padded,
        padded.filter(LANE == 1).with_columns(lane=5, detector_id=STATION + "-5", **ZEROS),
        strayed,
        strayed[100].with_columns(lane=30, detector_id=STATION + "-30"),
        change(renumbered, LANE == 2, lane=1),
    ]
    stations = pl.DataFrame({"station_id": ids, "lanes": 4})
    totals = []
    for name, feed in {"whole": rows, "changed": pl.concat(changed, how="diagonal_relaxed")}.items():
        files = {"stations.csv": stations, "inbox/a.parquet": feed.drop(set(MEASURES) - set(kept))}
        site = make_site(tmp_path / name, files, f"step_s = {step_s}")
        (record,) = run_steps(site, "ingest", "prepare").published
        for table in (site.lake.read(OBSERVED, record.day), causal_traffic(site, record.day, 300)):
            after_first_hour = table.filter(pl.col("ts") >= pl.col("ts").min() + timedelta(hours=1))
            totals.append(after_first_hour.group_by(STATION).agg(pl.sum("flow_vph")).sort(STATION)["flow_vph"])
    np.testing.assert_allclose(totals[2:], totals[:2], rtol=1e-6)
