"""Probe files through the pipeline, and `roadlake sampling`."""

import json

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from roadlake.data_lake.errors import UsageError
from roadlake.flows.cli import app
from roadlake.models.probes.strategies import STRATEGIES
from roadlake.tasks import sampling
from roadlake.tasks.orchestration.planner import RunRequest
from tests.support import make_site, query, run_steps

START_S = 1_709_643_600  # 07:00 in Chicago
NO_ALSO = "[estimate]\nalso = []\n"


def true_speed(milepost, seconds):
    """Traffic runs toward lower mileposts, so its waves run toward higher ones."""
    return 30 + 16 * np.sin((seconds - START_S - milepost / 11 * 3600) / 110)


def probe_file(count=1200, corridor="A", low=10.0, high=12.0, seconds=3600):
    random = np.random.default_rng(0)
    milepost = random.uniform(low, high, count)
    stamp = START_S + random.integers(seconds, size=count)
    speed = true_speed(milepost, stamp) + random.normal(0, 2, count)
    return pl.DataFrame({"timestamp": stamp, "corridor": corridor, "milepost": milepost, "speed_mph": speed})


def detector_files(mileposts=(10.0, 11.0, 12.0), steps=120, days=1):
    stations = pl.DataFrame({"station_id": [f"S{at}" for at in mileposts], "milepost": mileposts}).with_columns(
        corridor=pl.lit("A"), direction=pl.lit("decreasing"), lanes=2, speed_limit_mph=55
    )
    stamps = START_S + (30 * np.arange(steps) + 86400 * np.arange(days)[:, None]).ravel()
    rows = stations.select("station_id", "milepost").join(pl.DataFrame({"timestamp": stamps}), how="cross")
    speed = true_speed(rows["milepost"].to_numpy(), rows["timestamp"].to_numpy() + 15)
    volume = np.random.default_rng(1).integers(18, 23, rows.height)
    return {
        "stations.csv": stations,
        "inbox/radar.csv": rows.drop("milepost").with_columns(speed_mph=speed, volume=volume),
    }


def estimated(folder, files, settings=NO_ALSO, steps=("ingest", "prepare", "estimate")):
    site = make_site(folder, files, settings)
    run_steps(site, *steps)
    return site, " ".join(note for record in site.lake.records("estimate").values() for note in record.notes)


def state(site, view="corridor_state"):
    rows = query(site, f"SELECT *, epoch(ts) + 15 AS seconds FROM {view} ORDER BY ALL")
    return rows.with_columns(error=(pl.col("speed_mph") - true_speed(*rows["milepost", "seconds"].to_numpy().T)).abs())


@pytest.fixture(scope="module")
def probes_alone(tmp_path_factory):
    stray = probe_file(1, low=1100, high=1101)
    return estimated(tmp_path_factory.mktemp("site"), {"inbox/p.csv": pl.concat([probe_file(), stray])}, "", ())


def test_every_step_runs_on_probes_alone_and_the_waves_give_the_direction(probes_alone):
    site, notes = probes_alone
    rows = state(site)
    np.testing.assert_allclose(rows["milepost"].unique().sort(), 10.05 + 0.1 * np.arange(20))
    assert rows.height == 20 * 120 and rows["error"].mean() < 1.5 and rows["flow_vph"].is_null().all()
    assert (rows["error"] < 1.645 * rows["speed_sd_mph"]).mean() > 0.85 and "mileposts decrease" in notes
    assert set(state(site, "corridor_state_by_method")["method"]) == {"wave_gp", "lnctm_pf"}
    scores = query(site, "FROM scores WHERE subset = 'probes' AND metric = 'mae' ORDER BY value")
    assert scores["chosen"].to_list() == [True, False, False, False, False]
    assert len(site.lake.days("report")) == 1


def test_probes_carry_the_state_beyond_the_stations_and_their_hours(tmp_path):
    site, _ = estimated(tmp_path, detector_files(steps=60) | {"inbox/p.csv": probe_file(high=13)})
    rows = state(site)
    assert rows.height == 30 * 120 and rows["error"].mean() < 1.5
    assert rows["flow_vph"].is_null().to_list() == (rows["seconds"] > START_S + 1800).to_list()
    assert query(site, "SELECT value FROM corridor_parameters WHERE parameter = 'probe_sd_mph'").item() < 5


