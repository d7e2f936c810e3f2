"""What the ensemble Kalman filter in `enkf` is given: its tuning, its process model and its observations.

A time step of the corridor is divided into one or more cycles of the filter. A cycle is one prediction, followed by
the updates with the observations of that time.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from roadlake.models import reconstruct
from roadlake.models.arrays import Floats, Ints
from roadlake.models.reconstruct.base import CAUSAL_WINDOW_INTERVALS
from roadlake.models.state.ctmv import stable_substeps
from roadlake.models.state.fusion.pooling import pool_probes, probes_of
from roadlake.models.state.grid import at_places, fill_along, fill_in_time
from roadlake.models.state.problem import Cells, Corridor
from roadlake.models.state.wave_gp import fit_queue_wave_mph
from roadlake.units import KM_PER_MILE, SECONDS_PER_HOUR

Mode = Literal["analysis", "delay"]

MAX_SPEED_PERCENTILE = 99.5  # of the day's speeds; it sets v_max, unless the free-flow speed is higher
QUEUE_BELOW_SHARE = 0.6  # of v_max: slower traffic is a queue
FREE_ABOVE_SHARE = 0.85  # of v_max: faster traffic flows freely
PROBE_BIN_MI = 0.02  # probes within this distance, or within a cell if that is longer, are one observation

# The default form of the filter.
MEMBERS = 32  # enough, because the updates are localised
CYCLE_S = 30.0  # longer steps are reconstructed into cycles of about this length
LOCALISATION_SPACINGS = 2.0  # a reading corrects the cells within this many station spacings
SMOOTHER_LAG_S = 120.0  # a reading also corrects this much of the past
MAX_SMOOTHER_LAG = 12  # cycles; it bounds the cost when steps are short
RELAXATION_S = 180.0  # the time constant with which members relax to linear interpolation
MIN_NOISE_MPH = 1.0  # keeps the ensemble from collapsing when speeds are constant
MIN_CORRELATION_MI = 0.05  # for stations that are very close together
MIN_SPEED_CHANGES = 10  # with fewer changes from step to step, the two defaults below are used
DEFAULT_QUEUE_NOISE_MPH = 7.0
DEFAULT_FREE_NOISE_MPH = 3.0

# The published form (Coric, section 3.9). The variances are in (km/h)², and apply at every step of the model.
PUBLISHED_MEMBERS = 200
PUBLISHED_CELL_VARIANCE = 5.0
PUBLISHED_GHOST_VARIANCE = 100.0
PUBLISHED_READING_VARIANCE = 1.0


class EnkfTuning(NamedTuple):
    """The numbers that define a form of the filter."""

    cycles_per_step: int
    members: int
    max_speed_mph: float  # v_max
    wave_mph: float  # w; equal to v_max for Greenshields's diagram
    queue_noise_mph: float  # the sd of the process noise in one cycle, in a queue
    free_noise_mph: float  # the same in free flow
    ghost_noise_mph: float | None  # the same in the ghost cells; None treats them like any other cell
    reading_noise_mph: float  # the sd of a station's reading
    correlation_mi: float  # the correlation length of the process noise; 0 for independent noise
    localisation_spacings: float  # the radius of an update, in station spacings; inf for no localisation
    smoother_lag: int  # how many earlier cycles an observation also corrects
    relaxation: float  # the share of its distance to the background that a member moves in one cycle
    perturbed_observations: bool  # False selects the square-root update


class ProcessModel(NamedTuple):
    """What one prediction does to the ensemble. The (cell,) arrays include the two ghost cells."""

    substeps: int
    hours_per_mile: float  # Δt / Δx of a substep
    max_speed_mph: float
    wave_mph: float
    neighbour_correlation: float  # of the noise in adjacent cells; it decays geometrically with distance
    queue_noise_mph: Floats  # (cell,) the sd of the noise at `queue_mph` and below
    free_noise_mph: Floats  # (cell,) the sd of the noise at `free_mph` and above
    queue_mph: float
    free_mph: float
    relaxation: float


class SpeedObservations(NamedTuple):
    """Speeds at any places, sorted by cycle. Those of cycle c are `first[c]` up to `first[c + 1]`."""

    first: Ints  # (cycle + 1,)
    position: Floats  # (observation,) in cells: 0 is the upstream ghost's centre, and 1.5 an edge between two cells
    speed_mph: Floats  # (observation,)
    variance: Floats  # (observation,) in mph²
    radius: Floats  # (observation,) in cells; the update tapers to zero at this distance
    background_mph: Floats  # (cycle, cell) the linear interpolation of the stations; NaN where there is none


def published_tuning(corridor: Corridor, cells: Cells) -> EnkfTuning:
    """Coric's form and constants (section 3.9), with one cycle for each step of the model."""
    max_speed_mph = _max_speed_mph(corridor)
    cell_noise_mph = float(np.sqrt(PUBLISHED_CELL_VARIANCE) / KM_PER_MILE)
    return EnkfTuning(
        cycles_per_step=stable_substeps(corridor.step_s, cells.length_mi, max_speed_mph),
        members=PUBLISHED_MEMBERS,
        max_speed_mph=max_speed_mph,
        wave_mph=max_speed_mph,
        queue_noise_mph=cell_noise_mph,
        free_noise_mph=cell_noise_mph,
        ghost_noise_mph=float(np.sqrt(PUBLISHED_GHOST_VARIANCE) / KM_PER_MILE),
        reading_noise_mph=float(np.sqrt(PUBLISHED_READING_VARIANCE) / KM_PER_MILE),
        correlation_mi=0.0,
        localisation_spacings=np.inf,
        smoother_lag=0,
        relaxation=0.0,
        perturbed_observations=True,
    )


