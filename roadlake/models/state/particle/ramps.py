"""Ramp flows and split ratios, measured or inferred from the conservation of vehicles."""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.state.grid import fill_in_time
from roadlake.models.state.particle.diagrams import moving_mean
from roadlake.models.state.particle.layout import cell_of
from roadlake.models.state.problem import Cells, Corridor
from roadlake.units import SECONDS_PER_HOUR

BALANCE_S = 900.0  # unmeasured ramp flows are the stations' imbalance over this long
MAX_OFF_SHARE = 0.9


def ramp_flows(corridor: Corridor, cells: Cells, density_vpm: Floats) -> tuple[Floats, Floats]:
    """On-ramp flow and the off-ramp's share at the end of each cell, (cell, time), given a rough density.

    Between two stations that count, what the measured ramps and the change in stored vehicles leave unexplained goes
    to the listed ramps that were not measured, or with none of those evenly to all nodes.
    """
    node_mi = cells.with_ghosts_mi + cells.length_mi / 2
    on, off = np.zeros((2, len(node_mi), corridor.steps))
    open_on, open_off = np.zeros((2, len(node_mi), corridor.steps), bool)
    counting = np.flatnonzero(np.isfinite(corridor.flow_vph).any(axis=1))
    if not counting.size:
        return on, off
    station_cell = cell_of(corridor.position_mi[counting], cells)
    for position_mi, is_on, flow_vph in zip(*corridor.ramps or (), strict=True):
        if not node_mi[0] <= position_mi <= node_mi[-2]:
            continue
        # A station reads what leaves its cell, so a ramp must keep to its own side of every station.
        passed = np.searchsorted(corridor.position_mi[counting], position_mi, side="right" if is_on else "left")
        first, last = np.r_[0, station_cell][passed], np.r_[station_cell, len(node_mi) - 1][passed] - 1
        node = min(max(int(np.abs(node_mi - position_mi).argmin()), first), max(first, last))
        (on if is_on else off)[node] += np.nan_to_num(flow_vph)
        (open_on if is_on else open_off)[node] |= np.isnan(flow_vph)

    window = BALANCE_S / corridor.step_s
    counted = corridor.flow_vph[counting]
    counted = np.where(np.isnan(counted), _bridged(counted, window), counted)
    stored = (
        np.diff(moving_mean(density_vpm, window), axis=1, prepend=np.nan)
        * cells.length_mi
        * SECONDS_PER_HOUR
        / corridor.step_s
    )
    stored = np.nan_to_num(stored)
    for k in np.flatnonzero(np.diff(station_cell)):
        between = slice(station_cell[k], station_cell[k + 1])
        gained = counted[k + 1] - counted[k] - (on[between] - off[between]).sum(axis=0)
        gained = moving_mean(gained[None], window)[0] + stored[between].sum(axis=0)
        for flows, unmeasured, amount in ((on, open_on, gained.clip(min=0)), (off, open_off, (-gained).clip(min=0))):
            takers = unmeasured[between] | ~unmeasured[between].any(axis=0)
            flows[between] += amount * takers / takers.sum(axis=0)

    # The flow that reaches each node, from the nearest station upstream, turns an off-ramp's flow into its share.
    net = moving_mean(on - off, window)
    joined = np.cumsum(net, axis=0) - net
    upstream = (np.searchsorted(station_cell, np.arange(len(node_mi)), side="right") - 1).clip(min=0)
    reaching = (moving_mean(counted, window) - joined[station_cell])[upstream] + joined
    return on, (moving_mean(off, window) / reaching.clip(min=1)).clip(0, MAX_OFF_SHARE)


def _bridged(flow_vph: Floats, window: float) -> Floats:
    """A guess for the gaps of stations that all count at some time: the corridor's pattern at each one's own level."""
    level = np.nanmean(flow_vph, axis=1, keepdims=True).clip(min=1)
    known = np.isfinite(flow_vph)
    pattern = np.nansum(flow_vph / level, axis=0) / np.where(known.any(axis=0), known.sum(axis=0), np.nan)
    pattern = fill_in_time(pattern[None])
    return (level * pattern + fill_in_time(moving_mean(flow_vph - level * pattern, window))).clip(min=0)
