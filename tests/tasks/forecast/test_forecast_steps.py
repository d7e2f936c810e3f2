"""`train`, `forecast` and the command, from raw files to the views."""

import io
import shutil
from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.settings import Settings
from roadlake.flows.commands.results import forecast as forecast_command
from roadlake.models.forecast import METHODS
from roadlake.tasks.forecast.on_demand import forecast_at
from roadlake.tasks.forecast.timeline import forecast_horizons, forecast_interval_s
from roadlake.tasks.orchestration.sites import open_site
from tests.support import make_site, query, run_steps

MONDAY = date(2025, 3, 3)
ZONE = "America/Chicago"
TUESDAY = MONDAY + timedelta(1)
WEDNESDAY = MONDAY + timedelta(2)
STEPS = ("ingest", "prepare", "train", "forecast")
CHEAP = '[forecast]\nmethod = "linear"\nalso = []\n'
ROAD = "station_id,corridor,milepost,speed_limit_mph\nA,I-1,1.0,65\nB,I-1,1.5,65\nvirtual,I-1,1.7,65\nC,I-1,2.0,65\n"
ORDER = "ORDER BY station_id, issued_at, horizon_min"


def readings(day, step_s=60, hours=(5, 10), stations="ABC", columns=("volume", "occupancy", "speed_mph")):
    """A day with a queue at about 07:30."""
    rng = np.random.default_rng(day.toordinal())
    start = datetime.combine(day, datetime.min.time())
    first, last = (start + timedelta(hours=hour) for hour in hours)
    ts = pl.datetime_range(first, last, f"{step_s}s", closed="left", time_zone=ZONE, eager=True)
    hour = ts.dt.time().cast(pl.Int64).to_numpy() / 3.6e12
    peak = rng.normal(7.5, 0.15)
    frames = []
    for place, station in enumerate(stations):
        speed = 65 - 40 * np.exp(-(((hour - peak + place / 12) / 0.6) ** 2)) + rng.normal(0, 1.5, len(ts))
        volume = rng.poisson((500 + 100 * place + 1000 * np.exp(-(((hour - 8) / 3) ** 2))) * step_s / 3600)
        values = {"volume": volume, "occupancy": volume * 3600 / step_s * 20 / 5280 / speed, "speed_mph": speed}
        values["saturation_pct"] = volume * 3600 / step_s / 30
        named = {"station_id": station, "lane": 1, "timestamp": ts.dt.epoch("s")}
        frames.append(pl.DataFrame(named | {name: values[name] for name in columns}))
    return pl.concat(frames)


def site_with(folder, days, settings, files=None, **options):
    inbox = {f"inbox/{day}.csv": readings(day, **options) for day in days}
    site = make_site(folder, inbox | (files or {}), f"step_s = {options.get('step_s', 60)}\n{settings}", ZONE)
    run_steps(site, *STEPS)
    return site


@pytest.fixture(scope="module", params=["measured", "single loops"])
def road(request, tmp_path_factory):
    """Default settings: a model from Monday and Tuesday, and Wednesday's forecasts."""
    columns = ("volume", "occupancy", "speed_mph")[: 3 if request.param == "measured" else 2]
    inbox = {f"inbox/{day}.csv": readings(day, 30, columns=columns) for day in (MONDAY, TUESDAY, WEDNESDAY)}
    site = make_site(tmp_path_factory.mktemp("road"), inbox | {"stations.csv": ROAD}, timezone=ZONE)
    run_steps(site, "ingest", "prepare")
    run_steps(site, "train", first=TUESDAY)
    run_steps(site, "forecast", first=TUESDAY, last=WEDNESDAY)
    return site


measured_only = pytest.mark.parametrize("road", ["measured"], indirect=True)


def copy_of(site, folder):
    return open_site(shutil.copytree(site.path, folder / "copy"))


def test_cutting_the_raw_files_leaves_earlier_forecasts_as_they_were(road, tmp_path):
    cut = road.midnight(WEDNESDAY) + timedelta(hours=7, minutes=20)
    site = copy_of(road, tmp_path)
    raw = site.inbox / f"{WEDNESDAY}.csv"
    pl.read_csv(raw).filter(pl.col("timestamp") < cut.timestamp()).write_csv(raw)
    run_steps(site, "ingest", "prepare", "forecast", first=WEDNESDAY)
    whole, part = (
        query(one, f"FROM forecasts_by_method WHERE day = '{WEDNESDAY}' {ORDER}, method") for one in (road, site)
    )
    assert part["issued_at"].max() == cut and part["speed_p10_mph"].count() > 2000
    assert_frame_equal(part, whole.filter(pl.col("issued_at") <= cut), check_exact=True)