def fitted_tuning(corridor: Corridor, cells: Cells, cycle_s: float = CYCLE_S) -> EnkfTuning:
    """The default form, fitted to the corridor's day.

    The process noise is as large as the stations' speed changes from step to step, and is correlated over one station
    spacing. The wave speed is the one that the day's queues show.
    """
    cycles_per_step = max(1, round(corridor.step_s / cycle_s))
    cycle_s = corridor.step_s / cycles_per_step
    max_speed_mph = _max_speed_mph(corridor)

    before = corridor.speed_mph[:, :-1]
    after = corridor.speed_mph[:, 1:]
    change_mph = after - before
    share_of_max = (before + after) / (2 * max_speed_mph)
    queue_noise_mph = _rms_change_mph(change_mph[share_of_max < QUEUE_BELOW_SHARE], DEFAULT_QUEUE_NOISE_MPH)
    free_noise_mph = _rms_change_mph(change_mph[share_of_max > FREE_ABOVE_SHARE], DEFAULT_FREE_NOISE_MPH)

    spacing_mi = np.diff(corridor.reporting().position_mi)
    if not len(spacing_mi):
        spacing_mi = np.array([cells.length_mi * len(cells.centre_mi)])
    return EnkfTuning(
        cycles_per_step=cycles_per_step,
        members=MEMBERS,
        max_speed_mph=max_speed_mph,
        wave_mph=min(fit_queue_wave_mph(corridor), max_speed_mph),
        queue_noise_mph=queue_noise_mph,
        free_noise_mph=free_noise_mph,
        ghost_noise_mph=None,
        reading_noise_mph=free_noise_mph,
        correlation_mi=max(float(np.median(spacing_mi)), MIN_CORRELATION_MI),
        localisation_spacings=LOCALISATION_SPACINGS,
        smoother_lag=min(round(SMOOTHER_LAG_S / cycle_s), MAX_SMOOTHER_LAG),
        relaxation=float(-np.expm1(-cycle_s / RELAXATION_S)),
        perturbed_observations=False,
    )


def _max_speed_mph(corridor: Corridor) -> float:
    return float(max(corridor.free_flow_mph.max(), np.nanpercentile(corridor.speed_mph, MAX_SPEED_PERCENTILE)))


def _rms_change_mph(changes_mph: Floats, default_mph: float) -> float:
    if len(changes_mph) < MIN_SPEED_CHANGES:
        return default_mph
    return max(float(np.sqrt(np.mean(changes_mph**2))), MIN_NOISE_MPH)


