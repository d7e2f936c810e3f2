"""Junger's Table II and Figure 4: the data metric, and how many recent values the network needs.

Six weeks of single loops on SR-133 (PeMS station 1211682, from 2012-04-02), prepared at 1-minute steps with holes of up
to 20 minutes bridged. Profiles and networks learn from the first five weeks and are scored on the sixth; the paper's
profiles include its test data. Mean squared errors, of speed in mph² and of volume in (vehicles per minute)².
"""

import lzma
import tempfile
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.forecast import METHODS
from roadlake.models.forecast.fmp_nn import fmp_network
from roadlake.models.forecast.method import Plan, at_horizons
from roadlake.models.forecast.profiles import Calendar, fold_days
from roadlake.models.forecast.series import make_series
from roadlake.tasks.forecast.causal import causal_traffic
from roadlake.tasks.shared.grid import Grid
from tests.support.sites import SHARED_DATA, make_site, run_steps

FIRST = date(2012, 4, 2)
DAYS = 42
LEARNED_DAYS = 35
UNITS = {"speed_mph": 1, "flow_vph": 60}
LIMITS_MIN = (0.5, 1, 2, 10)
TABLE_HORIZONS = np.array([1, 5, 10, 15, 20, 25])
FIGURE_HORIZONS = np.array([1, 15, 60])
RECENT_VALUES = (0, 1, 2, 4, 7, 10)


def _arrays() -> tuple[dict, dict]:
    days = [FIRST + timedelta(n) for n in range(DAYS)]
    stamps = [f"{day:%m/%d/%Y}".encode() for day in days]
    with lzma.open(SHARED_DATA / "pems_raw" / "1211682_ML_2012.txt.xz") as lines:
        raw = b"".join(line for line in lines if line[:10] in stamps)
    with tempfile.TemporaryDirectory() as folder:
        settings = "step_s = 60\n[prepare]\nmax_gap_s = 600"
        site = make_site(Path(folder), {"inbox/1211682.txt": raw}, settings, "America/Los_Angeles")
        run_steps(site, "ingest", "prepare")
        grid = Grid(site.midnight(FIRST).timestamp(), 60, DAYS * 1440)
        observed = pl.concat(site.lake.read(OBSERVED, day) for day in days)
        causal = pl.concat(causal_traffic(site, day, 60) for day in days)
    return grid.arrays(observed, ["1211682"], [*UNITS, "gap_s"]), grid.arrays(causal, ["1211682"], [*UNITS])


def run(section: Section) -> None:
    observed, causal = _arrays()
    calendar = Calendar.regular(DAYS * 1440, 60, FIRST.weekday())
    stations = np.array([0])
    learned = calendar.day < LEARNED_DAYS
    gap_min = observed["gap_s"] / 60
    issues = np.flatnonzero(~learned)[: -FIGURE_HORIZONS[-1]]
    table = {}
    figure = {}
    for name, unit in UNITS.items():
        values = observed[name] / unit
        past = fold_days(np.where(learned, values, np.nan), calendar)
        series = make_series(causal[name] / unit, calendar, past, stations[None])
        plan = Plan(stations, TABLE_HORIZONS)
        profile = METHODS["fmp_week"].predict({}, series, plan, issues)
        for limit in LIMITS_MIN:
            # As in the paper, an example needs both its last input and its target within the limit.
            squares = np.square(profile - at_horizons(np.where(gap_min < limit, values, np.nan), plan, issues))
            table[limit, name] = np.nanmean(squares[0, gap_min[0, issues] < limit], axis=0)
        truth = np.where(gap_min <= 1, values, np.nan)
        plan = Plan(stations, FIGURE_HORIZONS)
        baselines = {name: METHODS[name] for name in ("persistence", "fmp_week", "fmp_day")}
        for label, method in (
            baselines | {f"fmp_nn, {k} recent values": fmp_network(k) for k in RECENT_VALUES}
        ).items():
            forecast = method.predict(method.fit(series, np.where(learned, truth, np.nan), plan), series, plan, issues)
            squares = np.square(forecast - at_horizons(truth, plan, issues))
            figure.setdefault(label, []).extend(np.nanmean(squares, axis=(0, 1)).tolist())

    words = {"speed_mph": "speed", "flow_vph": "volume"}
    section.text(
        "Table II: the 7-day profile by horizon. Under a sound limit δ its error does not depend on the horizon."
    )
    section.table(
        ["minutes", *(f"{words[name]}, δ < {limit:g} min" for limit, name in table)],
        [[int(h), *(f"{errors[i]:.2f}" for errors in table.values())] for i, h in enumerate(TABLE_HORIZONS)],
    )
    section.text(
        f"In the week scored, {np.mean(gap_min[0, issues] >= 0.5):.1%} of the minutes have δ ≥ 0.5 min. Figure 4:"
    )
    header = ["method", *(f"{word}, {h} min" for word in words.values() for h in FIGURE_HORIZONS)]
    section.table(header, [[label, *errors] for label, errors in figure.items()])
    drift = max(np.ptp(table[1, name]) / table[1, name].mean() for name in UNITS)
    section.target("range of the profile's error over horizons, as a share of its mean, δ < 1 min", drift, at_most=0.02)
