"""Both traffic models against plain NumPy, conservation, and exact solutions of the kinematic wave equation."""

import numpy as np
import pytest

from roadlake.models.state.particle import base, lnctm, scm
from roadlake.models.state.particle.filter import make_noise_pool
from tests.support import particle_reference as reference

FREE = 60.0
WAVE = 15.0
JAM = 150.0
CRITICAL = JAM * WAVE / (FREE + WAVE)
CAPACITY = FREE * CRITICAL
BOTH = pytest.mark.parametrize("traffic_model", [lnctm, scm])


class SimulatedRoad:
    """One lane with a triangular diagram, whose ghosts keep their first densities."""

    def __init__(self, traffic_model, density, cell_mi=0.1, particles=1, **noise):
        self.traffic_model = traffic_model
        self.cell_mi = cell_mi
        self.substep_s = 3600 * cell_mi / (1.2 * FREE)
        self.road = np.outer([FREE, WAVE, JAM, CAPACITY, CAPACITY, 1], np.ones(len(density))).astype(np.float32)
        self.inputs = np.zeros((base.INPUT_COUNT, len(density)), np.float32)
        self.inputs[base.REFERENCE_VPM] = density
        self.state = traffic_model.initial_state(self.road, np.asarray(density, float), particles)
        calm = {"noise": 0} | ({"breakdown": 1} if traffic_model is lnctm else {})
        self.constants = traffic_model.make_constants(self.substep_s, cell_mi, **calm | noise)
        self.rng = np.random.default_rng(0)
        self.noise = make_noise_pool(self.rng, particles)

    def advance(self, seconds):
        _, cells, particles = self.state.shape
        shape = round(seconds / self.substep_s), self.traffic_model.DRAWS, cells
        self.noise_offsets = self.rng.integers(len(self.noise) - particles, size=shape, dtype=np.uint32)
        outputs = np.empty((3, cells, particles), np.float32)
        self.traffic_model.advance(
            self.state, outputs, self.road, self.inputs, self.constants, self.noise, self.noise_offsets
        )
        return outputs

    def vehicles(self):
        queues = self.state[lnctm.RAMP_QUEUE].sum(axis=0) if self.traffic_model is lnctm else 0
        return (self.state[base.DENSITY, 1:-1].sum(axis=0) + queues) * self.cell_mi


@pytest.mark.parametrize(("traffic_model", "plain"), [(lnctm, reference.advance_lnctm), (scm, reference.advance_scm)])
@pytest.mark.parametrize("seed", range(3))
def test_compiled_model_equals_numpy(traffic_model, plain, seed):
    rng = np.random.default_rng(seed)
    road = SimulatedRoad(traffic_model, rng.uniform(0, 120, 20), particles=37, noise=1)
    road.road[2:] *= rng.integers(1, 4, 20)
    road.road[base.CAPACITY_VPH] *= 1.1
    road.inputs[:] = rng.random((7, 20)) * np.array([[900, 0.2, 90, 3, 0.3, 0.1, 0.1]]).T
    road.state[base.SOURCE_NOISE :] = rng.standard_normal((3, 20, 37))
    if traffic_model is lnctm:
        road.constants = lnctm.make_constants(road.substep_s, road.cell_mi)
    state = road.state.copy()
    outputs = road.advance(30)
    expected = plain(
        state, road.road, road.inputs, road.constants, road.noise[road.noise_offsets[..., None] + np.arange(37)]
    )
    np.testing.assert_allclose(outputs[:, 1:-1], expected[:, 1:-1], rtol=1e-3, atol=0.02)
    np.testing.assert_allclose(road.state, state, rtol=1e-3, atol=0.02)


@BOTH
def test_a_closed_road_keeps_its_vehicles_through_noise_and_a_lane_drop(traffic_model):
    road = SimulatedRoad(
        traffic_model, np.r_[0, np.random.default_rng(1).uniform(0, JAM, 30), JAM], particles=20, noise=2
    )
    road.road[2:, :15] *= 2
    before = road.vehicles()
    road.advance(600)
    np.testing.assert_allclose(road.vehicles(), before, rtol=1e-5)
    assert (road.state[base.DENSITY] >= 0).all()
    assert (road.state[base.DENSITY] <= road.road[base.JAM_VPM, :, None] + 1e-3).all()
    assert road.state[base.DENSITY, -5].min() > 0.9 * JAM


