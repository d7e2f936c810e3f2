"""The `estimate` step, from `observed` to its views."""

from datetime import UTC, date, datetime

import numpy as np
import polars as pl
import pytest
from scipy.ndimage import uniform_filter1d

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.tables.ingest import STATIONS
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.tasks.estimate import inputs, selection
from roadlake.tasks.shared.grid import Grid
from tests.support import make_site, put, query, real_data, run_steps
from tests.support.sites import I24_SOURCE

DAY = date(2024, 3, 5)
START_S = datetime(2024, 3, 5, 13, tzinfo=UTC).timestamp()
NO_ALSO = "[estimate]\nalso = []\n"


def true_speed(position_mi, seconds):
    """Stop-and-go waves that run upstream at 11 mph."""
    passage_s = seconds - START_S + position_mi / 11 * 3600
    return 28 + 14 * np.sin(passage_s / 70) + 6 * np.sin(passage_s / 190)


def road(name="A", direction="increasing", stations=7, steps=120, step_s=30, faster_mph=0):
    """Inventory and observations of a road that starts at milepost 10 and has a station every half mile."""
    position_mi = 0.5 * np.arange(stations)
    grid = Grid(START_S, step_s, steps)
    ids = [f"{name}{number}" for number in range(stations)]
    milepost = 10 + position_mi * (-1 if direction == "decreasing" else 1)
    listed = pl.DataFrame({"station_id": ids, "milepost": milepost}).with_columns(
        corridor=pl.lit(name), direction=pl.lit(direction, pl.String), lanes=3, kind=pl.lit("mainline")
    )
    speed = true_speed(position_mi[:, None], grid.seconds) + faster_mph
    noise = np.random.default_rng(0).normal(size=speed.shape)
    return listed, grid.frame(ids, {"speed_mph": speed + noise, "flow_vph": 6000 * speed / (speed + 11)})


def estimated(folder, *roads, settings=NO_ALSO):
    site = make_site(folder, settings=settings)
    listed, observed = (pl.concat(frames, how="diagonal_relaxed") for frames in zip(*roads, strict=True))
    put(site, None, {STATIONS: listed})
    put(site, DAY, {OBSERVED: observed})
    run_steps(site, "estimate")
    return site


def notes(site):
    return " ".join(site.lake.record("estimate", DAY).notes)


def state(site, view="corridor_state"):
    return query(site, f"SELECT *, epoch(ts) AS seconds FROM {view} ORDER BY corridor, method, milepost, ts")


@pytest.fixture(scope="module")
def both_ways(tmp_path_factory):
    return estimated(tmp_path_factory.mktemp("site"), road("up"), road("down", "decreasing"))


@pytest.mark.parametrize(("name", "sign"), [("up", 1), ("down", -1)])
def test_every_cell_follows_the_true_waves(both_ways, name, sign):
    rows = state(both_ways).filter(corridor=name)
    position_mi = sign * (rows["milepost"].to_numpy() - 10)
    np.testing.assert_allclose(np.unique(position_mi), 0.05 + 0.1 * np.arange(30))
    assert rows.height == 30 * 120 and rows.drop_nulls().height == rows.height
    assert np.abs(rows["speed_mph"].to_numpy() - true_speed(position_mi, rows["seconds"].to_numpy())).mean() < 1.5
    np.testing.assert_allclose(rows["flow_vph"], 3 * rows["density_vpmpl"] * rows["speed_mph"], rtol=0.02)


def test_auto_publishes_the_best_score_and_what_it_fitted(both_ways):
    scores = query(
        both_ways, "FROM scores WHERE corridor = 'down' AND metric = 'mae' AND subset = 'all' ORDER BY value"
    )
    assert set(scores["method"]) == set(selection.CANDIDATES) and scores["n"].to_list() == [5 * 120] * 4
    assert scores["chosen"].to_list() == [True, False, False, False]
    assert set(state(both_ways)["method"]) == {scores["method"][0]} == {"wave_gp"}
    waves = query(both_ways, "SELECT value FROM corridor_parameters WHERE parameter = 'queue_wave_mph'")
    np.testing.assert_allclose(waves["value"], [-11, -11], atol=0.5)
    assert notes(both_ways) == ""


def test_rows_depend_on_neither_threads_nor_batches_nor_other_corridors(tmp_path, monkeypatch):
    settings = '[estimate]\nmethod = "enkf"\nalso = []'
    alone = state(estimated(tmp_path / "alone", road("B"), settings=settings))
    monkeypatch.setenv("ROADLAKE_THREADS", "3")
    monkeypatch.setattr(inputs, "BATCH_ROWS", 2000)
    together = state(estimated(tmp_path / "together", road("A"), road("B"), road("C"), settings=settings))
    assert together.filter(corridor="B").equals(alone) and together.height == 3 * alone.height


def test_also_is_stored_beside_the_chosen_method_once(tmp_path):
    settings = '[estimate]\nmethod = "asm"\nalso = ["enkf", "asm", "enkf"]\ncell_mi = 0.25'
    site = estimated(tmp_path, road(), settings=settings)
    assert state(site)["method"].to_list() == ["asm"] * 12 * 120
    assert state(site, "corridor_state_by_method")["method"].to_list() == ["asm"] * 1440 + ["enkf"] * 1440
    scored = query(site, "SELECT DISTINCT method, chosen FROM scores ORDER BY method")
    assert scored.rows() == [("asm", True), ("enkf", False), ("linear", False)]


