"""What the traffic models are given about the road, all derived from the corridor's day.

1. `fit_diagrams` fits a triangular fundamental diagram with a capacity drop to each station (Pascale, section 4).
2. `road_by_cell` interpolates the diagrams to the cells.
3. `inputs_by_cell` gives what changes in time: a reference density, the size of the disturbances, and the ramp flows.
4. `estimate_ramp_flows` infers the flows of unmeasured ramps from the conservation of vehicles.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.state.grid import at_places, fill_along, fill_in_time, interpolate
from roadlake.models.state.particle import base
from roadlake.models.state.problem import Cells, Corridor, Parameter
from roadlake.units import SECONDS_PER_HOUR

# The fundamental diagrams.
QUEUE_BELOW_SHARE = 0.7  # of the free-flow speed: slower traffic is a queue
FREE_ABOVE_SHARE = 0.85  # of the free-flow speed: faster traffic flows freely
MIN_FREE_SHARE = 0.7  # of the corridor's given free-flow speed; a station that is slower all day is in a queue all day
PEAK_WINDOW_S = 300.0  # a peak flow must last this long
DEFAULT_DISCHARGE_VPHPL = 1900.0  # for a road that has no queue or no counts
DEFAULT_DISCHARGE_WEIGHT = 0.5  # in the corridor's discharge rate, the default counts as this many stations
MIN_DISCHARGE_VPHPL = 600.0
PRIOR_S = 600.0  # with this much time in a queue, a station's discharge rate has the same weight as the corridor's
MIN_CAPACITY_DROP = 0.03  # as a share of the capacity
MAX_CAPACITY_DROP = 0.12
DEFAULT_WAVE_MPH = 12.0
WAVE_RANGE_MPH = (8.0, 20.0)  # detectors that undercount in queues suggest far faster waves than are ever observed
MIN_QUEUE_READINGS = 50  # to fit a wave speed

# The reference density.
ASSUMED_FLOW_SHARE = 0.6  # of the discharge rate: the flow that is assumed on a road without counts
MAX_UNDERCOUNT = 2.5  # a queue's density from its speed may be at most this multiple of its density from its count

# The standard deviations of the disturbances, which say how far real traffic departs from a model.
REFERENCE_STEP_S = 30.0
SOURCE_SD = 0.03  # as a share of the density, per reference step
QUEUE_SOURCE_SD = 0.02  # added in a queue
MISFIT_SD = 0.3  # as a share of a particle's distance from the reference density, per reference step
SPEED_FACTOR_SD = 0.06
CAPACITY_FACTOR_SD = 0.03
QUEUE_CAPACITY_FACTOR_SD = 0.08  # added in a queue

# The ramps.
BALANCE_S = 900.0  # unmeasured ramp flows are the imbalance between two stations over this long
BRIEF_GAP_STEPS = 10  # Kriged counts are used for that balance only in gaps of up to about this length
MAX_OFF_SHARE = 0.9  # some traffic always stays on the mainline


class FundamentalDiagrams(NamedTuple):
    """A diagram for each station. All arrays are (station,). The field names are the stored parameter names."""

    free_flow_mph: Floats
    wave_mph: Floats
    jam_density_vpmpl: Floats
    discharge_vphpl: Floats  # F, the flow out of a queue
    capacity_vphpl: Floats  # F^d, the highest flow before a queue forms

    def parameters(self, position_mi: Floats) -> list[Parameter]:
        """A parameter for each field and position. Of stations that share a position, the first is used."""
        stations = np.unique(position_mi, return_index=True)[1]
        parameters = []
        for name, values in self._asdict().items():
            parameters += [Parameter(name, float(values[k]), float(position_mi[k])) for k in stations]
        return parameters


class _NodeFlows(NamedTuple):
    """The on-ramps or the off-ramps at each node. Both arrays are (node, time)."""

    flow_vph: Floats
    unmeasured: Bools  # whether the node has a listed ramp without a reading


def fit_diagrams(corridor: Corridor) -> FundamentalDiagrams:
    """Fit with medians and quantiles, so that outliers do not matter. A silent station takes its neighbours' values."""
    speed = corridor.speed_mph
    flow = corridor.flow_vph / corridor.lanes[:, None]

    def fill_from_neighbours(values: Floats, default: Floats | float) -> Floats:
        filled = fill_along(corridor.position_mi, values[:, None])[:, 0]
        return np.where(np.isnan(filled), default, filled)

    high_mph = _row_quantile(speed, speed > 0, 0.95)
    free_mph = _row_quantile(speed, speed >= FREE_ABOVE_SHARE * high_mph[:, None], 0.5)
    free_mph = fill_from_neighbours(free_mph, corridor.free_flow_mph)
    free_mph = np.maximum(free_mph, MIN_FREE_SHARE * corridor.free_flow_mph)
    peak = _row_quantile(_moving_mean(flow, PEAK_WINDOW_S / corridor.step_s), flow > 0, 0.98)
    peak = fill_from_neighbours(peak, 0.0)

    # One slow vehicle on an empty road is not a queue, so a queue also needs half the critical density.
    is_slow = (speed > 0) & (speed < QUEUE_BELOW_SHARE * free_mph[:, None])
    is_dense = flow > speed * peak[:, None] / free_mph[:, None] / 2
    queued = is_slow & is_dense

    # In a queue, q = w·ρ_jam · v / (v + w). The corridor has one wave speed w, and each station has its ρ_jam.
    wave_mph = np.full(len(free_mph), _fit_wave_mph(speed[queued], flow[queued]))
    jam = _row_quantile(flow / np.where(queued, speed, 1) * (1 + speed / wave_mph[:, None]), queued, 0.5)
    discharge_per_jam = wave_mph * free_mph / (wave_mph + free_mph)
    station_discharge = np.nan_to_num(jam * discharge_per_jam)

    # Shrink the discharge rate of a station with few queues toward that of the corridor.
    weight = queued.sum(axis=1) / (queued.sum(axis=1) + PRIOR_S / corridor.step_s)
    weighted_sum = weight @ station_discharge + DEFAULT_DISCHARGE_WEIGHT * DEFAULT_DISCHARGE_VPHPL
    corridor_discharge = weighted_sum / (weight.sum() + DEFAULT_DISCHARGE_WEIGHT)
    discharge = weight * station_discharge + (1 - weight) * corridor_discharge
    discharge = np.maximum(discharge, np.maximum((1 - MIN_CAPACITY_DROP) * peak, MIN_DISCHARGE_VPHPL))

    capacity = np.clip(peak, discharge / (1 - MIN_CAPACITY_DROP), discharge / (1 - MAX_CAPACITY_DROP))
    return FundamentalDiagrams(free_mph, wave_mph, discharge / discharge_per_jam, discharge, capacity)


