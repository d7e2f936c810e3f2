"""The compiled filter against plain NumPy, and against the exact Kalman filter where the model is linear."""

import numpy as np
import pytest

from roadlake.models.state.ctmv import advance
from roadlake.models.state.enkf import run_cycles
from roadlake.models.state.enkf_inputs import ProcessModel, SpeedObservations

CELLS = 10
CYCLES = 12
TOP = 70.0
PLACES = np.array([2.0, 6.5])
READING_VARIANCE = 0.01
H = np.maximum(1 - np.abs(np.arange(CELLS) - PLACES[:, None]), 0)


def filtered(
    first, readings, noise, perturbations, *, slots, radius, queue_sd, free_sd, relaxation=0.0, background=np.nan
):
    model = ProcessModel(
        1, 1 / TOP, TOP, TOP, 0.6, np.full(CELLS, queue_sd), np.full(CELLS, free_sd), 30.0, 50.0, relaxation
    )
    each = np.ones(readings.size)
    total = len(noise)
    observations = SpeedObservations(
        2 * np.arange(total + 1).clip(max=CYCLES),
        np.tile(PLACES, CYCLES),
        readings.ravel(),
        READING_VARIANCE * each,
        radius * each,
        np.full((total, CELLS), background),
    )
    mean, variance = np.zeros((2, total, CELLS))
    run_cycles(
        np.tile(first.astype(np.float32), (slots, 1, 1)), 0, model, observations, noise, perturbations, mean, variance
    )
    return mean[:CYCLES], variance[:CYCLES]


def test_the_localised_smoother_equals_plain_numpy():
    random = np.random.default_rng(0)
    members = 16
    slots = 3
    radius = 3.5
    first = random.uniform(20, 60, (CELLS, members))
    readings = random.uniform(20, 60, (CYCLES, 2))
    noise = random.standard_normal((CYCLES + slots - 1, CELLS, members), np.float32)
    options = {"slots": slots, "radius": radius, "queue_sd": 4.0, "free_sd": 2.0, "relaxation": 0.1, "background": 40.0}
    mean, variance = filtered(first, readings, noise, np.zeros((2 * CYCLES, 0), np.float32), **options)

    colour = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS))))
    past = [first]
    for cycle, draw in enumerate(noise):
        speed = past[-1].clip(0, TOP).astype(np.float32)
        advance(speed, 1, 1 / TOP, TOP, TOP)
        sd = np.interp(speed.mean(axis=1), [30, 50], [4, 2])[:, None]
        past.append(speed + sd * (colour @ draw) + 0.1 * (40 - speed))
        for row, place, reading in zip(H, PLACES, readings[cycle], strict=True) if cycle < CYCLES else ():
            predicted = row @ past[-1]
            deviation = predicted - predicted.mean()
            innovation_variance = predicted.var(ddof=1) + READING_VARIANCE
            innovation = reading - predicted.mean() - deviation / (1 + np.sqrt(READING_VARIANCE / innovation_variance))
            taper = np.maximum(1 - ((np.arange(CELLS) - place) / radius) ** 2, 0) ** 2
            for ensemble in past[1:][-slots:]:
                ensemble += np.outer(taper * (ensemble @ deviation) / (members - 1) / innovation_variance, innovation)
    np.testing.assert_allclose(mean, np.mean(past[1 : CYCLES + 1], axis=2), atol=0.02)
    np.testing.assert_allclose(variance, np.var(past[1 : CYCLES + 1], axis=2, ddof=1), rtol=0.01)


@pytest.mark.parametrize("perturbed", [True, False])
@pytest.mark.parametrize("lag", [0, 2])
def test_small_waves_are_filtered_as_the_exact_kalman_filter_does(perturbed, lag):
    random = np.random.default_rng(1)
    members = 20_000
    level = 15.0
    sd = 0.1
    readings = level + 0.2 * random.standard_normal((CYCLES, 2))
    first = level + sd * random.standard_normal((CELLS, members))
    noise = random.standard_normal((CYCLES + lag, CELLS, members), np.float32)
    perturbations = random.standard_normal((2 * CYCLES, members * perturbed), np.float32)
    mean, variance = filtered(
        first, readings, noise, perturbations, slots=lag + 1, radius=np.inf, queue_sd=sd, free_sd=sd
    )

    # Around a uniform queue the model is upwind advection at 2v − v_max. Stacking past states makes the smoother.
    moved = (TOP - 2 * level) / TOP
    size = CELLS * (lag + 1)
    f = np.eye(size, k=-CELLS)
    q = np.zeros((size, size))
    h = np.pad(H, ((0, 0), (0, size - CELLS)))
    f[:CELLS, :CELLS] = (1 - moved) * np.eye(CELLS) + moved * np.eye(CELLS, k=1)
    f[[0, CELLS - 1], :CELLS] = np.eye(CELLS)[[0, -1]]
    q[:CELLS, :CELLS] = sd**2 * 0.6 ** np.abs(np.subtract.outer(np.arange(CELLS), np.arange(CELLS)))
    x = np.zeros(size)
    p = sd**2 * np.eye(size)
    for cycle, reading in enumerate(readings - level):
        x = f @ x
        p = f @ p @ f.T + q
        gain = p @ h.T @ np.linalg.inv(h @ p @ h.T + READING_VARIANCE * np.eye(2))
        x = x + gain @ (reading - h @ x)
        p = p - gain @ h @ p
        if cycle >= lag:
            np.testing.assert_allclose(mean[cycle - lag] - level, x[-CELLS:], atol=0.025)
            np.testing.assert_allclose(variance[cycle - lag], np.diag(p)[-CELLS:], rtol=0.06)
