"""`lnctm_pf` and `scm_pf`: fit a traffic model to the corridor's day, and run the localised particle filter on it."""

from dataclasses import dataclass
from types import ModuleType

import numpy as np

from roadlake.models.arrays import Floats, seed_from
from roadlake.models.state.particle import base, lnctm, scm
from roadlake.models.state.particle.filter import Localisation, StateSpaceModel, run_filter
from roadlake.models.state.particle.observations import (
    Kriging,
    ObservedField,
    divide_long_steps,
    list_observations,
    most_informative,
    observe_cells,
)
from roadlake.models.state.particle.road import REFERENCE_STEP_S, fit_diagrams, inputs_by_cell, road_by_cell
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.threads import in_threads
from roadlake.units import SECONDS_PER_HOUR

PARTICLES = 256  # the default
MIN_SD_MPH = 1.0  # added to the particles' sd, which can collapse to zero


@dataclass(frozen=True)
class ParticleTuning:
    """The settings of the filter. Distances along the road are in units of the spacing of the observed speeds."""

    particles: int = PARTICLES
    block_spacings: float = 0.3  # the length of a block
    radius_spacings: float = 1.0  # how far from a block an observation still counts
    disturbance_spacings: float = 2.0  # the correlation length of the disturbances
    # The correlation over a reference step of each disturbance: the source, the speed factor and the capacity factor.
    disturbance_correlations: tuple[float, ...] = (0.0, 0.9, 0.7)
    model_noise_share: float = 0.5  # of a model's built-in noise; the disturbances supply the rest
    model_noise_cell_mi: float = 0.1  # on shorter cells, that share is reduced further
    # A filter forgets its initial state within minutes, so a day is cut into periods that run on separate threads.
    max_period_s: float = 3 * 3600.0
    spin_up_s: float = 900.0  # each period starts this much earlier


def lnctm_pf(
    corridor: Corridor,
    cells: Cells,
    seed: int = 0,
    *,
    reconstruction: str = "convex",
    particles: int = PARTICLES,
    ahead: int = 0,
) -> State:
    """A particle filter on Pascale's link-node cell transmission model.

    Args:
        corridor: The measurements. At least one station must have a speed.
        cells: Where to estimate.
        seed: The seed of the random numbers.
        reconstruction: A name in `models.reconstruct.METHODS`. It divides steps that are longer than a minute.
        particles: The number of particles. The running time is proportional to it.
        ahead: The number of steps to predict after the last one, with constant boundaries and ramp flows.

    Returns:
        Speed and its standard deviation, density and flow, all (cell, time + ahead), with the fitted diagrams and ramp
        flows as parameters. Density and flow are None if no station counts.
    """
    tuning = ParticleTuning(particles)
    return _estimate(lnctm, corridor, cells, seed, tuning, reconstruction, ahead, kriging="none")


def scm_pf(
    corridor: Corridor,
    cells: Cells,
    seed: int = 0,
    *,
    reconstruction: str = "convex",
    particles: int = PARTICLES,
    ahead: int = 0,
    kriging: Kriging = "wave",
    sensors: float = 1.0,
) -> State:
    """A particle filter on Offor's stochastic compositional model.

    Args:
        corridor: The measurements. At least one station must have a speed.
        cells: Where to estimate.
        seed: The seed of the random numbers.
        reconstruction: A name in `models.reconstruct.METHODS`. It divides steps that are longer than a minute.
        particles: The number of particles. The running time is proportional to it.
        ahead: The number of steps to predict after the last one, with constant boundaries and ramp flows.
        kriging: How missing readings are filled: "wave", "ordinary" or "none".
        sensors: The share of the stations to use, chosen by leverage score.

    Returns:
        Speed and its standard deviation, density and flow, all (cell, time + ahead), with the fitted diagrams and ramp
        flows as parameters. Density and flow are None if no station counts.
    """
    if sensors != 1:
        corridor = corridor.without(~most_informative(corridor, sensors))
    return _estimate(scm, corridor, cells, seed, ParticleTuning(particles), reconstruction, ahead, kriging)


