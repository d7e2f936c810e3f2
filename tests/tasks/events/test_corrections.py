"""What each kind of row in events.csv does to the values, in `traffic` and in the inputs of forecasts."""

from datetime import datetime, time, timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.prepare import DETECTOR_FAULTS
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.forecast.on_demand import forecast_at
from roadlake.tasks.shared.hourly import read_hours
from tests.support import query, run_steps
from tests.support.corridors import FIRST_DAY, GeneratedCorridor

STEP_S = 900
PER_HOUR = 4
DAY = "2025-03-19"  # the last of three
EVENTS = f"""kind,start,end,detector_id,station_id,lane,factor,note
bad_data,{DAY} 01:05,{DAY} 23:00,S1:2,,,,loop cut
good_data,{DAY} 12:00,{DAY} 13:00,,S1,,,loses against bad_data
count_factor,2025-03-18,,,S3,,0.4,counts too many
closure,{DAY} 10:00,{DAY} 14:00,,Ramp,,,
closure,{DAY} 10:00,{DAY} 14:00,,Dark,,,
closure,{DAY} 10:00,{DAY} 14:00,,S5,1,,
good_data,2025-03-18,,,S7,,,
good_data,{DAY},{DAY},,Odd,,,
"""
FORECASTS = '[forecast]\nmethod = "fmp_day"\nalso = []\ninterval_s = 900\nhorizons_min = [15, 30, 45, 60]'
RAMPS = ("Ramp", "Dark", "Odd", "Dead")


class Road:
    """Eight stations and four ramps. Every fault that events.csv mentions is really there."""

    def __init__(self, folder):
        corridor = GeneratedCorridor(days=3, step_s=STEP_S, stations=12, lanes=2, queue=False)
        corridor.ids[8:] = RAMPS
        is_ramp = pl.col("station_id").is_in(RAMPS)
        corridor.stations = corridor.stations.with_columns(station_id=pl.Series(corridor.ids)).with_columns(
            kind=pl.when(is_ramp).then(pl.lit("on_ramp"))
        )
        closed = corridor.hours(10, 14)
        corridor.flow_vph[8:10, :, -1, closed] = 0
        corridor.flow_vph[4, 0, -1, closed] = 0
        sensed = corridor.sense()
        self.true_vph = corridor.true_volume * PER_HOUR
        sensed.volume[2, :, 1:] *= 2.5
        sensed.speed_mph[6, :, 1:] *= 0.55
        for values in sensed:
            values[9, :, -1, closed] = np.nan
            values[4, 0, -1, closed] = np.nan
            values[10:, 0, 1:] = 0  # a dead lane, on two days
            values[8, 0, -1, corridor.hours(16, 20)] = 0  # zeros that no closure explains
        self.sensed = sensed
        self.site = corridor.make_site(
            folder, sensed, '[impute]\nmethod = "linear"\n' + FORECASTS, {"events.csv": EVENTS}
        )
        self.day = corridor.days[-1]
        run_steps(self.site, "ingest", "prepare")
        run_steps(self.site, "impute", first=self.day)
        self.traffic = query(self.site, f"FROM traffic WHERE day = '{DAY}' ORDER BY ALL")
        self.health = query(self.site, f"FROM detector_health WHERE day = '{DAY}'")
        self.causal = causal_traffic(self.site, self.day, STEP_S)

    def between(self, rows, station, start_hour, end_hour):
        hour = pl.col("ts").dt.convert_time_zone("America/Chicago").dt.hour()
        return rows.filter(hour >= start_hour, hour < end_hour, station_id=station)

    def reason(self, detector):
        return self.health.filter(detector_id=detector)["reason"].item()


@pytest.fixture(scope="module")
def road(tmp_path_factory):
    return Road(tmp_path_factory.mktemp("road"))


def test_bad_data_masks_every_reading_that_it_touches_and_no_other(road):
    origins = road.traffic.filter(station_id="S1")["flow_origin"].to_list()
    assert origins == ["measured"] * 4 + ["partial"] * 88 + ["measured"] * 4
    assert road.causal.filter(station_id="S1")["flow_vph"].is_null().to_list() == [o == "partial" for o in origins]
    assert road.reason("S1:2").startswith("listed as bad in events.csv: loop cut (88 of 96 readings, 01:00 to 23:00)")
    assert read_hours(road.site, road.day).filter(detector_id="S1:2")["flow_vph"].count() == 2


def test_a_factor_corrects_counts_before_any_rule_and_says_so(road):
    true_vph = road.true_vph[2, :, -1].sum(0)
    traffic = road.traffic.filter(station_id="S3")
    assert traffic["flow_vph"].to_numpy() == pytest.approx(true_vph, abs=2)
    assert road.causal.filter(station_id="S3")["flow_vph"].to_numpy() == pytest.approx(true_vph, abs=2)
    assert set(traffic["flow_method"]) == {"count_factor"}
    assert set(road.traffic.filter(station_id="S4")["flow_method"]) == {"measured"}
    assert road.reason("S3:1") == "counts corrected in events.csv by the factor 0.4: counts too many"
    lanes = query(road.site, "SELECT DISTINCT day, station_id FROM lane_traffic WHERE flow_method = 'count_factor'")
    assert lanes["station_id"].to_list() == ["S3", "S3"]
    assert FIRST_DAY not in lanes["day"]

    received = query(road.site, f"SELECT sum(volume) FROM readings WHERE station_id = 'S3' AND day = '{DAY}'").item()
    assert received == road.sensed.volume[2, :, -1].round().sum()
    assert query(road.site, "FROM detector_faults").is_empty()