def test_vehicles_that_cannot_merge_wait_on_the_ramp():
    road = SimulatedRoad(lnctm, np.r_[0, np.full(10, 0.95 * JAM), JAM], particles=20, noise=1)
    road.inputs[base.ON_RAMP_VPH, 5] = 600
    before = road.vehicles()
    road.advance(180)
    np.testing.assert_allclose(road.vehicles(), before + 30, rtol=1e-5)
    assert road.state[lnctm.RAMP_QUEUE, 5].min() * road.cell_mi > 20


@BOTH
def test_ramps_add_their_flow_and_take_their_share(traffic_model):
    road = SimulatedRoad(traffic_model, np.full(20, 1000 / FREE))
    road.inputs[base.ON_RAMP_VPH, 5] = 400
    road.inputs[base.OFF_SHARE, 12] = 0.25
    road.advance(600)
    flow = road.advance(60)[base.FLOW_VPH, 1:-1, 0]
    np.testing.assert_allclose(flow, np.repeat([1000, 1400, 1050], [5, 7, 6]), rtol=1e-3)


@BOTH
@pytest.mark.parametrize(("behind", "ahead"), [(25, 110), (8, 60), (20, JAM)])
def test_a_shock_moves_at_the_rankine_hugoniot_speed(traffic_model, behind, ahead):
    place_mi = (np.arange(200) - 99.5) * 0.05
    road = SimulatedRoad(traffic_model, np.where(place_mi < 0, behind, ahead), cell_mi=0.05)
    road.advance(600)
    front_mi = (WAVE * (JAM - ahead) - FREE * behind) / (ahead - behind) / 6
    away = np.abs(place_mi - front_mi) > 0.2
    exact = np.where(place_mi < front_mi, behind, ahead)
    np.testing.assert_allclose(road.state[base.DENSITY, away, 0], exact[away], atol=1)


def test_a_released_queue_converges_to_the_exact_rarefaction():
    errors = []
    for cell_mi in (0.1, 0.025):
        place_mi = np.arange(-3, 7, cell_mi) + cell_mi / 2
        road = SimulatedRoad(lnctm, np.where(place_mi < 0, 120, 5), cell_mi)
        road.advance(300)
        exact = np.select([place_mi < -WAVE / 12, place_mi < FREE / 12], [120, CRITICAL], 5)
        errors.append(np.abs(road.state[base.DENSITY, :, 0] - exact).mean())
    assert errors[1] < min(0.6 * errors[0], 2)


@pytest.mark.parametrize("cell_mi", [0.1, 0.025])
def test_the_compositional_rarefaction_has_the_exact_front_and_a_capacity_drop(cell_mi):
    """Its drivers take time to accelerate, so a queue drains below capacity, and alike on every grid."""
    place_mi = np.arange(-3, 7, cell_mi) + cell_mi / 2
    road = SimulatedRoad(scm, np.where(place_mi < 0, 120, 5), cell_mi)
    road.advance(300)
    density = road.state[base.DENSITY, :, 0]
    drained = density[(place_mi > 0) & (place_mi < 4)].mean()
    assert 0.75 * CRITICAL < drained < 0.9 * CRITICAL
    assert place_mi[density > (drained + 5) / 2].max() == pytest.approx(FREE / 12, abs=0.15)


def test_capacity_drop_and_hysteresis():
    """The same demand passes a bottleneck that has not broken down, and never again once it has."""
    passed = []
    for broken in (0, 1):
        road = SimulatedRoad(lnctm, np.full(20, 1500 / FREE), breakdown=0)
        road.road[base.DISCHARGE_VPH, 15] = 1400
        road.state[lnctm.CONGESTED, 14] = broken
        road.advance(300)
        passed.append(road.advance(60)[base.FLOW_VPH, 17, 0])
    np.testing.assert_allclose(passed, [1500, 1400], rtol=1e-3)


def test_an_overloaded_node_breaks_down_with_the_papers_chance():
    road = SimulatedRoad(lnctm, np.full(5, 1500 / FREE), particles=4000, breakdown=lnctm.BREAKDOWN_CHANCE)
    road.road[base.DISCHARGE_VPH, 3] = 1400
    road.advance(10)
    assert road.state[lnctm.CONGESTED, 2].mean() == pytest.approx(1 - 0.6**2, abs=0.03)
