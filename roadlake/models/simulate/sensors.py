"""What detectors and probe vehicles report of a known traffic state."""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, seed_from
from roadlake.models.simulate.road import CELL_MI, STEP_S
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

CAR_FT, TRUCK_FT = 19.0, 62.0  # vehicle plus loop
MAX_VEHICLES = 32  # per lane and step; counts are binomial, since headways make them steadier than Poisson's
DRIVER_SPEED_SD = 0.07  # share of the mean speed
LANE_SPEED_SPREAD = 0.06  # the left lane is this much faster than the mean, the right one slower
PROBE_NOISE_MPH = 2.5


class LaneReadings(NamedTuple):
    """(lane, step), left lane first. Speed is NaN where no vehicle passed."""

    volume: Floats
    occupancy: Floats
    speed_mph: Floats


def watch_lanes(
    flow_vph: Floats, speed_mph: Floats, lanes: int, station: str, rng: np.random.Generator
) -> LaneReadings:
    """One station's readings of a (step,) flow and speed. Trucks keep right. Each loop has a sensitivity of its own,
    the same every day."""
    sensitivity = np.random.default_rng(seed_from(station)).normal(1, 0.06, (lanes, 1))
    leftness = np.linspace(1, -1, lanes)[:, None] if lanes > 1 else np.zeros((1, 1))
    expected = flow_vph * STEP_S / SECONDS_PER_HOUR / lanes * (1 + 0.08 * leftness)
    volume = rng.binomial(MAX_VEHICLES, np.minimum(expected / MAX_VEHICLES, 1))
    trucks = rng.binomial(volume, 0.06 - 0.05 * leftness)
    scatter = DRIVER_SPEED_SD * rng.normal(size=volume.shape) / np.sqrt(np.maximum(volume, 1))
    speed = np.maximum(speed_mph * (1 + LANE_SPEED_SPREAD * leftness + scatter), 2)
    length_ft = (CAR_FT * (volume - trucks) + TRUCK_FT * trucks) * sensitivity
    occupancy = np.minimum(length_ft / (speed * FEET_PER_MILE / SECONDS_PER_HOUR) / STEP_S, 1)
    return LaneReadings(volume.astype(float), occupancy, np.where(volume > 0, speed, np.nan))


def sample_probes(
    density_vpmpl: Floats, speed_mph: Floats, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Position (miles), time (seconds) and speed of reports from a (cell, step) field, where its vehicles are."""
    chosen = rng.choice(density_vpmpl.size, count, p=density_vpmpl.ravel() / density_vpmpl.sum())
    cell, step = np.unravel_index(chosen, density_vpmpl.shape)
    speed = speed_mph[cell, step] * rng.normal(1, DRIVER_SPEED_SD, count) + rng.normal(0, PROBE_NOISE_MPH, count)
    return (cell + rng.random(count)) * CELL_MI, (step + rng.random(count)) * STEP_S, np.maximum(speed, 0)
