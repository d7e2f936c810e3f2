"""Reconstruction: speed.

`convex` beside cvxpy on eq. 3.12, for a day of 2,880 means divided in three, one detector-day a call. cvxpy solves
with Clarabel and with OSQP, and the faster counts. The first row is speeds, where no bound binds. The second is a
quiet lane's counts, where zero binds all night: there `convex` itself hands those hours to cvxpy, or projects them.
"""

from functools import partial

import cvxpy as cp
import numpy as np
from scipy import sparse

from benchmarks.harness import Section, best_time_s
from roadlake.models.arrays import Floats
from roadlake.models.reconstruct import METHODS, Bounds

INTERVALS = 2880
PARTS = 3


def cvxpy_optimum(means: Floats, bounded: bool, solver: str) -> Floats:
    z = cp.Variable(INTERVALS * PARTS, nonneg=bounded)
    averaging = sparse.kron(sparse.eye_array(INTERVALS), np.full((1, PARTS), 1 / PARTS))
    cp.Problem(cp.Minimize(cp.sum_squares(cp.diff(z))), [averaging @ z == means]).solve(solver=solver)
    return z.value


def run(section: Section) -> None:
    rng = np.random.default_rng(0)
    hour = np.linspace(0, 24, INTERVALS)
    rush = np.exp(-((hour - 8) ** 2)) + np.exp(-((hour - 17) ** 2))
    speeds = 66 - 40 * rush + rng.normal(0, 3, INTERVALS)
    counts = rng.poisson(0.5 + 8 * np.sin(np.pi * hour / 24) ** 2 + 6 * rush).astype(float)
    rows = []
    for name, means, bounded in (("speeds, mph", speeds, False), ("counts", counts, True)):
        cvxpy_s = min(best_time_s(partial(cvxpy_optimum, means, bounded, solver)) for solver in (cp.CLARABEL, cp.OSQP))
        convex_s = best_time_s(partial(METHODS["convex"], means[None], PARTS), 3 if bounded else 200)
        projected_s = best_time_s(partial(METHODS["convex"], means[None], PARTS, Bounds(optimal=False)), 20)
        reference = cvxpy_optimum(means, bounded, cp.CLARABEL)
        difference = float(np.abs(METHODS["convex"](means[None], PARTS)[0] - reference).max())
        rows.append((name, 1000 * cvxpy_s, 1000 * convex_s, 1000 * projected_s, f"{difference:.1e}"))
        if not bounded:
            section.target("times as fast as cvxpy", cvxpy_s / convex_s, at_least=200)
            section.target("largest difference from cvxpy, mph", difference, at_most=1e-4)
    section.table(("signal", "cvxpy, ms", "`convex`, ms", "with projection, ms", "largest difference"), rows)
