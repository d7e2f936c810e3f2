"""The ensemble Kalman filter's numbers: Coric's published ones, or ours, read off the corridor's own day."""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.ctmv import stable_substeps
from roadlake.models.state.problem import Cells, Corridor
from roadlake.models.state.wave_gp import queue_wave_mph
from roadlake.units import KM_PER_MILE

QUEUE_SHARE, FREE_SHARE = 0.6, 0.85  # of the top speed: below the first is a queue, above the second free flow
TOP_PERCENTILE = 99.5
PART_S = 30.0  # longer steps are reconstructed in parts of about this length
SMOOTHER_S = 120.0  # a reading also corrects this much of the past
MAX_SMOOTHER_PARTS = 12
PULL_S = 180.0  # members drift back to plain interpolation over this long
MEMBERS = 32
MIN_NOISE_MPH = 1.0
MIN_CORRELATION_MI = 0.05
USUAL_CHANGE_MPH = (7.0, 3.0)  # from step to step in a queue and in free flow, where the day shows too few
MIN_CHANGES = 10


class Tuning(NamedTuple):
    parts: int  # of a step; the reconstructed readings are assimilated in each
    members: int
    top_mph: float
    wave_mph: float  # equal to top_mph for Greenshields's diagram
    queue_noise_mph: float  # sd of the model's error in one part
    free_noise_mph: float
    ghost_noise_mph: float | None  # None: as in any other cell
    reading_noise_mph: float
    correlation_mi: float  # of the model's error; 0 for none
    reach: float  # of a correction, in station spacings; inf for no localisation
    smoother_parts: int
    pull: float
    perturbed: bool  # perturbed observations, else the square-root update


def _top_mph(corridor: Corridor) -> float:
    return float(max(corridor.free_flow_mph.max(), np.nanpercentile(corridor.speed_mph, TOP_PERCENTILE)))


def published_tuning(corridor: Corridor, cells: Cells) -> Tuning:
    """Section 3.9: 200 members; variances of 5, 100 and 1 (km/h)² for cells, ghosts and readings, at every CFL step."""
    top_mph = _top_mph(corridor)
    cell_mph, ghost_mph, reading_mph = (np.sqrt([5.0, 100.0, 1.0]) / KM_PER_MILE).tolist()
    return Tuning(
        parts=stable_substeps(corridor.step_s, cells.length_mi, top_mph),
        members=200,
        top_mph=top_mph,
        wave_mph=top_mph,
        queue_noise_mph=cell_mph,
        free_noise_mph=cell_mph,
        ghost_noise_mph=ghost_mph,
        reading_noise_mph=reading_mph,
        correlation_mi=0.0,
        reach=np.inf,
        smoother_parts=0,
        pull=0.0,
        perturbed=True,
    )


def _change_mph(changes: Floats, usual_mph: float) -> float:
    return max(float(np.sqrt(np.mean(changes**2))), MIN_NOISE_MPH) if len(changes) >= MIN_CHANGES else usual_mph


def fitted_tuning(corridor: Corridor, cells: Cells, part_s: float = PART_S) -> Tuning:
    """Noise from how much the stations' speeds change in a step, its range from their spacing, waves as they ran."""
    parts = max(1, round(corridor.step_s / part_s))
    part_s, top_mph = corridor.step_s / parts, _top_mph(corridor)
    before, after = corridor.speed_mph[:, :-1], corridor.speed_mph[:, 1:]
    share, change = (before + after) / (2 * top_mph), after - before
    queue_mph = _change_mph(change[share < QUEUE_SHARE], USUAL_CHANGE_MPH[0])
    free_mph = _change_mph(change[share > FREE_SHARE], USUAL_CHANGE_MPH[1])
    spacing_mi = np.diff(corridor.reporting().position_mi)
    spacing_mi = spacing_mi if len(spacing_mi) else np.array([cells.length_mi * len(cells.centre_mi)])
    return Tuning(
        parts=parts,
        members=MEMBERS,
        top_mph=top_mph,
        wave_mph=min(queue_wave_mph(corridor), top_mph),
        queue_noise_mph=queue_mph,
        free_noise_mph=free_mph,
        ghost_noise_mph=None,
        reading_noise_mph=free_mph,
        correlation_mi=max(float(np.median(spacing_mi)), MIN_CORRELATION_MI),
        reach=2.0,
        smoother_parts=min(round(SMOOTHER_S / part_s), MAX_SMOOTHER_PARTS),
        pull=float(-np.expm1(-part_s / PULL_S)),
        perturbed=False,
    )
