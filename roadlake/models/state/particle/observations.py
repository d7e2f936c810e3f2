"""What the particle filter observes: stations, probes, and Kriged values in place of missing readings.

Offor's selection of the most informative stations is here too.
"""

from collections.abc import Sequence
from functools import partial
from typing import Literal, NamedTuple, get_args

import numpy as np

from roadlake.models import reconstruct
from roadlake.models.arrays import DEFAULT_FREE_FLOW_MPH, Bools, Floats, Ints
from roadlake.models.kriging.ordinary import krige
from roadlake.models.state.particle import base
from roadlake.models.state.particle.filter import CellObservations
from roadlake.models.state.problem import Cells, Corridor, Probes
from roadlake.models.state.wave_gp import krige_along_waves
from roadlake.units import SECONDS_PER_HOUR

Kriging = Literal["wave", "ordinary", "none"]

MAX_STEP_S = 60.0  # longer steps are divided, or the particles would drift apart between two observations
STATION_SD_MPH = 2.5  # how well a station's speed represents its cell, however many vehicles it measured
VEHICLE_SD_MPH = 7.0  # of one vehicle's speed around the mean
ASSUMED_FLOW_VPH = 2400.0  # sets the error of a speed that has no count

# A wave kernel is fitted to nearly complete windows of readings. With more gaps than this there are few such windows,
# so the kernel is fitted again to the filled values. This is done only once: further rounds would learn the smoothness
# of the filling itself.
REFIT_ABOVE_SHARE = 0.15
# Ordinary Kriging works on one stretch of road at a time, so that its cost is linear in the length of the road.
STRETCH_STATIONS = 48
MARGIN_STATIONS = 8  # on either side of the stretch

ENERGY_SHARE = 0.9  # leverage scores use the singular vectors that hold this share of the energy


class ObservedField(NamedTuple):
    """One variable, (cell, time). Where nothing was observed, the value is NaN and the precision is 0."""

    value: Floats
    precision: Floats


class _PointReadings(NamedTuple):
    """Readings of one variable from one source. The arrays have the same shape."""

    flat_index: Ints  # cell × steps + step
    value: Floats
    variance: Floats


def divide_long_steps(corridor: Corridor, reconstruction: str) -> tuple[Corridor, int]:
    """The corridor with steps of at most a minute, and the number of those in each of the original steps."""
    if reconstruction not in reconstruct.METHODS:
        raise ValueError(f"unknown reconstruction {reconstruction!r}: choose from {', '.join(reconstruct.METHODS)}")
    factor = int(np.ceil(corridor.step_s / MAX_STEP_S))
    if factor == 1:
        return corridor, 1
    method = reconstruct.METHODS[reconstruction]
    bounds = reconstruct.Bounds(optimal=False)
    ramps = corridor.ramps
    if ramps is not None:
        ramps = ramps._replace(flow_vph=np.repeat(ramps.flow_vph, factor, axis=1))
    divided = corridor._replace(
        step_s=corridor.step_s / factor,
        speed_mph=method(corridor.speed_mph, factor, bounds),
        flow_vph=method(corridor.flow_vph, factor, bounds),
        occupancy=method(corridor.occupancy, factor, bounds),
        ramps=ramps,
    )
    return divided, factor