def _fit_wave_mph(speed_mph: Floats, flow_vphpl: Floats) -> float:
    """The wave speed w from readings in queues, where the spacing of vehicles is (1 + v / w) / ρ_jam.

    That line is drawn through the medians of the slowest and of the fastest third of the readings. The result is the
    geometric mean of its w and the default.
    """
    if len(speed_mph) < MIN_QUEUE_READINGS:
        return DEFAULT_WAVE_MPH
    slow, _, fast = np.array_split(np.argsort(speed_mph, kind="stable"), 3)
    slow_mph = np.median(speed_mph[slow])
    fast_mph = np.median(speed_mph[fast])
    slow_spacing_mi = np.median(speed_mph[slow] / flow_vphpl[slow])
    fast_spacing_mi = np.median(speed_mph[fast] / flow_vphpl[fast])
    if fast_spacing_mi <= slow_spacing_mi or fast_mph < 1.5 * slow_mph:
        return DEFAULT_WAVE_MPH
    wave_mph = slow_spacing_mi * (fast_mph - slow_mph) / (fast_spacing_mi - slow_spacing_mi) - slow_mph
    return float(np.sqrt(DEFAULT_WAVE_MPH * np.clip(wave_mph, *WAVE_RANGE_MPH)))


def road_by_cell(corridor: Corridor, diagrams: FundamentalDiagrams, cells: Cells) -> Floats:
    """A model's `road`, (property, cell): the interpolated diagrams, and the lanes of the nearest station."""
    centre_mi = cells.with_ghosts_mi
    per_lane = at_places(corridor.position_mi, np.column_stack(diagrams), centre_mi)
    road = np.vstack([per_lane.T, corridor.lanes_at(centre_mi)])
    road[[base.JAM_VPM, base.DISCHARGE_VPH, base.CAPACITY_VPH]] *= road[base.LANES]
    return road


