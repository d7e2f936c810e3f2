"""A small network of several corridors, for the tests of days that split."""

from datetime import date

import numpy as np
import polars as pl

from tests.support import query

DAY = date(2024, 7, 18)
STEPS = 240
VIEWS = ("readings", "detectors", "detector_health", "lane_traffic", "traffic", "forecasts")


def network(seed):
    """Stations whose IDs say nothing of their corridor, with one that the inventory lacks, and shuffled readings."""
    rng = np.random.default_rng(seed)
    ids = [f"S{number:02}" for number in rng.permutation(13)]
    stations = pl.DataFrame({"station_id": ids[1:], "corridor": list("aaabbbcccddd"), "milepost": [0.0, 0.5, 1.0] * 4})
    station, lane, step = np.indices((len(ids), 2, STEPS)).reshape(3, -1)
    volume = rng.poisson(8, len(step))
    rows = pl.DataFrame(
        {
            "station_id": pl.Series(ids)[station],
            "lane": lane + 1,
            "timestamp": np.datetime64(DAY, "ms") + np.timedelta64(30, "s") * (step + 900),
            "volume": volume,
            "occupancy": (volume * rng.uniform(0.006, 0.009, len(step))).round(3),
        }
    ).sample(fraction=0.97, shuffle=True, seed=seed)
    corrected = rows.head(500).with_columns(pl.col("volume") + 1)
    return {"stations.csv": stations, "inbox/a.parquet": rows, "inbox/b.parquet": corrected}


def rows_of(site):
    return {view: query(site, f"FROM {view} ORDER BY ALL") for view in VIEWS}


def differing(site, other):
    ours, theirs = rows_of(site), rows_of(other)
    return [view for view in VIEWS if not ours[view].equals(theirs[view])]
