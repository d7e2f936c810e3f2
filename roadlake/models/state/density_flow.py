"""Density and flow for the methods that estimate only speed.

In a queue, Newell's triangular diagram ties flow to speed: q = q∞ · v / (v + w), where w is the wave speed. So
q∞ = q·(v + w) / v varies far less along the road than q does. It is interpolated between the stations that count, and
then turned back into flow with the speed of each cell.
"""

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.state.fusion.pooling import with_stand_ins
from roadlake.models.state.grid import fill_along, fill_in_time, interpolate
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.state.wave_gp import fit_queue_wave_mph

MIN_SPEED_MPH = 1.0  # a lower speed says nothing more about density
MAX_DENSITY_VPMPL = 264.0  # a vehicle every 20 feet
MIN_QUEUE_READINGS = 50  # with fewer, no jam density is reported
PEAK_PERCENTILE = 99.0  # the flow that is reported as the peak


def with_density_and_flow(state: State, corridor: Corridor, cells: Cells) -> State:
    """`state` with density and flow, where flow = density × speed × lanes.

    Both are None on a road where no station counts, even if a filter estimated them. Speed alone cannot tell an empty
    road from a busy one that flows freely.
    """
    if not np.isfinite(corridor.flow_vph).any():
        return state._replace(density_vpmpl=None, flow_vph=None)
    if state.density_vpmpl is None or state.flow_vph is None:
        state = _from_diagram(state, with_stand_ins(corridor, cells), cells)
    if not corridor.has_probes or state.density_vpmpl is None or state.flow_vph is None:
        return state

    # Probes can extend a day by hours before the first count and after the last. Those hours have no density or flow.
    counted_steps = np.flatnonzero(np.isfinite(corridor.flow_vph).any(axis=0))
    nan_outside = np.full(corridor.steps, np.nan)
    nan_outside[counted_steps[0] : counted_steps[-1] + 1] = 0
    return state._replace(density_vpmpl=state.density_vpmpl + nan_outside, flow_vph=state.flow_vph + nan_outside)


def _from_diagram(state: State, corridor: Corridor, cells: Cells) -> State:
    """Interpolate q∞, and derive each cell's flow and density from it."""
    wave_mph = fit_queue_wave_mph(corridor)
    station_mph = fill_in_time(fill_along(corridor.position_mi, corridor.speed_mph)).clip(min=MIN_SPEED_MPH)
    q_infinity_vph = corridor.flow_vph * (1 + wave_mph / station_mph)
    speed_mph = state.speed_mph.clip(min=MIN_SPEED_MPH)
    flow_vph = interpolate(corridor.position_mi, q_infinity_vph, cells.centre_mi) / (1 + wave_mph / speed_mph)
    flow_vph += _ramp_correction_vph(corridor, cells, q_infinity_vph)
    lanes = corridor.lanes_at(cells.centre_mi)[:, None]
    density = (flow_vph / (lanes * speed_mph)).clip(0, MAX_DENSITY_VPMPL)
    parameters = (*state.parameters, *_diagram_parameters(corridor, wave_mph))
    return State(state.speed_mph, state.speed_sd_mph, density, density * lanes * state.speed_mph, parameters)


def _ramp_correction_vph(corridor: Corridor, cells: Cells, station_vph: Floats) -> Floats | float:
    """What to add to interpolated flow, (cell, time), so that it jumps at each measured ramp instead of sloping."""
    if corridor.ramps is None or not np.isfinite(corridor.ramps.flow_vph).any():
        return 0.0
    ramps = corridor.ramps
    net_vph = np.nan_to_num(fill_in_time(ramps.flow_vph)) * np.where(ramps.is_on, 1, -1)[:, None]
    order = np.argsort(ramps.position_mi, kind="stable")
    ramp_mi = ramps.position_mi[order]
    cumulative_vph = np.vstack([np.zeros(corridor.steps), np.cumsum(net_vph[order], axis=0)])
    at_cells = cumulative_vph[np.searchsorted(ramp_mi, cells.centre_mi)]
    at_stations = cumulative_vph[np.searchsorted(ramp_mi, corridor.position_mi)]
    at_stations = np.where(np.isnan(station_vph), np.nan, at_stations)
    return at_cells - interpolate(corridor.position_mi, at_stations, cells.centre_mi)


def _diagram_parameters(corridor: Corridor, wave_mph: float) -> list[Parameter]:
    """The diagram that the stations measured. Jam density is the median of ρ·(1 + v / w) in queues."""
    flow_vphpl = corridor.flow_vph / corridor.lanes[:, None]
    peak_vphpl = float(np.nanpercentile(flow_vphpl, PEAK_PERCENTILE))
    parameters = [Parameter("peak_flow_vphpl", peak_vphpl), Parameter("diagram_wave_mph", wave_mph)]
    queued = (corridor.speed_mph < CONGESTED_BELOW_MPH) & (flow_vphpl > 0)
    if queued.sum() >= MIN_QUEUE_READINGS:
        jam_vpmpl = flow_vphpl[queued] * (1 / corridor.speed_mph[queued].clip(min=MIN_SPEED_MPH) + 1 / wave_mph)
        parameters.append(Parameter("jam_density_vpmpl", float(np.median(jam_vpmpl))))
    return parameters
