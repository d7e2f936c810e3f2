"""Faults that show by comparison, from the raw file to the views and the forecasts' inputs."""

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, READINGS
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.shared.hourly import read_hours
from tests.support import make_site, put, query, real_data, run_steps
from tests.support.corridors import SPACING_MI, GeneratedCorridor


@pytest.fixture(scope="module")
def faulty(tmp_path_factory):
    corridor = GeneratedCorridor(days=5, step_s=900, stations=10, lanes=2)
    sensed = corridor.sense()
    sensed.speed_mph[7] *= 0.6  # since its first day
    sensed.volume[2, :, -1] *= 1.25
    sensed.volume[4, 1, -1] *= 0.7
    for day in (1, 3):  # now and then
        sensed.volume[5, :, day, corridor.hours(13, 16)] *= 0.05
    site = corridor.make_site(tmp_path_factory.mktemp("faulty"), sensed)
    run_steps(site, "ingest", "prepare")
    run_steps(site, "impute", first=corridor.days[-1])
    return site, corridor


def test_the_faults_are_flagged_with_their_evidence(faulty):
    site, _ = faulty
    flagged = "SELECT detector_id, reason FROM detector_health WHERE day = newest_day() AND status <> 'good'"
    reasons = dict(query(site, flagged).rows())
    assert set(reasons) == {"S3:1", "S3:2", "S5:2", "S8:1", "S8:2"}
    assert reasons["S8:1"].startswith("biased speed: it read 6") and "at S7 and S9" in reasons["S8:1"]
    masked = query(site, "SELECT DISTINCT station_id, masked FROM detector_faults WHERE day = newest_day()")
    assert dict(masked.rows()) == {"S3": "counts", "S5": "counts", "S8": "speeds"}


def test_the_published_traffic_is_right(faulty):
    site, corridor = faulty
    true_vehicles = corridor.true_volume[:, :, -1].sum(axis=(1, 2))
    volumes = dict(query(site, "SELECT station_id, volume FROM volumes_daily").rows())
    assert [volumes[name] for name in corridor.ids] == pytest.approx(true_vehicles, rel=0.02)
    assert query(site, "SELECT vmt FROM vmt_daily").item() == pytest.approx(
        np.trapezoid(true_vehicles) * SPACING_MI, 0.01
    )
    radar = "SELECT median(speed_mph), mode(speed_origin), mode(flow_origin) FROM traffic WHERE station_id = 'S8'"
    assert query(site, radar).row(0) == (pytest.approx(66, abs=2), "estimated", "measured")


def test_a_station_that_fails_now_and_then_is_on_the_repair_list(faulty):
    site, corridor = faulty
    listed = query(site, "SELECT DISTINCT station_id, days_failed FROM repair_list()")
    assert dict(listed.rows()) == {"S3": 1, "S5": 1, "S6": 2, "S8": 5}
    after_one_failure = query(site, f"FROM repair_list(last_day := '{corridor.days[2]}')")
    assert set(after_one_failure["station_id"]) == {"S8"}


def test_a_lasting_fault_stays_out_of_the_forecasts_inputs(faulty):
    site, corridor = faulty
    inputs = causal_traffic(site, corridor.days[-1], 900).filter(station_id="S8")
    assert inputs["speed_mph"].median() == pytest.approx(66, abs=5)  # from its counts and occupancy


def test_the_hourly_sums_are_those_of_the_readings_also_for_a_day_stored_without_them(faulty, tmp_path):
    site, corridor = faulty
    day = corridor.days[0]
    expected = query(
        site,
        f"""SELECT sum(volume) AS flow_vph, avg(occupancy) AS occupancy, mean_speed(speed_mph, volume) AS speed_mph
        FROM readings WHERE day = '{day}'
        GROUP BY detector_id, epoch(ts)::BIGINT // 3600 ORDER BY detector_id, min(ts)""",
    )
    older = make_site(tmp_path)
    put(older, day, {table: site.lake.read(table, day) for table in (READINGS, DETECTORS_SEEN)})
    for lake in (site, older):
        found = read_hours(lake, day).sort("detector_id", "ts").select(expected.columns)
        assert found.to_numpy() == pytest.approx(expected.to_numpy(), rel=2e-3)


def test_swapped_ramps_are_both_flagged(tmp_path):
    corridor = GeneratedCorridor(days=3, step_s=3600, stations=2, lanes=1, queue=False)
    corridor.flow_vph[0] *= 0.3
    corridor.stations = corridor.stations.with_columns(kind=pl.lit("on_ramp"))
    sensed = corridor.sense()
    for values in sensed:
        values[:, :, -1] = values[::-1, :, -1].copy()
    site = corridor.make_site(tmp_path, sensed)
    run_steps(site, "ingest", "prepare")
    rows = query(site, "SELECT day, station_id, symptom FROM detector_faults ORDER BY ALL").rows()
    assert rows == [(corridor.days[-1], "S1", "swap"), (corridor.days[-1], "S2", "swap")]


def test_zeros_for_parts_of_two_hours_are_no_miscount(tmp_path):
    corridor = GeneratedCorridor(days=3, queue=False)
    sensed = corridor.sense()
    sensed.volume[2, :, -1, corridor.hours(9.25, 10.75)] = 0
    sensed.occupancy[2, :, -1, corridor.hours(9.25, 10.75)] = 0
    site = corridor.make_site(tmp_path, sensed)
    run_steps(site, "ingest", "prepare")
    assert query(site, "FROM detector_faults").is_empty()
    masked = query(site, "SELECT masked_share FROM detector_health WHERE day = newest_day() AND station_id = 'S3'")
    assert masked.to_series().to_list() == [1.5 / 24] * 3


def test_a_copy_does_not_keep_a_station_out_of_the_next_days_forecast_inputs(tmp_path):
    corridor = GeneratedCorridor(days=2, step_s=900, lanes=1, queue=False)
    sensed = corridor.sense()
    for values in sensed:
        values[4, :, 0] = values[1, :, 0]
    site = corridor.make_site(tmp_path, sensed)
    run_steps(site, "ingest", "prepare")
    assert set(query(site, "FROM detector_faults WHERE masked = 'all'")["station_id"]) == {"S2", "S5"}
    assert causal_traffic(site, corridor.days[1], 900).filter(station_id="S5").height >= 94


def real_faults(folder, name, timezone, last_day):
    readings = pl.read_csv(real_data(f"{name}/readings.csv.gz"), infer_schema=False)
    files = {
        "stations.csv": real_data(f"{name}/stations.csv"),
        "inbox/readings.csv": readings.filter(pl.col("timestamp").str.head(10) <= last_day),
    }
    site = make_site(folder, files, "step_s = 300", timezone)
    run_steps(site, "ingest", "prepare")
    return query(site, "SELECT day::TEXT AS day, station_id, symptom, masked FROM detector_faults")


def test_the_real_faults_of_i15(tmp_path):
    faults = real_faults(tmp_path, "i15", "America/Denver", "2019-08-12")
    assert faults.filter(station_id="291.15", masked="all")["day"].n_unique() == 8
    assert faults.filter(station_id="290.06", day="2019-08-06")["masked"].to_list() == ["counts"]
    assert set(faults["station_id"]) == {"291.15", "290.06"}


def test_the_real_copies_of_i5(tmp_path):
    copies = real_faults(tmp_path, "i5", "America/Los_Angeles", "2026-04-02").filter(symptom="copy", masked="all")
    assert {"1221803", "1221811", "1221985", "1222018", "1222023"} <= set(copies["station_id"])
    assert copies.height == 8
