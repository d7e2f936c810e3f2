"""A triangular fundamental diagram with a capacity drop for every station, fitted to its day (Pascale, section 4)."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from roadlake.models.arrays import Bools, Floats
from roadlake.models.state.grid import fill_along
from roadlake.models.state.problem import Corridor, Parameter

USUAL_DISCHARGE_VPHPL = 1900.0  # for a road that shows no queue, or counts nothing
MIN_DISCHARGE_VPHPL = 600.0
USUAL_WAVE_MPH = 12.0
WAVE_RANGE_MPH = (8.0, 20.0)  # detectors that undercount in queues suggest far faster waves than any seen
MIN_QUEUE_READINGS = 50
QUEUED_BELOW = 0.7  # of the free-flow speed
FREE_ABOVE = 0.85
MIN_FREE_SHARE = 0.7  # of the inventory's speed: a station that is slower all day is queued all day
SUSTAINED_S = 300.0
PRIOR_S = 600.0  # a station's own queue readings count as much as the corridor's once they span this long
DROP_RANGE = (0.03, 0.12)  # of capacity


class Diagrams(NamedTuple):
    """Each (station,). The field names are those of the published parameters."""

    free_flow_mph: Floats
    wave_mph: Floats
    jam_density_vpmpl: Floats
    discharge_vphpl: Floats  # F: what leaves a queue
    capacity_vphpl: Floats  # F^d: what can flow before one forms

    def parameters(self, position_mi: Floats) -> list[Parameter]:
        """One row per name and place; of stations that share a place, the first."""
        first = np.unique(position_mi, return_index=True)[1]
        return [
            Parameter(name, float(values[k]), float(position_mi[k]))
            for name, values in self._asdict().items()
            for k in first
        ]


def moving_mean(values: Floats, steps: float) -> Floats:
    """The centred mean of the known values of each row over about `steps` columns; NaN where there is none."""
    known, width = np.isfinite(values), 2 * int(steps / 2) + 1
    total, share = (
        uniform_filter1d(a, width, axis=1, mode="constant") for a in (np.where(known, values, 0.0), 1.0 * known)
    )
    return total / np.where(share > 0.5 / width, share, np.nan)


def row_quantile(values: Floats, chosen: Bools, share: float) -> Floats:
    """The quantile of each row's `chosen` known values; NaN for a row with none."""
    ordered = np.sort(np.where(chosen, values, np.nan), axis=1)
    rank = (share * (np.isfinite(ordered).sum(axis=1) - 1)).round().astype(int).clip(min=0)
    return ordered[np.arange(len(ordered)), rank]


def fit_diagrams(corridor: Corridor) -> Diagrams:
    """Medians and quantiles throughout, so that wild readings do not matter. A silent station takes its neighbours'."""
    speed, flow = corridor.speed_mph, corridor.flow_vph / corridor.lanes[:, None]

    def along_road(values: Floats, otherwise: Floats | float) -> Floats:
        filled = fill_along(corridor.position_mi, values[:, None])[:, 0]
        return np.where(np.isnan(filled), otherwise, filled)

    top = row_quantile(speed, speed > 0, 0.95)
    free = along_road(row_quantile(speed, speed >= FREE_ABOVE * top[:, None], 0.5), corridor.free_flow_mph)
    free = np.maximum(free, MIN_FREE_SHARE * corridor.free_flow_mph)

    peak = along_road(row_quantile(moving_mean(flow, SUSTAINED_S / corridor.step_s), flow > 0, 0.98), 0.0)
    # One slow vehicle on an empty road is no queue.
    queued = (speed > 0) & (speed < QUEUED_BELOW * free[:, None]) & (flow > speed * peak[:, None] / free[:, None] / 2)

    # In a queue q = w·ρ_jam · v / (v + w). One wave speed serves the corridor, and each station has its own ρ_jam.
    wave = np.full(len(free), _wave_mph(speed[queued], flow[queued]))
    apex_per_jam = wave * free / (wave + free)
    own = row_quantile(flow / np.where(queued, speed, 1) * (1 + speed / wave[:, None]), queued, 0.5) * apex_per_jam
    trust = queued.sum(axis=1) / (queued.sum(axis=1) + PRIOR_S / corridor.step_s)
    own, prior_trust = np.nan_to_num(own), 0.5
    shared = (trust @ own + prior_trust * USUAL_DISCHARGE_VPHPL) / (trust.sum() + prior_trust)
    apex = np.maximum(trust * own + (1 - trust) * shared, np.maximum((1 - DROP_RANGE[0]) * peak, MIN_DISCHARGE_VPHPL))
    capacity = np.clip(peak, apex / (1 - DROP_RANGE[0]), apex / (1 - DROP_RANGE[1]))
    return Diagrams(free, wave, apex / apex_per_jam, apex, capacity)


def _wave_mph(speed_mph: Floats, flow_vphpl: Floats) -> float:
    """From spacing = (1 + v / w) / ρ_jam, through the medians of the slowest and fastest third of queued readings."""
    if len(speed_mph) < MIN_QUEUE_READINGS:
        return USUAL_WAVE_MPH
    slow, _, fast = np.array_split(np.argsort(speed_mph, kind="stable"), 3)
    (v0, s0), (v1, s1) = ((np.median(speed_mph[k]), np.median(speed_mph[k] / flow_vphpl[k])) for k in (slow, fast))
    if s1 <= s0 or v1 < 1.5 * v0:
        return USUAL_WAVE_MPH
    return float(np.sqrt(USUAL_WAVE_MPH * np.clip(s0 * (v1 - v0) / (s1 - s0) - v0, *WAVE_RANGE_MPH)))
