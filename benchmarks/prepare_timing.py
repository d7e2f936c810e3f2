"""Batched Akima interpolation against SciPy.

A day of 30 s polls for each of 1,000 detectors, with stamps off by up to 5 s and 2% of the polls lost, is interpolated
to the grid. SciPy's `Akima1DInterpolator` takes one series at a time, since each has stamps of its own.
"""

import os
from unittest.mock import patch

import numpy as np
from scipy.interpolate import Akima1DInterpolator

from benchmarks.harness import Section, best_time_s
from roadlake.models.regularise.akima import akima
from roadlake.models.threads import thread_count

DETECTORS = 1000
STEPS = 2880
STEP_S = 30.0


def run(section: Section) -> None:
    rng = np.random.default_rng(0)
    grid = STEP_S * np.arange(STEPS)
    times = grid + rng.uniform(-5, 5, (DETECTORS, STEPS))
    values = np.where(rng.random(times.shape) < 0.02, np.nan, rng.poisson(8, times.shape))

    def with_scipy() -> list[np.ndarray]:
        received = ~np.isnan(values)
        return [Akima1DInterpolator(x[k], y[k])(grid) for x, y, k in zip(times, values, received, strict=True)]

    batched = np.nan_to_num(akima(times, values, grid), nan=-1)
    reference = np.nan_to_num(with_scipy(), nan=-1)
    scipy_s = best_time_s(with_scipy)
    batched_s = best_time_s(lambda: akima(times, values, grid), 9)
    with patch.dict(os.environ, ROADLAKE_THREADS="1"):
        alone_s = best_time_s(lambda: akima(times, values, grid), 9)
    rows = [("SciPy", 1, scipy_s), ("`akima`", 1, alone_s), ("`akima`", thread_count(), batched_s)]
    section.table(
        ["", "threads", "µs per series", "times as fast"],
        [(name, threads, 1e6 * seconds / DETECTORS, scipy_s / seconds) for name, threads, seconds in rows],
    )
    section.target("times as fast as SciPy", scipy_s / batched_s, at_least=10)
    section.target("largest difference from SciPy", float(np.abs(batched - reference).max()), at_most=1e-9)