def inputs_by_cell(
    corridor: Corridor, cells: Cells, road: Floats, observed_mph: Floats, observed_vph: Floats
) -> Floats:
    """A model's `inputs`, (time, input, cell). The observed speeds and flows are (cell, time), NaN where missing."""
    reference_vpm, queue_weight = _reference_density(cells, road, observed_mph, observed_vph)

    # A Kriged count in a long outage has the level of the neighbours, which would hide the ramps between them.
    in_brief_gap = np.isnan(corridor.flow_vph) & np.isfinite(_moving_mean(corridor.flow_vph, BRIEF_GAP_STEPS))
    flow_vph = np.where(in_brief_gap, observed_vph[base.cell_of(corridor.position_mi, cells)], corridor.flow_vph)

    step_scale = np.sqrt(corridor.step_s / REFERENCE_STEP_S)
    inputs = np.empty((base.INPUT_COUNT, *reference_vpm.shape), np.float32)
    filled = corridor._replace(flow_vph=flow_vph)
    inputs[base.ON_RAMP_VPH], inputs[base.OFF_SHARE] = estimate_ramp_flows(filled, cells, reference_vpm)
    inputs[base.REFERENCE_VPM] = reference_vpm
    inputs[base.SOURCE_SD_VPM] = step_scale * (SOURCE_SD + QUEUE_SOURCE_SD * queue_weight) * reference_vpm
    inputs[base.MISFIT_SHARE] = step_scale * MISFIT_SD
    inputs[base.SPEED_FACTOR_SD] = SPEED_FACTOR_SD
    inputs[base.CAPACITY_FACTOR_SD] = CAPACITY_FACTOR_SD + QUEUE_CAPACITY_FACTOR_SD * queue_weight
    return np.ascontiguousarray(inputs.transpose(2, 0, 1))


def _reference_density(cells: Cells, road: Floats, observed_mph: Floats, observed_vph: Floats) -> tuple[Floats, Floats]:
    """The density that interpolation suggests, and how much of a queue it is, from 0 to 1. Both are (cell, time)."""
    centre_mi = cells.with_ghosts_mi
    free_mph = road[base.FREE_MPH, :, None]
    wave_mph = road[base.WAVE_MPH, :, None]
    jam_vpm = road[base.JAM_VPM, :, None]
    speed = interpolate(centre_mi, observed_mph, centre_mi).clip(min=1)
    if np.isfinite(observed_vph).any():
        flow = interpolate(centre_mi, observed_vph, centre_mi)
    else:
        flow = ASSUMED_FLOW_SHARE * road[base.DISCHARGE_VPH, :, None] * np.ones(speed.shape[1])

    # The density of free traffic follows from its flow. That of a queue follows from its speed, unless far too few
    # vehicles pass for a queue.
    queue_weight = ((FREE_ABOVE_SHARE - speed / free_mph) / (FREE_ABOVE_SHARE - QUEUE_BELOW_SHARE)).clip(0, 1)
    queue_vpm = np.minimum(jam_vpm * wave_mph / (speed + wave_mph), MAX_UNDERCOUNT * _moving_mean(flow, 3) / speed)
    density_vpm = (queue_weight * queue_vpm + (1 - queue_weight) * flow / speed).clip(0, jam_vpm)
    return density_vpm, queue_weight


def estimate_ramp_flows(corridor: Corridor, cells: Cells, density_vpm: Floats) -> tuple[Floats, Floats]:
    """The on-ramp flow and the off-ramp share at the end of each cell, both (cell, time), given a rough density.

    Between two stations that count, the measured ramps and the change in stored vehicles explain part of the
    difference in flow. The rest goes to the listed ramps that were not measured or, if there are none, to all nodes.
    """
    nodes = len(cells.centre_mi) + 2
    counting = np.flatnonzero(np.isfinite(corridor.flow_vph).any(axis=1))
    if not counting.size:
        return np.zeros((nodes, corridor.steps)), np.zeros((nodes, corridor.steps))
    station_cell = base.cell_of(corridor.position_mi[counting], cells)
    on, off = _place_ramps(corridor, cells, corridor.position_mi[counting], station_cell)

    window = BALANCE_S / corridor.step_s
    station_vph = _fill_count_gaps(corridor.flow_vph[counting], window)
    storage_vph = np.diff(_moving_mean(density_vpm, window), axis=1, prepend=np.nan)
    storage_vph = np.nan_to_num(storage_vph * cells.length_mi * SECONDS_PER_HOUR / corridor.step_s)
    for k in np.flatnonzero(np.diff(station_cell)):
        between = slice(station_cell[k], station_cell[k + 1])
        measured_vph = (on.flow_vph[between] - off.flow_vph[between]).sum(axis=0)
        imbalance_vph = station_vph[k + 1] - station_vph[k] - measured_vph
        imbalance_vph = _moving_mean(imbalance_vph[None], window)[0] + storage_vph[between].sum(axis=0)
        _distribute(on, between, imbalance_vph.clip(min=0))
        _distribute(off, between, (-imbalance_vph).clip(min=0))

    # An off-ramp's share is relative to the flow that reaches its node, counted from the nearest station upstream.
    net_vph = _moving_mean(on.flow_vph - off.flow_vph, window)
    joined_upstream_vph = np.cumsum(net_vph, axis=0) - net_vph
    upstream_station = (np.searchsorted(station_cell, np.arange(nodes), side="right") - 1).clip(min=0)
    without_ramps_vph = _moving_mean(station_vph, window) - joined_upstream_vph[station_cell]
    arriving_vph = without_ramps_vph[upstream_station] + joined_upstream_vph
    off_share = (_moving_mean(off.flow_vph, window) / arriving_vph.clip(min=1)).clip(0, MAX_OFF_SHARE)
    return on.flow_vph, off_share


