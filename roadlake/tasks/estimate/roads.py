"""Which corridors a day has, with the inventory or without it, and the cells of each."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.state.problem import Cells
from roadlake.tasks.shared.grid import MICROSECONDS
from roadlake.tasks.shared.network import Road

ORIGIN_ID = ""  # of the silent station that anchors a road known only from probes; no real ID is empty
STRAY_MI = 5.0  # probes this far from all the others have a wrong milepost
MILEPOST_DECIMALS = 4
SLACK_CELLS = 2  # probes must reach farther than this past an end station to add cells


class Probed(NamedTuple):
    """A corridor's probes of the day, in short."""

    reports: int = 0
    steps: int = 0  # from the first to the last
    congested_steps: int = 0
    mileposts: Floats = np.zeros(0)  # distinct


def probes_by_corridor(probes: pl.LazyFrame, step_s: float) -> dict[str, Probed]:
    step = pl.col("ts").dt.epoch("us") // round(step_s * MICROSECONDS)
    summary = probes.group_by("corridor").agg(
        reports=pl.len(),
        steps=step.max() - step.min() + 1,
        congested_steps=step.filter(pl.col("speed_mph") < CONGESTED_BELOW_MPH).n_unique(),
        mileposts=pl.col("milepost").round(MILEPOST_DECIMALS).unique(),
    )
    return {
        name: Probed(reports, steps, congested, np.array(mileposts))
        for name, reports, steps, congested, mileposts in summary.collect().iter_rows()
    }


def _main_stretch(position_mi: Floats) -> tuple[float, float]:
    """The ends of the longest run of positions without a wide gap."""
    position_mi = np.sort(position_mi)
    run = max(np.split(position_mi, np.flatnonzero(np.diff(position_mi) > STRAY_MI) + 1), key=len)
    return float(run[0]), float(run[-1])


def unlisted_road(name: str, mileposts: Floats, stations: pl.DataFrame, cell_mi: float) -> Road:
    """A corridor that only probes name. Its cells' edges are multiples of `cell_mi`, so the same every day."""
    origin = np.floor(_main_stretch(mileposts)[0] / cell_mi + 1e-9) * cell_mi
    anchor = pl.DataFrame({"station_id": [ORIGIN_ID], "milepost": [origin], "position_mi": [0.0]})
    anchor = pl.concat([stations.clear(), anchor], how="diagonal")
    return Road(name, anchor, anchor.clear(), sign=1, direction_given=False)


def is_unlisted(road: Road) -> bool:
    return road.ids == [ORIGIN_ID]


def reversed_road(road: Road, cells: Cells) -> tuple[Road, Cells]:
    """The same cells of an unlisted road, driven the other way."""
    return replace(road, sign=-road.sign), cells._replace(centre_mi=-cells.centre_mi[::-1])


def extent_mi(road: Road, probe_mileposts: Floats) -> tuple[float, float]:
    """From the first station to the last, or as far as the probes go on beyond them."""
    length_mi = float(road.position_mi[-1])
    probe_mi = road.position_at(probe_mileposts)
    # The stations' stretch counts as covered throughout, and outweighs any group of strays.
    covered_mi = np.linspace(0, length_mi, len(probe_mi) + int(length_mi / STRAY_MI) + 2)
    return _main_stretch(np.concatenate([probe_mi, covered_mi]))


def cells_over(road: Road, extent: tuple[float, float], cell_mi: float) -> Cells:
    """The cells between the end stations, continued over `extent`."""
    length_mi = float(road.position_mi[-1])
    between, slack = 0, 0
    if length_mi > 0:
        inner = Cells.between(0.0, length_mi, cell_mi)
        between, cell_mi, slack = len(inner.centre_mi), inner.length_mi, SLACK_CELLS
    before, after = (int(np.ceil(mi / cell_mi - 1e-9)) for mi in (-extent[0], extent[1] - length_mi))
    before, after = (count if count > slack else 0 for count in (before, after))
    return Cells((np.arange(-before, between + after) + 0.5) * cell_mi, cell_mi)
