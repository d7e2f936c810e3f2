"""Standing traffic and empty roads, which no method can estimate from speeds and flows.

Both have no flow. A standing queue is at jam density, and an empty road has no speed to measure. The stations tell the
two apart, and each cell follows the nearest station that reports.
"""

import numpy as np
from scipy.ndimage import binary_opening

from roadlake.models.arrays import Bools, Ints
from roadlake.models.state.problem import Cells, Corridor, State

JAM_DENSITY_VPMPL = 200.0  # a vehicle every 26 feet; the view `segment_traffic` has the same
MIN_EMPTY_S = 900.0  # a shorter time without a vehicle is only a gap in light traffic
STANDING_SD_MPH = 1.0
BOUNDARY_SD_SHARE = 0.5  # of the free-flow speed: nobody knows where between two stations the queue begins or ends


def with_stops(state: State, corridor: Corridor, cells: Cells) -> State:
    """`state` with speed 0 at jam density where the traffic stands, and free-flow speed at density 0 where none is."""
    standing = corridor.speed_mph == 0
    no_vehicle = (corridor.flow_vph == 0) & np.isnan(corridor.speed_mph)
    if not (standing.any() or no_vehicle.any()):
        return state
    min_steps = max(1, round(MIN_EMPTY_S / corridor.step_s))
    empty = binary_opening(no_vehicle, np.ones((1, min_steps), bool)) | (no_vehicle & standing.any(axis=0))
    steps = np.flatnonzero((standing | empty).any(axis=0))

    upstream, downstream = _bracketing_stations(corridor, cells, ~np.isnan(corridor.speed_mph) | no_vehicle, steps)
    to_upstream_mi = np.abs(cells.centre_mi[:, None] - corridor.position_mi[upstream])
    to_downstream_mi = np.abs(cells.centre_mi[:, None] - corridor.position_mi[downstream])
    nearest = np.where(to_upstream_mi <= to_downstream_mi, upstream, downstream)
    stands = standing[nearest, steps]
    is_empty = empty[nearest, steps]
    free_flow_mph = corridor.free_flow_mph[nearest]

    def replaced(values: np.ndarray, if_standing: np.ndarray | float, if_empty: np.ndarray | float) -> np.ndarray:
        result = values.copy()
        result[:, steps] = np.select([stands, is_empty], [if_standing, if_empty], values[:, steps])
        return result

    at_boundary = standing[upstream, steps] != standing[downstream, steps]
    boundary_sd_mph = at_boundary * BOUNDARY_SD_SHARE * free_flow_mph
    standing_sd_mph = np.maximum(boundary_sd_mph, STANDING_SD_MPH)
    empty_sd_mph = np.maximum(boundary_sd_mph, state.speed_sd_mph[:, steps])
    return state._replace(
        speed_mph=replaced(state.speed_mph, 0.0, free_flow_mph),
        speed_sd_mph=replaced(state.speed_sd_mph, standing_sd_mph, empty_sd_mph),
        density_vpmpl=None if state.density_vpmpl is None else replaced(state.density_vpmpl, JAM_DENSITY_VPMPL, 0.0),
        flow_vph=None if state.flow_vph is None else replaced(state.flow_vph, 0.0, 0.0),
    )


def _bracketing_stations(corridor: Corridor, cells: Cells, reports: Bools, steps: Ints) -> tuple[Ints, Ints]:
    """(cell, step) the nearest station that reports upstream, and downstream. Beyond an end, one serves as both."""
    count = len(reports)
    station = np.arange(count)[:, None]
    reports = reports[:, steps]
    at_or_before = np.maximum.accumulate(np.where(reports, station, -1), axis=0)
    at_or_after = np.minimum.accumulate(np.where(reports, station, count)[::-1], axis=0)[::-1]
    gap = np.searchsorted(corridor.position_mi, cells.centre_mi)
    upstream = np.pad(at_or_before, ((1, 0), (0, 0)), constant_values=-1)[gap]
    downstream = np.pad(at_or_after, ((0, 1), (0, 0)), constant_values=count)[gap]
    return np.where(upstream < 0, downstream, upstream), np.where(downstream == count, upstream, downstream)
