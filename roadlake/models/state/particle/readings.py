"""What the filter is shown: stations, Kriged stand-ins for their gaps, and probes, gathered by cell."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.reconstruct import METHODS as RECONSTRUCTIONS
from roadlake.models.reconstruct import Bounds
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle.filter import Observations
from roadlake.models.state.particle.missing import Kriging, krige_gaps
from roadlake.models.state.problem import Cells, Corridor
from roadlake.units import SECONDS_PER_HOUR

LONGEST_STEP_S = 60.0  # longer intervals are reconstructed into parts: in between, particles would drift apart
STATION_SD_MPH = 2.5  # how well a station's speed stands for its cell, however many vehicles it saw
DRIVER_SD_MPH = 7.0  # one vehicle about the mean
UNCOUNTED_VPH = 2400.0  # sets the error of a speed that comes without a count


class Seen(NamedTuple):
    """One variable, (cell, time). The value is NaN and the precision 0 where nothing was seen."""

    value: Floats
    precision: Floats


def in_parts(corridor: Corridor, reconstruction: str) -> tuple[Corridor, int]:
    """The corridor at a step of at most a minute, and the number of parts in each of its own steps."""
    if reconstruction not in RECONSTRUCTIONS:
        raise ValueError(f"unknown reconstruction {reconstruction!r}: choose from {', '.join(RECONSTRUCTIONS)}")
    parts = int(np.ceil(corridor.step_s / LONGEST_STEP_S))
    if parts == 1:
        return corridor, 1
    speed, flow, occupancy = (
        RECONSTRUCTIONS[reconstruction](means, parts, Bounds(optimal=False))
        for means in (corridor.speed_mph, corridor.flow_vph, corridor.occupancy)
    )
    ramps = corridor.ramps and corridor.ramps._replace(flow_vph=np.repeat(corridor.ramps.flow_vph, parts, axis=1))
    fine = corridor._replace(step_s=corridor.step_s / parts, speed_mph=speed, flow_vph=flow, occupancy=occupancy)
    return fine._replace(ramps=ramps), parts


def gather(corridor: Corridor, cells: Cells, free_mph: Floats, kriging: Kriging) -> tuple[Seen, Seen]:
    """Speed and flow by cell. A stand-in's error is its Kriging variance, and never less than a reading's."""
    per_hour = SECONDS_PER_HOUR / corridor.step_s
    shape, cell = (len(cells.centre_mi) + 2, corridor.steps), at.cell_of(corridor.position_mi, cells)
    lanes = corridor.lanes[:, None]
    speed, speed_doubt = krige_gaps(corridor, corridor.speed_mph, free_mph, kriging)
    flow, flow_doubt = krige_gaps(corridor, corridor.flow_vph / lanes, free_mph, kriging)
    flow, flow_doubt = flow * lanes, flow_doubt * lanes**2
    vehicles = (np.nan_to_num(flow, nan=UNCOUNTED_VPH) / per_hour).clip(min=1)
    place = cell[:, None] * corridor.steps + np.arange(corridor.steps)
    speeds = [(place, speed, np.maximum(STATION_SD_MPH**2 + DRIVER_SD_MPH**2 / vehicles, speed_doubt))]
    flows = [(place, flow, np.maximum(per_hour**2 * (vehicles + 1), flow_doubt))]  # Poisson
    if corridor.probes is not None:
        position_mi, time_s, probe_mph = corridor.probes
        on_road = np.abs(position_mi - cells.centre_mi.mean()) <= len(cells.centre_mi) * cells.length_mi / 2
        on_road &= (time_s >= 0) & (time_s < corridor.steps * corridor.step_s)
        place = at.cell_of(position_mi[on_road], cells) * corridor.steps + (time_s[on_road] / corridor.step_s).astype(
            int
        )
        speeds.append((place, probe_mph[on_road], np.full(len(place), corridor.probe_sd_mph**2)))
    return _pooled(shape, speeds, STATION_SD_MPH**2), _pooled(shape, flows, per_hour**2)


def as_observations(speed: Seen, flow: Seen, start: int, stop: int) -> Observations:
    """What was seen from step `start` to `stop`, with steps counted from `start`."""
    columns = []
    for variable, seen in ((at.SPEED_MPH, speed), (at.FLOW_VPH, flow)):
        cell, step = np.nonzero(seen.precision[:, start:stop])
        value, precision = (grid[cell, start + step] for grid in seen)
        columns.append((step, np.full(len(step), variable), cell, value, precision**-0.5))
    return Observations(*map(np.concatenate, zip(*columns, strict=True)))


def _pooled(shape: tuple[int, int], sources: Sequence[tuple[Ints, Floats, Floats]], least_variance: float) -> Seen:
    """The precision-weighted mean of (flat place, value, variance) readings that share a cell and step."""
    place, value, variance = (np.concatenate(parts, axis=None) for parts in zip(*sources, strict=True))
    known = np.isfinite(value)
    precision, total = (
        np.bincount(place[known], weights[known], shape[0] * shape[1]).reshape(shape)
        for weights in (1 / variance, value / variance)
    )
    return Seen(total / np.where(precision > 0, precision, np.nan), np.minimum(precision, 1 / least_variance))