def observe_cells(
    corridor: Corridor, cells: Cells, free_mph: Floats, kriging: Kriging
) -> tuple[ObservedField, ObservedField]:
    """The observed speed and flow in each cell, including the ghost cells. `free_mph` is (station,).

    The error of a Kriged value is its Kriging variance, but never less than the error of a real reading.
    """
    lanes = corridor.lanes[:, None]
    speed_mph, speed_kriging_variance = _krige_gaps(corridor, corridor.speed_mph, free_mph, kriging)
    flow_vphpl, flow_kriging_variance = _krige_gaps(corridor, corridor.flow_vph / lanes, free_mph, kriging)
    flow_vph = flow_vphpl * lanes

    steps_per_hour = SECONDS_PER_HOUR / corridor.step_s
    vehicles = (np.nan_to_num(flow_vph, nan=ASSUMED_FLOW_VPH) / steps_per_hour).clip(min=1)
    speed_variance = np.maximum(STATION_SD_MPH**2 + VEHICLE_SD_MPH**2 / vehicles, speed_kriging_variance)
    flow_variance = np.maximum(steps_per_hour**2 * (vehicles + 1), flow_kriging_variance * lanes**2)  # Poisson counts

    flat_index = base.cell_of(corridor.position_mi, cells)[:, None] * corridor.steps + np.arange(corridor.steps)
    speeds = [_PointReadings(flat_index, speed_mph, speed_variance)]
    flows = [_PointReadings(flat_index, flow_vph, flow_variance)]
    if corridor.probes is not None:
        speeds.append(_probe_readings(corridor.probes, corridor, cells))
    shape = (len(cells.centre_mi) + 2, corridor.steps)
    return _combine(shape, speeds, STATION_SD_MPH**2), _combine(shape, flows, steps_per_hour**2)


def list_observations(speed: ObservedField, flow: ObservedField, start: int, stop: int) -> CellObservations:
    """The observations from step `start` up to `stop`, with steps counted from `start`."""
    by_variable = []
    for variable, field in ((base.SPEED_MPH, speed), (base.FLOW_VPH, flow)):
        cell, step = np.nonzero(field.precision[:, start:stop])
        value = field.value[cell, start + step]
        sd = field.precision[cell, start + step] ** -0.5
        by_variable.append(CellObservations(step, np.full(len(step), variable), cell, value, sd))
    return CellObservations(*map(np.concatenate, zip(*by_variable, strict=True)))


def _probe_readings(probes: Probes, corridor: Corridor, cells: Cells) -> _PointReadings:
    """The probes that lie on the cells and within the corridor's steps."""
    on_road = np.abs(probes.position_mi - cells.centre_mi.mean()) <= len(cells.centre_mi) * cells.length_mi / 2
    in_time = (probes.time_s >= 0) & (probes.time_s < corridor.steps * corridor.step_s)
    probes = probes.where(on_road & in_time)
    step = (probes.time_s / corridor.step_s).astype(int)
    flat_index = base.cell_of(probes.position_mi, cells) * corridor.steps + step
    return _PointReadings(flat_index, probes.speed_mph, np.full(len(step), corridor.probe_sd_mph**2))


def _combine(shape: tuple[int, int], sources: Sequence[_PointReadings], min_variance: float) -> ObservedField:
    """Combine the readings that share a cell and step into one observation, weighted by their precision."""
    flat_index = np.concatenate([source.flat_index for source in sources], axis=None)
    value = np.concatenate([source.value for source in sources], axis=None)
    variance = np.concatenate([source.variance for source in sources], axis=None)
    known = np.isfinite(value)
    size = shape[0] * shape[1]
    precision = np.bincount(flat_index[known], 1 / variance[known], size).reshape(shape)
    weighted_sum = np.bincount(flat_index[known], value[known] / variance[known], size).reshape(shape)
    mean = weighted_sum / np.where(precision > 0, precision, np.nan)
    return ObservedField(mean, np.minimum(precision, 1 / min_variance))


def _krige_gaps(corridor: Corridor, values: Floats, free_mph: Floats, kriging: Kriging) -> tuple[Floats, Floats]:
    """Fill the gaps of `values`, (station, time), as in Offor's sections 3.3 and 3.4.2.

    "ordinary" uses the other stations at the same step, as the thesis does. The filter has those readings already, so
    it learns little. "wave" also uses earlier and later steps along the waves, and the later ones are new to a filter.

    Returns:
        The filled values, and the Kriging variance of each. It is 0 for a real reading.
    """
    if kriging not in get_args(Kriging):
        raise ValueError(f"unknown kriging {kriging!r}: choose from {', '.join(get_args(Kriging))}")
    missing = np.isnan(values)
    if kriging == "none" or missing.all() or not missing.any():
        return values.copy(), np.zeros(values.shape)
    if kriging == "wave":
        mean, sd = _krige_wave(corridor, values, missing, free_mph)
    else:
        mean, sd = _krige_ordinary(corridor.position_mi, values, missing)
    return np.where(missing, mean.clip(min=0), values), np.where(missing, np.nan_to_num(sd) ** 2, 0)


