"""Forecasts for stations without a sensor, by a Gaussian process on the road graph (Schnitzler et al., eq. 2)."""

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Ints
from roadlake.models.forecast.intervals import Forecast
from roadlake.models.kriging.graph_gp import GraphKernel, graph_krige

Z_90 = 1.2815515655446004  # the 90th percentile of the standard normal distribution
CHUNK_VALUES = 2_000_000  # nodes × forecasts that are solved at once, which bounds the memory


def extrapolate(forecast: Forecast, sensors: Ints, targets: Ints, graph: csr_array, kernel: GraphKernel) -> Forecast:
    """Extrapolate the sensors' forecasts to other nodes of the graph.

    The paper treats the sensors' forecasts as exact readings. Here the mean half-width of their intervals is added to
    that of the Gaussian process, in quadrature.

    Args:
        forecast: (sensor, issue, horizon).
        sensors: (sensor,) their nodes.
        targets: (target,) the nodes to forecast.
        graph: (node, node), from `street_graph`.
        kernel: From `fit_graph_kernel`.

    Returns:
        The forecast (target, issue, horizon).
    """
    # Each pair of an issue and a horizon becomes a column.
    flat = Forecast(*(part.reshape(len(sensors), -1) for part in forecast))
    nodes = graph.shape[0]
    columns = flat.value.shape[1]
    mean = np.full((len(targets), columns), np.nan, np.float32)
    half_width = np.full_like(mean, np.nan)
    if len(targets):
        chunk_columns = max(1, CHUNK_VALUES // nodes)
        for first in range(0, columns, chunk_columns):
            chunk = np.s_[:, first : first + chunk_columns]
            at_sensors = flat.select(chunk)
            known = np.full((nodes, at_sensors.value.shape[1]), np.nan)
            known[sensors] = at_sensors.value
            estimate, sd = graph_krige(known, graph, kernel)
            sensor_half_width = np.nan_to_num(at_sensors.high - at_sensors.low).mean(axis=0) / 2
            mean[chunk] = np.maximum(estimate[targets], 0)
            half_width[chunk] = np.hypot(Z_90 * sd[targets], sensor_half_width)

    shape = (len(targets), *forecast.value.shape[1:])
    mean = mean.reshape(shape)
    half_width = half_width.reshape(shape)
    return Forecast(mean, np.maximum(mean - half_width, 0), mean + half_width)