def test_good_data_lets_no_rule_mask(road):
    read_mph = road.sensed.speed_mph[6, :, -1].mean()
    for rows in (road.traffic, road.causal):
        assert rows.filter(station_id="S7")["speed_mph"].mean() == pytest.approx(read_mph, rel=0.02)
        # This lane was bad yesterday, and it counts nothing today either.
        assert rows.filter(station_id="Odd")["flow_vph"].to_list() == road.true_vph[10, 1, -1].tolist()
    assert road.causal.filter(station_id="Dead")["flow_vph"].count() == 0
    statuses = dict(road.health.select("detector_id", "status").rows())
    assert (statuses["Odd:1"], statuses["Dead:1"], statuses["S7:1"]) == ("good", "bad", "good")


def test_a_closure_makes_zeros_true_only_where_it_says(road):
    during = road.between(road.traffic, "Ramp", 10, 14)
    assert during.select("flow_vph", "flow_origin").unique().rows() == [(0, "measured")]
    assert road.between(road.causal, "Ramp", 10, 14)["flow_vph"].to_list() == [0] * 16
    assert set(road.between(road.traffic, "Ramp", 16, 20)["flow_origin"]) == {"partial"}


def test_a_closed_place_that_sends_nothing_is_not_filled_with_its_usual_traffic(road):
    dark = road.between(road.traffic, "Dark", 10, 14)
    assert dark.select("flow_vph", "occupancy", "flow_origin", "flow_method").unique().rows() == [
        (0, 0, "imputed", "closure")
    ]
    assert road.between(road.causal, "Dark", 10, 14)["flow_vph"].to_list() == [0] * 16

    open_lane_vph = road.true_vph[4, 1, -1, 40:56].tolist()
    one_lane = road.between(road.traffic, "S5", 10, 14)
    assert one_lane["flow_vph"].to_list() == open_lane_vph
    assert one_lane.select("flow_origin", "flow_method").unique().rows() == [("partial", "closure")]
    assert road.between(road.causal, "S5", 10, 14)["flow_vph"].to_list() == open_lane_vph


def test_a_forecast_keeps_a_closed_station_empty_until_the_listed_end_and_does_not_foresee_its_start(road):
    run_steps(road.site, "train", first=road.day - timedelta(1))

    def forecast(hour, minute):
        return forecast_at(road.site, datetime.combine(road.day, time(hour, minute), road.site.zone), print)

    before_the_end = forecast(13, 30)
    for station in ("Ramp", "Dark"):
        rows = before_the_end.filter(station_id=station)
        assert rows["flow_method"].to_list() == ["closure", "closure", "fmp_day", "fmp_day"]
        assert (rows["flow_vph"] > 0).to_list() == [False, False, True, True]
    assert before_the_end.filter(station_id="S5")["flow_vph"].min() > 0  # only one of its lanes is closed
    assert forecast(9, 45)["flow_vph"].min() > 0


def test_a_comparison_is_overruled_only_in_the_listed_hours_and_a_factor_ends_it(tmp_path):
    corridor = GeneratedCorridor(days=5, step_s=STEP_S, lanes=2, queue=False)
    sensed = corridor.sense()
    sensed.volume[2, :, 3:] *= 0.5
    yesterday, today = corridor.days[3:]
    events = f"""kind,start,end,station_id,factor
        good_data,{yesterday} 09:00,{yesterday} 11:00,S3,
        count_factor,{today} 06:00,,S3,2"""
    site = corridor.make_site(tmp_path, sensed, files={"events.csv": events})
    run_steps(site, "ingest")
    run_steps(site, "prepare", first=yesterday)

    faults = site.lake.read(DETECTOR_FAULTS, yesterday).filter(detector_id="S3:1", masked="counts").sort("started_at")
    assert faults["ended_at"][0] == datetime.combine(yesterday, time(9), site.zone)
    assert faults["started_at"][1] == datetime.combine(yesterday, time(11), site.zone)
    flow_vph = causal_traffic(site, today, STEP_S).filter(station_id="S3")["flow_vph"]
    assert flow_vph[:24].count() == 0
    assert flow_vph[24:].to_numpy() == pytest.approx(corridor.true_volume[2, :, -1, 24:].sum(0) * PER_HOUR, abs=8)


def test_a_day_of_garbage_that_is_listed_as_bad_passes_the_gate_without_values(tmp_path):
    corridor = GeneratedCorridor(step_s=3600, stations=2, lanes=1)
    sensed = corridor.sense()
    sensed.volume[:] = -7
    events = f"kind,start,station_id\nbad_data,{FIRST_DAY},\ngood_data,{FIRST_DAY},S22"
    site = corridor.make_site(tmp_path, sensed, files={"events.csv": events})
    run_steps(site)
    assert query(site, "SELECT DISTINCT status FROM detector_health").item() == "bad"
    assert query(site, "SELECT count(speed_mph) FROM traffic").item() == 0
    assert ["check", "No detector matches 1 row of events.csv."] in site.lake.record("report", FIRST_DAY).facts[
        "alerts"
    ]
