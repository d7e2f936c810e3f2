"""Scoring a method where stations and probes were hidden from it, and calibrating its spread on the same errors."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Z_90, Bools, Floats, Ints
from roadlake.models.state.fusion.pooling import probes_of
from roadlake.models.state.grid import at_places
from roadlake.models.state.problem import Cells, Corridor, Probes, StateMethod
from roadlake.units import SECONDS_PER_HOUR

ROUND_S = 4 * 3600.0  # two rounds of this length cost a third of a day's estimate
MIN_ROUND_STEPS = 100
BAND_EDGES_MPH = (35.0, 55.0)  # the spread has a factor for queues, for their edges and for free flow
BAND_MIDDLES_MPH = {"queue": 20.0, "edge": 45.0, "free": 70.0}  # where the factors are reported
MIN_ERRORS = 30  # to calibrate on
FACTOR_RANGE = (0.2, 10.0)
MIN_SD_MPH = 0.1  # what is stored never rounds to certainty
MIN_CAP_MPH = 10.0  # a calm trial must not hide the doubt of an outage elsewhere in the day
SENSOR_SHARE = 0.5  # of the variance in the calmest band, put down to the sensors themselves
DRIVER_SD_SHARE = 0.07  # of the traffic's speed: how far one vehicle lies from it
THIN_WINDOW_S, BUSY_PERCENTILE = 900.0, 75.0
# Probes are held back in blocks, or a vehicle's next report would give the hidden one away.
BLOCK_MI, BLOCK_S, BLOCKS_IN_TURN = 0.1, 60.0, 5
MIN_PROBES = 50  # in a round, to hold any back
MIN_OF_PROBE_NOISE = 0.3  # their noise hides smaller errors, so no smaller sd is claimed on their word
MIN_PROBE_FACTOR = 0.7


class Round(NamedTuple):
    hidden: Bools  # (station,)
    start: int
    stop: int
    turn: int | None = None  # which blocks of probes are held back; None for none


class Errors(NamedTuple):
    """What a method said at each hidden reading or probe, all (reading,)."""

    true_mph: Floats
    speed_mph: Floats
    sd_mph: Floats
    round: Ints
    probe_sd_mph: Floats  # 0 for a station's reading

    def where(self, keep: Bools) -> "Errors":
        return Errors._make(column[keep] for column in self)


class Calibration(NamedTuple):
    """A factor on the sd as a function of the estimated speed, linear between the knots, and limits on the result."""

    speed_mph: Floats
    factor: Floats
    least_mph: float = MIN_SD_MPH
    most_mph: float = np.inf

    def __call__(self, speed_mph: Floats, sd_mph: Floats) -> Floats:
        return (sd_mph * np.interp(speed_mph, self.speed_mph, self.factor)).clip(self.least_mph, self.most_mph)


AS_GIVEN = Calibration(np.zeros(1), np.ones(1))


def plan_rounds(corridor: Corridor) -> list[Round]:
    """Up to two rounds, which between them hide every inner station once, and each a fifth of its probes.

    There are none with under three stations reporting and few probes. They fall on the two stretches of the day with
    the most readings, those in a queue counting several times over.
    """
    known = np.isfinite(corridor.speed_mph)
    length = min(corridor.steps, max(round(ROUND_S / corridor.step_s), MIN_ROUND_STEPS))
    interest = known.sum(axis=0) + 4 * (corridor.speed_mph < CONGESTED_BELOW_MPH).sum(axis=0)
    probes = probes_of(corridor)
    probe_step = (probes.time_s // corridor.step_s).astype(int)
    interest = interest + np.bincount(probe_step, 1 + 4 * (probes.speed_mph < CONGESTED_BELOW_MPH), corridor.steps)
    interest = np.convolve(interest, np.ones(length, int), mode="valid")
    first = int(interest.argmax())
    elsewhere = np.where(np.abs(np.arange(len(interest)) - first) >= length, interest, 0)
    rounds = []
    for parity, start in enumerate((first, int(elsewhere.argmax()) if elsewhere.any() else first)):
        hidden = np.zeros(len(known), bool)
        hidden[np.flatnonzero(known[:, start : start + length].any(axis=1))[1 + parity : -1 : 2]] = True
        held = _held_back(probes_of(corridor.during(start, start + length)), corridor.step_s, parity)
        turn = parity if len(held) >= MIN_PROBES and 0 < held.mean() < 0.5 else None
        if hidden.any() or turn is not None:
            rounds.append(Round(hidden, start, start + length, turn))
    return rounds


def _held_back(probes: Probes, step_s: float, turn: int | None) -> Bools:
    """Blocks a knight's move apart, so that no two touch."""
    block = 2 * (probes.position_mi // BLOCK_MI) + probes.time_s // max(BLOCK_S, step_s)
    return np.zeros(len(block), bool) if turn is None else block % BLOCKS_IN_TURN == turn


def try_method(method: StateMethod, corridor: Corridor, cells: Cells, rounds: list[Round], seed: int) -> Errors:
    """Run `method` without each round's stations and probes, fits included, and read its cells where they stood."""
    found = []
    for number, (hidden, start, stop, turn) in enumerate(rounds):
        shown = corridor.without(hidden).during(start, stop)
        probes = probes_of(shown)
        held = _held_back(probes, corridor.step_s, turn)
        state = method(shown._replace(probes=probes.where(~held)), cells, seed)
        probes = probes.where(held)
        at = cells.holding(probes.position_mi), (probes.time_s // corridor.step_s).astype(int)
        labels = np.full(held.sum(), number), np.full(held.sum(), corridor.probe_sd_mph)
        found.append((probes.speed_mph, state.speed_mph[at], state.speed_sd_mph[at], *labels))
        true_mph, place_mi = corridor.speed_mph[hidden, start:stop], corridor.position_mi[hidden]
        known = np.isfinite(true_mph)
        speed, sd = (
            at_places(cells.centre_mi, said, place_mi)[known] for said in (state.speed_mph, state.speed_sd_mph)
        )
        found.append((true_mph[known], speed, sd, np.full(known.sum(), number), np.zeros(known.sum())))
    return Errors(*map(np.concatenate, zip(*found, strict=True)))


def calibrate(errors: Errors) -> Calibration:
    """From the hidden stations and the held-back probes alike: the geometric mean of what each says.

    Neither is the truth. A hidden single loop has errors of its own, and a probe's noise is only estimated.
    """
    of_probe = errors.probe_sd_mph > 0
    by_stations, by_probes = _calibrate_on(errors.where(~of_probe)), _calibrate_on(errors.where(of_probe))
    if by_stations is AS_GIVEN or by_probes is AS_GIVEN:
        return by_probes if by_stations is AS_GIVEN else by_stations
    knots_mph, factor, least_mph, most_mph = by_stations
    factor = np.sqrt(factor * np.interp(knots_mph, by_probes.speed_mph, by_probes.factor))
    return Calibration(knots_mph, factor, (least_mph * by_probes.least_mph) ** 0.5, max(most_mph, by_probes.most_mph))


def _calibrate_on(errors: Errors) -> Calibration:
    """The factors that put 90% of the errors within ±1.645 sd, in each band of estimated speed that has enough.

    A method takes a sensor's bias for the road's speed, so it is too sure beside a station, where no trial looks: hence
    a least sd. And no band needs to be wider than the largest error. A probe's own noise is left out.
    """
    noise_mph = float(errors.probe_sd_mph.max(initial=0))
    enough_mph = np.sqrt((((errors.speed_mph - errors.true_mph) / Z_90) ** 2 - errors.probe_sd_mph**2).clip(min=0))
    needed = enough_mph / errors.sd_mph.clip(min=1e-6)
    band = np.searchsorted(BAND_EDGES_MPH, errors.speed_mph)
    bands = [band == number for number in np.flatnonzero(np.bincount(band) >= MIN_ERRORS)]
    if not bands:
        return AS_GIVEN
    factor = np.clip([np.quantile(needed[inside], 0.9) for inside in bands], *FACTOR_RANGE)
    factor = factor.clip(min=MIN_PROBE_FACTOR if noise_mph else 0)
    calmest_mph = min(float(np.quantile(enough_mph[inside], 0.9)) for inside in bands)
    least_mph = max(SENSOR_SHARE**0.5 * calmest_mph, MIN_OF_PROBE_NOISE * noise_mph, MIN_SD_MPH)
    knots_mph = np.array([errors.speed_mph[inside].mean() for inside in bands])
    return Calibration(knots_mph, factor, least_mph, max(float(enough_mph.max()), least_mph, MIN_CAP_MPH))


def thin_traffic_sd_mph(corridor: Corridor, speed_mph: Floats) -> Floats:
    """What to add to a spread calibrated on busy hours: a step's mean speed rests on fewer vehicles at night."""
    counted = np.isfinite(corridor.flow_vph)
    if not counted.any():
        return np.zeros(speed_mph.shape)
    window = max(1, round(THIN_WINDOW_S / corridor.step_s))
    flow, readings = (
        uniform_filter1d(x.sum(axis=0), window) for x in (np.nan_to_num(corridor.flow_vph), 1.0 * counted)
    )
    known = readings > 0.5 / window
    vehicles = (flow[known] / readings[known] * corridor.step_s / SECONDS_PER_HOUR).clip(min=1)
    excess = np.zeros(corridor.steps)
    excess[known] = (1 / vehicles - 1 / np.percentile(vehicles, BUSY_PERCENTILE)).clip(min=0)
    return DRIVER_SD_SHARE * speed_mph * np.sqrt(excess)


def cross_calibrated_sd(errors: Errors) -> Floats:
    """Each error's sd, calibrated on the other round alone, so that a score of the band can fail."""
    sd_mph = np.empty(len(errors.sd_mph))
    for number in np.unique(errors.round):
        own = errors.round == number
        sd_mph[own] = calibrate(errors.where(~own))(errors.speed_mph[own], errors.sd_mph[own])
    return np.hypot(sd_mph, errors.probe_sd_mph)
