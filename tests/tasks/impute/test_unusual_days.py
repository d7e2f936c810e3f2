"""Outages, long silences and dead lanes, on generated roads whose truth is known."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.store.record import Fingerprint
from roadlake.data_lake.tables.estimation import TRAFFIC
from roadlake.data_lake.tables.ingest import READINGS, STATIONS
from roadlake.data_lake.tables.prepare import DETECTOR_FAULTS, OBSERVED
from roadlake.models.kriging.delay import excess_pace
from roadlake.tasks.orchestration.planner import Planner
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.steps import STEPS
from tests.support import make_site, put, run_steps
from tests.support.corridors import GeneratedCorridor

STEP_S = 900
STEPS_PER_HOUR = 3600 // STEP_S
COLUMNS = ("flow_vph", "speed_mph", "flow_sd_vph", "speed_sd_mph")


def silence(sensed, cells):
    for array in sensed:
        array[cells] = np.nan


def fill(site, corridor, day):
    """Run `impute`, and return the day's columns as (station, step) arrays."""
    run_steps(site, "impute", first=day)
    return Grid.whole_day(site, day).arrays(site.lake.read(TRAFFIC, day), corridor.ids, COLUMNS)


def notes(site, day):
    return " ".join(site.lake.record("impute", day).notes)


def true_flows(corridor, day):
    return corridor.true_volume[:, :, day].sum(axis=1) * STEPS_PER_HOUR


def observed_site(folder, corridor):
    """A site with only the corridor's stations, for `observed` to be published directly."""
    site = make_site(folder, settings=f"step_s = {STEP_S}")
    put(site, None, {STATIONS: corridor.stations})
    return site


def put_observed(site, corridor, day, flow_vph, speed_mph, faults=None):
    rows = Grid.whole_day(site, day).frame(corridor.ids, {"flow_vph": flow_vph, "speed_mph": speed_mph})
    tables = {OBSERVED: rows.filter(pl.any_horizontal(pl.col("flow_vph", "speed_mph").is_not_null()))}
    put(site, day, tables if faults is None else tables | {DETECTOR_FAULTS: faults})


def noisy_days(corridor):
    """(day, station, step) flows and speeds of a corridor with one lane."""
    sensed = corridor.sense()
    speed_mph = np.where(corridor.speed_mph == 0, 0, sensed.speed_mph)
    return sensed.volume[:, 0].swapaxes(0, 1) * STEPS_PER_HOUR, speed_mph[:, 0].swapaxes(0, 1)


def publish_days(folder, corridor, flow_vph, speed_mph):
    site = observed_site(folder, corridor)
    for day, flows, speeds in zip(corridor.days, flow_vph, speed_mph, strict=True):
        put_observed(site, corridor, day, flows, speeds)
    return site


def test_an_outage_gets_its_usual_queue_whatever_closure_came_before_and_a_part_day_is_not_completed(tmp_path):
    corridor = GeneratedCorridor(days=5, step_s=STEP_S, lanes=1)
    outage = corridor.hours(6, 10)
    corridor.flow_vph[:, :, 3, corridor.hours(8.5, 10)] = 0
    corridor.speed_mph[:3, :, 3, corridor.hours(8.5, 10)] = 0
    flow_vph, speed_mph = noisy_days(corridor)
    true_delay = (flow_vph[4] * excess_pace(speed_mph[4]))[:4, outage].sum()
    for values in (flow_vph, speed_mph):
        values[4, :, outage] = np.nan
        values[4, :, corridor.hours(20, 24)] = np.nan
        values[:, 4] = np.nan  # a place without a sensor
    site = publish_days(tmp_path, corridor, flow_vph, speed_mph)
    filled = fill(site, corridor, corridor.days[4])

    error = np.abs(filled["flow_vph"] - true_flows(corridor, 4))[:, outage]
    assert filled["flow_vph"][:, outage].sum(1) == pytest.approx(true_flows(corridor, 4)[:, outage].sum(1), rel=0.05)
    assert 0.8 < (error <= 1.645 * filled["flow_sd_vph"][:, outage]).mean() < 1
    delay = (filled["flow_vph"] * excess_pace(filled["speed_mph"]))[:4, outage].sum()
    assert delay == pytest.approx(true_delay, rel=0.05)
    assert filled["speed_mph"][:, corridor.hours(8.5, 10)].min() > 60
    assert np.isnan(filled["flow_vph"][:, corridor.hours(20, 24)]).all()
    assert "06:00 to 10:00 at S1, S2, S3 and 2 more" in notes(site, corridor.days[4])


