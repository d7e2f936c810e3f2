"""Feeds whose records are resent, change in length, are lost or leave out zeros: generated ones, and real ones.

Each kind is put into a station of its own on the second day. The truth is the sum of the unchanged readings.
"""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.data_lake.tables.ingest import READINGS
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.tasks.forecast.causal import causal_traffic
from tests.support import make_site, query, real_data, run_steps
from tests.support.corridors import GeneratedCorridor
from tests.tasks.ingest.feeds import deliver, stored
from tests.tasks.prepare.real_feeds import MEASURES, i24, orange, whole_stations

STATION = pl.col("station_id")
TIME = pl.col("timestamp")
VOLUME = pl.col("volume")
STEP = pl.col("step")


def merged(rows, group):
    """One record for each group of a lane's readings, stamped with its start."""
    speed = pl.col("speed_mph")
    mean_speed = (VOLUME.filter(speed > 0).sum() / (VOLUME / speed).filter(speed > 0).sum()).fill_nan(None)
    groups = rows.group_by(STATION, "lane", group.alias("group"))
    return groups.agg(TIME.min(), VOLUME.sum(), pl.mean("occupancy"), speed_mph=mean_speed).drop("group")


def later(rows, seconds):
    return rows.with_columns(TIME + pl.duration(seconds=seconds))


