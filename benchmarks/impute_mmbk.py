"""Multi-model Bayesian Kriging beside ordinary Kriging.

A tenth of the stations is hidden at a time until all have been, and estimated from the others by straight-line
distance. Variograms and regions are fitted on one day without the hidden stations, and errors are from another: Berlin
2023-03-07 and 03-14 (hourly), PeMSD7 2012-05-08 and 05-15 (5 minutes). On PeMSD7 all corridors are Kriged together, as
the thesis does with a city. Coverage is the share within ±1.645 sd, by each model's own sd, before any calibration.
"""

from datetime import date

import numpy as np
import polars as pl
from scipy.spatial.distance import cdist

from benchmarks.harness import Section
from roadlake.models.arrays import Z_90, Floats, mean_of_known
from roadlake.models.kriging.mmbk import fit_models, krige_with_models
from roadlake.models.kriging.ordinary import krige
from roadlake.models.kriging.variogram import KERNELS, fit_variogram
from roadlake.tasks.impute.groups import points_mi
from tests.support.sites import SHARED_DATA

FOLDS = 10
THESIS_RATIO = 72 / 230  # Offor, table 5.1: RMSE of the two methods on Santander


def _berlin() -> tuple[pl.DataFrame, Floats, Floats]:
    rows = pl.read_csv(SHARED_DATA / "berlin/mq_hr_2023_03.csv.gz", separator=";")
    places = (
        pl.read_excel(
            SHARED_DATA / "berlin/Stammdaten.xlsx", columns=["MQ_KURZNAME", "BREITE (WGS84)", "LÄNGE (WGS84)"]
        )
        .select(mq_name="MQ_KURZNAME", lat="BREITE (WGS84)", lon="LÄNGE (WGS84)")
        .unique("mq_name", keep="first")
        .join(rows, "mq_name", "semi")
        .sort("mq_name")
    )
    days = (
        rows.filter(tag=day).pivot("stunde", index="mq_name", values="q_kfz_mq_hr")
        for day in ("07.03.2023", "14.03.2023")
    )
    first, second = (places.join(day, "mq_name", "left", maintain_order="left").drop(places.columns) for day in days)
    return places, first.to_numpy(), second.to_numpy()


def _pemsd7() -> tuple[pl.DataFrame, Floats, Floats]:
    speeds = pl.read_csv(SHARED_DATA / "pemsd7/speed_mph.csv.gz", try_parse_dates=True, infer_schema_length=None)
    first, second = (
        speeds.filter(pl.col("timestamp").dt.date() == date(2012, 5, day)).drop("timestamp").to_numpy().T
        for day in (8, 15)
    )
    return pl.read_csv(SHARED_DATA / "pemsd7/stations.csv"), first, second


def _compare(places: pl.DataFrame, fitted_on: Floats, truth: Floats) -> tuple[dict[str, Floats], list[int]]:
    """Each method's (error or sd, cell), and the number of regions found in each fold."""
    distance_mi = cdist(points_mi(places), points_mi(places))
    fold_of = np.random.default_rng(0).permutation(len(places))[:, None] % FOLDS
    results: dict[str, list[Floats]] = {}
    regions = []
    for fold in range(FOLDS):
        earlier, values = (np.where(fold_of == fold, np.nan, day) for day in (fitted_on, truth))
        hidden = (fold_of == fold) & np.isfinite(truth)
        models = fit_models(earlier, distance_mi)
        regions.append(len(models) // len(KERNELS))
        level = mean_of_known(values, 0)
        estimates = {
            "mean": np.broadcast_arrays(level, np.sqrt(mean_of_known((values - level) ** 2, 0)), values)[:2],
            "`ordinary_kriging`": krige(values, distance_mi, fit_variogram(earlier, distance_mi)),
            "`mmbk`": krige_with_models(values, distance_mi, models, hidden),
        }
        for kernel in KERNELS:
            same_kernel = [model for model in models if model.variogram.kernel == kernel]
            estimates[f"`mmbk`, {kernel} only"] = krige_with_models(values, distance_mi, same_kernel, hidden)
        for name, (mean, sd) in estimates.items():
            results.setdefault(name, []).append(np.array([(mean - truth)[hidden], sd[hidden]]))
    return {name: np.hstack(parts) for name, parts in results.items()}, regions


def run(section: Section) -> None:
    rows = []
    findings = []
    for data, read in (("Berlin, veh/h", _berlin), ("PeMSD7, mph", _pemsd7)):
        results, regions = _compare(*read())
        rmse = {name: float(np.sqrt((error**2).mean())) for name, (error, _) in results.items()}
        for name, (error, sd) in results.items():
            rows.append((data, name, np.abs(error).mean(), rmse[name], (np.abs(error) <= Z_90 * sd).mean()))
        ratio = rmse["`mmbk`"] / rmse["`ordinary_kriging`"]
        outcome = "appears" if ratio < (1 + THESIS_RATIO) / 2 else "does not appear"
        findings.append(
            f"On {data.split(',')[0]} the thesis's gain {outcome}: `mmbk` has {ratio:.2f} times the RMSE of ordinary "
            f"Kriging, where the thesis reports {THESIS_RATIO:.2f}. Regions found: {min(regions)} to {max(regions)}."
        )
    section.table(("data", "method", "MAE", "RMSE", "coverage"), rows)
    section.text("\n".join(findings))
