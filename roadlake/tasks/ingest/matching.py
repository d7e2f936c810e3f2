"""Probe points given by latitude and longitude, put on a corridor by the positions of its stations."""

import numpy as np
import polars as pl
from scipy.spatial import KDTree

from roadlake.models.arrays import Floats
from roadlake.tasks.shared.network import Road

EARTH_RADIUS_M = 6_371_000
# The road is taken as straight between stations, so the longer the stretch, the farther a point may lie from it.
NEAR_M, BEND_SHARE, FARTHEST_M = 50.0, 0.1, 250.0
MAX_TURN_DEG = 60.0
_SAMPLE_M = 25.0
_MAX_STRETCH_M = 20_000.0  # between stations farther apart, the road could be anywhere


def match_points(points: pl.DataFrame, corridors: list[Road]) -> pl.DataFrame:
    """Fills `corridor` and `milepost` from `lat`, `lon` and `heading`; both stay NULL for a point off the roads.

    The nearest corridor that runs the vehicle's way wins. A point without a heading must be near only one.
    """
    lat, lon, heading = (points[name].to_numpy() for name in ("lat", "lon", "heading"))
    best_m, best, milepost = np.full(len(lat), np.inf), np.zeros(len(lat), int), np.full(len(lat), np.nan)
    candidates = np.zeros(len(lat), int)
    for number, corridor in enumerate(corridors):
        at, distance_m, found = _on_corridor(corridor, lat, lon, heading)
        candidates[at] += 1
        nearer = distance_m < best_m[at]
        best_m[at[nearer]], best[at[nearer]], milepost[at[nearer]] = distance_m[nearer], number, found[nearer]
    matched = pl.Series((candidates == 1) | ((candidates > 1) & ~np.isnan(heading)))
    names = pl.Series([corridor.name for corridor in corridors] or [""]).gather(best)
    return points.with_columns(
        corridor=pl.when(matched).then(names), milepost=pl.when(matched).then(pl.Series(milepost).round(3))
    )


def _on_corridor(corridor: Road, lat: Floats, lon: Floats, heading: Floats) -> tuple[np.ndarray, Floats, Floats]:
    """Which points could be on this corridor, how far from its line they are (m), and at which milepost."""
    stations = corridor.stations.drop_nulls(["lat", "lon"]).unique("milepost", keep="first", maintain_order=True)
    nothing = np.zeros(0, int), np.zeros(0), np.zeros(0)
    if stations.height < 2:
        return nothing
    origin = stations.select(pl.col("lat", "lon").median()).row(0)
    nodes = _metres(stations["lat"].to_numpy(), stations["lon"].to_numpy(), origin)
    along = np.diff(nodes, axis=0)
    length_m = np.hypot(*along.T)
    samples = np.where(length_m <= _MAX_STRETCH_M, np.ceil(length_m / _SAMPLE_M), 0).astype(int)
    xy = _metres(lat, lon, origin)
    at = np.flatnonzero(((xy > nodes.min(0) - FARTHEST_M) & (xy < nodes.max(0) + FARTHEST_M)).all(axis=1))
    if not (samples.any() and at.size):
        return nothing
    stretch_of = np.repeat(np.arange(len(along)), samples)
    shares = np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in samples])
    stretch = stretch_of[KDTree(nodes[stretch_of] + shares[:, None] * along[stretch_of]).query(xy[at])[1]]
    offset = xy[at] - nodes[stretch]
    share = (offset * along[stretch]).sum(axis=1) / length_m[stretch] ** 2
    distance_m = np.hypot(*(offset - share.clip(0, 1)[:, None] * along[stretch]).T)
    overshoot = np.where(stretch == 0, (-share).clip(0), 0) + np.where(
        stretch == len(along) - 1, (share - 1).clip(0), 0
    )
    turn = np.abs((heading[at] - np.degrees(np.arctan2(*along[stretch].T)) + 180) % 360 - 180)
    near = distance_m <= np.minimum(NEAR_M + BEND_SHARE * length_m[stretch], FARTHEST_M)
    fits = near & ~(turn > MAX_TURN_DEG) & (overshoot * length_m[stretch] <= NEAR_M)
    mileposts = stations["milepost"].to_numpy()
    milepost = mileposts[stretch] + share.clip(0, 1) * np.diff(mileposts)[stretch]
    return at[fits], distance_m[fits], milepost[fits]


def _metres(lat: Floats, lon: Floats, origin: tuple[float, ...]) -> Floats:
    """(point, east and north) on a plane that touches the Earth at `origin`."""
    east = ((lon - origin[1] + 180) % 360 - 180) * np.cos(np.radians(origin[0]))
    return EARTH_RADIUS_M * np.radians(np.column_stack([east, lat - origin[0]]))
