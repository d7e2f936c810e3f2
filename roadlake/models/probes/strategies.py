"""Coric's ten strategies for which probe reports are sent (sections 2.4, 2.5 and 2.7), replayed on known traffic."""

from typing import Literal, NamedTuple

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Floats, Ints
from roadlake.models.probes.server import ALWAYS_REPORT_MPH, Served, Silence, knn_gp
from roadlake.units import SECONDS_PER_HOUR

THRESHOLD_MPH = 5.0  # θ: a smaller difference from the expected speed is not reported
REPORTS_PER_MINUTE = 1.0  # n of eq. 2.1, at each place
ASKED_SHARE = 300 / 750  # of the places, in each step of `bds`; the thesis asks 300 of its 750
ROBUSTNESS_MPH = 5.0  # c of the error measure, which keeps the travel time of standing traffic finite
DIAGRAM_BIN_MPH = 5.0  # the width of the speed bins of the fundamental diagram


class Traffic(NamedTuple):
    """A road as it really was, and what the vehicles and the server know beforehand.

    Attributes:
        step_s: The length of a step in seconds.
        position_mi: (place,) ascending positions in miles.
        limit_mph: (place,) speed limits.
        lanes: (place,) numbers of lanes.
        speed_mph: (place, time) true speeds. Where a speed is NaN, no vehicle reports.
        volume: (place, time) vehicles per step, in all lanes.
        usual_mph: (place, time) the usual speeds, from other days.
        usual_volume: (place, time) the usual vehicles per step.
    """

    step_s: float
    position_mi: Floats
    limit_mph: Floats
    lanes: Floats
    speed_mph: Floats
    volume: Floats
    usual_mph: Floats
    usual_volume: Floats

    @property
    def capped_mph(self) -> Floats:
        """(place, time) the speed that is estimated and scored. An agency publishes no time saved by speeding."""
        return np.minimum(self.speed_mph, self.limit_mph[:, None])


class Strategy(NamedTuple):
    """A rule for which reports are sent.

    Attributes:
        when: The speeds at which a vehicle reports.
        how_many: Which equipped vehicles report then: all; a share that the fundamental diagram gives; one per place
            and step; or one, at a budget of places that the server selects.
        meaning: The same in words, for the report page.
    """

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
    """The error in travel time, 3600 · |1 / (v̂ + 5) − 1 / (v + 5)|. Its mean is the thesis's MAE_tt.

    Args:
        estimate_mph: Estimated speeds v̂, of any shape.
        true_mph: True speeds v, which broadcast with them.

    Returns:
        The error of each value, in seconds per mile.
    """
    return SECONDS_PER_HOUR * np.abs(1 / (estimate_mph + ROBUSTNESS_MPH) - 1 / (true_mph + ROBUSTNESS_MPH))


def replay(
    traffic: Traffic, strategy: str, penetration: float, seed: int = 0, per_minute: float = REPORTS_PER_MINUTE
) -> Served:
    """Simulate the reports that a strategy sends, and the server's estimates. A report is the place's true speed.

    Args:
        traffic: The road as it really was.
        strategy: A key of `STRATEGIES`.
        penetration: The probability that a vehicle is equipped, above 0 and at most 1.
        seed: The same seed equips the same vehicles under every strategy.
        per_minute: The reports per minute and place at which `fd_ts`, `sas_fd` and `sas_fd_sl` aim.

    Returns:
        The server's `speed_mph` and `sd_mph`, and the `reports` that were sent, all (place, time).
    """
    if strategy not in STRATEGIES:
        raise ValueError(f"unknown strategy {strategy!r}: choose from {', '.join(STRATEGIES)}")
    if not 0 < penetration <= 1:
        raise ValueError(f"penetration must be above 0 and at most 1: got {penetration}")
    rule = STRATEGIES[strategy]
    speed_mph = traffic.capped_mph
    limit_mph = traffic.limit_mph[:, None]
    reports, expected_reports = _draw_reports(traffic, rule, penetration, per_minute, np.random.default_rng(seed))

    # Rules that a vehicle applies by itself.
    prior_mph = limit_mph
    slow_mph = limit_mph - THRESHOLD_MPH
    queued_mph = np.minimum(CONGESTED_BELOW_MPH, slow_mph)
    silence = None
    if rule.when == "unusual":
        prior_mph = np.minimum(traffic.usual_mph, limit_mph)
        silence = Silence(prior_mph - THRESHOLD_MPH, prior_mph + THRESHOLD_MPH, expected_reports)
    elif rule.when == "slow":
        silence = Silence(slow_mph, np.array(np.inf), expected_reports)
    elif rule.when == "queued":
        silence = Silence(queued_mph, np.array(np.inf), expected_reports)
    if silence:
        reports = reports * ((speed_mph < silence.low_mph) | (speed_mph > silence.high_mph))

    # Rules that depend on the server's estimate.
    surprise_mph: Floats | float | None = None
    if rule.when == "surprised":
        surprise_mph = THRESHOLD_MPH
    elif rule.when == "queued or surprised":
        surprise_mph = np.where(speed_mph < queued_mph, ALWAYS_REPORT_MPH, THRESHOLD_MPH)  # eq. 2.15
    return knn_gp(
        traffic.position_mi,
        speed_mph,
        traffic.step_s,
        prior_mph,
        reports=reports,
        top_mph=limit_mph,
        silence=silence,
        surprise_mph=surprise_mph,
        demand=traffic.usual_volume if rule.how_many == "budget" else None,
        places_asked=max(1, round(ASKED_SHARE * len(speed_mph))),
    )


def _draw_reports(
    traffic: Traffic, rule: Strategy, penetration: float, per_minute: float, random: np.random.Generator
) -> tuple[Ints, Floats]:
    """(place, time) the reports that are sent if the speed calls for any, and the number that the server expects."""
    volume = np.where(np.isfinite(traffic.capped_mph), traffic.volume, 0)
    vehicles = np.floor(volume + random.random(volume.shape)).astype(int)  # rounded at random, which keeps the mean
    equipped = random.binomial(vehicles, penetration)
    expected_reports = penetration * traffic.usual_volume
    if rule.how_many == "all":
        return equipped, expected_reports
    if rule.how_many == "diagram":
        target_reports = per_minute * traffic.step_s / 60
        probability = target_reports / np.maximum(penetration * _diagram_volume(traffic), target_reports)  # eq. 2.1
        return random.binomial(equipped, probability), np.minimum(expected_reports, target_reports)
    return equipped.clip(max=1), expected_reports


def _diagram_volume(traffic: Traffic) -> Floats:
    """(place, time) fd(v) · lanes of eq. 2.1: the road's mean volume per lane at about that speed, times the lanes."""
    known = np.isfinite(traffic.speed_mph)
    lanes = traffic.lanes[:, None]
    speed_bin = (traffic.capped_mph[known] // DIAGRAM_BIN_MPH).astype(int)
    mean_by_bin = np.bincount(speed_bin, (traffic.volume / lanes)[known]) / np.bincount(speed_bin).clip(min=1)
    volume_per_lane = np.zeros(known.shape)
    volume_per_lane[known] = mean_by_bin[speed_bin]
    return volume_per_lane * lanes