def test_hours_that_the_feed_never_covers_stay_empty_and_a_masked_day_is_filled_from_like_days(tmp_path):
    corridor = GeneratedCorridor(days=6, step_s=STEP_S, lanes=1)
    flow_vph, speed_mph = noisy_days(corridor)
    uncovered = np.ones(flow_vph.shape[2], bool)
    uncovered[corridor.hours(6, 10)] = False
    uncovered[corridor.hours(15, 19)] = False
    for values in (flow_vph, speed_mph):
        values[:, :, uncovered] = np.nan
        values[3:] = np.nan
    site = publish_days(tmp_path, corridor, flow_vph, speed_mph)
    wednesday, thursday, _, saturday = corridor.days[2:]
    for day in (thursday, saturday):
        put(site, day, {READINGS: pl.DataFrame({"ts": Grid.whole_day(site, day).ts})})

    assert (np.isnan(fill(site, corridor, wednesday)["flow_vph"]) == uncovered).all()
    assert "did not cover these hours on earlier days either: 10:00 to 15:00" in notes(site, wednesday)
    filled = fill(site, corridor, thursday)
    assert (np.isnan(filled["flow_sd_vph"]) == uncovered).all()
    assert np.nansum(filled["flow_vph"]) == pytest.approx(true_flows(corridor, 3)[:, ~uncovered].sum(), rel=0.02)
    assert "filled from 3 like days" in notes(site, thursday)
    assert np.isnan(fill(site, corridor, saturday)["flow_vph"]).all()
    assert "no like day" in notes(site, saturday)


def test_silent_stations_stand_or_are_empty_with_their_neighbours_and_the_next_day_is_usual(tmp_path):
    corridor = GeneratedCorridor(days=3, step_s=STEP_S, lanes=1, stations=8)
    blocked = corridor.hours(10, 13)
    corridor.flow_vph[:, :, 1, blocked] = 0
    corridor.speed_mph[:4, :, 1, blocked] = 0
    flow_vph, speed_mph = noisy_days(corridor)
    for values in (flow_vph, speed_mph):
        values[1, [0, 2, 5]] = np.nan
        values[2, [3, 6]] = np.nan
    site = publish_days(tmp_path, corridor, flow_vph, speed_mph)

    filled = {name: values[:, blocked] for name, values in fill(site, corridor, corridor.days[1]).items()}
    assert (filled["flow_vph"] == 0).all()
    assert (filled["speed_mph"][:4] == 0).all()
    assert (filled["speed_mph"][4:] > 55).all()
    assert filled["flow_sd_vph"][2].max() < 50 < 300 < filled["flow_sd_vph"][0].min()  # S1 has only one witness
    next_day = fill(site, corridor, corridor.days[2])
    assert next_day["flow_vph"][:, blocked].sum(1) == pytest.approx(
        true_flows(corridor, 2)[:, blocked].sum(1), rel=0.05
    )
    assert next_day["speed_mph"][:, blocked].min() > 60


def test_what_is_left_of_a_faulty_day_does_not_set_the_level(tmp_path):
    corridor = GeneratedCorridor(days=2, step_s=STEP_S, lanes=1)
    flow_vph, speed_mph = noisy_days(corridor)
    masked = corridor.hours(6, 24)
    flow_vph[:, 2] *= 0.3
    flow_vph[:, 2, masked] = np.nan
    site = observed_site(tmp_path, corridor)
    for number, day in enumerate(corridor.days):
        ts = Grid.whole_day(site, day).ts
        fault = {"station_id": "S3", "started_at": ts[masked.start], "ended_at": ts[-1], "masked": "counts"}
        put_observed(site, corridor, day, flow_vph[number], speed_mph[number], pl.DataFrame([fault]))
    filled = fill(site, corridor, corridor.days[1])
    assert filled["flow_vph"][2, masked].sum() == pytest.approx(true_flows(corridor, 1)[2, masked].sum(), rel=0.03)


