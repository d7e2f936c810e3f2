"""One corridor's day: choose a method, run it and the further ones, and write their rows."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.tables.estimation import CORRIDOR_PARAMETERS, CORRIDOR_STATE, CORRIDOR_STATE_ALSO
from roadlake.data_lake.tables.summaries import ESTIMATE_SCORES
from roadlake.models.arrays import seed_from
from roadlake.models.state import trial
from roadlake.models.state.diagram import with_density_and_flow
from roadlake.models.state.fusion.reconcile import reconcile
from roadlake.models.state.problem import Cells, Corridor, Parameter, State
from roadlake.tasks.estimate.inputs import RoadRows, observations
from roadlake.tasks.estimate.roads import is_unlisted, reversed_road
from roadlake.tasks.estimate.selection import configured, runs_backward, select_method
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import Road
from roadlake.tasks.shared.scores import score_frame


def _calibrated(state: State, corridor: Corridor, calibration: trial.Calibration) -> State:
    sd_mph = calibration(state.speed_mph, state.speed_sd_mph)
    sd_mph = np.hypot(sd_mph, trial.thin_traffic_sd_mph(corridor, state.speed_mph))
    factors = np.interp(list(trial.BAND_MIDDLES_MPH.values()), calibration.speed_mph, calibration.factor)
    fitted = map(Parameter, (f"{band}_sd_factor" for band in trial.BAND_MIDDLES_MPH), factors)
    return state._replace(speed_sd_mph=sd_mph, parameters=(*state.parameters, *fitted))


def _state_rows(state: State, road: Road, cells: Cells, grid: Grid) -> pl.DataFrame:
    names = ("speed_mph", "speed_sd_mph", "density_vpmpl", "flow_vph")
    arrays = {name: getattr(state, name) for name in names if getattr(state, name) is not None}
    rows = grid.frame(road.milepost_at(cells.centre_mi), arrays, key="milepost")
    return rows.with_columns(pl.lit(None).alias(name) for name in names if name not in arrays)


def _parameter_rows(state: State, road: Road) -> pl.DataFrame:
    names, values, position_mi = zip(*state.parameters, strict=True)
    milepost = road.milepost_at(np.array(position_mi, float))
    return pl.DataFrame({"parameter": names, "milepost": milepost, "value": np.array(values, float)})


def estimate_corridor(
    output: Output, site: Site, day: date, road: Road, cells: Cells, rows: RoadRows, also: tuple[str, ...]
) -> list[str]:
    """Add the corridor's rows to `output`. Returns what the operator should know about it."""
    settings, whole_day, seed = site.settings, Grid.whole_day(site, day), seed_from(day, road.name)
    corridor, grid, lanes_guessed = observations(road, cells, rows, whole_day)
    corridor, learned = reconcile(corridor)
    if not (corridor.has_probes or np.isfinite(corridor.speed_mph).any()):
        return ["No corridor state where no station has a speed and no probe is believable"]
    if is_unlisted(road) and runs_backward(corridor, cells):
        road, cells = reversed_road(road, cells)
        corridor, learned = reconcile(observations(road, cells, rows, whole_day)[0])
    choice = select_method(road.name, corridor, cells, settings.estimate, also, seed)
    output.add(ESTIMATE_SCORES, score_frame(choice.scores))
    for name in dict.fromkeys((choice.method, *also)):
        state = with_density_and_flow(configured(name, settings.estimate)(corridor, cells, seed), corridor, cells)
        state = _calibrated(state, corridor, choice.calibrations.get(name, trial.AS_GIVEN))
        state = state._replace(parameters=(*state.parameters, *learned))
        labels = {"corridor": pl.lit(road.name), "method": pl.lit(name)}
        table = CORRIDOR_STATE if name == choice.method else CORRIDOR_STATE_ALSO
        output.add(table, _state_rows(state, road, cells, grid).with_columns(**labels))
        output.add(CORRIDOR_PARAMETERS, _parameter_rows(state, road).with_columns(**labels))
    remarks = {
        "No direction is given, so mileposts are taken to increase for a driver": (
            not road.direction_given and road.sign > 0
        ),
        "No direction is given, and by the waves in the probes mileposts decrease for a driver": (
            not road.direction_given and road.sign < 0
        ),
        "With under three stations together and few probes, there is no score and the spread is not calibrated": (
            not choice.scores
        ),
        "No station counts all its lanes, so density and flow are NULL": not np.isfinite(corridor.flow_vph).any(),
        "No number of lanes is given, so density is per lane of a number guessed from the flow": lanes_guessed,
    }
    return [remark for remark, holds in remarks.items() if holds]
