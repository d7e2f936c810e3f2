"""The filter on linear Gaussian models, where the Kalman filter is exact."""

import numba
import numpy as np
import pytest

from roadlake.models.state.particle.filter import CellObservations, Localisation, StateSpaceModel, run_filter

STEPS = 25
SENSOR_SD = 1.0


@numba.njit
def advance_linear(state, outputs, road, inputs, constants, noise, noise_offsets):
    """x[c] ← retained·x[c] + behind·x[c − 1] + white·noise + smooth·disturbance."""
    retained = constants[0]
    behind = constants[1]
    white = constants[2]
    smooth = constants[3]
    for c in range(state.shape[1] - 1, -1, -1):
        for p in range(state.shape[2]):
            kept = retained * state[0, c, p] + (behind * state[0, c - 1, p] if c else 0)
            state[0, c, p] = outputs[0, c, p] = (
                kept + white * noise[noise_offsets[0, 0, c] + p] + smooth * state[1, c, p]
            )


def experiment(cells, sensors, constants, coherence):
    """The model, readings drawn from it, and the Kalman filter's mean and sd."""
    retained, behind, white, smooth = constants
    rng = np.random.default_rng(0)
    index = np.arange(cells)
    transition = retained * np.eye(cells) + behind * np.eye(cells, k=-1)
    noise = white**2 * np.eye(cells) + smooth**2 * coherence ** np.abs(index[:, None] - index)
    truth = np.zeros(cells)
    mean = np.zeros(cells)
    covariance = np.zeros((cells, cells))
    readings = []
    exact = []
    for _ in range(STEPS):
        truth = transition @ truth + rng.multivariate_normal(np.zeros(cells), noise)
        readings.append(rng.normal(truth[sensors], SENSOR_SD))
        mean = transition @ mean
        covariance = transition @ covariance @ transition.T + noise
        innovation = covariance[np.ix_(sensors, sensors)] + SENSOR_SD**2 * np.eye(len(sensors))
        gain = covariance[:, sensors] @ np.linalg.inv(innovation)
        mean = mean + gain @ (readings[-1] - mean[sensors])
        covariance = covariance - gain @ covariance[sensors]
        exact.append([mean, np.sqrt(covariance.diagonal())])
    step = np.repeat(np.arange(STEPS), len(sensors))
    observations = CellObservations(
        step, 0 * step, np.tile(sensors, STEPS), np.ravel(readings), np.full(step.size, SENSOR_SD)
    )
    model = StateSpaceModel(
        advance_linear, np.zeros((0, cells)), np.zeros((STEPS, 0, cells)), constants, 1, 1, 1, [0], [coherence]
    )
    return model, observations, np.moveaxis(exact, 0, -1)


def estimate(model, observations, localisation, particles, seed=0):
    state = np.zeros((2, model.road.shape[1], particles), np.float32)
    return np.array(run_filter(model, state, observations, localisation, seed))[:, 0]


def test_one_block_converges_to_the_kalman_filter():
    model, observations, exact = experiment(6, [1, 4], [0.5, 0.4, 0.5, 0.7], coherence=0.8)
    few, many = (estimate(model, observations, Localisation(6, 1), particles) - exact for particles in (200, 20_000))
    assert np.abs(many).mean(axis=(1, 2)).max() < 0.015
    assert np.abs(many).mean() < 0.2 * np.abs(few).mean()


def test_local_blocks_follow_the_kalman_filter_on_a_long_road_where_one_weight_collapses():
    model, observations, exact = experiment(200, list(range(0, 200, 2)), [0.6, 0.3, 0.7, 0.3], coherence=0.5)
    local, whole = (estimate(model, observations, each, 500) for each in (Localisation(2, 3), Localisation(200, 1)))
    assert np.abs(local[0] - exact[0]).mean() < 0.15 < 0.6 < np.abs(whole[0] - exact[0]).mean()
    assert local[1].mean() == pytest.approx(exact[1].mean(), rel=0.06)
    assert whole[1].mean() < 0.5 * exact[1].mean()


def test_a_wild_reading_leaves_the_estimate_finite_and_order_does_not_matter():
    model, observations, _ = experiment(6, [1, 4], [0.5, 0.4, 0.5, 0.7], coherence=0.8)
    observations.value[10] = 1e6
    forward = estimate(model, observations, Localisation(2, 2), 50)
    assert np.isfinite(forward).all()
    backward = CellObservations(*(column[::-1] for column in observations))
    np.testing.assert_array_equal(forward, estimate(model, backward, Localisation(2, 2), 50))


@pytest.mark.parametrize(("column", "wrong"), [("cell", 6), ("variable", 1), ("value", np.nan), ("sd", 0)])
def test_impossible_observations_are_refused(column, wrong):
    model, observations, _ = experiment(6, [1, 4], [0.5, 0.4, 0.5, 0.7], coherence=0.8)
    getattr(observations, column)[3] = wrong
    with pytest.raises(ValueError, match="observation"):
        estimate(model, observations, Localisation(2, 2), 10)
