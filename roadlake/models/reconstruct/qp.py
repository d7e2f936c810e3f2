"""The quadratic program (QP) for bounds and for total variation, solved by cvxpy, and the cheaper projection."""

import threading

import numpy as np
from scipy import sparse
from scipy.optimize.elementwise import find_root

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.reconstruct.base import Bounds

# Whole signals are batched up to this many unknowns, because cvxpy's set-up takes longer than a small solve.
UNKNOWNS_PER_BATCH = 20_000
# The weight of the squared differences beside the total variation, for signals scaled to a range of one.
TIE_BREAK_WEIGHT = 0.1

_CVXPY_LOCK = threading.Lock()  # cvxpy numbers its expressions with a global counter that is not thread-safe


def solve_intervals(
    fine: Floats, means: Floats, selected: Bools, bounds: Bounds, total_variation: bool = False
) -> None:
    """Replace the selected intervals of `fine` by the optimum, while the other intervals stay fixed.

    Args:
        fine: (signal, interval, part), changed in place.
        means: (signal, interval).
        selected: (signal, interval): the intervals to solve for.
        bounds: The range of the signal.
        total_variation: Whether to minimise the absolute differences instead of the squared ones.
    """
    cumulative_unknowns = np.cumsum(selected.sum(axis=1)) * fine.shape[2]
    batch_of_signal = np.where(selected.any(axis=1), cumulative_unknowns // UNKNOWNS_PER_BATCH, -1)
    for batch in np.unique(batch_of_signal[batch_of_signal >= 0]):
        rows = batch_of_signal == batch
        fine[rows] = _solve_batch(fine[rows], means[rows], selected[rows], bounds, total_variation)


def project_on_constraints(values: Floats, means: Floats, bounds: Bounds) -> Floats:
    """Move each row of `values` (interval, part) to the nearest values that have its mean and lie within the bounds.

    That projection is a shift followed by a clip, so only the shift has to be found.
    """

    def shift_and_clip(shift: Floats, rows: Ints) -> Floats:
        return np.clip(values[rows] + shift[:, None], bounds.low, bounds.high)

    def mean_error(shift: Floats, rows: Ints) -> Floats:
        return shift_and_clip(shift, rows).mean(axis=1) - means[rows]

    all_rows = np.arange(len(means))
    min_shift = means - values.max(axis=1) - 1
    max_shift = means - values.min(axis=1) + 1
    root = find_root(mean_error, (min_shift, max_shift), args=(all_rows,))
    projected = shift_and_clip(root.x, all_rows)
    on_bound = (means == bounds.low) | (means == bounds.high)
    return np.where(on_bound[:, None], means[:, None], projected)


def _solve_batch(fine: Floats, means: Floats, selected: Bools, bounds: Bounds, total_variation: bool) -> Floats:
    """Scale each signal so that its means range from 0 to 1, solve, and scale back. Returns `fine`, changed."""
    signal_offset = np.nanmin(means, axis=1, keepdims=True)
    signal_scale = np.nanmax(means, axis=1, keepdims=True) - signal_offset
    signal_scale[signal_scale == 0] = 1
    offset = np.broadcast_to(signal_offset, means.shape)[selected][:, None]  # (selected interval, 1)
    scale = np.broadcast_to(signal_scale, means.shape)[selected][:, None]
    solution = _solve_qp(
        fine=(fine - signal_offset[..., None]) / signal_scale[..., None],
        selected=selected,
        means=(means[selected][:, None] - offset) / scale,
        low=(bounds.low - offset) / scale,
        high=(bounds.high - offset) / scale,
        total_variation=total_variation,
    )
    # The solver meets its constraints only to a tolerance. The projection makes them exact.
    fine[selected] = project_on_constraints(solution * scale + offset, means[selected], bounds)
    return fine


def _solve_qp(fine: Floats, selected: Bools, means: Floats, low: Floats, high: Floats, total_variation: bool) -> Floats:
    """Return the optimum as (selected interval, part). `means`, `low` and `high` are (selected interval, 1)."""
    import cvxpy as cp  # it takes a second to import, and most nights do not need it

    parts = fine.shape[2]
    unknown = np.repeat(selected.ravel(), parts)
    differences, steps = _difference_matrix(np.isfinite(fine).reshape(len(fine), -1), unknown)
    fixed_values = np.where(unknown, 0, np.nan_to_num(fine.ravel()))
    averaging = sparse.kron(sparse.eye_array(len(means)), np.full((1, parts), 1 / parts), format="csr")
    with _CVXPY_LOCK:
        z = cp.Variable(len(means) * parts)
        jumps = differences[:, unknown] @ z + differences @ fixed_values
        # A gap is crossed in equal steps, so a jump J over n steps costs J² / n.
        cost = cp.sum_squares(cp.multiply(steps**-0.5, jumps))
        constraints = [averaging @ z == means.ravel()]
        if total_variation:
            # This optimum stays between the lowest and the highest mean, so it needs no bounds.
            cost = cp.norm1(jumps) + TIE_BREAK_WEIGHT * cost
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


def _difference_matrix(present: Bools, unknown: Bools) -> tuple[sparse.csc_array, Ints]:
    """Return the matrix that takes differences of successive present values, and how many steps each spans.

    `present` is (signal, time) and `unknown` is the same shape flattened. Only differences that involve an unknown
    value are included.
    """
    positions = np.flatnonzero(present)
    before = positions[:-1]
    after = positions[1:]
    same_signal = before // present.shape[1] == after // present.shape[1]
    included = same_signal & (unknown[before] | unknown[after])
    before = before[included]
    after = after[included]
    rows = np.tile(np.arange(before.size), 2)
    columns = np.concatenate([before, after])
    signs = np.repeat([-1.0, 1.0], before.size)
    matrix = sparse.csc_array((signs, (rows, columns)), shape=(before.size, present.size))
    return matrix, after - before
