"""Turns arrays into the rows of the stored tables: forecasts, their scores, and the mixture of experts."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from roadlake.data_lake.tables.table import TIMESTAMP
from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints
from roadlake.models.forecast.intervals import Forecast
from roadlake.models.forecast.method import station_chunks
from roadlake.models.forecast.moe import expert_coefficients, gate_leaves
from roadlake.tasks.forecast.model_file import COMPANIONS, TrainedModel
from roadlake.tasks.forecast.predictor import NO_SOURCE, IssuedForecast, Predictor
from roadlake.tasks.forecast.timeline import FLOW, SATURATION, SPEED, VARIABLES
from roadlake.tasks.shared.scores import Score, score

# The columns for a forecast's value, its 10th percentile and its 90th percentile.
VALUE_COLUMNS = {
    SPEED: (SPEED, "speed_p10_mph", "speed_p90_mph"),
    FLOW: (FLOW, "flow_p10_vph", "flow_p90_vph"),
    SATURATION: (SATURATION,),
}
METHOD_COLUMNS = {SPEED: "speed_method", FLOW: "flow_method", SATURATION: "saturation_method"}
LISTED_AS_COLUMNS = {SPEED: "speed_listed_as", FLOW: "flow_listed_as", SATURATION: "saturation_listed_as"}
CHUNK_FACTOR = 8  # a row of a table needs less memory than a row of features, so its chunks are this much larger


def forecast_frames(
    predictor: Predictor, issues: Ints, by_variable: dict[str, IssuedForecast]
) -> Iterator[pl.DataFrame]:
    """Yield the rows of forecasts in chunks, sorted by station, issue and horizon.

    There is no row where none of the variables has a forecast.
    """
    ids = sorted({station for issued in by_variable.values() for station in issued.ids})
    stations = pl.Series("station_id", ids, pl.String)
    times = _time_columns(predictor, issues)
    rows = {variable: issued.rows_of(ids) for variable, issued in by_variable.items()}
    for chunk in station_chunks(np.arange(len(ids)), max(1, times.height // CHUNK_FACTOR)):
        frame = stations.gather(chunk).to_frame().join(times, how="cross", maintain_order="left_right")
        for variable in VARIABLES:
            issued = by_variable.get(variable)
            if issued is None or not issued.ids:
                names = (*VALUE_COLUMNS[variable], METHOD_COLUMNS[variable])
                frame = frame.with_columns(pl.lit(None).alias(name) for name in names)
            else:
                frame = frame.with_columns(_variable_columns(variable, issued, rows[variable][chunk]))
        yield frame.filter(pl.any_horizontal(pl.col(VARIABLES).is_not_null()))


def _time_columns(predictor: Predictor, issues: Ints) -> pl.DataFrame:
    """A row for each issue and horizon. A forecast is issued at the end of its issue's interval."""
    timeline = predictor.timeline
    interval_s = timeline.calendar.interval_s
    issued_at_us = np.repeat(timeline.start_us[issues] + timeline.interval_us, len(predictor.horizons))
    horizon = np.tile(predictor.horizons, len(issues))
    return pl.DataFrame(
        {
            "ts": pl.Series(issued_at_us + (horizon - 1) * timeline.interval_us).cast(TIMESTAMP),
            "horizon_min": horizon * interval_s // 60,
            "issued_at": pl.Series(issued_at_us).cast(TIMESTAMP),
            "interval_s": interval_s,
        }
    )


def _variable_columns(variable: str, issued: IssuedForecast, rows: Ints) -> list[pl.Series]:
    """A variable's values and methods at `rows` of `issued`. The row -1 is a station that has no such forecast."""
    has_row = rows[:, None, None] >= 0
    columns = [
        pl.Series(name, np.where(has_row, values[rows], np.nan).ravel(), nan_to_null=True)
        for name, values in zip(VALUE_COLUMNS[variable], issued.forecast, strict=False)
    ]
    source = np.where(columns[0].is_null().to_numpy(), NO_SOURCE, issued.source[rows].ravel())
    return [*columns, pl.Series(METHOD_COLUMNS[variable], issued.source_names).gather(source)]


