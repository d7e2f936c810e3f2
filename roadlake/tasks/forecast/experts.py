"""The mixture of experts as tables that an analyst can query."""

import numpy as np
import polars as pl

from roadlake.models.arrays import Ints
from roadlake.models.forecast import moe_readout
from roadlake.tasks.forecast.model import COMPANIONS, Model


def expert_tables(model: Model, variable: str) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The gates' rules and the experts' coefficients. Both are empty if the model has no `moe`."""
    forecaster = model.forecasters[variable]
    params = forecaster.fits.get("moe", {}).get("params", {})
    if "weights" not in params:
        return pl.DataFrame(), pl.DataFrame()
    row, column = np.nonzero(params["fitted"])
    station, ids = forecaster.plan("moe").stations[row], pl.Series(model.ids)
    minutes = forecaster.horizons[column] * model.interval_s // 60
    fits = pl.DataFrame({"station_id": ids.gather(station), "horizon_min": minutes}).with_columns(
        variable=pl.lit(variable)
    )
    near = model.neighbours[variable][station]
    sources = np.column_stack([near, near, station])  # (fit, input), as `coric_inputs` lays them out
    kinds = pl.Series(["now"] * near.shape[1] + ["usual"] * near.shape[1] + ["now"])
    variables = pl.Series([variable] * 2 * near.shape[1] + [COMPANIONS[variable]])

    def inputs(fit: Ints, index: Ints) -> pl.DataFrame:
        """Null where `index` is negative."""
        place = pl.Series(index).set(pl.Series(index < 0), None)
        source = pl.Series(sources[fit, index]).set(pl.Series(index < 0), None)
        return pl.DataFrame(
            {
                "input": kinds.gather(place),
                "input_variable": variables.gather(place),
                "input_station_id": ids.gather(source),
            }
        )

    values = moe_readout.coefficients(params)
    fit, expert, term = np.indices(values.shape).reshape(3, -1)
    coefficients = (
        fits[fit]
        .hstack(inputs(fit, term - 1))
        .with_columns(pl.col("input").fill_null("intercept"), expert=expert + 1, coefficient=values.ravel())
    )

    leaves = moe_readout.leaves(params)
    sign, limit = pl.when("above").then(pl.lit(">")).otherwise(pl.lit("<=")), pl.col("threshold").round_sig_figs(4)
    conditions = [
        inputs(leaves.fit, leaves.feature[:, level])
        .with_columns(above=leaves.above[:, level], threshold=leaves.threshold[:, level].astype(float))
        .select(pl.format("{} {} at {} {} {}", "input_variable", "input", "input_station_id", sign, limit))
        .to_series()
        for level in reversed(range(leaves.feature.shape[1]))
    ]
    rule = pl.concat_str(conditions, separator=" and ", ignore_nulls=True).replace("", "always")
    rules = fits[leaves.fit].with_columns(leaf=leaves.node + 1, rule=rule, n=np.rint(leaves.rows))
    leaf, expert = np.indices(leaves.probability.shape).reshape(2, -1)
    return rules[leaf].with_columns(expert=expert + 1, probability=leaves.probability.ravel()), coefficients
