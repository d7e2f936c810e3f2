"""`lnctm_pf` and `scm_pf`: fit a model to the corridor's day, and run the localised filter on it."""

from types import ModuleType

import numpy as np

from roadlake.models.arrays import Floats, seed_from
from roadlake.models.state.particle import layout as at
from roadlake.models.state.particle import lnctm, scm
from roadlake.models.state.particle.diagrams import fit_diagrams
from roadlake.models.state.particle.filter import Localisation, Model, run_filter
from roadlake.models.state.particle.missing import Kriging
from roadlake.models.state.particle.readings import Seen, as_observations, gather, in_parts
from roadlake.models.state.particle.road import (
    COHERENCE_SPACINGS,
    MEMORY,
    REFERENCE_STEP_S,
    drive_by_cell,
    road_by_cell,
)
from roadlake.models.state.particle.selection import most_informative
from roadlake.models.state.particle.stepping import MAX_PACE, MAX_ROOM
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.threads import in_threads
from roadlake.units import SECONDS_PER_HOUR

PARTICLES = 256
BLOCK_SPACINGS, REACH_SPACINGS = 0.3, 1.0  # of the distance between stations
FLOW_NOISE = 0.5  # of a model's own noise, on cells of REFERENCE_CELL_MI: the disturbances supply the rest
REFERENCE_CELL_MI = 0.1
# A filter forgets its start within minutes, so a day is cut into spans that run on separate threads.
SPAN_S, SPIN_UP_S = 3 * 3600.0, 900.0
MIN_SD_MPH = 1.0


def lnctm_pf(
    corridor: Corridor,
    cells: Cells,
    seed: int = 0,
    *,
    reconstruction: str = "convex",
    particles: int = PARTICLES,
    ahead: int = 0,
) -> State:
    """The filter on Pascale's link-node cell transmission model.

    Intervals longer than a minute are divided by `reconstruction`. With `ahead`, the state has that many more
    columns: the prediction beyond the last reading, with boundaries and ramp flows held.
    """
    return _estimate(lnctm, corridor, cells, seed, reconstruction, particles, ahead, kriging="none")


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
    """The filter on Offor's stochastic compositional model. Takes the options of `lnctm_pf`, and two more.

    `kriging` (`wave`, `ordinary` or `none`) stands in for missing readings.
    `sensors` is the share of the stations to use, by leverage score.
    """
    if sensors != 1:
        corridor = corridor.without(~most_informative(corridor, sensors))
    return _estimate(scm, corridor, cells, seed, reconstruction, particles, ahead, kriging)


def _estimate(
    dynamics: ModuleType,
    corridor: Corridor,
    cells: Cells,
    seed: int,
    reconstruction: str,
    particles: int,
    ahead: int,
    kriging: Kriging,
) -> State:
    if particles < 1 or ahead < 0:
        raise ValueError(f"particles must be at least 1 and ahead at least 0: got {particles} and {ahead}")
    if not np.isfinite(corridor.speed_mph).any():
        raise ValueError("a particle filter needs at least one speed at a station")
    diagrams = fit_diagrams(corridor)
    corridor, parts = in_parts(corridor, reconstruction)
    speed, flow = gather(corridor, cells, diagrams.free_flow_mph, kriging)
    spacing = _spacing_cells(speed)
    road = road_by_cell(corridor, diagrams, cells)
    drive = drive_by_cell(corridor, cells, road, speed.value, flow.value)
    held = np.repeat(drive[-1:], ahead * parts, axis=0)
    held[:, at.MISFIT_SHARE] = 0  # the guide grows stale

    # The Courant-Friedrichs-Lewy condition: nothing crosses more than a cell in a substep.
    fastest_mph = max(MAX_PACE * road[at.FREE_MPH].max(), MAX_ROOM * road[at.WAVE_MPH].max())
    substeps = int(np.ceil(fastest_mph * corridor.step_s / SECONDS_PER_HOUR / cells.length_mi))
    noise = FLOW_NOISE * min(1, np.sqrt(cells.length_mi / REFERENCE_CELL_MI))
    model = Model(
        advance=dynamics.advance,
        road=road,
        drive=np.concatenate([drive, held]),
        constants=dynamics.constants(corridor.step_s / substeps, cells.length_mi, noise),
        substeps=substeps,
        draws=dynamics.DRAWS,
        variables=at.SPEED_MPH + 1,
        memory=np.array(MEMORY) ** (corridor.step_s / REFERENCE_STEP_S),
        coherence=np.full(len(MEMORY), np.exp(-1 / (COHERENCE_SPACINGS * spacing))),
    )
    localisation = Localisation(max(1, round(BLOCK_SPACINGS * spacing)), REACH_SPACINGS * spacing)

    def span(ends: tuple[int, int]) -> Floats:
        start, stop = max(0, ends[0] - round(SPIN_UP_S / corridor.step_s)), ends[1]
        state = dynamics.initial(road, drive[start, at.GUIDE_VPM], particles)
        observations = as_observations(speed, flow, start, stop)
        own = model._replace(drive=model.drive[start:stop])
        mean, sd = run_filter(own, state, observations, localisation, seed_from(seed, start))
        return np.concatenate([mean, sd[at.SPEED_MPH, None]])[:, 1:-1, ends[0] - start :]

    spans = int(np.ceil(corridor.steps * corridor.step_s / SPAN_S))
    starts = [corridor.steps * k // spans for k in range(spans)]
    fine = np.concatenate(in_threads(span, zip(starts, [*starts[1:], len(model.drive)], strict=True)), axis=2)
    density, flow_vph, speed_mph, sd_mph = fine.reshape(*fine.shape[:2], -1, parts).mean(axis=3, dtype=np.float64)

    counted = np.isfinite(corridor.flow_vph).any()
    fitted = [row for row in diagrams.parameters(corridor.position_mi) if counted or row.name == "free_flow_mph"]
    fitted.append(Parameter("model_step_s", corridor.step_s / substeps))
    sd_mph = np.hypot(sd_mph, MIN_SD_MPH)
    if not counted:
        return State(speed_mph, sd_mph, parameters=tuple(fitted))
    return State(speed_mph, sd_mph, density, flow_vph, (*fitted, *_ramp_parameters(corridor, cells, drive)))


def _spacing_cells(speed: Seen) -> float:
    """The usual distance between the speeds seen at one step; the whole road if there is never more than one."""
    step, cell = np.nonzero(speed.precision.T)
    apart = np.diff(cell)[np.diff(step) == 0]
    return float(np.median(apart)) if apart.size else float(len(speed.value))


def _ramp_parameters(corridor: Corridor, cells: Cells, drive: Floats) -> list[Parameter]:
    """What joins and leaves between each station and the next, as the day's mean."""
    cell, first = np.unique(at.cell_of(corridor.position_mi, cells), return_index=True)
    mean = drive.mean(axis=0, dtype=np.float64)
    joining = np.add.reduceat(mean[at.ON_RAMP_VPH], cell)[:-1]
    leaving = 1 - np.multiply.reduceat(1 - mean[at.OFF_SHARE], cell)[:-1]
    return [
        Parameter(name, float(value), float(position_mi))
        for name, values in (("on_ramp_vph", joining), ("off_ramp_share", leaving))
        for value, position_mi in zip(values, corridor.position_mi[first[:-1]], strict=True)
    ]
