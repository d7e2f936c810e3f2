"""The wave kernel on samples that lie anywhere: its fit, and prediction from the samples nearest along the wave.

Positions are rounded to a fine lattice, so that a covariance is looked up in a table instead of computed. Targets are
grouped in tiles that lean with the wave, and a tile shares one set of neighbours and one factorisation.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.state.fusion.pooling import SpeedSamples
from roadlake.models.state.wave_kernel import WaveKernel, most_likely

NODE_MI_PER_S, NODE_RANGE_MI = 0.02 / 30, (0.002, 0.02)  # a queue's wave crosses a node in a fifth of a step
NODES_POOLED = 5
UNIT_MI, UNIT_S = 0.25, 30.0  # equally far: along the wave, and across it (or a step, if that is longer)
FIT_WINDOWS, FIT_SAMPLES = 120, 24
NEIGHBOURS = 48
TILE_SAMPLES, WIDEST_TILE = 8.0, 4.0  # a tile holds about this many samples, and is at most this many units wide
REACH_MI, REACH_STEPS = 2.5, 120  # from a tile's middle; they bound the table
TILES_AT_ONCE = 10_000


class FusedKernel(NamedTuple):
    road: WaveKernel  # its noise is a station's
    probe_sd: float

    def noise(self, probe_variance: Floats) -> Floats:
        return np.where(probe_variance > 0, self.probe_sd**2 * probe_variance, self.road.noise_sd**2)


def node_mi(step_s: float) -> float:
    return float(np.clip(NODE_MI_PER_S * step_s, *NODE_RANGE_MI))


def _in_units(kernel: WaveKernel, position_mi: Floats, step: Ints | Floats, step_s: float) -> Floats:
    """(point, 2): how far along the wave, and when the wave through the point passes position 0."""
    return np.column_stack([position_mi / UNIT_MI, (step * step_s - kernel.delay_s(position_mi)) / max(UNIT_S, step_s)])


def fit(samples: SpeedSamples, step_s: float, use: Bools, start: FusedKernel) -> FusedKernel:
    """The kernel that makes small neighbourhoods of the samples marked `use` most likely; `start` if they are few."""
    if use.sum() < FIT_SAMPLES:
        return start
    points = _in_units(start.road, samples.position_mi, samples.step, step_s)
    # Each source gets half the windows, so that the noise of the scarcer one is learned too.
    sources = [np.flatnonzero(use & ((samples.probe_variance > 0) == is_probe)) for is_probe in (False, True)]
    each = FIT_WINDOWS // sum(len(source) > 0 for source in sources)
    middles = np.concatenate([source[:: len(source) // each + 1] for source in sources])
    near = KDTree(points, balanced_tree=False).query(points[middles], FIT_SAMPLES)[1]
    node = np.rint(samples.position_mi[near] / node_mi(step_s))
    lag = node + 1j * samples.step[near]
    lag = lag[:, :, None] - lag[:, None, :]
    lags, entry = np.unique(np.where(lag.real < 0, -lag, lag), return_inverse=True)
    variances, own = np.unique(samples.probe_variance[near], return_inverse=True)
    diagonal = np.arange(FIT_SAMPLES)
    entry[:, diagonal, diagonal] = len(lags) + own

    def tables(parameters: Floats) -> Floats:
        columns = parameters.T[..., None]
        kernel = FusedKernel(WaveKernel(*columns[:-1]), columns[-1])
        itself = kernel.road.covariance(np.zeros(1), np.zeros(1)) + kernel.noise(variances)
        return np.hstack([kernel.road.covariance(lags.real * node_mi(step_s), lags.imag * step_s), itself])

    values = samples.speed_mph[near] - samples.speed_mph[near].mean(axis=1, keepdims=True)
    weight = np.full(len(near), len(np.unique(near)) / near.size)
    scatter = values[:, :, None] * values[:, None, :]
    *road, probe_sd = most_likely(np.append(start.road, start.probe_sd), tables, entry, scatter, weight)
    return FusedKernel(WaveKernel(*road), probe_sd)


def predict(
    kernel: FusedKernel,
    samples: SpeedSamples,
    step_s: float,
    target_mi: Floats,
    level: Floats,
    level_sd: float,
    wanted: Bools,
    samples_there: int,
) -> tuple[Floats, Floats]:
    """Mean and variance of a station's reading at each target, (target, time), as in `wave_predict.predict`.

    `samples_there` is how many samples lie where a prediction is `wanted`, and sets the size of the tiles.
    """
    mean, variance, lattice_mi = level.copy(), np.zeros(level.shape), node_mi(step_s)
    row, step = np.nonzero(wanted)
    targets = _in_units(kernel.road, target_mi[row], step, step_s)
    area = len(row) * max(float(np.ptp(target_mi)) / len(target_mi), lattice_mi) / UNIT_MI * min(step_s / UNIT_S, 1)
    tile = (targets // min(np.sqrt(TILE_SAMPLES * area / max(samples_there, 1)), WIDEST_TILE)).astype(int)
    tile = tile[:, 0] * (np.ptp(tile[:, 1]) + 1) + tile[:, 1]
    order = np.argsort(tile, kind="stable")
    row, step = row[order], step[order]
    first = np.append(np.flatnonzero(np.diff(tile[order], prepend=tile.min() - 1)), len(row))
    middle_mi, middle_step = (np.add.reduceat(x, first[:-1]) / np.diff(first) for x in (target_mi[row], step))

    tree = KDTree(_in_units(kernel.road, samples.position_mi, samples.step, step_s), balanced_tree=False)
    node, target_node = (np.rint(x / lattice_mi).astype(int) for x in (samples.position_mi, target_mi))
    noise = kernel.noise(samples.probe_variance)
    table: Floats = np.zeros((0, 0))
    for begin in range(0, len(middle_mi), TILES_AT_ONCE):
        x_mi, t = middle_mi[begin : begin + TILES_AT_ONCE], middle_step[begin : begin + TILES_AT_ONCE]
        near = tree.query(_in_units(kernel.road, x_mi, t, step_s), np.arange(min(NEIGHBOURS, len(node))) + 1)[1]
        dx_mi, dt = np.abs(samples.position_mi[near] - x_mi[:, None]), np.abs(samples.step[near] - t[:, None])
        within = (dx_mi <= REACH_MI) & (dt <= REACH_STEPS)
        tile_mi = WIDEST_TILE * UNIT_MI
        tile_steps = (WIDEST_TILE * max(UNIT_S, step_s) + abs(kernel.road.delay_s(np.array(tile_mi)))) / step_s
        nodes = int(2 * dx_mi[within].max(initial=tile_mi) / lattice_mi) + 3
        lags = int(2 * dt[within].max(initial=tile_steps)) + 3
        if nodes > table.shape[0] or 2 * lags + 1 > table.shape[1]:
            lag_s = np.arange(-lags, lags + 1) * step_s
            table = kernel.road.covariance(np.arange(nodes)[:, None] * lattice_mi, lag_s) + level_sd**2
        known, asked = (node, samples.step, samples.speed_mph, noise), (row, step, target_node)
        _solve_tiles(table, np.where(within, near, -1), first[begin:], known, asked, mean, variance)
    return mean, variance + kernel.road.noise_sd**2


@compiled
def _solve_tiles(
    table: Floats,
    near: Ints,
    first: Ints,
    known: tuple[Ints, Ints, Floats, Floats],
    asked: tuple[Ints, Ints, Ints],
    mean: Floats,
    variance: Floats,
) -> None:
    """Each tile's targets, `first[tile]` onward, from its samples `near`, −1 for none. `mean` holds the prior level.

    `table[Δnode, middle + Δstep]` is the covariance for Δnode ≥ 0. A row of `work` holds a sample's covariances with
    the samples and the targets, its speed, and 1; elimination leaves Lᵀ in the first part and L⁻¹ times the rest.
    """
    (node, step, speed, noise), (row, column, target_node) = known, asked
    middle, widest = table.shape[1] // 2, 0
    for tile in range(len(near)):
        widest = max(widest, first[tile + 1] - first[tile])
    work = np.empty((near.shape[1], near.shape[1] + widest + 2))
    x, t = np.empty(work.shape[1], np.int64), np.empty(work.shape[1], np.int64)
    used = np.empty(near.shape[1], np.int64)
    for tile in range(len(near)):
        size, targets = 0, first[tile + 1] - first[tile]
        for sample in near[tile]:
            if sample >= 0:
                used[size], x[size], t[size] = sample, node[sample], step[sample]
                size += 1
        end = size + targets
        for k in range(targets):
            x[size + k], t[size + k] = target_node[row[first[tile] + k]], column[first[tile] + k]
        for i in range(size):
            for j in range(i, end):
                dx, dt = x[j] - x[i], t[j] - t[i]
                work[i, j] = table[np.uint64(abs(dx)), np.uint64(middle + (dt if dx >= 0 else -dt))]
            work[i, i] += noise[used[i]]
            work[i, end], work[i, end + 1] = speed[used[i]], 1.0
            own = work[i, i : end + 2]
            for above in range(i):
                other = work[above, i : end + 2]
                factor = other[0]
                for j in range(len(own)):
                    own[j] -= factor * other[j]
            scale = 1 / np.sqrt(own[0])
            for j in range(len(own)):
                own[j] *= scale
        for k in range(targets):
            at = row[first[tile] + k], column[first[tile] + k]
            level, total, left = mean[at], 0.0, table[0, middle]
            for i in range(size):
                total += work[i, size + k] * (work[i, end] - level * work[i, end + 1])
                left -= work[i, size + k] ** 2
            mean[at], variance[at] = level + total, left