def _estimate(
    traffic_model: ModuleType,
    corridor: Corridor,
    cells: Cells,
    seed: int,
    tuning: ParticleTuning,
    reconstruction: str,
    ahead: int,
    kriging: Kriging,
) -> State:
    """Fit, filter and report. `traffic_model` is the module `lnctm` or `scm`."""
    if tuning.particles < 1 or ahead < 0:
        raise ValueError(f"particles must be at least 1 and ahead at least 0: got {tuning.particles} and {ahead}")
    if not np.isfinite(corridor.speed_mph).any():
        raise ValueError("a particle filter needs at least one speed at a station")

    diagrams = fit_diagrams(corridor)
    corridor, cycles_per_step = divide_long_steps(corridor, reconstruction)
    speed, flow = observe_cells(corridor, cells, diagrams.free_flow_mph, kriging)
    spacing_cells = _spacing_cells(speed)
    road = road_by_cell(corridor, diagrams, cells)
    inputs = inputs_by_cell(corridor, cells, road, speed.value, flow.value)
    inputs = _extend_inputs(inputs, ahead * cycles_per_step)
    model = _build_model(traffic_model, road, inputs, corridor.step_s, cells, spacing_cells, tuning)
    block_cells = max(1, round(tuning.block_spacings * spacing_cells))
    localisation = Localisation(block_cells, tuning.radius_spacings * spacing_cells)

    def filter_period(period: range) -> Floats:
        """Density, flow, speed and the speed's sd, as (4, cell, time), without the spin-up and the ghost cells."""
        start = max(0, period.start - round(tuning.spin_up_s / corridor.step_s))
        state = traffic_model.initial_state(road, inputs[start, base.REFERENCE_VPM], tuning.particles)
        observations = list_observations(speed, flow, start, period.stop)
        period_model = model._replace(inputs=inputs[start : period.stop])
        mean, sd = run_filter(period_model, state, observations, localisation, seed_from(seed, start))
        return np.concatenate([mean, sd[base.SPEED_MPH, None]])[:, 1:-1, period.start - start :]

    periods = _split_into_periods(corridor, len(inputs), tuning)
    by_cycle = np.concatenate(in_threads(filter_period, periods), axis=2)
    by_step = by_cycle.reshape(*by_cycle.shape[:2], -1, cycles_per_step).mean(axis=3, dtype=np.float64)
    density_vpmpl, flow_vph, speed_mph, sd_mph = by_step
    sd_mph = np.hypot(sd_mph, MIN_SD_MPH)

    parameters = diagrams.parameters(corridor.position_mi)
    model_step = Parameter("model_step_s", corridor.step_s / model.substeps)
    if not np.isfinite(corridor.flow_vph).any():  # without counts, the rest of the diagram is only a default
        parameters = [parameter for parameter in parameters if parameter.name == "free_flow_mph"]
        return State(speed_mph, sd_mph, parameters=(*parameters, model_step))
    ramp_parameters = _ramp_parameters(corridor, cells, inputs[: corridor.steps])
    return State(speed_mph, sd_mph, density_vpmpl, flow_vph, (*parameters, model_step, *ramp_parameters))


def _spacing_cells(speed: ObservedField) -> float:
    """The median distance between the speeds observed at one step, or the whole road if there is never a pair."""
    step, cell = np.nonzero(speed.precision.T)
    distances = np.diff(cell)[np.diff(step) == 0]
    return float(np.median(distances)) if distances.size else float(len(speed.value))


def _extend_inputs(inputs: Floats, steps: int) -> Floats:
    """Repeat the last inputs for `steps` of prediction."""
    future = np.repeat(inputs[-1:], steps, axis=0)
    future[:, base.MISFIT_SHARE] = 0  # the reference density is out of date by then
    return np.concatenate([inputs, future])


def _build_model(
    traffic_model: ModuleType,
    road: Floats,
    inputs: Floats,
    step_s: float,
    cells: Cells,
    spacing_cells: float,
    tuning: ParticleTuning,
) -> StateSpaceModel:
    """The model for the filter, with substeps in which nothing crosses more than one cell (the CFL condition)."""
    fastest_vehicle_mph = base.MAX_SPEED_FACTOR * road[base.FREE_MPH].max()
    fastest_wave_mph = base.MAX_CAPACITY_FACTOR * road[base.WAVE_MPH].max()
    substeps = int(np.ceil(max(fastest_vehicle_mph, fastest_wave_mph) * step_s / SECONDS_PER_HOUR / cells.length_mi))
    noise = tuning.model_noise_share * min(1, np.sqrt(cells.length_mi / tuning.model_noise_cell_mi))
    time_correlation = np.array(tuning.disturbance_correlations) ** (step_s / REFERENCE_STEP_S)
    space_correlation = np.exp(-1 / (tuning.disturbance_spacings * spacing_cells))
    return StateSpaceModel(
        advance=traffic_model.advance,
        road=road,
        inputs=inputs,
        constants=traffic_model.make_constants(step_s / substeps, cells.length_mi, noise),
        substeps=substeps,
        draws=traffic_model.DRAWS,
        variables=base.OUTPUT_COUNT,
        time_correlation=time_correlation,
        space_correlation=np.full(len(time_correlation), space_correlation),
    )


def _split_into_periods(corridor: Corridor, total_steps: int, tuning: ParticleTuning) -> list[range]:
    """Equal periods of the corridor's steps. The last also has the predicted steps, up to `total_steps`."""
    count = int(np.ceil(corridor.steps * corridor.step_s / tuning.max_period_s))
    starts = [corridor.steps * k // count for k in range(count)]
    stops = [*starts[1:], total_steps]
    return [range(start, stop) for start, stop in zip(starts, stops, strict=True)]


def _ramp_parameters(corridor: Corridor, cells: Cells, inputs: Floats) -> list[Parameter]:
    """The day's mean flow that joins, and share that leaves, between each station and the next."""
    station_cell, station = np.unique(base.cell_of(corridor.position_mi, cells), return_index=True)
    mean_inputs = inputs.mean(axis=0, dtype=np.float64)
    by_name = {
        "on_ramp_vph": np.add.reduceat(mean_inputs[base.ON_RAMP_VPH], station_cell)[:-1],
        "off_ramp_share": 1 - np.multiply.reduceat(1 - mean_inputs[base.OFF_SHARE], station_cell)[:-1],
    }
    parameters = []
    for name, values in by_name.items():
        for value, position_mi in zip(values, corridor.position_mi[station[:-1]], strict=True):
            parameters.append(Parameter(name, float(value), float(position_mi)))
    return parameters
