"""Coifman's speed, smoothed by how many vehicles each step holds, with strength borrowed across lanes.

With z = log(loop speed / free flow) for lane l and step t, the model is

    z[l, t] = station[t] + lane[l, t] + noise,   var(noise) = VEHICLE_VARIANCE / vehicles + STEP_VARIANCE

where `station` is a random walk and `lane` decays toward 0. Both move faster the denser the traffic. Two Kalman
smoothers estimate them in turn. In light traffic z says more about vehicle lengths than about speed, so the result
is drawn toward free flow there.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.models.means import group_sums
from roadlake.models.speed.calibrate import calibrate
from roadlake.models.speed.loops import Loops, LoopSpeed
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

VEHICLE_VARIANCE = 0.08  # of one vehicle's log length, in a middle lane
RIGHT_LANE_NOISIER = 0.6  # as a logarithm
STEP_VARIANCE = 0.008  # noise that more vehicles do not average out
MODEL_STEP_S = 30.0  # the step for which the next three hold
STATION_DRIFT = (0.001, 0.05)  # variance gained per step: in free flow, and in a queue
LANE_DRIFT = (0.002, 0.04)
LANE_MEMORY = 0.5  # share of a lane's difference from its station that is left after a step
QUEUE_VPMPL = (25.0, 60.0)  # densities between which traffic turns from free to queued
LIGHT_VPMPL = (3.0, 28.0)  # densities between which z goes from hardly trusted to trusted
MIN_TRUST = 0.1
RELATIVE_RANGE = (0.005, 3.0)  # of one step's loop speed over free flow, so that a glitch sways few others
LENGTH_RANGE_FT = (15.0, 35.0)  # of lengths that turn occupancy into density


@compiled
def _smooth(z: Floats, precision: Floats, drift: Floats, memory: float, causal: bool, out: Floats, var: Floats) -> None:
    """Scalar Kalman filter for x[t] = memory · x[t − 1] + noise of variance drift[t], then Rauch's backward pass.

    Arrays are (time, series): the inner loops run over independent series, so they vectorise.
    """
    steps, series = z.shape
    for t in range(steps):
        for s in range(series):
            mean = memory * out[t - 1, s] if t else 0.0
            spread = memory * memory * (var[t - 1, s] if t else 1.0) + drift[t, s]
            var[t, s] = spread / (1 + spread * precision[t, s])
            out[t, s] = mean + var[t, s] * precision[t, s] * (z[t, s] - mean)
    if not causal:
        for t in range(steps - 2, -1, -1):
            for s in range(series):
                gain = memory * var[t, s] / (memory * memory * var[t, s] + drift[t + 1, s])
                out[t, s] += gain * (out[t + 1, s] - memory * out[t, s])


def smooth(z: Floats, precision: Floats, drift: Floats, memory: float, causal: bool) -> Floats:
    """The posterior mean of x, given z of the stated precision (0: not seen). Arrays are (series, time)."""
    z, precision, drift = (np.ascontiguousarray(a.T, np.float32) for a in (z, precision, drift))
    out = np.empty_like(z)
    _smooth(z, precision, drift, float(memory), causal, out, np.empty_like(z))
    return np.ascontiguousarray(out.T)


def fuse(loops: Loops, length_ft: Floats, free_flow_mph: Floats, causal: bool = False) -> Floats:
    """Speed (detector, time) from lengths and free-flow speeds of shape (detector, 1) or (detector, time).

    If `causal`, no value depends on a later step.
    """
    flow, occupancy, length, free_flow, lanes, leftness = (
        a.astype(np.float32)  # twice as fast, and far finer than the 0.1 mph that is kept
        for a in (loops.flow_vph, loops.occupancy, length_ft, free_flow_mph, loops.lanes, loops.leftness)
    )
    station, steps = loops.station, loops.step_s / MODEL_STEP_S
    seen = flow * occupancy > 0
    with np.errstate(over="ignore"):
        relative = np.where(seen, flow * (length / free_flow / FEET_PER_MILE), 1) / np.where(seen, occupancy, 1)
    z = np.log(np.clip(relative, *RELATIVE_RANGE))
    vehicles = np.where(seen, flow * (loops.step_s / SECONDS_PER_HOUR), 0)
    noise = VEHICLE_VARIANCE * np.exp(-RIGHT_LANE_NOISIER * leftness[:, None])
    precision = vehicles / (noise + STEP_VARIANCE / max(steps, 1.0) * vehicles)

    lane_density = np.fmax(occupancy, 0) * (FEET_PER_MILE / np.clip(length * lanes[:, None], *LENGTH_RANGE_FT))
    total, count = group_sums(lane_density, station), group_sums(~np.isnan(occupancy), station)
    if steps < 2:
        total, count = _with_neighbours(total, causal), _with_neighbours(count, causal)
    density = total / np.maximum(count, 1)
    queued = _ramp(density, QUEUE_VPMPL)

    weight = group_sums(precision, station)
    mean = group_sums(precision * z, station) / np.maximum(weight, 1e-9)
    common = smooth(mean, weight, steps * _between(STATION_DRIFT, queued), 1.0, causal)[station]
    memory = LANE_MEMORY**steps
    lane_drift = _between(LANE_DRIFT, queued) * ((1 - memory**2) / (1 - LANE_MEMORY**2))
    own = smooth(z - common, precision, lane_drift[station], memory, causal)
    trust = np.maximum(_ramp(density, LIGHT_VPMPL), MIN_TRUST)[station]
    speed = loops.in_range(free_flow * np.exp(trust * (common + own)))
    # Whole-percent occupancy may miss a lone car, but a detector that is never occupied says nothing of speed.
    works = np.logical_or.accumulate(seen, axis=1) if causal else seen.any(1, keepdims=True)
    return np.where((flow > 0) & ~np.isnan(occupancy) & works, speed, np.nan).astype(float)


def loop_fusion(loops: Loops) -> LoopSpeed:
    length, free_flow = calibrate(loops)
    return LoopSpeed(fuse(loops, length[:, None], free_flow[:, None]), length, free_flow)


def _with_neighbours(values: Floats, causal: bool) -> Floats:
    """Each step plus the one before it and, unless causal, the one after."""
    total = values.copy()
    total[:, 1:] += values[:, :-1]
    if not causal:
        total[:, :-1] += values[:, 1:]
    return total


def _ramp(values: Floats, ends: tuple[float, float]) -> Floats:
    return np.clip((values - ends[0]) / (ends[1] - ends[0]), 0, 1)


def _between(ends: tuple[float, float], share: Floats) -> Floats:
    return ends[0] + (ends[1] - ends[0]) * share
