"""The stations whose changes come just before a station's own, and those whose changes come just after.

A queue grows upstream, so in congestion these are the stations ahead and behind, found with no map.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.forecast.alike import most_alike
from roadlake.models.forecast.method import Params
from roadlake.models.forecast.series import Series

LINKS = 6
SPAN = 2  # intervals over which a change is taken
LARGE_CHANGE = 0.2  # of the scale; larger ones count little more, so that one incident does not pick the stations


def find_leaders(series: Series, truth: Floats) -> Params:
    """`links` (2, station, LINKS): leaders, then followers, strongest first; and `link_weights` that sum to one."""
    departure = (truth - series.learned.recent) / series.scale[:, None]
    change = np.nan_to_num(np.tanh((departure[:, SPAN:] - departure[:, :-SPAN]) / LARGE_CHANGE)).astype(np.float32)
    change /= np.maximum(np.linalg.norm(change, axis=1, keepdims=True), 1e-9)
    earlier, later, count = change[:, :-SPAN], change[:, SPAN:], len(change)
    links = np.zeros((2, count, min(LINKS, count)), np.int32)
    strength = np.zeros(links.shape, np.float32)
    for side, (own, other) in enumerate(((later, earlier), (earlier, later))):
        for station, found in enumerate(most_alike(own, other, min(LINKS + 1, count))):
            correlation = np.where(found == station, -1, np.round(other[found] @ own[station], 4))
            best = np.argsort(-correlation, kind="stable")[:LINKS]
            links[side, station], strength[side, station] = found[best], correlation[best]
    weights = np.maximum(strength, 1e-3) ** 4
    return {"links": links, "link_weights": weights / weights.sum(axis=-1, keepdims=True)}
