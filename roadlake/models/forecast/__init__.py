"""Forecasting: what will a station measure some intervals from now?

Start with `method`, which defines the `fit` and `predict` that all methods share. Then read in this order:

The inputs
    profiles             The usual value at each time of day, taken from other days.
    series               One variable as the methods see it: without gaps, and without look-ahead.
    neighbours           Which other stations a station's forecast uses.
The methods
    baselines            `persistence`, `history`, `fmp_day` and `fmp_week`.
    per_station          The frame for methods with one model per station and horizon, which are in
                         `linear` (with `tvc`), `tree`, `moe`, `markov_switching` and `fmp_nn`.
    gauss_markov         A linear dynamical system of all stations.
    pooled               The features for methods with one model for all stations: `boosted` and `pooled_nn`.
    blend                A weighted mean of several methods.
From methods to a trained model
    intervals            Prediction intervals, learned from a method's errors.
    forecaster           A trained model of one variable, and its forecasts.
    validation           Every method's forecasts on held-out data.
    selection            Which methods a night can afford, which of them wins, and the final fit.
    graph_extrapolation  Forecasts for stations without a sensor.
"""

from typing import TYPE_CHECKING

from roadlake.models.registry import MethodTable

if TYPE_CHECKING:
    from roadlake.models.forecast.method import Method

METHODS: "MethodTable[Method]" = MethodTable(
    __name__,
    persistence="baselines:PERSISTENCE",
    history="baselines:HISTORY",
    fmp_day="baselines:FMP_DAY",
    fmp_week="baselines:FMP_WEEK",
    linear="linear:LINEAR",
    tree="tree:TREE",
    tvc="linear:TVC",
    markov_switching="markov_switching:MARKOV_SWITCHING",
    moe="moe:MOE",
    fmp_nn="fmp_nn:FMP_NN",
    gauss_markov="gauss_markov:GAUSS_MARKOV",
    boosted="boosted:BOOSTED",
    pooled_nn="pooled_nn:POOLED_NN",
)
BLEND = "blend"  # a weighted mean of other methods, so it is not in their table
AUTO = "auto"  # the method with the smallest error on held-out data
