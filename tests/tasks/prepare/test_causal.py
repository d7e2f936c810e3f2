from datetime import timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.tasks.forecast.causal import causal_traffic
from tests.support import make_site, run_steps
from tests.tasks.prepare.readings import DAY, HOUR, change, put_readings, readings

DETECTOR = pl.col("detector_id")
STATION = pl.col("station_id")
TS = pl.col("ts")
BEFORE = DAY - timedelta(1)


def single_loops(site, day=DAY):
    return change(readings(site, day), STATION == "A", speed_mph=None)


def dirty(site):
    """Skewed stamps, lost polls, a lane that starts late, and three faults."""
    frame = single_loops(site)
    rng = np.random.default_rng(0)
    frame = change(frame, (DETECTOR == "A:1") & (HOUR >= 9), volume=0, occupancy=0)
    frame = change(frame, (DETECTOR == "B:1") & (HOUR == 9), volume=0, occupancy=1)
    frame = change(frame, (DETECTOR == "B:2") & (HOUR == 12), volume=7, occupancy=0.07, speed_mph=60)
    skew = pl.duration(seconds=pl.Series(rng.integers(0, 9, frame.height)))
    frame = frame.with_columns(TS + skew).filter(rng.random(frame.height) > 0.03)
    return frame.filter((DETECTOR != "A:3") | (HOUR >= 11))


@pytest.mark.parametrize(
    ("history", "interval_s", "method"),
    [(False, 300, "loop_fusion"), (True, 300, "loop_fusion"), (False, 30, "loop_fusion"), (False, 60, "coifman")],
)
def test_cutting_the_readings_at_a_time_changes_nothing_before_it(tmp_path, history, interval_s, method):
    site = make_site(tmp_path, settings=f'[prepare]\nspeed_method = "{method}"')
    if history:
        put_readings(site, single_loops(site, BEFORE), BEFORE)
    frame = dirty(site)
    put_readings(site, frame)
    run_steps(site, "prepare")
    whole = causal_traffic(site, DAY, interval_s)
    for hours in (9.25, 12.5, 17 + 1 / 12):
        cut = site.midnight(DAY) + timedelta(hours=hours)
        moment = pl.lit(cut).dt.convert_time_zone("UTC")
        expected = whole.filter(TS + timedelta(seconds=interval_s) <= moment)
        assert expected["speed_mph"].count() > 200
        put_readings(site, frame)
        assert causal_traffic(site, DAY, interval_s, until=cut + timedelta(seconds=7)).equals(expected)
        put_readings(site, frame.filter(TS + timedelta(seconds=30) <= moment))
        assert causal_traffic(site, DAY, interval_s).equals(expected)


@pytest.mark.parametrize("history", [False, True])
def test_it_agrees_with_prepare_on_a_sound_day(tmp_path, history):
    site = make_site(tmp_path)
    for day in [BEFORE] * history + [DAY]:
        put_readings(site, single_loops(site, day), day)
    run_steps(site, "prepare")
    flow = pl.col("flow_vph")
    prepared = (
        site.lake.read(OBSERVED, DAY)
        .group_by("station_id", TS.dt.truncate("5m"), maintain_order=True)
        .agg(flow.mean(), speed_mph=flow.sum() / (flow / pl.col("speed_mph")).sum())
    )
    causal = causal_traffic(site, DAY, 300)
    assert causal.select("station_id", "ts").equals(prepared.select("station_id", "ts"))
    np.testing.assert_allclose(causal["flow_vph"], prepared["flow_vph"], atol=0.1)
    assert (causal["speed_mph"] - prepared["speed_mph"]).abs().mean() < 0.7


def test_faults_are_left_out_once_proven_and_yesterdays_from_the_start(tmp_path):
    site = make_site(tmp_path)
    put_readings(site, change(readings(site, BEFORE), DETECTOR == "A:1", volume=0, occupancy=0), BEFORE)
    run_steps(site, "prepare")
    frame = change(readings(site), (DETECTOR == "A:1") & (HOUR < 6), volume=0, occupancy=0)
    frame = change(frame, (DETECTOR == "B:1") & (HOUR == 9), volume=0, occupancy=1)
    frame = change(frame, (DETECTOR == "B:2") & (HOUR == 12), volume=0, occupancy=0)
    put_readings(site, change(frame, (DETECTOR == "B:3") & (HOUR == 15), volume=7, occupancy=0.07, speed_mph=60))
    causal = causal_traffic(site, DAY, 300)
    missing = causal.filter(pl.col("flow_vph").is_null()).group_by("station_id", HOUR).len()
    assert {(station, hour): n for station, hour, n in missing.rows()} == {
        **{("A", hour): 12 for hour in range(6)},
        **{("A", 6): 2, ("B", 9): 12, ("B", 12): 10, ("B", 15): 9},
    }
    assert causal["occupancy"].max() < 0.3 and causal["speed_mph"].null_count() == 0


def test_nothing_to_read_gives_an_empty_frame(tmp_path):
    site = make_site(tmp_path)
    assert causal_traffic(site, DAY, 300).shape == (0, 6)
    put_readings(site, readings(site))
    assert causal_traffic(site, DAY, 300, until=site.midnight(BEFORE)).shape == (0, 6)
