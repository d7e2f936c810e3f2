"""The outcomes that forecasts are scored on follow the shared rule for mean speeds."""

from functools import partial

import numpy as np
import polars as pl

from roadlake.models.means import mean_speed
from roadlake.tasks.shared.resampling import mean_speed_expression


def test_the_polars_mean_speed_agrees_with_the_numpy_one():
    rng = np.random.default_rng(0)
    speed_mph = rng.choice([np.nan, 0, 0.05, 12, 65], (2000, 3))
    flow_vph = rng.choice([np.nan, 0, 120, 1800], speed_mph.shape)
    columns = {"group": np.repeat(np.arange(2000), 3), "speed": speed_mph.ravel(), "flow": flow_vph.ravel()}
    groups = pl.DataFrame(columns, nan_to_null=True).group_by("group", maintain_order=True)
    means = groups.agg(mean=mean_speed_expression(pl.col("speed"), pl.col("flow")))["mean"]
    np.testing.assert_allclose(means.to_numpy(), mean_speed(speed_mph, flow_vph, partial(np.sum, axis=1)))
