"""Probes on the grid of cells and steps, and the plain smoother that the simpler methods take them through."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter

from roadlake.models.arrays import Floats, Ints
from roadlake.models.state.problem import PER_STATION, Cells, Corridor, Probes, State

SHARED_VARIANCE = 0.1  # of a probe's; reports that are pooled may all be one vehicle's, so this never averages out
SCALES = ((2.0, 3600.0), (0.6, 600.0), (0.25, 120.0))  # half-widths in miles and seconds, the coarsest first
COARSER_WEIGHT = 0.3  # in samples: what the next coarser scale counts for
UNSEEN_PERCENTILE = 70.0  # reports crowd into queues, so where there are none the road is faster than their median
STAND_IN_SPACING_MI = 0.5
NUDGE_SCALES = ((0.2, 1800.0), (0.2, 60.0))  # what lasts at a place, then what passes
NUDGE_SHARE = 0.5  # of a method's variance that each scale may explain


class SpeedSamples(NamedTuple):
    """Speeds in one step at one place, all (sample,)."""

    position_mi: Floats
    step: Ints
    speed_mph: Floats
    probe_variance: Floats  # as a multiple of one probe's; 0 marks a station's reading


def probes_of(corridor: Corridor) -> Probes:
    return Probes(*np.zeros((3, 0))) if corridor.probes is None else corridor.probes


def pooled(probes: Probes, step_s: float, bin_mi: float) -> SpeedSamples:
    """The mean of the probes in each step and stretch of `bin_mi`, in order of time."""
    step, stretch = (probes.time_s // step_s).astype(int), (probes.position_mi // bin_mi).astype(int)
    key = step * (stretch.max(initial=0) - stretch.min(initial=0) + 1) + stretch
    _, first, group, count = np.unique(key, return_index=True, return_inverse=True, return_counts=True)
    position_mi, speed_mph = (np.bincount(group, values) / count for values in (probes.position_mi, probes.speed_mph))
    return SpeedSamples(position_mi, step[first], speed_mph, SHARED_VARIANCE + (1 - SHARED_VARIANCE) / count)


def station_samples(corridor: Corridor) -> SpeedSamples:
    station, step = np.nonzero(np.isfinite(corridor.speed_mph))
    return SpeedSamples(corridor.position_mi[station], step, corridor.speed_mph[station, step], np.zeros(len(step)))


def all_samples(corridor: Corridor, bin_mi: float) -> SpeedSamples:
    both: Iterable[Any] = zip(
        station_samples(corridor), pooled(probes_of(corridor), corridor.step_s, bin_mi), strict=True
    )
    return SpeedSamples(*map(np.concatenate, both))


def on_grid(samples: SpeedSamples, values: Floats, cells: Cells, steps: int) -> Floats:
    """The sum of `values`, (sample,), in each cell and step."""
    flat = cells.holding(samples.position_mi) * steps + samples.step
    return np.bincount(flat, values, len(cells.centre_mi) * steps).astype(float, copy=False).reshape(-1, steps)


def _around(sums: Floats, scale: tuple[float, float], cells: Cells, step_s: float) -> Floats:
    """The sum of `sums`, (cell, time), under a triangular window that is 1 at its centre."""
    size = [2 * round(half / unit / 2) + 1 for half, unit in zip(scale, (cells.length_mi, step_s), strict=True)]
    return uniform_filter(uniform_filter(sums, size, mode="reflect"), size, mode="reflect") * np.prod(size)


def smoothed(samples: SpeedSamples, cells: Cells, step_s: float, steps: int) -> Floats:
    """A local mean, (cell, time), over as small a window as holds samples."""
    total, count = (on_grid(samples, v, cells, steps) for v in (samples.speed_mph, np.ones(len(samples.step))))
    level = np.full(total.shape, np.percentile(samples.speed_mph, UNSEEN_PERCENTILE))
    for scale in SCALES:
        weight = _around(count, scale, cells, step_s) + COARSER_WEIGHT
        level = (_around(total, scale, cells, step_s) + COARSER_WEIGHT * level) / weight
    return level


def with_stand_ins(corridor: Corridor, cells: Cells) -> Corridor:
    """For methods that need stations: where under two places report, add some that read the smoothed probes."""
    if not corridor.has_probes or len(np.unique(corridor.reporting().position_mi)) >= 2:
        return corridor
    count = max(3, round(np.ptp(cells.centre_mi) / STAND_IN_SPACING_MI) + 1)
    cell = np.unique(np.linspace(0, len(cells.centre_mi) - 1, count).round().astype(int))
    speed_mph = smoothed(all_samples(corridor, cells.length_mi), cells, corridor.step_s, corridor.steps)[cell]
    free_mph = max(float(np.percentile(speed_mph, UNSEEN_PERCENTILE)), corridor.free_flow_mph.max(initial=1))
    added = Corridor.from_speeds(cells.centre_mi[cell], speed_mph.clip(min=0), corridor.step_s, free_mph)
    if len(corridor.lanes):
        added = added._replace(lanes=np.interp(added.position_mi, corridor.position_mi, corridor.lanes).round())
    order = np.argsort(np.concatenate([corridor.position_mi, added.position_mi]), kind="stable")
    rows: dict[str, Any] = {
        name: np.concatenate([getattr(corridor, name), getattr(added, name)])[order] for name in PER_STATION
    }
    return corridor._replace(**rows, single_loop=None)


def nudged(state: State, corridor: Corridor, cells: Cells) -> State:
    """`state` moved toward the probes near each cell, the more so the less sure it is (successive correction)."""
    if not corridor.has_probes:
        return state
    samples = pooled(probes_of(corridor), corridor.step_s, cells.length_mi)
    at, speed_mph = (cells.holding(samples.position_mi), samples.step), state.speed_mph
    variance = NUDGE_SHARE * state.speed_sd_mph**2
    precision = 1 / (samples.probe_variance * corridor.probe_sd_mph**2 + variance[at])
    weight = on_grid(samples, precision, cells, corridor.steps)
    for scale in NUDGE_SCALES:
        pull = on_grid(samples, precision * (samples.speed_mph - speed_mph[at]), cells, corridor.steps)
        pull, near = (_around(sums, scale, cells, corridor.step_s) for sums in (pull, weight))
        speed_mph = speed_mph + pull / (near + 1 / variance)
    return state._replace(speed_mph=speed_mph.clip(min=0))
