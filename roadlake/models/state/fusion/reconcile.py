"""Makes probes and stations agree before a method sees them.

A single loop's speed rests on an assumed vehicle length, so it can be off by a factor all day, and its neighbours with
it. A fleet may be slower than the traffic. Both show in the ratio of the probes to the stations around them.
"""

from itertools import product

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import median
from scipy.special import softmax

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Bools, Floats, Ints
from roadlake.models.state.fusion.pooling import probes_of
from roadlake.models.state.fusion.screening import believable, probe_noise_mph
from roadlake.models.state.problem import Corridor, Parameter, Probes

# Each is the prior sd of a log ratio.
ALL_LOOPS_SD, FLEET_SD = 0.1, 0.03
# Whether a ratio is a loop's fault, or a place's real difference from the line between two stations, depends on the
# road. So every pair of these is tried, and counts as much as it explains the day.
LOOP_SDS = (0.015, 0.03, 0.06, 0.12)
PLACE_SDS = {"free": (0.025, 0.05, 0.1), "queue": (0.1, 0.2, 0.4)}
DRIFT_SD, DRIFT_HOURS = 0.04, 4.0  # of all loops together, as the share of trucks changes; and how long that lasts
HOUR_SD = 0.01  # what an hour's probes have in common besides
MIN_PROBE_SD = 0.05
SD_PER_MAD = 1.4826
PLACE_MI = 0.25
BEYOND_MI = 0.25  # past the outermost station, a probe says nothing about it
SLOWEST_MPH = 5.0  # ratios of smaller speeds are noise
BLEND_MPH = (CONGESTED_BELOW_MPH - 10, CONGESTED_BELOW_MPH + 10)  # from a loop's factor in queues to its free one


def _compared(corridor: Corridor, probes: Probes) -> tuple[Floats, Floats]:
    """Each probe's place as a fractional station number, and the stations' speed there; NaN if either is silent."""
    number = np.interp(probes.position_mi, corridor.position_mi, np.arange(len(corridor.position_mi)))
    step = (probes.time_s // corridor.step_s).astype(int)
    before, after = (corridor.speed_mph[side(number).astype(int), step] for side in (np.floor, np.ceil))
    beyond = np.abs(probes.position_mi - probes.position_mi.clip(*corridor.position_mi[[0, -1]])) > BEYOND_MI
    return number, np.where(beyond, np.nan, before + number % 1 * (after - before))


def _medians(log_ratio: Floats, label: Floats) -> tuple[Ints, Floats, Floats]:
    """Each ratio's group, by `label`; each group's median, and that median's variance."""
    _, group, count = np.unique(label, return_inverse=True, return_counts=True)
    spread = max(SD_PER_MAD * float(np.median(np.abs(log_ratio - np.median(log_ratio)))), MIN_PROBE_SD)
    return group, np.asarray(median(log_ratio, group, np.arange(len(count)))), np.pi / 2 * spread**2 / count


def _group_means(group: Ints, values: Floats) -> Floats:
    return np.bincount(group, values) / np.bincount(group)


def _drift(time_s: Floats, log_ratio: Floats, step_time_s: Floats) -> Floats:
    """The posterior mean of the further log factor that all loops need in each step, (time,)."""
    if not len(log_ratio):
        return np.zeros(len(step_time_s))
    group, seen, variance = _medians(log_ratio, time_s // 3600)
    hour_s = _group_means(group, time_s)
    among, toward = (
        DRIFT_SD**2 * np.exp(-np.abs(at_s[:, None] - hour_s) / (3600 * DRIFT_HOURS)) for at_s in (hour_s, step_time_s)
    )
    return toward @ np.linalg.solve(among + np.diag(variance + HOUR_SD**2), seen)


def _biases(number: Floats, place: Floats, log_ratio: Floats, loop: Bools, regime: str) -> tuple[Floats, float]:
    """The posterior mean of the log factor that each station needs, (station,), and of the probes' log bias."""
    if not len(log_ratio):
        return np.zeros(len(loop)), 0.0
    group, seen, variance = _medians(log_ratio, place)
    share = (1 - np.abs(_group_means(group, number)[:, None] - np.arange(len(loop)))).clip(min=0)
    fleet = 0.0 if loop.all() else FLEET_SD**2  # with nothing measured, the probes are the better guess of the level
    guesses, evidence = [], []
    for loop_sd, place_sd in product(LOOP_SDS, PLACE_SDS[regime]):
        toward = np.outer(loop, loop) * (ALL_LOOPS_SD**2 + loop_sd**2 * np.eye(len(loop))) @ share.T
        factor = cho_factor(share @ toward + fleet + np.diag(place_sd**2 + variance))
        pull = cho_solve(factor, seen)
        guesses.append(np.append(toward @ pull, fleet * pull.sum()))
        evidence.append(-seen @ pull / 2 - np.log(np.diag(factor[0])).sum())
    mean = softmax(evidence) @ np.array(guesses)
    return mean[:-1], float(mean[-1])


def reconcile(corridor: Corridor) -> tuple[Corridor, tuple[Parameter, ...]]:
    """The corridor without its outlying probes, with their noise learned and with biases taken out; and those figures.

    Measured speeds are never changed.
    """
    if not corridor.has_probes:
        return corridor, ()
    keep = believable(corridor)
    probes = probes_of(corridor).where(keep)
    corridor = corridor._replace(probes=probes, probe_sd_mph=probe_noise_mph(probes))
    found = [Parameter("probe_sd_mph", corridor.probe_sd_mph), Parameter("probes_set_aside", float((~keep).sum()))]
    reporting = np.isfinite(corridor.speed_mph).any(axis=1)
    if not (reporting.any() and keep.any()):
        return corridor, tuple(found)
    stations = corridor.reporting()
    loop = np.zeros(reporting.sum(), bool) if stations.single_loop is None else stations.single_loop
    number, station_mph = _compared(stations, probes)
    log_ratio = np.log(probes.speed_mph.clip(min=SLOWEST_MPH) / station_mph.clip(min=SLOWEST_MPH))
    place, mean_mph = probes.position_mi // PLACE_MI, np.sqrt(probes.speed_mph * station_mph.clip(min=0))
    free, queue = mean_mph >= CONGESTED_BELOW_MPH, mean_mph < CONGESTED_BELOW_MPH
    when_free, fleet = _biases(number[free], place[free], log_ratio[free], loop, "free")
    left = log_ratio - fleet - np.interp(number, np.arange(len(loop)), when_free)
    in_queue = when_free + _biases(number[queue], place[queue], left[queue], loop, "queue")[0]
    of_loops = np.interp(number, np.arange(len(loop)), loop)
    among = free & (of_loops > 0.5)
    drift = _drift(probes.time_s[among], left[among] / of_loops[among], np.arange(corridor.steps) * corridor.step_s)

    speed_mph = corridor.speed_mph.copy()
    freeness = np.interp(stations.speed_mph, BLEND_MPH, (0, 1))
    speed_mph[reporting] *= np.exp(
        freeness * (when_free[:, None] + loop[:, None] * drift) + (1 - freeness) * in_queue[:, None]
    )
    found.append(Parameter("probe_factor", float(np.exp(-fleet))))
    for name, bias in (("loop_free_factor", when_free), ("loop_queue_factor", in_queue)):
        found += map(Parameter, [name] * loop.sum(), np.exp(bias[loop]), stations.position_mi[loop])
    probes = probes._replace(speed_mph=probes.speed_mph * np.exp(-fleet))
    return corridor._replace(speed_mph=speed_mph, probes=probes), tuple(found)