def horizon_scores(
    forecast: Forecast,
    outcome: Floats,
    speed_mph: Floats,
    horizons_min: Ints,
    *,
    method: str,
    variable: str,
    chosen: bool,
) -> list[Score]:
    """The rows of `scores` for a forecast: at each horizon, over all outcomes and over the congested ones.

    `outcome` and `speed_mph`, the speed at the time of the outcome, are (station, issue, horizon).
    """
    scores = []
    for column, horizon_min in enumerate(horizons_min):
        at_horizon = Forecast(*(part[..., column].astype(float) for part in forecast))
        subsets: dict[str, Any] = {"all": ..., "congested": speed_mph[..., column] < CONGESTED_BELOW_MPH}
        for subset, index in subsets.items():
            truth = outcome[..., column][index].astype(float)
            value, low, high = at_horizon.select(index)
            # Coverage is scored only if every scored forecast has an interval.
            has_interval = np.isfinite(low[np.isfinite(value + truth)]).all()
            scores += score(
                truth,
                value,
                (low, high) if has_interval else None,
                corridor=None,
                method=method,
                variable=variable,
                chosen=chosen,
                subset=subset,
                horizon_min=int(horizon_min),
            )
    return scores


class MoeTables:
    """Describes the fitted `moe` of a variable in two tables that an analyst can query."""

    def __init__(self, model: TrainedModel, variable: str) -> None:
        forecaster = model.forecasters[variable]
        self._params = forecaster.params("moe")
        self._ids = pl.Series(model.ids)

        # There is a mixture for each station and horizon that had enough data.
        row, column = np.nonzero(self._params["fitted"])
        station = forecaster.plan("moe").stations[row]
        horizon_min = forecaster.horizons[column] * model.interval_s // 60
        self._mixtures = pl.DataFrame(
            {"station_id": self._ids.gather(station), "horizon_min": horizon_min, "variable": variable}
        )

        # The inputs, in the order of `coric_inputs`.
        neighbours = model.neighbours[variable][station]
        count = neighbours.shape[1]
        self._input_station = np.column_stack([neighbours, neighbours, station])  # (mixture, input)
        self._input_kind = pl.Series(["now"] * count + ["usual"] * count + ["now"])
        self._input_variable = pl.Series([variable] * 2 * count + [COMPANIONS[variable]])

    @staticmethod
    def available(model: TrainedModel, variable: str) -> bool:
        """Whether `moe` was fitted for any station."""
        return "weights" in model.forecasters[variable].params("moe")

    def coefficients(self) -> pl.DataFrame:
        """The rows of `moe_coefficients`: a row for each mixture, expert and term."""
        values = expert_coefficients(self._params)
        mixture, expert, term = np.indices(values.shape).reshape(3, -1)
        return (
            self._mixtures[mixture]
            .hstack(self._describe_inputs(mixture, term - 1))
            .with_columns(pl.col("input").fill_null("intercept"), expert=expert + 1, coefficient=values.ravel())
        )

    def gate_rules(self) -> pl.DataFrame:
        """The rows of `moe_gate_rules`: a row for each mixture, leaf and expert."""
        leaves = gate_leaves(self._params)
        comparison = pl.when("above").then(pl.lit(">")).otherwise(pl.lit("<="))
        threshold = pl.col("threshold").round_sig_figs(4)
        condition = pl.format("{} {} at {} {} {}", "input_variable", "input", "input_station_id", comparison, threshold)
        conditions = []
        for level in reversed(range(leaves.feature.shape[1])):  # from the root down
            tests = self._describe_inputs(leaves.model, leaves.feature[:, level]).with_columns(
                above=leaves.above[:, level], threshold=leaves.threshold[:, level].astype(float)
            )
            conditions.append(tests.select(condition).to_series())
        rule = pl.concat_str(conditions, separator=" and ", ignore_nulls=True).replace("", "always")
        rules = self._mixtures[leaves.model].with_columns(leaf=leaves.node + 1, rule=rule, n=np.rint(leaves.size))
        leaf, expert = np.indices(leaves.probability.shape).reshape(2, -1)
        return rules[leaf].with_columns(expert=expert + 1, probability=leaves.probability.ravel())

    def _describe_inputs(self, mixture: Ints, index: Ints) -> pl.DataFrame:
        """The kind, variable and station of the inputs `index`. They are null where `index` is negative."""
        is_null = pl.Series(index < 0)
        position = pl.Series(index).set(is_null, None)
        station = pl.Series(self._input_station[mixture, index]).set(is_null, None)
        return pl.DataFrame(
            {
                "input": self._input_kind.gather(position),
                "input_variable": self._input_variable.gather(position),
                "input_station_id": self._ids.gather(station),
            }
        )
