"""The convex programme behind bounds and total variation, handed to cvxpy."""

import threading

import numpy as np
from scipy import sparse
from scipy.optimize.elementwise import find_root

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.reconstruct.base import Bounds

VALUES_PER_PROGRAMME = 20_000  # whole signals are batched up to this, since cvxpy's set-up outweighs a small solve
TIE_BREAK = 0.1  # weight of the squares beside total variation, on signals scaled to a range of one
_CVXPY_LOCK = threading.Lock()  # cvxpy numbers its expressions with one unguarded global counter


def solve_intervals(fine: Floats, means: Floats, chosen: Bools, bounds: Bounds, total_variation: bool = False) -> None:
    """Replace the `chosen` (signal, interval) of `fine` (signal, interval, part) by the optimum, the rest held."""
    values_so_far = np.cumsum(chosen.sum(axis=1)) * fine.shape[2]
    batch = np.where(chosen.any(axis=1), values_so_far // VALUES_PER_PROGRAMME, -1)
    for number in np.unique(batch[batch >= 0]):
        rows = batch == number
        part, mean, free = fine[rows], means[rows], chosen[rows]
        offset = np.nanmin(mean, axis=1, keepdims=True)
        scale = np.nanmax(mean, axis=1, keepdims=True) - offset
        scale[scale == 0] = 1
        offsets, scales = (np.broadcast_to(a, mean.shape)[free][:, None] for a in (offset, scale))
        solved = _solve(
            (part - offset[..., None]) / scale[..., None],
            free,
            (mean[free][:, None] - offsets) / scales,
            (bounds.low - offsets) / scales,
            (bounds.high - offsets) / scales,
            total_variation,
        )
        # The solver meets its constraints only to a tolerance.
        part[free] = nearest_feasible(solved * scales + offsets, mean[free], bounds)
        fine[rows] = part


def nearest_feasible(values: Floats, means: Floats, bounds: Bounds) -> Floats:
    """The projection of each row of `values` (interval, part) on its mean and the bounds: a shift, then a clip."""

    def shifted(shift: Floats, row: Ints) -> Floats:
        return np.clip(values[row] + shift[:, None], bounds.low, bounds.high)

    rows, bracket = np.arange(len(means)), (means - values.max(axis=1) - 1, means - values.min(axis=1) + 1)
    found = find_root(lambda shift, row: shifted(shift, row).mean(axis=1) - means[row], bracket, args=(rows,))
    projected = shifted(found.x, rows)
    return np.where(((means == bounds.low) | (means == bounds.high))[:, None], means[:, None], projected)


def _solve(fine: Floats, free: Bools, means: Floats, low: Floats, high: Floats, total_variation: bool) -> Floats:
    """The (free interval, part) optimum. `means`, `low` and `high` are (free interval, 1)."""
    import cvxpy as cp  # a second to import, and most nights need none of it

    parts = fine.shape[2]
    unknown = np.repeat(free.ravel(), parts)
    differences, spans = _differences(np.isfinite(fine).reshape(len(fine), -1), unknown)
    held = np.where(unknown, 0, np.nan_to_num(fine.ravel()))
    averaging = sparse.kron(sparse.eye_array(len(means)), np.full((1, parts), 1 / parts), format="csr")
    with _CVXPY_LOCK:
        z = cp.Variable(len(means) * parts)
        jumps = differences[:, unknown] @ z + differences @ held
        # A gap is crossed in equal steps, so a jump J over n steps costs J² / n.
        cost = cp.sum_squares(cp.multiply(spans**-0.5, jumps))
        constraints = [averaging @ z == means.ravel()]
        if total_variation:  # its optimum never passes the highest or lowest mean, so the bounds hold unasked
            cost = cp.norm1(jumps) + TIE_BREAK * cost
        else:
            if np.isfinite(low).all():
                constraints.append(z >= np.repeat(low, parts))
            if np.isfinite(high).all():
                constraints.append(z <= np.repeat(high, parts))
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, max_threads=1)
    if z.value is None:
        raise ArithmeticError(f"cvxpy found no reconstruction: {problem.status}")
    return z.value.reshape(-1, parts)


def _differences(present: Bools, unknown: Bools) -> tuple[sparse.csc_array, Ints]:
    """The differences of successive present values that involve an unknown, and how many steps each spans."""
    places = np.flatnonzero(present)
    before, after = places[:-1], places[1:]
    wanted = (before // present.shape[1] == after // present.shape[1]) & (unknown[before] | unknown[after])
    before, after = before[wanted], after[wanted]
    rows = np.tile(np.arange(before.size), 2)
    signs = np.repeat([-1.0, 1.0], before.size)
    matrix = sparse.csc_array((signs, (rows, np.concatenate([before, after]))), shape=(before.size, present.size))
    return matrix, after - before
