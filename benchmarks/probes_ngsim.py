"""Probes on NGSIM US-101, alone and with three detectors.

The field and detectors of "Corridor state on NGSIM", and the ten draws of probe vehicles at each penetration rate that
Wu, Cheng, Chen, Qiu and Sun published. Each run goes through the step's own screening, validation and method selection.
Errors are MAE in km/h over all cells, as the mean of the draws. Draw 0 was looked at while the method was written.
"""

from collections import Counter

import numpy as np
import polars as pl

from benchmarks.harness import Section
from benchmarks.state_ngsim import CELL_MI, LENGTH_MI, STEP_S, THREE_DETECTORS, field_mph
from roadlake.data_lake.settings.steps import EstimateSettings
from roadlake.models.state import METHODS
from roadlake.models.state.fusion.reconcile import reconcile
from roadlake.models.state.problem import Cells, Corridor, Probes
from roadlake.tasks.estimate.selection import select_method
from roadlake.units import KM_PER_MILE
from tests.support.sites import SHARED_DATA

BEST_PUBLISHED_KMH = {0.05: 4.85, 0.1: 3.82}


def run(section: Section) -> None:
    true_mph = field_mph()
    cells = Cells.between(0, LENGTH_MI, CELL_MI)
    detectors = Corridor.from_speeds(cells.centre_mi[THREE_DETECTORS], true_mph[THREE_DETECTORS], STEP_S)
    reports = pl.read_parquet(SHARED_DATA / "ngsim" / "probes.parquet")
    winners = Counter[str]()

    def mae_kmh(corridor: Corridor, method: str | None = None) -> float:
        corridor, _ = reconcile(corridor)
        if method is None:
            method = select_method("US-101", corridor, cells, EstimateSettings(), (), 0).method
            winners[method] += 1
        return float(np.abs(METHODS[method](corridor, cells).speed_mph - true_mph).mean() * KM_PER_MILE)

    unaided = mae_kmh(detectors)
    rows = []
    for rate, published in BEST_PUBLISHED_KMH.items():
        errors = []
        for _, draw in reports.filter(penetration=rate).group_by("draw"):
            cell, step, speed_kmh = (draw[name].to_numpy() for name in ("cell", "step", "speed_kmh"))
            probes = Probes(cells.centre_mi[cell], (step + 0.5) * STEP_S, speed_kmh / KM_PER_MILE)
            road = Corridor.from_probes(probes, STEP_S, detectors.steps)
            errors.append((mae_kmh(road, "linear"), mae_kmh(road), mae_kmh(detectors._replace(probes=probes))))
        plain, alone, fused = np.mean(errors, axis=0).tolist()
        rows.append([f"{rate:.0%}", plain, published, alone, unaided, fused])
        section.target(f"probes alone at {rate:.0%}", alone, at_most=published)
        section.target(f"both ÷ the better source at {rate:.0%}", fused / min(alone, unaided), at_most=1.0)
    section.table(
        ["penetration", "probes, `linear`", "probes, best published", "probes, `auto`", "detectors", "both"], rows
    )
    section.text(f"`auto` chose {', '.join(f'`{name}` {count} times' for name, count in winners.items())}.")
