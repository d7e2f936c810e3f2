"""Coric's Table 2.2 redone: probe sampling strategies with every vehicle equipped.

As in the thesis, the limit is 55 mph and faster speeds count as 55, a report is the station's own speed, and the error
is MAE_tt in seconds per mile. Each site goes through `ingest`, `prepare` and the code of `roadlake sampling`. I-24 is
three mornings of radar. SR-57 is ten whole days of one PeMS station's single loops at 30 s, the kind of data that the
thesis had. PeMSD7 is three days of 5-minute speeds, with assumed counts and no mileposts. The thesis's column is the
mean of its ten days.

The second table asks why `fd_ts` fares as it does. It raises the reports wanted per minute, and it scores the estimate
against the next step's speed, which is what a driver who asks now will meet.
"""

import lzma
import tempfile
from datetime import date
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.site import Site
from roadlake.models.probes.strategies import STRATEGIES, replay, travel_time_error
from roadlake.tasks.orchestration.planner import RunRequest
from roadlake.tasks.sampling import compare, select_stretches
from roadlake.tasks.sampling.traffic import load_traffic
from tests.support.sites import I24_SOURCE, SHARED_DATA, i24_files, make_site, run_steps

LIMIT_MPH = 55
EVERY_DAY = RunRequest(date.min, date.max)
PACIFIC = "America/Los_Angeles"
THESIS = {  # summed MAE_tt, and samples; it has no column for plain `sas`
    "rs": (34.68, 327_847_485),
    "sl_ts": (41.11, 49_192_305),
    "h_ts": (57.13, 52_815_090),
    "fd_ts": (44.23, 6_646_185),
    "sas_fd": (79.65, 2_941_860),
    "sas_fd_sl": (46.07, 6_976_802),
    "ds": (34.72, 11_689_440),
    "ds_sl": (41.97, 1_585_440),
    "bds": (76.06, 4_687_470),
}
THESIS_DAYS = 10
CLAIMED_SHARE = 2.0
CLAIMED_RATIO = 1.28
PER_MINUTE = (1, 4, 16)


def _sites(folder: Path) -> dict[str, Site]:
    def stations(name: str) -> pl.DataFrame:
        listed = pl.read_csv(SHARED_DATA / name / "stations.csv", infer_schema=False)
        return listed.with_columns(speed_limit_mph=LIMIT_MPH)

    with lzma.open(SHARED_DATA / "pems_raw" / "1202248_ML_2012.txt.xz") as lines:
        sr57 = b"".join(line for line in lines if line.startswith(b"12/1"))
    wide = pl.read_csv(SHARED_DATA / "pemsd7" / "speed_mph.csv.gz", infer_schema=False).head(3 * 288)
    speeds = wide.unpivot(index="timestamp", variable_name="station_id", value_name="speed_mph")
    loops = {"inbox/1202248.txt": sr57, "stations.csv": f"station_id,speed_limit_mph\n1202248,{LIMIT_MPH}\n"}
    coarse = {"inbox/speeds.csv": speeds, "stations.csv": stations("pemsd7")}
    return {
        "I-24": make_site(folder / "i24", i24_files() | {"stations.csv": stations("i24")}, I24_SOURCE),
        "PeMS SR-57": make_site(folder / "sr57", loops, "", PACIFIC),
        "PeMSD7": make_site(folder / "d7", coarse, "step_s = 300", PACIFIC),
    }


def _why(name: str, site: Site) -> list[tuple[str, int, float, float, float, float]]:
    stretches = select_stretches(site, EVERY_DAY)[0]
    days = site.lake.days("prepare")
    roads = [(load_traffic(site, stretch, days)[0], stretch.seed) for stretch in stretches]

    def totals(strategy: str, per_minute: float = 1) -> np.ndarray:
        found = np.zeros(3)
        for traffic, seed in roads:
            estimate_mph, _, reports = replay(traffic, strategy, 1.0, seed, per_minute)
            errors = (
                travel_time_error(estimate_mph, traffic.capped_mph),
                travel_time_error(estimate_mph[:, :-1], traffic.capped_mph[:, 1:]),
            )
            found += reports.sum(), *map(np.nansum, errors)
        return found

    everything = totals("rs")
    rows = []
    speeds = sum(np.isfinite(traffic.speed_mph).sum() for traffic, _ in roads)
    for per_minute in PER_MINUTE:
        frugal = totals("fd_ts", per_minute)
        share, ratio, later = (frugal / everything).tolist()
        rows.append((name, per_minute, 100 * share, (frugal[1] - everything[1]) / speeds, ratio, later))
    return rows


def run(section: Section) -> None:
    results = {}
    reasons = []
    with tempfile.TemporaryDirectory() as folder:
        for name, site in _sites(Path(folder)).items():
            run_steps(site, "ingest", "prepare")
            results[name] = compare(site, EVERY_DAY, [1.0])
            reasons += _why(name, site)
    rows: list[list[object]] = []
    for strategy in STRATEGIES:
        ours = [result.rows.filter(strategy=strategy).row(0, named=True) for result in results.values()]
        error, samples = THESIS.get(strategy, (None, None))
        thesis = [100 * samples / THESIS["rs"][1], error / THESIS_DAYS] if error and samples else [None, None]
        rows.append(
            [f"`{strategy}`", *(x for row in ours for x in (100 * row["sample_share"], row["mae_tt"])), *thesis]
        )
    for guess in results["I-24"].no_probe_errors:
        rows.append(
            [
                f"no probes: {guess}",
                *(x for result in results.values() for x in (0, result.no_probe_errors[guess])),
                None,
                None,
            ]
        )
    section.table(["strategy", *(x for name in (*results, "thesis") for x in (f"{name}, % sent", "MAE_tt"))], rows)
    frugal = THESIS["fd_ts"]
    every = THESIS["rs"]
    section.table(
        ["`fd_ts` on", "reports a minute", "% sent", "error − `rs`", "error ÷ `rs`", "÷ `rs`, a step later"],
        [
            *reasons,
            ("thesis", 1, 100 * frugal[1] / every[1], (frugal[0] - every[0]) / THESIS_DAYS, frugal[0] / every[0], None),
        ],
    )
    reached = [
        name
        for name, per_minute, share, _, ratio, _ in reasons
        if per_minute == PER_MINUTE[0] and share <= CLAIMED_SHARE and ratio <= CLAIMED_RATIO
    ]
    section.text(
        f"The thesis's {CLAIMED_SHARE:g}% of the samples for {CLAIMED_RATIO} times the error is reached on: "
        f"{', '.join(reached) or 'none of the three'}. [Probes](../../docs/methods/probes.md) says why."
    )