def test_dead_lanes_keep_their_queue_and_take_their_share_of_a_wider_or_narrower_road(tmp_path):
    corridor = GeneratedCorridor(days=4, step_s=STEP_S, lanes=4, queue=False)
    slow = corridor.hours(16, 18)
    corridor.flow_vph *= 0.7
    corridor.speed_mph[1, 3, :, slow] = 15
    corridor.flow_vph[3, :3, :2] *= corridor.flow_vph[3, :, :2].sum(0) / corridor.flow_vph[3, :3, :2].sum(0)
    corridor.flow_vph[3, 3, :2] = 0
    coned_off = corridor.hours(10, 12)
    corridor.flow_vph[4:, :3, 3, coned_off] = corridor.flow_vph[4:, :, 3, coned_off].sum(1, keepdims=True) / 3
    corridor.flow_vph[4:, 3, 3, coned_off] = 0
    sensed = corridor.sense()
    silence(sensed, np.s_[4, 0, 3])
    silence(sensed, np.s_[3, 3, :2])  # S4 gets its fourth lane on the third day
    silence(sensed, np.s_[3, 0, 3])
    silence(sensed, np.s_[1, 3, 3])
    narrow = corridor.stations.filter(station_id="S4").with_columns(lanes=3, valid_to=corridor.days[1])
    widened = pl.when(station_id="S4").then(corridor.days[2])
    corridor.stations = pl.concat([corridor.stations.with_columns(valid_from=widened), narrow], how="diagonal")
    site = corridor.make_site(tmp_path, sensed)
    run_steps(site, "ingest", "prepare")
    filled = fill(site, corridor, corridor.days[3])

    assert filled["flow_vph"].sum(1) == pytest.approx(true_flows(corridor, 3).sum(1), rel=0.01)
    assert filled["flow_vph"][4, coned_off].sum() == pytest.approx(
        true_flows(corridor, 3)[4, coned_off].sum(), rel=0.03
    )
    volume = corridor.true_volume[1, :, 3, slow]
    true_mph = volume.sum(0) / (volume / corridor.speed_mph[1, :, 3, slow]).sum(0)
    assert filled["speed_mph"][1, slow].mean() == pytest.approx(true_mph.mean(), abs=3)
    assert site.lake.read(DETECTOR_FAULTS, corridor.days[2]).is_empty()  # the new lane is no miscount
    rows = site.lake.read(TRAFFIC, corridor.days[3])
    assert set(rows.filter(station_id="S2")["speed_origin"]) == {"partial"}
    assert set(rows.filter(station_id="S1")["speed_origin"]) == {"measured"}
    assert filled["speed_sd_mph"][1, slow].mean() > filled["speed_sd_mph"][1, corridor.hours(10, 14)].mean() > 0


@pytest.fixture(scope="module")
def long_silence(tmp_path_factory):
    """Two good days. 203 days later, S3, a lane of S5 and the ramp S6 are silent, and traffic has grown by a tenth."""
    corridor = GeneratedCorridor(days=3, step_s=STEP_S)
    corridor.flow_vph *= np.array([0.9, 1.0, 0.6, 0.95, 0.85, 0.3])[:, None, None, None]
    corridor.flow_vph[4, 2] *= 0.5
    corridor.flow_vph[:5, :, 2] *= 1.1
    corridor.stations = corridor.stations.with_columns(kind=pl.when(station_id="S6").then(pl.lit("on_ramp")))
    sensed = corridor.sense()
    silence(sensed, np.s_[[2, 5], :, 2])
    silence(sensed, np.s_[4, 2, 2])
    today = corridor.days[2] + timedelta(203)
    timestamp = pl.col("timestamp")
    later = pl.when(timestamp.dt.date() == corridor.days[2]).then(timestamp + timedelta(203)).otherwise(timestamp)
    site = corridor.make_site(tmp_path_factory.mktemp("silence"), corridor.readings(sensed).with_columns(later))
    run_steps(site, "ingest", "prepare")
    return site, corridor, today


def test_stations_and_lanes_keep_their_level_through_months_of_silence(long_silence):
    site, corridor, today = long_silence
    filled = fill(site, corridor, today)
    truth = true_flows(corridor, 2)
    assert filled["flow_vph"].sum(1) == pytest.approx(truth.sum(1), rel=0.025)
    assert filled["speed_mph"][2, corridor.hours(7, 8.25)].mean() == pytest.approx(24, abs=3)
    assert (np.abs(filled["flow_vph"] - truth) <= 1.645 * filled["flow_sd_vph"])[2].mean() > 0.75
    assert filled["flow_sd_vph"][2].mean() < 0.2 * truth[2].mean()
    assert "2 long-silent stations kept the level of the last good days: S3 (2025-03-18)" in notes(site, today)
    assert "1 long-silent lane" in notes(site, today)


def test_old_days_without_hourly_means_are_remembered_alike_and_their_change_is_seen(long_silence):
    site, corridor, today = long_silence
    before = fill(site, corridor, today)
    for day in corridor.days[:2]:
        draft = site.lake.record("prepare", day).draft
        parts = {table: files for table, files in draft.parts.items() if table != "observed_hours"}
        site.lake.publish(replace(draft, parts=parts), Fingerprint("as in format 1"), "test")
    assert Planner(site).jobs(STEPS["impute"])[-1].state == "stale"
    np.testing.assert_allclose(fill(site, corridor, today)["flow_vph"], before["flow_vph"], rtol=0.002)
