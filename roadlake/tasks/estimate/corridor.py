"""One corridor's day: select a method, run it and the methods of `also`, and write their rows."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import CORRIDOR_PARAMETERS, CORRIDOR_STATE, CORRIDOR_STATE_ALSO
from roadlake.data_lake.tables.summaries import ESTIMATE_SCORES
from roadlake.models.arrays import Bools, seed_from
from roadlake.models.registry import may_fail
from roadlake.models.state.cross_validation import REGIME_SPEEDS_MPH, UNCALIBRATED, SdCalibration, light_traffic_sd_mph
from roadlake.models.state.density_flow import with_density_and_flow
from roadlake.models.state.fusion.reconcile import reconcile
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.models.state.stops import with_stops
from roadlake.tasks.estimate.inputs import RoadRows, build_corridor
from roadlake.tasks.estimate.roads import is_unlisted, reverse_road
from roadlake.tasks.estimate.selection import CorridorSelection, configure_method, runs_backward, select_method
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road
from roadlake.tasks.shared.scores import score_frame

STATE_COLUMNS = ("speed_mph", "speed_sd_mph", "density_vpmpl", "flow_vph")  # each is a field of `State`


def estimate_corridor(
    output: Output, site: Site, day: date, road: Road, cells: Cells, rows: RoadRows, also: tuple[str, ...]
) -> list[str]:
    """Add the corridor's states, parameters and scores to `output`, and return the notes for the operator."""
    settings = site.settings.estimate
    whole_day = Grid.whole_day(site, day)
    seed = seed_from(day, road.name)

    corridor, grid, lanes_guessed = build_corridor(road, cells, rows, whole_day)
    corridor, fusion_parameters = reconcile(corridor)
    if not (corridor.has_probes or np.isfinite(corridor.speed_mph).any()):
        return ["No corridor state where no station has a speed and no probe is believable"]
    if is_unlisted(road) and runs_backward(corridor, cells):
        road, cells = reverse_road(road, cells)
        corridor, fusion_parameters = reconcile(build_corridor(road, cells, rows, whole_day).corridor)

    selection = select_method(road.name, corridor, cells, settings, also, seed)
    output.add(ESTIMATE_SCORES, score_frame(selection.scores))

    unobserved = _unobserved_cells(road, corridor, cells)
    for name in dict.fromkeys((selection.method, *also)):
        state = None
        with may_fail(name, required=name == selection.method):
            state = configure_method(name, settings)(corridor, cells, seed)
        if state is None:
            continue
        state = with_density_and_flow(state, corridor, cells)
        state = _apply_calibration(state, corridor, selection.calibrations.get(name, UNCALIBRATED))
        state = with_stops(state, corridor, cells)
        labels = {"corridor": pl.lit(road.name), "method": pl.lit(name)}
        table = CORRIDOR_STATE if name == selection.method else CORRIDOR_STATE_ALSO
        output.add(table, _state_rows(state, road, cells, grid, unobserved).with_columns(**labels))
        parameters = (*state.parameters, *fusion_parameters)
        output.add(CORRIDOR_PARAMETERS, _parameter_rows(parameters, road).with_columns(**labels))
    return _corridor_notes(road, corridor, selection, lanes_guessed)


def _apply_calibration(state: State, corridor: Corridor, calibration: SdCalibration) -> State:
    """`state` with its calibrated sd, and with the calibration's factors as further parameters."""
    sd_mph = calibration(state.speed_mph, state.speed_sd_mph)
    sd_mph = np.hypot(sd_mph, light_traffic_sd_mph(corridor, state.speed_mph))
    parameters = list(state.parameters)
    for regime, speed_mph in REGIME_SPEEDS_MPH.items():
        factor = np.interp(speed_mph, calibration.speed_mph, calibration.factor)
        parameters.append(Parameter(f"{regime}_sd_factor", float(factor)))
    return state._replace(speed_sd_mph=sd_mph, parameters=tuple(parameters))


def _unobserved_cells(road: Road, corridor: Corridor, cells: Cells) -> Bools:
    """(cell,) True in a gap between stations, unless a probe reported from the cell that day."""
    unobserved = np.zeros(len(cells.centre_mi), bool)
    for start_mi, end_mi in road.gaps_mi:
        unobserved |= (start_mi < cells.centre_mi) & (cells.centre_mi < end_mi)
    if corridor.probes is not None:
        unobserved[cells.holding(corridor.probes.position_mi)] = False
    return unobserved


def _state_rows(state: State, road: Road, cells: Cells, grid: Grid, unobserved: Bools) -> pl.DataFrame:
    """A row for each cell and step. A variable that was not estimated is NULL, and so are `unobserved` cells."""
    arrays = {name: getattr(state, name) for name in STATE_COLUMNS if getattr(state, name) is not None}
    if unobserved.any():
        arrays = {name: np.where(unobserved[:, None], np.nan, values) for name, values in arrays.items()}
    rows = grid.frame(road.milepost_at(cells.centre_mi), arrays, key="milepost")
    return rows.with_columns(pl.lit(None).alias(name) for name in STATE_COLUMNS if name not in arrays)


def _parameter_rows(parameters: tuple[Parameter, ...], road: Road) -> pl.DataFrame:
    position_mi = np.array([parameter.position_mi for parameter in parameters], float)  # None becomes NaN
    return pl.DataFrame(
        {
            "parameter": [parameter.name for parameter in parameters],
            "milepost": road.milepost_at(position_mi),
            "value": np.array([parameter.value for parameter in parameters], float),
        }
    )


def _corridor_notes(road: Road, corridor: Corridor, selection: CorridorSelection, lanes_guessed: bool) -> list[str]:
    """What was assumed about the corridor, or could not be estimated."""
    notes = []
    if not road.direction_given:
        if road.sign > 0:
            notes.append("No direction is given, so mileposts are taken to increase for a driver")
        else:
            notes.append("No direction is given, and by the waves in the probes mileposts decrease for a driver")
    if not selection.scores:
        notes.append(
            "With under three stations together and few probes, there is no score and the spread is not calibrated"
        )
    if not np.isfinite(corridor.flow_vph).any():
        notes.append("No station counts all its lanes, so density and flow are NULL")
    if lanes_guessed:
        notes.append("No number of lanes is given, so density is per lane of a number guessed from the flow")
    return notes
