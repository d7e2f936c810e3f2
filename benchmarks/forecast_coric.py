"""Coric's Table 4.2: the mixture of experts and its six baselines.

The thesis has 10 stations on one congested freeway. Here they are the 10 stations of PeMSD7 that were most often
congested in training, on the corridor that was. The models learn from 22 weekdays and replay 5. PeMSD7 has no
volumes, so the 21st attribute is missing. Mean absolute error in mph.
"""

import tempfile
from pathlib import Path

import polars as pl

from benchmarks.forecasting import PEMSD7_LAST_LEARNED, errors_by_horizon, pemsd7_site, replay
from benchmarks.harness import Section
from roadlake.models.arrays import CONGESTED_BELOW_MPH
from tests.support.sites import SHARED_DATA, run_steps

THESIS = {
    "history": 7.67,
    "persistence": 7.69,
    "tvc": 6.39,
    "linear": 6.39,
    "markov_switching": 6.78,
    "tree": 6.29,
    "moe": 6.13,
}
STATIONS = 10


def congested_stretch() -> list[str]:
    speeds = pl.read_csv(SHARED_DATA / "pemsd7" / "speed_mph.csv.gz", try_parse_dates=True, infer_schema_length=None)
    learned = speeds.filter(pl.col("timestamp").dt.date() <= PEMSD7_LAST_LEARNED).drop("timestamp")
    slow = learned.select((pl.all() < CONGESTED_BELOW_MPH).mean()).unpivot(variable_name="station_id")
    stations = pl.read_csv(SHARED_DATA / "pemsd7" / "stations.csv", infer_schema=False).join(slow, on="station_id")
    worst = stations.sort("value", "station_id", descending=True).group_by("corridor").head(STATIONS)
    return worst.group_by("corridor").agg("station_id", pl.sum("value")).sort("value")["station_id"][-1].to_list()


def run(section: Section) -> None:
    with tempfile.TemporaryDirectory() as folder:
        site, readings = pemsd7_site(Path(folder), f'method = "moe"\nalso = {list(THESIS)}', congested_stretch())
        run_steps(site, "train", first=PEMSD7_LAST_LEARNED)
        errors = errors_by_horizon(replay(site, PEMSD7_LAST_LEARNED, "speed_mph"), readings)
    table = errors.pivot("method", index="horizon_min", values="mae").select("horizon_min", *THESIS)
    means = table.mean().row(0, named=True)
    section.table(
        ["minutes", *THESIS],
        [*table.rows(), ["mean", *(means[name] for name in THESIS)], ["mean in the thesis", *THESIS.values()]],
    )
    section.target("`moe` as a share of `linear`", means["moe"] / means["linear"], at_most=1)
