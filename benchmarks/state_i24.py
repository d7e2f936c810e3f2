"""Corridor state on I-24, with every second station removed.

The stations are taken out of the inventory and the raw files. The three days then go through `ingest`, `prepare` and
`estimate`, with every method stored. Each method's cells are read where the removed stations stood, and compared with
those stations' 30-second speeds: the flow-weighted harmonic mean of the lanes that are not the publisher's fills.
Errors are MAE in mph; congested is under 45 mph. The methods' constants were settled on 8 and 9 July, so the targets
are judged on 10 July as well as on all three days.
"""

import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.catalog.query import query
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Z_90, Floats
from roadlake.models.state import METHODS
from roadlake.models.state.grid import at_places
from roadlake.tasks.shared.grid import Grid
from tests.support.sites import I24_SOURCE, SHARED_DATA, i24_files, make_site, run_steps

UNSEEN_DAY = date(2024, 7, 10)
LANES = (1, 2, 3, 4)
CHOSEN = "chosen by `auto`"


def lane_readings(raw: pl.DataFrame) -> tuple[Floats, Floats]:
    """Speed and volume, (row, lane). The volume is 0 in the publisher's fills."""
    speed, volume, occupancy = (
        raw.select(f"lane{lane}_{name}" for lane in LANES).cast(pl.Float64).to_numpy()
        for name in ("speed", "volume", "occ")
    )
    is_mean_of_lanes = [np.isclose(x, x.mean(axis=1, keepdims=True)) for x in (speed, volume, occupancy)]
    real = ~np.all(is_mean_of_lanes, axis=0) & (volume % 1 == 0) & (speed > 0)
    return np.where(real, speed, 1), np.where(real, volume, 0)


def true_speeds(raw: pl.DataFrame) -> pl.DataFrame:
    """`station_id`, `ts` and `speed_mph` from the published rows, without the pipeline's help."""
    speed, volume = lane_readings(raw)
    with np.errstate(invalid="ignore", divide="ignore"):
        mean = volume.sum(axis=1) / (volume / speed).sum(axis=1)
    ts = pl.from_epoch(pl.col("time_unix_fix").cast(pl.Float64).cast(pl.Int64))
    return raw.select(station_id="tdot_milemarker", ts=ts, speed_mph=mean)


def errors_at(state: pl.DataFrame, truth: pl.DataFrame, removed: pl.DataFrame) -> pl.DataFrame:
    """One method's day at the removed stations."""
    grid = Grid.spanning(state["ts"], 30)
    centres = state["milepost"].unique().sort().to_numpy()
    state = state.sort("milepost", "ts")
    place = removed["milepost"].cast(pl.Float64).to_numpy()
    speed, sd = (
        at_places(centres, state[name].to_numpy().reshape(len(centres), -1), place)
        for name in ("speed_mph", "speed_sd_mph")
    )
    true = grid.arrays(truth, removed["station_id"].to_list(), ["speed_mph"])["speed_mph"]
    known = np.isfinite(true)
    return pl.DataFrame({"true": true[known], "error": np.abs(speed - true)[known], "sd": sd[known]})


def run(section: Section) -> None:
    stations = pl.read_csv(SHARED_DATA / "i24" / "stations.csv", infer_schema=False)
    removed = stations[1::2]
    kept = stations[::2]
    raw = {name: pl.read_csv(path, infer_schema=False) for name, path in i24_files().items() if "inbox" in name}
    files = {
        name: rows.filter(pl.col("tdot_milemarker").is_in(kept["station_id"].to_list())) for name, rows in raw.items()
    }
    truth = true_speeds(pl.concat(raw.values()))
    with tempfile.TemporaryDirectory() as folder:
        settings = f"{I24_SOURCE}[estimate]\nalso = {list(METHODS)}"
        site = make_site(Path(folder), {"stations.csv": kept, **files}, settings)
        run_steps(site, "ingest", "prepare", "estimate")
        chosen = query(site, "FROM corridor_state")
        stored = query(site, "FROM corridor_state_by_method")
    states = pl.concat([chosen.with_columns(method=pl.lit(CHOSEN)), stored])
    errors = pl.concat(
        errors_at(state, truth, removed).with_columns(method=pl.lit(method), day=pl.lit(day))
        for (method, day), state in states.group_by("method", "day")
    )
    error = pl.col("error")
    figures = {
        "mae": error.mean(),
        "congested": error.filter(pl.col("true") < CONGESTED_BELOW_MPH).mean(),
        "inside": 100 * (error <= Z_90 * pl.col("sd")).mean(),
    }
    periods = {"all days": errors, "10 July": errors.filter(day=UNSEEN_DAY)}
    results = {
        period: {name: rows.filter(method=name).select(**figures).row(0, named=True) for name in (*METHODS, CHOSEN)}
        for period, rows in periods.items()
    }
    section.table(
        ["method", *(f"{name}, {period}" for period in periods for name in ("MAE", "congested", "% in ±1.645 sd"))],
        [[name, *(x for result in results.values() for x in result[name].values())] for name in (*METHODS, CHOSEN)],
    )
    winners = chosen.select("day", "method").unique().sort("day")["method"]
    section.text(f"`auto` chose, day by day: {', '.join(winners)}.")
    for period, result in results.items():
        section.target(f"chosen ÷ `asm`, {period}", result[CHOSEN]["mae"] / result["asm"]["mae"], at_most=0.95)
        section.target(f"chosen, % in ±1.645 sd, {period}", result[CHOSEN]["inside"], at_least=85, at_most=95)
        for name, limit in (("enkf", 1.0), ("lnctm_pf", 1.25), ("scm_pf", 1.25)):
            ratio = result[name]["mae"] / result["linear"]["mae"]
            section.target(f"`{name}` ÷ `linear`, {period}", ratio, at_most=limit)