def build_process_model(corridor: Corridor, cells: Cells, tuning: EnkfTuning) -> ProcessModel:
    """The tuning in terms of these cells, with the longest substep that the CFL condition allows."""
    cycle_s = corridor.step_s / tuning.cycles_per_step
    substeps = stable_substeps(cycle_s, cells.length_mi, tuning.max_speed_mph)
    noise_mph = np.outer([tuning.queue_noise_mph, tuning.free_noise_mph], np.ones(len(cells.centre_mi) + 2))
    if tuning.ghost_noise_mph is not None:
        noise_mph[:, [0, -1]] = tuning.ghost_noise_mph
    return ProcessModel(
        substeps=substeps,
        hours_per_mile=cycle_s / substeps / SECONDS_PER_HOUR / cells.length_mi,
        max_speed_mph=float(tuning.max_speed_mph),
        wave_mph=float(tuning.wave_mph),
        neighbour_correlation=float(np.exp(-cells.length_mi / tuning.correlation_mi)) if tuning.correlation_mi else 0.0,
        queue_noise_mph=noise_mph[0],
        free_noise_mph=noise_mph[1],
        queue_mph=QUEUE_BELOW_SHARE * tuning.max_speed_mph,
        free_mph=FREE_ABOVE_SHARE * tuning.max_speed_mph,
        relaxation=float(tuning.relaxation),
    )


def build_observations(
    corridor: Corridor, station_mph: Floats, cells: Cells, tuning: EnkfTuning, mode: Mode
) -> SpeedObservations:
    """The observations from `station_mph`, (station, cycle), and from the corridor's probes.

    Empty cycles are added at the end, so that the smoother can finish the last real ones.
    """
    station_mph = np.pad(station_mph, ((0, 0), (0, tuning.smoother_lag)), constant_values=np.nan)
    centre_mi = cells.with_ghosts_mi
    cell_index = np.arange(len(centre_mi))

    background = fill_along(corridor.position_mi, station_mph)
    if mode == "analysis":  # filling a gap in time uses later readings
        background = fill_in_time(background)
    background = at_places(corridor.position_mi, background, centre_mi)

    station_position = np.interp(corridor.position_mi, centre_mi, cell_index)
    spacing = np.diff(station_position, prepend=0, append=len(centre_mi) - 1)
    station_radius = tuning.localisation_spacings * np.maximum(spacing[:-1], spacing[1:]).clip(min=1)
    reading_cycle, station = np.nonzero(np.isfinite(station_mph.T))
    reading_variance = np.full(len(station), float(tuning.reading_noise_mph) ** 2)

    cycle_s = corridor.step_s / tuning.cycles_per_step
    probes = pool_probes(probes_of(corridor), cycle_s, max(cells.length_mi, PROBE_BIN_MI))
    probe_position = np.interp(probes.position_mi, centre_mi, cell_index)
    probe_variance = probes.probe_variance * corridor.probe_sd_mph**2 + tuning.reading_noise_mph**2
    probe_radius = tuning.localisation_spacings * max(tuning.correlation_mi / cells.length_mi, 1)

    cycle = np.append(reading_cycle, probes.step)
    order = np.argsort(cycle, kind="stable")
    return SpeedObservations(
        first=np.searchsorted(cycle[order], np.arange(station_mph.shape[1] + 1)),
        position=np.append(station_position[station], probe_position)[order],
        speed_mph=np.append(station_mph[station, reading_cycle], probes.speed_mph)[order],
        variance=np.append(reading_variance, probe_variance)[order],
        radius=np.append(station_radius[station], np.full(len(probe_position), probe_radius))[order],
        background_mph=np.ascontiguousarray(background.T),
    )


def reconstruct_causally(
    method: reconstruct.Reconstruction, means: Floats, cycles_per_step: int, bounds: reconstruct.Bounds
) -> tuple[Floats, Floats]:
    """Two reconstructions of `means`, (station, step), for the `delay` mode. Both are (station, cycle).

    Returns:
        The provisional one, in which each interval is reconstructed while its mean is the latest, and the revised one,
        in which the next mean is known too.
    """
    padded = np.pad(means, ((0, 0), (CAUSAL_WINDOW_INTERVALS - 1, 1)), constant_values=np.nan)
    windows = sliding_window_view(padded, CAUSAL_WINDOW_INTERVALS, axis=1)
    fine = method(windows.reshape(-1, CAUSAL_WINDOW_INTERVALS), cycles_per_step, bounds)
    fine = fine.reshape(*windows.shape, cycles_per_step)  # (station, window, interval, cycle)
    provisional = fine[:, :-1, -1].reshape(len(means), -1)
    revised = fine[:, 1:, -2].reshape(len(means), -1)
    return provisional, revised
