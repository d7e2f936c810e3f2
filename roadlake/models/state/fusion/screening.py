"""Which probes to believe, and how far. Vehicles have no identifiers, so a report is judged by those around it."""

import numpy as np
from scipy.spatial import KDTree

from roadlake.models.arrays import Bools, Floats
from roadlake.models.state.fusion.pooling import probes_of, station_samples
from roadlake.models.state.problem import USUAL_PROBE_SD_MPH, Corridor, Probes

FASTEST_MPH = 130.0
SECONDS_PER_MILE = 600.0  # a mile away counts as far as this long ago
STANDING_MPH = 3.0
SPOT_MI = 0.03  # how far a standing vehicle's positions stray
PARKED_S = 240.0  # standing this long on one spot is parked, if traffic goes by
PAUSE_S = 600.0  # between two reports of one stay, at most
PASSING_MPH = 12.0
QUEUE_REACH_MI = 0.25  # a standstill shows on other spots within this distance
QUEUE_SPOTS = 3
PROBE_WITNESSES, STATION_WITNESSES, MIN_AGREEING = 8, 4, 2
AGREEING_SD, AGREEING_RANGE_MPH = 3.5, (15.0, 25.0)
NOISE_RANGE_MPH = (1.0, 20.0)
MIN_PAIRS = 20
CLOSEST_SHARE = 0.5  # of the pairs of neighbours; between the others the traffic itself differs more


def _points(position_mi: Floats, time_s: Floats) -> Floats:
    return np.column_stack([position_mi * SECONDS_PER_MILE, time_s])


def _nearest_mph(witnesses: Probes, asked: Probes, count: int) -> Floats:
    """The speeds of the witnesses nearest to each probe, (probe, count), the nearest first; NaN if there are fewer."""
    tree = KDTree(_points(*witnesses[:2]), balanced_tree=False)
    return np.append(witnesses.speed_mph, np.nan)[tree.query(_points(*asked[:2]), np.arange(1, count + 1))[1]]


def probe_noise_mph(probes: Probes) -> float:
    """The sd of one report, from the differences between close neighbours, without the widest twentieth."""
    if len(probes.speed_mph) < 2 * MIN_PAIRS:
        return USUAL_PROBE_SD_MPH
    points = _points(*probes[:2])
    distance, other = KDTree(points, balanced_tree=False).query(points, 2)
    apart_mph = np.abs(np.diff(probes.speed_mph[other]))[distance[:, 1] <= np.quantile(distance[:, 1], CLOSEST_SHARE)]
    return float(np.clip(np.quantile(apart_mph, 0.95) / 1.96 / np.sqrt(2), *NOISE_RANGE_MPH))


def _long_lone_stays(standing: Probes) -> Bools:
    """Which standing reports belong to a long stay on one spot, with few other spots taken nearby."""
    spot = np.rint(standing.position_mi / SPOT_MI)
    # A stay on the edge between two spots still fills each of them for all its length.
    order = np.lexsort((standing.time_s, spot))
    spot, time_s = spot[order], standing.time_s[order]
    begins = (np.diff(spot, prepend=np.nan) != 0) | (np.diff(time_s, prepend=0) > PAUSE_S)
    stay, place = np.cumsum(begins) - 1, spot[begins]
    start_s, end_s = time_s[begins], time_s[np.roll(begins, -1)]
    lone = np.zeros(len(place), bool)
    reach = QUEUE_REACH_MI / SPOT_MI
    for k in np.flatnonzero(end_s - start_s >= PARKED_S):
        near = slice(*np.searchsorted(place, [place[k] - reach, place[k] + reach]))
        overlap_s = np.minimum(end_s[near], end_s[k]) - np.maximum(start_s[near], start_s[k])
        others_s = overlap_s[np.abs(place[near] - place[k]) > 1].clip(min=0).sum()
        lone[k] = others_s < QUEUE_SPOTS * (end_s[k] - start_s[k])
    return lone[stay][np.argsort(order)]


def believable(corridor: Corridor) -> Bools:
    """(probe,): not impossible, not parked, and close in speed to at least two of the reports and readings around."""
    probes, read = probes_of(corridor), station_samples(corridor)
    stations = Probes(read.position_mi, (read.step + 0.5) * corridor.step_s, read.speed_mph)
    keep = (probes.speed_mph >= 0) & (probes.speed_mph <= FASTEST_MPH)
    standing = keep & (probes.speed_mph < STANDING_MPH)
    if standing.any():
        moving = Probes(*map(np.concatenate, zip(probes.where(keep & ~standing), stations, strict=True)))
        passing = _nearest_mph(moving, probes.where(standing), PROBE_WITNESSES) > PASSING_MPH
        keep[standing] = ~(_long_lone_stays(probes.where(standing)) & (passing.mean(axis=1) > 0.5))
    probes = probes.where(keep)
    others_mph = _nearest_mph(probes, probes, PROBE_WITNESSES + 1)  # each is its own nearest
    around_mph = np.hstack([others_mph, _nearest_mph(stations, probes, STATION_WITNESSES)])
    within_mph = np.clip(AGREEING_SD * probe_noise_mph(probes), *AGREEING_RANGE_MPH)
    agreeing = (np.abs(around_mph - probes.speed_mph[:, None]) <= within_mph).sum(axis=1) - 1
    keep[keep] = (agreeing >= MIN_AGREEING) | (np.isfinite(around_mph).sum(axis=1) <= PROBE_WITNESSES)
    return keep