def make_kinds(steps, rng):
    """{kind: (how it changes a station's day, whether readings are lost)}"""
    is_late = steps // 2 <= STEP
    uneven_group = pl.lit(pl.Series(np.arange(steps).repeat(rng.integers(2, 7, steps)))).gather(STEP)
    jitter_s = pl.lit(pl.Series(rng.integers(0, 10, steps))).gather(STEP)
    is_kept = pl.lit(pl.Series(rng.random(steps) > 0.2)).gather(STEP)
    return {
        "resent": (lambda rows: pl.concat([rows, later(rows, 1)]), False),
        "resent twice, some": (
            lambda rows: pl.concat([rows, *(later(rows.filter(is_late), s) for s in (2, 5))]),
            False,
        ),
        "resent without speed": (lambda rows: pl.concat([rows, later(rows, 2).with_columns(speed_mph=None)]), False),
        "period doubles": (lambda rows: merged(rows, pl.when(is_late).then(STEP // 2 * 2).otherwise(STEP)), False),
        "period shrinks": (lambda rows: merged(rows, pl.when(is_late).then(STEP).otherwise(STEP // 6 * 6)), False),
        "period doubled at midnight": (lambda rows: merged(rows, STEP // 2), False),
        "uneven": (lambda rows: merged(rows, uneven_group), False),
        "jitter": (lambda rows: later(rows, jitter_s), False),
        "every second poll": (lambda rows: rows.filter(STEP % 2 == 0), True),
        "every second poll, later": (lambda rows: rows.filter(~is_late | (STEP % 2 == 0)), True),
        "polls lost at random": (lambda rows: rows.filter(is_kept), True),
    }


def generated():
    corridor = GeneratedCorridor(days=2, step_s=30, stations=11, lanes=1)
    return corridor.readings(corridor.sense()), 30


def with_kinds(rows, skip=0):
    """The feed with each kind in a station on the last day, and the truth: {kind: (station, vehicles, loses)}."""
    kinds = make_kinds(
        rows.filter(TIME.dt.date() == TIME.max().dt.date())["timestamp"].n_unique(), np.random.default_rng(1)
    )
    rows, ids = whole_stations(rows, len(kinds), skip)
    is_last_day = TIME.dt.date() == rows["timestamp"].max().date()
    frames = [rows.remove(is_last_day)]
    truth = {}
    for station, (kind, (apply, loses)) in zip(ids, kinds.items(), strict=True):
        own = rows.filter(is_last_day, station == STATION)
        frames.append(apply(own))
        truth[kind] = (station, own["volume"].sum(), loses)
    return pl.concat(frames, how="diagonal_relaxed").drop("step"), truth


@pytest.mark.parametrize(
    ("source", "kept"),
    [
        (generated, MEASURES),
        (generated, MEASURES[:1]),
        (i24, MEASURES),
        (i24, MEASURES[:1]),
        (orange, MEASURES),
        (orange, MEASURES[:2]),
        (orange, MEASURES[:1]),
    ],
)
def test_each_record_gets_its_own_interval(tmp_path, source, kept):
    rows, step_s = source()
    feed, truth = with_kinds(rows)
    site, _ = deliver(tmp_path, {"feed.parquet": feed.drop(set(MEASURES) - set(kept))}, f"step_s = {step_s}")
    readings = site.lake.read(READINGS, site.lake.days("ingest")[-1])
    day_s = step_s * rows["timestamp"].n_unique() / 2
    for kind, (station, vehicles, loses) in truth.items():
        own = readings.filter(station == STATION)
        if loses:
            assert set(own["interval_s"]) == {step_s}, kind
        else:
            assert own["volume"].sum() == pytest.approx(vehicles), kind
            assert own["interval_s"].sum() / own["lane"].n_unique() == pytest.approx(day_s, rel=0.015), kind


@pytest.fixture(scope="module")
def coarse_feed():
    corridor = GeneratedCorridor(days=2, stations=11, lanes=1, queue=False)
    return corridor, *with_kinds(corridor.readings(corridor.sense()))


def test_totals_are_right_and_no_detector_is_blamed(tmp_path, coarse_feed):
    corridor, feed, truth = coarse_feed
    site = corridor.make_site(tmp_path, feed)
    notes = " ".join(run_steps(site, "ingest", "prepare").ingested.notes)
    observed = site.lake.read(OBSERVED, corridor.days[1])
    for kind, (station, vehicles, loses) in truth.items():
        flow_vph = observed.filter(station == STATION)["flow_vph"]
        if kind != "polls lost at random":
            assert flow_vph.sum() / 12 == pytest.approx(vehicles, rel=0.02 if loses else 0.001), kind
    assert query(site, "FROM detector_faults").is_empty()
    assert "taken as lost" in notes and "piece by piece" in notes and "zeros_omitted" not in notes


def test_the_result_does_not_depend_on_how_the_feed_is_cut_or_when_it_arrives(tmp_path, coarse_feed):
    corridor, feed, _ = coarse_feed
    whole, _ = deliver(tmp_path / "whole", {"all.parquet": feed})
    is_first_day = TIME.dt.date() == corridor.days[0]
    parts = feed.remove(is_first_day).sample(fraction=1, shuffle=True, seed=0).iter_slices(2500)
    for number, part in enumerate([*parts, feed.filter(is_first_day)]):
        cut, _ = deliver(tmp_path / "cut", {f"{number}.parquet": part})
    assert stored(cut).drop("source_file").equals(stored(whole).drop("source_file"))


def test_polls_that_are_stamped_at_their_end_get_the_same_checks(tmp_path, coarse_feed):
    _, feed, truth = coarse_feed
    stations = [truth[kind][0] for kind in ("resent", "period doubles", "every second poll")]
    feed = feed.filter(STATION.is_in(stations)).with_columns(TIME.dt.cast_time_unit("us"))
    by_start, _ = deliver(tmp_path / "start", {"a.parquet": feed})
    expected = stored(by_start).select("station_id", "ts", "interval_s", "volume")
    lengths = stored(by_start).select(
        "station_id", "interval_s", timestamp=pl.col("ts").dt.replace_time_zone(None) - timedelta(hours=5)
    )
    ends = feed.sort(TIME).join_asof(lengths.sort(TIME), on="timestamp", by="station_id", check_sortedness=False)
    ends = later(ends, pl.col("interval_s").cast(int)).drop("interval_s")
    by_end, _ = deliver(tmp_path / "end", {"a.parquet": ends}, '[[source]]\nmatch = "*"\nstamp = "end"')
    assert stored(by_end).select(expected.columns).equals(expected)


@pytest.mark.parametrize("interval_s", [None, 30])
def test_short_and_alike_records_stay_and_only_copies_go(tmp_path, interval_s):
    rng = np.random.default_rng(2)
    start = datetime(2024, 7, 18, 12)
    seconds = {
        "each second": np.arange(900),
        "five seconds, some lost": np.flatnonzero(rng.random(900) > 0.3) * 5,
        "jitter": np.arange(900) * 30 + rng.integers(-7, 8, 900),
        "dead and resent": np.arange(900) // 2 * 30 + np.arange(900) % 2,
    }
    frames = [
        pl.DataFrame(
            {"station_id": name, "timestamp": [start + timedelta(seconds=int(s)) for s in stamps]}
        ).with_columns(
            volume=rng.poisson(0.3 * ("dead" not in name), len(stamps)),
            interval_s=pl.lit(interval_s if name in ("jitter", "dead and resent") else None, pl.Int32),
        )
        for name, stamps in seconds.items()
    ]
    site, summary = deliver(tmp_path, {"a.csv": pl.concat(frames)})
    found = stored(site).group_by(STATION, "interval_s").len().sort("interval_s", "len").rows()
    lost = len(seconds["five seconds, some lost"])
    assert found == [
        ("each second", 1, 900),
        ("five seconds, some lost", 5, lost),
        ("dead and resent", 30, 450),
        ("jitter", 30, 900),
    ]
    assert summary.duplicates == 450


ZEROS_OMITTED = '[[source]]\nmatch = "*"\nzeros_omitted = true'


def test_omitted_zeros_are_put_back_and_an_outage_is_not(tmp_path):
    corridor = GeneratedCorridor(step_s=30, stations=4, lanes=2, queue=False)
    corridor.flow_vph *= 0.15
    corridor.flow_vph[3] *= 0.05  # so quiet that no gap is typical
    rows = corridor.readings(corridor.sense()).filter(VOLUME > 0).remove(STATION == "S2", TIME.dt.hour() == 10)
    site = corridor.make_site(tmp_path, rows)
    assert any("`zeros_omitted = true`" in note for note in run_steps(site, "ingest", "prepare").ingested.notes)

    site = corridor.make_site(tmp_path, rows, ZEROS_OMITTED)
    assert run_steps(site, "ingest", "prepare").ingested.notes == []
    assert stored(site).height == rows.height
    assert query(site, "FROM detector_faults").is_empty()
    assert set(query(site, "FROM detector_health")["status"]) == {"good"}
    flows = site.lake.read(OBSERVED, corridor.days[0]).drop_nulls("flow_vph")
    totals = flows.group_by(STATION).agg(pl.sum("flow_vph") / 120, pl.len()).sort(STATION)
    assert totals["flow_vph"].to_list() == rows.group_by(STATION).agg(VOLUME.sum()).sort(STATION)["volume"].to_list()
    assert totals["len"].to_list() == [2880, pytest.approx(2880 - 120, abs=3), 2880, 2880]

    inputs = causal_traffic(site, corridor.days[0], 300).filter(pl.col("ts").dt.hour() != 5)  # from 01:00
    np.testing.assert_allclose(
        inputs.filter(STATION == "S1")["flow_vph"],
        corridor.true_volume[0].sum(axis=0).reshape(-1, 10).sum(axis=1)[12:] * 12,
    )
    assert inputs.filter(STATION == "S2", pl.col("ts").dt.hour() == 15)["flow_vph"].count() <= 1


def test_omitted_zeros_on_a_real_road(tmp_path):
    name = "d05_text_station_raw_2012_01_22.txt.gz"
    whole, _ = deliver(tmp_path / "whole", {name: real_data(f"pems_raw/{name}")}, timezone="America/Los_Angeles")
    rows = stored(whole).filter(STATION.is_in(["500004", "500006"]), VOLUME > 0)
    feed = rows.select(STATION, "lane", *MEASURES, timestamp="ts")
    site = make_site(tmp_path / "sparse", {"inbox/a.parquet": feed}, ZEROS_OMITTED, "America/Los_Angeles")
    run_steps(site, "ingest", "prepare")
    flow_vph = site.lake.read(OBSERVED, date(2012, 1, 22))["flow_vph"]
    assert flow_vph.sum() / 120 == pytest.approx(rows["volume"].sum(), rel=0.005)
    assert flow_vph.count() > 0.99 * 2 * 2880


@pytest.mark.parametrize("is_summed", [True, False])
def test_the_repeated_autumn_hour_is_split_only_if_the_feed_summed_it(tmp_path, is_summed):
    corridor = GeneratedCorridor(stations=3, queue=False)
    sensed = corridor.sense()
    sensed.volume[..., corridor.hours(1, 2)] *= 1 + is_summed
    day = date(2025, 11, 2)
    site = corridor.make_site(tmp_path, corridor.readings(sensed).with_columns(TIME + (day - corridor.days[0])))
    run_steps(site, "ingest", "prepare")
    both_passes = pl.col("ts").dt.hour().is_in([6, 7]) & (pl.col("ts").dt.day() == 2) & (STATION == "S2")
    rows = site.lake.read(OBSERVED, day).filter(both_passes)
    assert rows["flow_vph"].sum() / 12 == sensed.volume[1, ..., corridor.hours(1, 2)].sum()
    assert (rows.height, set(rows["flow_origin"])) == ((24, {"interpolated"}) if is_summed else (12, {"measured"}))
    assert causal_traffic(site, day, 300).filter(both_passes)["flow_vph"].count() == (0 if is_summed else 12)
