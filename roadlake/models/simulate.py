"""A freeway with rush-hour queues: a cell transmission model with ramps, a capacity drop and stop-and-go waves."""

from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from roadlake.models.arrays import Floats, seed_from
from roadlake.units import FEET_PER_MILE, SECONDS_PER_HOUR

CELL_MI = 0.1
TICK_S = 5  # a vehicle at 70 mph crosses just under one cell
STEP_S = 30
STEPS_PER_DAY = 2880
CAPACITY_VPHPL = 2100.0
WAVE_MPH = 12.0
SLOWING_AT_CAPACITY = 0.14  # free-flow speed falls by this share between an empty and a full road
CAPACITY_DROP = 0.12
STOP_AND_GO = 0.16  # how much a queue's discharge swings, as a share of capacity
OFF_RAMP_SHARE, ON_RAMP_SHARE = 0.2, 0.25  # of the mainline's flow
INCIDENT_CHANCE = 0.5  # per day
INCIDENT_S = 1500
INCIDENT_CAPACITY = 0.35


class SimulatedRoad(NamedTuple):
    length_mi: float
    lanes: int
    free_flow_mph: float
    off_ramp_mi: float
    on_ramp_mi: float  # the merge is the bottleneck
    demand: float = 1.0  # at 1 it queues in most rush hours; under 0.85 only behind an incident


class SimulatedTraffic(NamedTuple):
    """Means over 30 s. The fields are (day, cell, step), the ramps' flows (day, step)."""

    flow_vph: Floats
    density_vpmpl: Floats
    speed_mph: Floats
    off_ramp_vph: Floats
    on_ramp_vph: Floats


def simulate(road: SimulatedRoad, days: int, rng: np.random.Generator) -> SimulatedTraffic:
    """Independent weekdays, each from an empty road at midnight."""
    cells = round(road.length_mi / CELL_MI)
    leave, join = round(road.off_ramp_mi / CELL_MI), round(road.on_ramp_mi / CELL_MI)
    capacity = CAPACITY_VPHPL * road.lanes
    critical = capacity / (road.free_flow_mph * (1 - SLOWING_AT_CAPACITY))
    jam = critical + capacity / WAVE_MPH
    demand = road.demand * capacity * _demand(days, rng)
    ramp_demand = road.demand * capacity * ON_RAMP_SHARE * _demand(days, rng)
    discharge = capacity * (1 - CAPACITY_DROP + STOP_AND_GO * np.tanh(_wander(days, 150, rng)))
    limit = capacity * _incidents(days, cells, rng)

    density = np.zeros((days, cells))  # vehicles per mile, all lanes
    crossing = np.zeros((days, cells + 1))
    flows, densities = np.zeros((2, STEPS_PER_DAY, days, cells))
    off_ramp, on_ramp = np.zeros((2, STEPS_PER_DAY, days))
    ticks = STEP_S // TICK_S
    for step in range(STEPS_PER_DAY):
        for _ in range(ticks):
            free = np.minimum(density, critical)
            sending = np.minimum(free * road.free_flow_mph * (1 - SLOWING_AT_CAPACITY * free / critical), limit[step])
            receiving = np.minimum(WAVE_MPH * (jam - density), capacity)
            queued = density[:, join - 1] > critical
            room = np.where(queued, np.minimum(receiving[:, join], discharge[step]), receiving[:, join])
            entering = np.minimum(ramp_demand[step], room)
            receiving[:, join] = room - entering
            receiving[:, leave] /= 1 - OFF_RAMP_SHARE
            crossing[:, 0] = np.minimum(demand[step], receiving[:, 0])
            crossing[:, 1:-1] = np.minimum(sending[:, :-1], receiving[:, 1:])
            crossing[:, -1] = sending[:, -1]
            change = crossing[:, :-1] - crossing[:, 1:]
            leaving = OFF_RAMP_SHARE * crossing[:, leave]
            change[:, leave] -= leaving
            change[:, join] += entering
            flows[step] += crossing[:, 1:] / ticks
            densities[step] += density / ticks
            off_ramp[step] += leaving / ticks
            on_ramp[step] += entering / ticks
            density += change * TICK_S / SECONDS_PER_HOUR / CELL_MI
    flows, densities = flows.transpose(1, 2, 0), densities.transpose(1, 2, 0)
    speed = np.divide(flows, densities, out=np.full_like(flows, road.free_flow_mph), where=densities > 0)
    return SimulatedTraffic(flows, densities / road.lanes, speed, off_ramp.T, on_ramp.T)


def _demand(days: int, rng: np.random.Generator) -> Floats:
    """(step, day), as a share of capacity: a daytime plateau and two peaks, whose time and height vary by day."""
    hour = np.arange(STEPS_PER_DAY)[:, None] * STEP_S / SECONDS_PER_HOUR
    daytime = 0.5 * (np.tanh(hour - 5.8) - np.tanh((hour - 20.5) / 2))
    peaks = sum(
        height * rng.normal(1, 0.06, days) * np.exp(-0.5 * ((hour - rng.normal(at, 0.12, days)) / width) ** 2)
        for at, width, height in ((7.7, 1.0, 0.42), (17.0, 1.4, 0.39))
    )
    return (0.05 + 0.52 * daytime + peaks) * (1 + 0.04 * _wander(days, 300, rng))


def _wander(days: int, memory_s: float, rng: np.random.Generator) -> Floats:
    """(step, day) first-order autoregression of unit variance."""
    keep = np.exp(-STEP_S / memory_s)
    return np.asarray(lfilter([np.sqrt(1 - keep**2)], [1, -keep], rng.normal(size=(STEPS_PER_DAY, days)), axis=0))


def _incidents(days: int, cells: int, rng: np.random.Generator) -> Floats:
    """(step, day, cell) share of capacity that is open: now and then something blocks a cell around midday."""
    share = np.ones((STEPS_PER_DAY, days, cells), np.float32)
    for day in np.flatnonzero(rng.random(days) < INCIDENT_CHANCE):
        start = round(rng.uniform(10, 14) * SECONDS_PER_HOUR / STEP_S)
        share[start : start + INCIDENT_S // STEP_S, day, rng.integers(cells // 3, cells)] = INCIDENT_CAPACITY
    return share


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
