"""CTM-v against the thesis's own equations, conservation, and exact solutions."""

import numpy as np
import pytest

from roadlake.models.state.ctmv import advance, stable_substeps

TOP = 70.0


def published_step(speed, hours_per_mile):
    """Equations 3.14 and 3.15, as printed."""

    def r(v):
        return v * v - TOP * v

    a = speed[:-1]
    b = speed[1:]
    flux = np.where(a <= b, r(np.minimum(np.maximum(TOP / 2, a), b)), np.maximum(r(a), r(b)))
    return np.vstack([speed[:1], speed[1:-1] - hours_per_mile * np.diff(flux, axis=0), speed[-1:]])


def density(speed, wave):
    return np.where(speed >= TOP - wave, 1 - speed / TOP, wave / (speed + wave))


def after_a_jump(upstream, downstream, wave, hours=0.02, cell_mi=0.005):
    """Positions and speeds some time after two uniform states met at zero."""
    x = np.arange(-2, 2, cell_mi) + cell_mi / 2
    speed = np.where(x < 0, upstream, downstream).astype(np.float32)[:, None]
    substeps = stable_substeps(hours * 3600, cell_mi, TOP)
    advance(speed, substeps, hours / substeps / cell_mi, TOP, wave)
    return x / hours, speed[:, 0]


def test_with_greenshields_diagram_it_is_the_published_update():
    expected = np.random.default_rng(0).uniform(0, TOP, (30, 7))
    speed = expected.astype(np.float32)
    advance(speed, 5, 0.9 / TOP, TOP, TOP)
    for _ in range(5):
        expected = published_step(expected, 0.9 / TOP)
    np.testing.assert_allclose(speed, expected, atol=1e-3)


@pytest.mark.parametrize("wave", [12.0, 40.0, TOP])
def test_a_closed_road_keeps_its_vehicles(wave):
    speed = np.random.default_rng(1).uniform(0, TOP, (40, 5)).astype(np.float32)
    speed[0], speed[-1] = TOP, 0  # an empty road sends nothing, a standing queue receives nothing
    before = density(speed, wave)[1:-1].sum(axis=0)
    advance(speed, 200, 1 / TOP, TOP, wave)
    np.testing.assert_allclose(density(speed, wave)[1:-1].sum(axis=0), before, rtol=1e-4)
    assert speed.min() >= -1e-3 and speed.max() <= TOP + 1e-3
    assert speed[1].min() > 60 and speed[-2].max() < 5


@pytest.mark.parametrize(("upstream", "downstream", "wave"), [(50, 5, TOP), (65, 20, TOP), (62, 4, 12), (40, 8, 12)])
def test_a_shock_moves_at_the_rankine_hugoniot_speed(upstream, downstream, wave):
    ray_mph, speed = after_a_jump(upstream, downstream, float(wave))
    sides = np.array([upstream, downstream])
    rho = density(sides, wave)
    front_mph = ray_mph[np.argmax(density(speed, wave) > rho.mean())]
    assert front_mph == pytest.approx(np.diff(rho * sides)[0] / np.diff(rho)[0], abs=0.5)


def test_a_queue_clears_in_the_exact_fan():
    ray_mph, speed = after_a_jump(10, 60, TOP)
    assert np.abs(speed - np.clip((ray_mph + TOP) / 2, 10, 60)).mean() < 0.25


def test_the_step_is_the_longest_that_is_stable():
    assert stable_substeps(30, 0.1, 60) == 5
    assert stable_substeps(30, 0.1, 61) == 6
    assert stable_substeps(1, 1.0, 60) == 1
