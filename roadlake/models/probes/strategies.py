"""Coric's ten rules for which reports are sent (2.4, 2.5, 2.7), replayed on known traffic."""

from typing import Any, Literal, NamedTuple

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats
from roadlake.models.probes.server import Served, Silence, knn_gp
from roadlake.units import SECONDS_PER_HOUR

THRESHOLD_MPH = 5.0  # θ
REPORTS_PER_MINUTE = 1.0  # n of eq. 2.1, at each place
ASKED_SHARE = 300 / 750  # of the places, in each step of `bds`
ROBUSTNESS_MPH = 5.0  # c of the error measure
DIAGRAM_BIN_MPH = 5.0


class Traffic(NamedTuple):
    """A road as it really was, and what the vehicles and the server know beforehand."""

    step_s: float
    position_mi: Floats  # (place,) ascending
    limit_mph: Floats  # (place,)
    lanes: Floats  # (place,)
    speed_mph: Floats  # (place, time), NaN where unknown; no vehicle reports there
    volume: Floats  # (place, time), vehicles in the step
    usual_mph: Floats  # (place, time), from other days
    usual_volume: Floats  # (place, time)

    @property
    def capped_mph(self) -> Floats:
        """What is estimated and scored: speeding saves no time that an agency would publish."""
        return np.minimum(self.speed_mph, self.limit_mph[:, None])


class Strategy(NamedTuple):
    when: Literal["always", "slow", "queued", "unusual", "surprised", "queued or surprised"]
    how_many: Literal["all", "diagram", "one", "budget"]
    meaning: str


STRATEGIES = {
    "rs": Strategy("always", "all", "every equipped vehicle"),
    "sl_ts": Strategy("slow", "all", "vehicles below the limit"),
    "h_ts": Strategy("unusual", "all", "vehicles away from the usual speed"),
    "fd_ts": Strategy("slow", "diagram", "about one vehicle a minute, below the limit"),
    "sas": Strategy("surprised", "all", "vehicles away from the server's estimate"),
    "sas_fd": Strategy("surprised", "diagram", "about one a minute, away from the estimate"),
    "sas_fd_sl": Strategy("queued or surprised", "diagram", "about one a minute, queued or away from the estimate"),
    "ds": Strategy("always", "one", "one vehicle per place and step"),
    "ds_sl": Strategy("queued", "one", "one vehicle per place and step, in queues"),
    "bds": Strategy("always", "budget", "one vehicle per step, at the most informative places"),
}


def travel_time_error(estimate_mph: Floats, true_mph: Floats) -> Floats:
    """3600 · |1 / (v̂ + 5) − 1 / (v + 5)|, in seconds per mile. Its mean is MAE_tt."""
    return SECONDS_PER_HOUR * np.abs(1 / (estimate_mph + ROBUSTNESS_MPH) - 1 / (true_mph + ROBUSTNESS_MPH))


def diagram_volume(traffic: Traffic) -> Floats:
    """fd(v) · lanes of eq. 2.1, (place, time): the road's mean volume per lane at about that speed, times the lanes."""
    known, lanes = np.isfinite(traffic.speed_mph), traffic.lanes[:, None]
    band = (traffic.capped_mph[known] // DIAGRAM_BIN_MPH).astype(int)
    per_lane = np.bincount(band, (traffic.volume / lanes)[known]) / np.bincount(band).clip(min=1)
    volume = np.zeros(known.shape)
    volume[known] = per_lane[band]
    return volume * lanes


def replay(
    traffic: Traffic, strategy: str, penetration: float, seed: int = 0, per_minute: float = REPORTS_PER_MINUTE
) -> Served:
    """What the server gets and estimates if each vehicle is equipped with chance `penetration`.

    The same seed equips the same vehicles under every strategy. A report is the place's true speed.
    """
    if strategy not in STRATEGIES:
        raise ValueError(f"unknown strategy {strategy!r}: choose from {', '.join(STRATEGIES)}")
    if not 0 < penetration <= 1:
        raise ValueError(f"penetration must be above 0 and at most 1: got {penetration}")
    when, how_many, _ = STRATEGIES[strategy]
    random, speed_mph, limit_mph = np.random.default_rng(seed), traffic.capped_mph, traffic.limit_mph[:, None]
    volume = np.where(np.isfinite(speed_mph), traffic.volume, 0)
    reports = random.binomial(np.floor(volume + random.random(volume.shape)).astype(int), penetration)
    expected = penetration * traffic.usual_volume
    asked: dict[str, Any] = {}
    if how_many == "diagram":
        wanted = per_minute * traffic.step_s / 60
        reports = random.binomial(reports, wanted / np.maximum(penetration * diagram_volume(traffic), wanted))
        expected = np.minimum(expected, wanted)
    elif how_many != "all":
        reports = reports.clip(max=1)
    if how_many == "budget":
        asked = {"demand": traffic.usual_volume, "places_asked": max(1, round(ASKED_SHARE * len(volume)))}

    prior_mph, slow_mph = limit_mph, limit_mph - THRESHOLD_MPH
    queued_mph, no_limit = np.minimum(CONGESTED_BELOW_MPH, slow_mph), np.array(np.inf)
    silence = None
    if when == "unusual":
        prior_mph = np.minimum(traffic.usual_mph, limit_mph)
        silence = Silence(prior_mph - THRESHOLD_MPH, prior_mph + THRESHOLD_MPH, expected)
    elif when in ("slow", "queued"):
        silence = Silence(slow_mph if when == "slow" else queued_mph, no_limit, expected)
    if silence:
        reports = reports * ((speed_mph < silence.low_mph) | (speed_mph > silence.high_mph))
    if when == "surprised":
        asked["surprise_mph"] = THRESHOLD_MPH
    elif when == "queued or surprised":  # eq. 2.15; below 0, so that a queue is reported even if it is known exactly
        asked["surprise_mph"] = np.where(speed_mph < queued_mph, -1.0, THRESHOLD_MPH)
    return knn_gp(
        traffic.position_mi,
        speed_mph,
        traffic.step_s,
        prior_mph,
        reports=reports,
        top_mph=limit_mph,
        silence=silence,
        **asked,
    )