def _place_ramps(
    corridor: Corridor, cells: Cells, station_mi: Floats, station_cell: Ints
) -> tuple[_NodeFlows, _NodeFlows]:
    """Put the listed on-ramps and off-ramps at their nearest nodes."""
    node_mi = cells.with_ghosts_mi + cells.length_mi / 2
    shape = (len(node_mi), corridor.steps)
    on = _NodeFlows(np.zeros(shape), np.zeros(shape, bool))
    off = _NodeFlows(np.zeros(shape), np.zeros(shape, bool))
    if corridor.ramps is None:
        return on, off
    section_starts = np.r_[0, station_cell, len(node_mi) - 1]  # the stations divide the nodes into sections
    for position_mi, is_on, flow_vph in zip(*corridor.ramps, strict=True):
        if not node_mi[0] <= position_mi <= node_mi[-2]:
            continue
        # A station measures what leaves its cell, so a ramp must stay on the correct side of every station.
        section = np.searchsorted(station_mi, position_mi, side="right" if is_on else "left")
        first_node = section_starts[section]
        last_node = max(first_node, section_starts[section + 1] - 1)
        node = np.clip(np.abs(node_mi - position_mi).argmin(), first_node, last_node)
        ramps = on if is_on else off
        ramps.flow_vph[node] += np.nan_to_num(flow_vph)
        ramps.unmeasured[node] |= np.isnan(flow_vph)
    return on, off


def _distribute(ramps: _NodeFlows, nodes: slice, flow_vph: Floats) -> None:
    """Divide `flow_vph`, (time,), among the unmeasured ramps at `nodes`, or among all those nodes if there is none."""
    receiving = ramps.unmeasured[nodes] | ~ramps.unmeasured[nodes].any(axis=0)
    ramps.flow_vph[nodes] += flow_vph * receiving / receiving.sum(axis=0)


def _fill_count_gaps(flow_vph: Floats, window: float) -> Floats:
    """Fill the gaps of stations that all count at some time, with the corridor's pattern at each station's level."""
    known = np.isfinite(flow_vph)
    level = np.nanmean(flow_vph, axis=1, keepdims=True).clip(min=1)
    pattern = np.nansum(flow_vph / level, axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    expected_vph = level * fill_in_time(pattern[None])
    residual_vph = fill_in_time(_moving_mean(flow_vph - expected_vph, window))
    return np.where(np.isnan(flow_vph), (expected_vph + residual_vph).clip(min=0), flow_vph)


def _moving_mean(values: Floats, steps: float) -> Floats:
    """The centred mean of the known values of each row over about `steps` columns. It is NaN where there is none."""
    known = np.isfinite(values)
    width = 2 * int(steps / 2) + 1
    total = uniform_filter1d(np.where(known, values, 0.0), width, axis=1, mode="constant")
    known_share = uniform_filter1d(1.0 * known, width, axis=1, mode="constant")
    return total / np.where(known_share > 0.5 / width, known_share, np.nan)


def _row_quantile(values: Floats, use: Bools, level: float) -> Floats:
    """The quantile of each row's known values where `use` is True. It is NaN for a row that has none."""
    ordered = np.sort(np.where(use, values, np.nan), axis=1)
    rank = (level * (np.isfinite(ordered).sum(axis=1) - 1)).round().astype(int).clip(min=0)
    return ordered[np.arange(len(ordered)), rank]
