"""The extent and the cells of each road. A road may be in the inventory, or be named only by probes (unlisted)."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import polars as pl

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.state.problem import Cells
from roadlake.tasks.shared.network import Road
from roadlake.units import MICROSECONDS

ORIGIN_ID = ""  # the ID of the silent station that marks the origin of an unlisted road; no real ID is empty
MAX_PROBE_GAP_MI = 5.0  # probes that are farther than this from all the others have a wrong milepost
MILEPOST_DECIMALS = 4  # mileposts are rounded, to keep the summary of the probes small
END_MARGIN_CELLS = 2  # probes add cells only if they extend farther than this past an end station


class ProbeSummary(NamedTuple):
    """A summary of one corridor's probes of the day."""

    reports: int = 0
    steps: int = 0  # from the first report to the last
    congested_steps: int = 0
    mileposts: Floats = np.zeros(0)  # the distinct ones


def summarise_probes(probes: pl.LazyFrame, step_s: float) -> dict[str, ProbeSummary]:
    """The summary for each corridor that has probes, by its name."""
    step = pl.col("ts").dt.epoch("us") // round(step_s * MICROSECONDS)
    summary = probes.group_by("corridor").agg(
        reports=pl.len(),
        steps=step.max() - step.min() + 1,
        congested_steps=step.filter(pl.col("speed_mph") < CONGESTED_BELOW_MPH).n_unique(),
        mileposts=pl.col("milepost").round(MILEPOST_DECIMALS).unique(),
    )
    return {
        row["corridor"]: ProbeSummary(row["reports"], row["steps"], row["congested_steps"], np.array(row["mileposts"]))
        for row in summary.collect().iter_rows(named=True)
    }


def unlisted_road(name: str, mileposts: Floats, stations: pl.DataFrame, cell_mi: float) -> Road:
    """A road that only probes name. Its cell edges are multiples of `cell_mi`, so they are the same each day."""
    first_milepost, _ = _main_stretch(mileposts)
    origin_milepost = np.floor(first_milepost / cell_mi + 1e-9) * cell_mi
    origin = pl.DataFrame({"station_id": [ORIGIN_ID], "milepost": [origin_milepost], "position_mi": [0.0]})
    origin = pl.concat([stations.clear(), origin], how="diagonal")  # adds the other columns of the inventory
    return Road(name, origin, origin.clear(), sign=1, direction_given=False)


def is_unlisted(road: Road) -> bool:
    return road.ids == [ORIGIN_ID]


def reverse_road(road: Road, cells: Cells) -> tuple[Road, Cells]:
    """An unlisted road and its cells, driven in the other direction."""
    return replace(road, sign=-road.sign), mirror_cells(cells)


def mirror_cells(cells: Cells) -> Cells:
    """The same cells, with positions counted in the other direction."""
    return cells._replace(centre_mi=-cells.centre_mi[::-1])


def extent_mi(road: Road, probe_mileposts: Floats) -> tuple[float, float]:
    """Where the road starts and ends: at its first and last station, or as far beyond them as the probes continue."""
    length_mi = float(road.position_mi[-1])
    probe_mi = road.position_at(probe_mileposts)
    # The stretch between the stations is filled with so many points that it has no gap, and outnumbers any probes.
    station_stretch_mi = np.linspace(0, length_mi, len(probe_mi) + int(length_mi / MAX_PROBE_GAP_MI) + 2)
    return _main_stretch(np.concatenate([probe_mi, station_stretch_mi]))


def cells_over(road: Road, extent: tuple[float, float], cell_mi: float) -> Cells:
    """A whole number of cells between the end stations, and more of the same length to cover `extent`."""
    start_mi, end_mi = extent
    length_mi = float(road.position_mi[-1])
    inner_cells = 0
    margin_cells = 0
    if length_mi > 0:
        inner = Cells.between(0.0, length_mi, cell_mi)
        inner_cells = len(inner.centre_mi)
        cell_mi = inner.length_mi
        margin_cells = END_MARGIN_CELLS

    def extra_cells(distance_mi: float) -> int:
        count = int(np.ceil(distance_mi / cell_mi - 1e-9))
        return count if count > margin_cells else 0

    numbers = np.arange(-extra_cells(-start_mi), inner_cells + extra_cells(end_mi - length_mi))
    return Cells((numbers + 0.5) * cell_mi, cell_mi)


def _main_stretch(position_mi: Floats) -> tuple[float, float]:
    """The ends of the largest group of positions that has no wide gap."""
    position_mi = np.sort(position_mi)
    groups = np.split(position_mi, np.flatnonzero(np.diff(position_mi) > MAX_PROBE_GAP_MI) + 1)
    largest = max(groups, key=len)
    return float(largest[0]), float(largest[-1])