def test_the_default_also_goes_to_the_most_congested_and_a_set_one_to_all(tmp_path, monkeypatch):
    monkeypatch.setattr(selection, "ALSO_BUDGET_CELL_HOURS", 15)
    roads = (road("calm", steps=40, faster_mph=30), road("jam", steps=40))
    fixed = '[estimate]\nmethod = "linear"\n'
    covered = "SELECT DISTINCT corridor FROM corridor_state_by_method WHERE method = 'lnctm_pf' ORDER BY 1"
    site = estimated(tmp_path / "default", *roads, settings=fixed)
    assert query(site, covered).rows() == [("jam",)] and "every corridor: calm." in notes(site)
    site = estimated(tmp_path / "set", *roads, settings=fixed + 'also = ["lnctm_pf"]')
    assert query(site, covered).rows() == [("calm",), ("jam",)]


def test_the_filters_options_reach_it(tmp_path):
    options = ["", 'reconstruction = "classic"', 'enkf_mode = "delay"', "enkf_published = true"]
    settings = f'step_s = 120\n{NO_ALSO}method = "enkf"\n'
    sites = [
        estimated(tmp_path / str(number), road(stations=2, steps=6, step_s=120), settings=settings + option)
        for number, option in enumerate(options)
    ]
    assert len({tuple(state(site)["speed_mph"]) for site in sites}) == len(options)


def test_a_speed_only_feed_has_no_density(tmp_path):
    listed, observed = road()
    site = estimated(tmp_path, (listed, observed.drop("flow_vph")))
    nulls = state(site).null_count()
    assert nulls.select("speed_mph", "speed_sd_mph", "density_vpmpl", "flow_vph").row(0) == (0, 0, 3600, 3600)
    assert "density and flow are NULL: A." in notes(site)


@pytest.mark.parametrize("method", ["linear", "asm", "wave_gp", "enkf"])
def test_silent_ends_and_outages_are_covered_with_more_doubt(tmp_path, method):
    listed, observed = road(stations=9)
    outage = (pl.col("ts").dt.epoch("s") - START_S).is_between(1200, 2400)
    observed = observed.filter(pl.col("station_id") > "A1", ~outage)
    rows = state(estimated(tmp_path, (listed, observed), settings=f'{NO_ALSO}method = "{method}"'))
    assert rows.height == 40 * 120 and rows.drop_nulls().height == rows.height

    def sd(milepost, seconds):
        return rows.filter(milepost=milepost, seconds=START_S + seconds)["speed_sd_mph"].item()

    assert sd(12.05, 600) < min(sd(10.05, 600), sd(12.05, 1800))


@pytest.mark.parametrize(("steps", "step_s"), [(1, 30), (2, 30), (24, 300), (6, 3600)])
def test_short_days_and_coarse_feeds(tmp_path, steps, step_s):
    rows = state(estimated(tmp_path, road(steps=steps, step_s=step_s), settings=f"step_s = {step_s}"))
    assert rows.height == 30 * steps and rows.drop_nulls().height == rows.height


def test_what_cannot_be_estimated_is_named_and_the_rest_is_done(tmp_path):
    typo, typo_observed = road("typo")
    typo = typo.with_columns(pl.col("milepost") * 10_000)  # one mistyped milepost alone would be corrected
    bare, bare_observed = road("o'bare", None, stations=2)
    site = estimated(tmp_path, road("lone", stations=1), (typo, typo_observed), (bare.drop("lanes"), bare_observed))
    assert set(state(site)["corridor"]) == {"o'bare"}
    for words in ("have a speed: lone.", "`cell_mi`: typo.", "driver: o'bare.", "calibrated: o'bare.", "flow: o'bare."):
        assert words in notes(site)


@pytest.mark.parametrize(("dropped", "words"), [("milepost", "and a milepost"), ("speed_mph", "have a speed")])
def test_a_site_without_mileposts_or_speeds_is_skipped(tmp_path, dropped, words):
    site = estimated(tmp_path, [frame.drop(dropped, strict=False) for frame in road()])
    assert state(site).is_empty() and words in notes(site)


def test_a_measured_ramp_adds_its_flow_where_it_joins(tmp_path):
    grid = Grid(START_S, 30, 10)
    listed = pl.DataFrame(
        {"station_id": ["a", "on", "b"], "milepost": [9.0, 8.8, 8.0], "kind": ["mainline", "on_ramp", "mainline"]}
    ).with_columns(corridor=pl.lit("A"), direction=pl.lit("decreasing"), lanes=2)
    flow_vph = np.full((3, 10), [[2000.0], [500.0], [2500.0]])
    observed = grid.frame(["a", "on", "b"], {"flow_vph": flow_vph, "speed_mph": np.full((3, 10), [[60.0], [20], [60]])})
    rows = state(estimated(tmp_path, (listed, observed))).filter(seconds=START_S)
    assert rows["flow_vph"].to_list() == [2500] * 8 + [2000] * 2 and set(rows["speed_mph"]) == {60}


def test_a_wrong_method_names_the_nearest(tmp_path):
    with pytest.raises(UsageError, match=r'estimate\.also.*Did you mean "enkf"'):
        make_site(tmp_path, settings='[estimate]\nalso = ["enfk"]')


def test_on_i24_the_queues_travel_upstream(tmp_path):
    files = {"stations.csv": real_data("i24/stations.csv"), "inbox/tdot/day.csv": real_data("i24/2024-07-10.csv")}
    site = make_site(tmp_path, files, I24_SOURCE + NO_ALSO)
    run_steps(site, "ingest", "prepare", "estimate")
    rows = state(site).filter(pl.col("milepost").is_between(60, 62))
    speed = rows["speed_mph"].to_numpy().reshape(20, -1)
    # Traffic runs toward lower mileposts, so a wave reaches the last of these cells after the first.
    first, last = (speed[cell] - uniform_filter1d(speed[cell], 40) for cell in (0, -1))
    lag = np.correlate(last, first, "full").argmax() - (len(first) - 1)
    assert 10 < 1.9 / (lag * 30 / 3600) < 14