def _krige_wave(corridor: Corridor, values: Floats, missing: Bools, free_mph: Floats) -> tuple[Floats, Floats]:
    # Speeds are scaled to those of a typical road. A slow road would otherwise be taken for a queue, in which the
    # waves run the other way.
    scaled_mph = corridor.speed_mph * (DEFAULT_FREE_FLOW_MPH / free_mph[:, None])
    has_gaps = np.asarray(missing.any(axis=1))
    krige_stations = partial(
        krige_along_waves,
        corridor.position_mi,
        step_s=corridor.step_s,
        target_mi=corridor.position_mi[has_gaps],
        speed_mph=scaled_mph,
    )
    mean = values.copy()
    sd = np.zeros(values.shape)
    mean[has_gaps], sd[has_gaps], _ = krige_stations(values=values)
    reporting = ~missing.all(axis=1, keepdims=True)
    if missing.mean(where=reporting) > REFIT_ABOVE_SHARE:
        kernels = krige_stations(values=np.where(missing & reporting, mean, values)).kernels
        mean[has_gaps], sd[has_gaps], _ = krige_stations(values=values, kernels=kernels)
    return mean, sd


def _krige_ordinary(position_mi: Floats, values: Floats, missing: Bools) -> tuple[Floats, Floats]:
    mean = values.copy()
    sd = np.zeros(values.shape)
    for start in range(0, len(values), STRETCH_STATIONS):
        stretch = slice(start, start + STRETCH_STATIONS)
        padded = slice(max(0, start - MARGIN_STATIONS), stretch.stop + MARGIN_STATIONS)
        if missing[stretch].any() and not missing[padded].all():
            padded_mean, padded_sd = krige(values[padded], np.abs(position_mi[padded, None] - position_mi[padded]))
            inner = slice(start - padded.start, stretch.stop - padded.start)
            mean[stretch] = padded_mean[inner]
            sd[stretch] = padded_sd[inner]
    return mean, sd


def most_informative(corridor: Corridor, share: float) -> Bools:
    """(station,) True for that share of the reporting stations with the highest leverage (Offor, section 4.3.3).

    The two outermost stations are always kept, since they set the boundary conditions.
    """
    if not 0 < share <= 1:
        raise ValueError(f"the share of sensors must be above 0 and at most 1, not {share}")
    reporting = np.flatnonzero(np.isfinite(corridor.speed_mph).any(axis=1))
    scores = leverage_scores(corridor.speed_mph[reporting])
    scores[[0, -1]] = np.inf
    count = max(2, round(share * len(reporting)))
    kept = reporting[np.argsort(-scores, kind="stable")[:count]]
    return np.isin(np.arange(len(corridor.position_mi)), kept)


def leverage_scores(values: Floats) -> Floats:
    """Each station's share of the leading singular vectors of `values`, (station, time) (Offor, eq. 4.15).

    The scores sum to 1. The rank is the lowest that holds 90% of the energy, since at full rank all scores are equal.
    """
    known = np.isfinite(values)
    mean = np.nansum(values, axis=1, keepdims=True) / known.sum(axis=1, keepdims=True).clip(min=1)
    vectors, singular_values, _ = np.linalg.svd(np.where(known, values - mean, 0), full_matrices=False)
    energy = np.cumsum(singular_values**2)
    rank = int(np.searchsorted(energy, ENERGY_SHARE * energy[-1])) + 1
    return np.mean(vectors[:, :rank] ** 2, axis=1)
