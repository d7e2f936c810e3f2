"""Reconstruction: 5-minute means back to 30 s on I-24.

Every fourth station's observed flow and speed on the last of the three days are averaged over 5 minutes, and each
method divides them again. MAE against the 30 s values; `classic` gives only one step in ten. Nothing is fitted.
"""

import tempfile
from datetime import date
from pathlib import Path

import numpy as np

from benchmarks.harness import Section
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.reconstruct import METHODS
from roadlake.tasks.shared.grid import Grid
from tests.support.sites import I24_SOURCE, i24_files, make_site, run_steps

DAY = date(2024, 7, 10)
POOLED = 10  # steps of 30 s in 5 minutes


def run(section: Section) -> None:
    with tempfile.TemporaryDirectory() as folder:
        site = make_site(Path(folder), i24_files(), I24_SOURCE)
        run_steps(site, "ingest", "prepare", first=DAY)
        observed = site.lake.read(OBSERVED, DAY)
    grid = Grid.spanning(observed["ts"], site.settings.step_s)
    arrays = grid.arrays(observed, sorted(observed["station_id"].unique())[::4], ("speed_mph", "flow_vph"))
    truths = [values[:, : grid.size // POOLED * POOLED] for values in arrays.values()]
    rows = []
    for name, method in METHODS.items():
        maes = []
        for truth in truths:
            means = truth.reshape(len(truth), -1, POOLED).mean(axis=2)
            maes.append(float(np.nanmean(np.abs(method(means, POOLED) - truth))))
        rows.append((f"`{name}`", *maes))
    section.table(("method", "speed, mph", "flow, veh/h"), rows)
