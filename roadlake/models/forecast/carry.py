"""Carries forecasts from the sensors to the other nodes of a graph (Schnitzler et al., eq. 2)."""

import numpy as np
from scipy.sparse import csr_array

from roadlake.models.arrays import Ints
from roadlake.models.forecast.bands import Forecast
from roadlake.models.kriging.graph_gp import GraphKernel, graph_krige

Z_80 = 1.2815515655446004  # the 90th percentile of a standard normal distribution
MAX_VALUES = 2_000_000  # nodes × forecasts that are solved at once


def carry(forecast: Forecast, sensors: Ints, targets: Ints, graph: csr_array, kernel: GraphKernel) -> Forecast:
    """The forecast (target, issue, horizon) from that of the `sensors`; both are nodes of `graph`.

    The paper treats the sensors' forecasts as readings. Here their mean half-band is added to the GP's, in quadrature.
    """
    value, low, high = (part.reshape(len(sensors), -1) for part in forecast)
    nodes, columns = graph.shape[0], value.shape[1]
    mean, reach = np.full((2, len(targets), columns), np.nan, np.float32)
    width = max(1, MAX_VALUES // nodes)
    for first in range(0, columns if len(targets) else 0, width):
        part = slice(first, first + width)
        known = np.full((nodes, value[:, part].shape[1]), np.nan)
        known[sensors] = value[:, part]
        found, sd = graph_krige(known, graph, kernel)
        mean[:, part] = np.maximum(found[targets], 0)
        reach[:, part] = np.hypot(Z_80 * sd[targets], np.nan_to_num(high[:, part] - low[:, part]).mean(axis=0) / 2)
    shape = (len(targets), *forecast.value.shape[1:])
    return Forecast(*(part.reshape(shape) for part in (mean, np.maximum(mean - reach, 0), mean + reach)))