def test_forecasts_cover_every_station_and_horizon_and_beat_persistence(road):
    rows = query(road, f"FROM forecasts WHERE day = '{WEDNESDAY}'")
    assert rows.height == rows.n_unique(["station_id", "ts", "horizon_min"]) == 4 * 60 * 12
    assert rows.select(
        (
            pl.col("ts") + pl.duration(seconds="interval_s") == pl.col("issued_at") + pl.duration(minutes="horizon_min")
        ).all(),
        pl.col("speed_mph").is_between("speed_p10_mph", "speed_p90_mph").all(ignore_nulls=False),
        pl.col("flow_vph").is_between("flow_p10_vph", "flow_p90_vph").all(ignore_nulls=False),
    ).row(0) == (True, True, True)
    assert set(rows.filter(station_id="virtual")["speed_method"]) == {"graph_gp"}
    scores = query(road, f"FROM scores WHERE step = 'forecast' AND day = '{WEDNESDAY}' AND variable = 'speed_mph'")
    errors = scores.filter(metric="mae", horizon_min=60, subset="congested")
    assert errors.filter("chosen")["value"].item() < 0.5 * errors.filter(method="persistence")["value"].item()


@measured_only
def test_every_candidate_is_scored_and_the_mixture_can_be_read(road):
    tried = query(road, "FROM scores WHERE step = 'train' AND variable = 'flow_vph'")
    assert set(tried["method"]) == {*METHODS, "blend"} and tried.filter("chosen")["method"].n_unique() == 1
    assert set(tried["subset"]) == {"all", "congested"} and set(tried["metric"]) == {"mae", "rmse", "coverage"}
    stored = query(road, f"FROM forecasts_by_method WHERE day = '{WEDNESDAY}'")
    assert stored.height == stored.n_unique(["method", "station_id", "ts", "horizon_min"])
    chosen = road.lake.record("train", TUESDAY).facts["methods"]
    for variable, method in chosen.items():
        counts = dict(stored.drop_nulls(variable)["method"].value_counts().rows())
        assert counts == dict.fromkeys(("moe", method), 4 * 60 * 12)
    leaves = query(
        road, "SELECT sum(probability) AS p FROM moe_gate_rules GROUP BY station_id, variable, horizon_min, leaf"
    )
    np.testing.assert_allclose(leaves["p"], 1, atol=1e-3)
    inputs = query(road, "FROM moe_coefficients").filter(station_id="A", variable="speed_mph", horizon_min=5, expert=1)
    assert set(inputs.select("input", "input_variable", "input_station_id").rows()) == {
        ("intercept", None, None),
        ("now", "flow_vph", "A"),
        *((kind, "speed_mph", station) for kind in ("now", "usual") for station in "ABC"),
    }


@measured_only
def test_with_no_model_forecasts_are_the_last_reading(road):
    rows = query(road, f"FROM forecasts WHERE day = '{TUESDAY}' AND station_id = 'A' {ORDER}")
    assert set(rows["flow_method"]) == {"persistence"} and rows["flow_p10_vph"].count() == 0
    assert rows["flow_vph"][:12].to_list() == [12 * readings(TUESDAY, 30)["volume"][:10].sum()] * 12
    assert "No model" in road.lake.record("forecast", TUESDAY).notes[0]


@measured_only
def test_the_command_gives_the_replays_rows(road, capsysbinary):
    forecast_command(f"{WEDNESDAY}T07:33", road.path, "parquet")
    answer = pl.read_parquet(io.BytesIO(capsysbinary.readouterr().out))
    stored = query(road, f"FROM forecasts WHERE issued_at = '{WEDNESDAY} 07:30:00-06' {ORDER}")
    assert answer.height == 48
    assert_frame_equal(answer, stored, rel_tol=2e-3, abs_tol=0.11)


@measured_only
def test_the_command_says_when_it_has_little_or_nothing_to_go_on(road):
    notes = []
    assert forecast_at(road, road.midnight(date(2025, 6, 2)), notes.append)["speed_mph"].count() == 48
    assert "earlier days alone" in notes[0]
    with pytest.raises(UsageError, match="no usable reading"):
        forecast_at(road, road.midnight(date(2020, 1, 1)), notes.append)