@pytest.mark.parametrize("silent", ["no readings", "no speeds", "one station"])
def test_listed_stations_need_not_have_speeds(tmp_path, silent):
    files = detector_files((11.0,) if silent == "one station" else (10.0, 11.0, 12.0))
    readings = files.pop("inbox/radar.csv")
    if silent != "no readings":
        files["inbox/radar.csv"] = readings.drop("speed_mph") if silent == "no speeds" else readings
    rows = state(estimated(tmp_path, files | {"inbox/p.csv": probe_file()}, "")[0])
    assert rows.height == 20 * 120 and rows["error"].mean() < 1.5
    assert rows["flow_vph"].is_null().all() == (silent == "no readings")


def test_probes_that_cannot_be_used_are_named(tmp_path):
    files = detector_files()
    other_way = files["stations.csv"].with_columns(pl.col("station_id") + "up", direction=pl.lit("increasing"))
    files["stations.csv"] = pl.concat([files["stations.csv"], other_way])
    impossible = probe_file(5, "wild").with_columns(speed_mph=255.0)
    files["inbox/p.csv"] = pl.concat([probe_file(50), probe_file(1, "lone"), impossible, probe_file(2, "o'two")])
    site, notes = estimated(tmp_path, files)
    assert set(state(site)["corridor"]) == {"A (decreasing)", "o'two"}
    assert all(words in notes for words in ("its directions: A.", "lone.", "believable: wild."))


def command(site, *arguments):
    return CliRunner().invoke(app, ["sampling", "--site", str(site.path), *arguments], catch_exceptions=False)


@pytest.fixture(scope="module")
def two_days(tmp_path_factory):
    return estimated(tmp_path_factory.mktemp("site"), detector_files(days=2), steps=("ingest", "prepare"))[0]


def test_sampling_stores_prints_plots_and_names_the_cheapest(two_days):
    result = command(two_days, "--max-error", "25")
    rows = query(two_days, "FROM sampling")
    assert rows.height == 70 and set(rows["strategy"]) == set(STRATEGIES) and set(rows["n"]) == {2 * 3 * 120}
    vehicles = query(two_days, "SELECT sum(volume) FROM readings").item()
    assert rows.filter(strategy="rs", penetration=1)["samples", "sample_share"].row(0) == (vehicles, 1)
    best = query(two_days, "FROM sampling WHERE mae_tt <= 25 ORDER BY samples, mae_tt").row(0, named=True)
    named = f"{best['strategy']} at {100 * best['penetration']:g}% penetration, with {best['samples']:,} samples"
    assert named in result.stdout and named in (two_days.reports / "sampling.html").read_text()
    assert (two_days.reports / "plotly.min.js").exists()

    again = command(two_days, "--penetration", "0.05", "--max-error", "0", "--format", "json")
    assert [row["mae_tt"] for row in json.loads(again.stdout)] == rows.filter(penetration=0.05)["mae_tt"].to_list()
    assert "No strategy reaches" in again.stderr and query(two_days, "FROM sampling").height == 10


def test_sampling_keeps_to_its_budget_unless_days_are_named(two_days, monkeypatch):
    monkeypatch.setattr(sampling, "BUDGET_SPEEDS", 400)
    days = two_days.lake.days("prepare")
    assert sampling.compare(two_days, RunRequest(), [1]).days == days[1:]
    assert sampling.compare(two_days, RunRequest(*days), [1]).days == days


def test_sampling_needs_nothing_but_speeds(tmp_path, probes_alone):
    bare = {"inbox/r.csv": detector_files()["inbox/radar.csv"].drop("volume")}
    for site in (estimated(tmp_path, bare, steps=("ingest", "prepare"))[0], probes_alone[0]):
        result = command(site, "--penetration", "1")
        assert "assumed from the speed" in result.stderr and "no other day" in result.stderr
        errors = dict(query(site, "SELECT strategy, mae_tt FROM sampling").rows())
        assert errors["rs"] < 2 < errors["fd_ts"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--penetration", "5"], "such as 0.05"),
        (["--max-error", "nan"], "seconds per mile"),
        (["--date", "2020-01-01"], "no speeds to replay on those days"),
    ],
)
def test_sampling_names_mistakes(two_days, arguments, words):
    with pytest.raises(UsageError, match=words):
        command(two_days, *arguments)
