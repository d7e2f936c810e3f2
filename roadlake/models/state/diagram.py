"""Density and flow for a method that estimates only speed.

In a queue, Newell's diagram ties flow to speed: q = q∞ · v / (v + w). So q·(v + w) / v varies far less along the road
than q does. It is interpolated between the stations that count, and turned back into flow with each cell's own speed.
"""

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.state.fusion.pooling import with_stand_ins
from roadlake.models.state.grid import fill_along, fill_in_time, interpolate
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.state.wave_gp import queue_wave_mph

CRAWL_MPH = 1.0  # a slower speed says nothing more about density
MAX_DENSITY_VPMPL = 264.0  # a vehicle every 20 feet
MIN_QUEUE_READINGS = 50
PEAK_PERCENTILE = 99.0


def _fitted(corridor: Corridor, wave_mph: float) -> list[Parameter]:
    """The diagram as the stations saw it. Jam density is the median of ρ·(1 + v / w) in queues, if there were any."""
    flow_vphpl = corridor.flow_vph / corridor.lanes[:, None]
    peak_vphpl = float(np.nanpercentile(flow_vphpl, PEAK_PERCENTILE))
    fitted = [Parameter("peak_flow_vphpl", peak_vphpl), Parameter("diagram_wave_mph", wave_mph)]
    queued = (corridor.speed_mph < CONGESTED_BELOW_MPH) & (flow_vphpl > 0)
    if queued.sum() >= MIN_QUEUE_READINGS:
        jam = flow_vphpl[queued] * (1 / corridor.speed_mph[queued].clip(min=CRAWL_MPH) + 1 / wave_mph)
        fitted.append(Parameter("jam_density_vpmpl", float(np.median(jam))))
    return fitted


def _ramp_steps_vph(corridor: Corridor, cells: Cells, counted: Floats) -> Floats | float:
    """What interpolation misses of the measured ramps, (cell, time): flow jumps at each, instead of sloping."""
    if corridor.ramps is None or not np.isfinite(corridor.ramps.flow_vph).any():
        return 0.0
    ramps = corridor.ramps
    net_vph = np.nan_to_num(fill_in_time(ramps.flow_vph)) * np.where(ramps.is_on, 1, -1)[:, None]
    order = np.argsort(ramps.position_mi, kind="stable")
    joined_vph = np.vstack([np.zeros(corridor.steps), np.cumsum(net_vph[order], axis=0)])
    at_stations, at_cells = (
        joined_vph[np.searchsorted(ramps.position_mi[order], place_mi)]
        for place_mi in (corridor.position_mi, cells.centre_mi)
    )
    at_stations = np.where(np.isnan(counted), np.nan, at_stations)
    return at_cells - interpolate(corridor.position_mi, at_stations, cells.centre_mi)


def with_density_and_flow(state: State, corridor: Corridor, cells: Cells) -> State:
    """`state` with flow = density × speed × lanes. Both are None on a road where no station counts.

    Speed alone cannot tell an empty road from a busy one that flows freely, so a filter's guess is dropped there too.
    """
    if not np.isfinite(corridor.flow_vph).any():
        return state._replace(density_vpmpl=None, flow_vph=None)
    if state.density_vpmpl is None or state.flow_vph is None:
        state = _from_diagram(state, with_stand_ins(corridor, cells), cells)
    if not corridor.has_probes or state.density_vpmpl is None or state.flow_vph is None:
        return state
    # Probes can carry a day on for hours before the first count and after the last.
    counted, blank = np.flatnonzero(np.isfinite(corridor.flow_vph).any(axis=0)), np.full(corridor.steps, np.nan)
    blank[counted[0] : counted[-1] + 1] = 0
    return state._replace(density_vpmpl=state.density_vpmpl + blank, flow_vph=state.flow_vph + blank)


def _from_diagram(state: State, corridor: Corridor, cells: Cells) -> State:
    wave_mph = queue_wave_mph(corridor)
    at_stations = fill_in_time(fill_along(corridor.position_mi, corridor.speed_mph)).clip(min=CRAWL_MPH)
    unhindered_vph = corridor.flow_vph * (1 + wave_mph / at_stations)
    speed_mph = state.speed_mph.clip(min=CRAWL_MPH)
    flow_vph = interpolate(corridor.position_mi, unhindered_vph, cells.centre_mi) / (1 + wave_mph / speed_mph)
    flow_vph += _ramp_steps_vph(corridor, cells, unhindered_vph)
    lanes = corridor.lanes_at(cells.centre_mi)[:, None]
    density = (flow_vph / (lanes * speed_mph)).clip(0, MAX_DENSITY_VPMPL)
    parameters = (*state.parameters, *_fitted(corridor, wave_mph))
    return State(state.speed_mph, state.speed_sd_mph, density, density * lanes * state.speed_mph, parameters)