@measured_only
def test_the_model_does_not_depend_on_the_thread_count_and_damage_is_named(road, tmp_path, monkeypatch):
    site = copy_of(road, tmp_path)
    monkeypatch.setenv("ROADLAKE_THREADS", "3")
    run_steps(site, "train", first=TUESDAY, force=True)
    run_steps(site, "forecast", first=WEDNESDAY, force=True)
    assert_frame_equal(
        *(query(one, f"FROM forecasts_by_method {ORDER}, method") for one in (road, site)), check_exact=True
    )
    (site.path / "lake" / site.lake.record("train", TUESDAY).blobs["model.npz"]).write_bytes(b"PK")
    with pytest.raises(RuntimeError, match=f"damaged.*--only train --date {TUESDAY}"):
        run_steps(site, "forecast", first=WEDNESDAY, force=True)


def test_a_new_station_gets_persistence_and_a_silent_one_its_model(tmp_path):
    files = {"inbox/next.csv": readings(TUESDAY, 20, stations="AN", columns=["speed_mph"])}
    site = site_with(
        tmp_path, [MONDAY], CHEAP + "interval_s = 60\nhorizons_min = [1, 10]", files, step_s=20, columns=["speed_mph"]
    )
    rows = query(site, f"FROM forecasts WHERE day = '{TUESDAY}'")
    assert dict(rows.select("station_id", "speed_method").unique().rows()) == {"N": "persistence"} | dict.fromkeys(
        "ABC", "linear"
    )
    assert rows["speed_p90_mph"].count() == 4 * 300 * 2 and rows["flow_vph"].count() == 0
    assert set(rows["horizon_min"]) == {1, 10}


def test_hourly_counts_through_a_clock_change_and_a_holiday(tmp_path):
    days = [date(2025, 10, 31) + timedelta(n) for n in range(4)]  # Friday to Monday; Sunday has 25 hours
    settings = '[forecast]\nmethod = "fmp_day"\nalso = []\nholidays = [2025-11-03]'
    site = site_with(tmp_path, days, settings, step_s=3600, hours=(0, 24), stations="A", columns=["volume"])
    rows = query(site, f"FROM forecasts {ORDER}")
    assert rows.group_by("day", maintain_order=True).len()["len"].to_list() == [24, 24, 25, 24]
    saturday = readings(days[1], 3600, (0, 24))["volume"][8]
    sunday = readings(days[2], 3600, (0, 24))["volume"][9]
    at_eight = rows.filter(pl.col("ts").dt.hour() == 8)["flow_vph"]
    assert at_eight[2] == saturday and at_eight[3] == pytest.approx((saturday + sunday) / 2, abs=0.5)


def test_a_junction_with_no_sensor_gets_a_forecast_with_a_wider_interval(tmp_path):
    files = {
        "stations.csv": "station_id,kind\n" + "".join(f"{name},junction\n" for name in "ABCXZ"),
        "edges.csv": "from_id,to_id\nA,B\nB,X\nX,C\n",
    }
    settings = '[forecast]\nmethod = "gauss_markov"\nalso = []'
    columns = ["volume", "saturation_pct"]
    site = site_with(tmp_path, [MONDAY, TUESDAY], settings, files, step_s=900, hours=(0, 24), columns=columns)
    rows = query(
        site,
        "SELECT station_id, flow_method, avg(flow_vph) AS flow, avg(flow_p90_vph - flow_p10_vph) AS width, "
        f"count(saturation) AS n FROM forecasts WHERE day = '{TUESDAY}' GROUP BY ALL ORDER BY 1",
    )
    assert rows["station_id"].to_list() == list("ABCX") and rows["n"].to_list() == [96 * 4] * 4
    assert rows["flow_method"].to_list() == ["gauss_markov"] * 3 + ["graph_gp"]
    assert rows["flow"][0] < rows["flow"][3] < rows["flow"][2] and rows["width"][3] > rows["width"][:3].max()


@pytest.mark.parametrize(("hours", "has_model"), [((5, 5.1), False), ((5, 6), True)])
def test_scant_days_fail_nothing(tmp_path, hours, has_model):
    site = site_with(tmp_path, [MONDAY, TUESDAY], "", step_s=300, hours=hours, stations="A")
    record = site.lake.record("train", MONDAY)
    assert bool(record.blobs) == has_model and record.notes
    assert query(site, f"FROM forecasts WHERE day = '{TUESDAY}'")["speed_mph"].count() == 12 * (12 if has_model else 2)


@pytest.mark.parametrize(
    ("step_s", "interval_s", "minutes"),
    [(20, 300, range(5, 61, 5)), (45, 360, range(6, 61, 6)), (900, 900, (15, 30, 45, 60)), (3600, 3600, [60])],
)
def test_intervals_are_whole_steps_and_whole_minutes(step_s, interval_s, minutes):
    settings = Settings(timezone=ZONE, step_s=step_s)
    assert forecast_interval_s(settings) == interval_s
    assert (forecast_horizons(settings) * interval_s // 60).tolist() == list(minutes)
