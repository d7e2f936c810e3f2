"""The trial behind `auto`: hide real readings in the shapes that gaps take, and record how each method fills them."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import CONGESTED_BELOW_MPH, Bools, Floats, Ints, spread_over
from roadlake.models.kriging import METHODS
from roadlake.models.kriging.calibrate import situations
from roadlake.models.kriging.gaps import Estimate, Gaps
from roadlake.models.kriging.own_series import steps_to_readings
from roadlake.models.kriging.regime import queue_share_of

KINDS = DEAD_STATION, OUTAGE, NETWORK_OUTAGE = range(3)
OWN_MEMORY_S = 3600.0  # further than this from its own readings, a station is as good as dead
OUTAGE_LENGTHS_S = (1800.0, 120.0, 1800.0, 600.0, 30.0, 3600.0)
NETWORK_OUTAGE_S = 1800.0
NETWORK_OUTAGES = 2  # per round, if they leave most of the day
OUTAGE_SHARE = 0.25  # of the day, at a station that is given outages
CORRIDOR_FOLDS, NETWORK_FOLDS = 4, 8  # one station in this many is hidden at once
MAX_HIDDEN = 30  # stations per round and kind
MAX_CELLS = 3000  # scored per round and kind


class Trial(NamedTuple):
    """One entry per hidden reading along the last axis. Trials of the same methods can be pooled with `pooled`."""

    kind: Ints
    station: Ints
    congested: Bools
    error: Floats  # (method, cell), NaN where the method had no answer
    sd: Floats  # (method, cell), as the method gave it
    situation: Ints  # (method, cell), see `calibrate.situations`


def pooled(trials: Iterable[Trial]) -> Trial:
    return Trial(*(np.concatenate(parts, axis=-1) for parts in zip(*trials, strict=True)))


def far_from(known: Bools, step_s: float) -> Bools:
    """Where the nearest known value along the last axis is too far away to say much."""
    return np.minimum(*steps_to_readings(known)) > max(OWN_MEMORY_S / step_s, 2)


def kinds_of(gaps: Gaps) -> Ints:
    """(station, time) the kind of gap that each cell is in, if it is missing."""
    known = np.isfinite(gaps.values)
    kind = np.where(far_from(known, gaps.step_s), DEAD_STATION, OUTAGE)
    if gaps.layout.related:
        kind[:, ~known.any(axis=0)] = NETWORK_OUTAGE
    return kind


def estimate_in_range(method: str, gaps: Gaps) -> Estimate:
    """A method's answer, kept within the range that the group has measured, which is then a physical one too."""
    mean, sd = METHODS[method](gaps)
    size = np.ones(len(mean)) if gaps.layout.size is None else gaps.layout.size
    low, high = (size[:, None] * _most(extreme, gaps, size) for extreme in (np.fmin, np.fmax))
    return Estimate(np.where(np.isfinite(sd), np.clip(mean, low, high), np.nan), sd)


def _most(extreme: np.ufunc, gaps: Gaps, size: Floats) -> float:
    """The least or greatest reading relative to its station's size: a busy lane may exceed all the others."""
    by_station = extreme(extreme.reduce(gaps.values, 1), extreme.reduce(gaps.past, (0, 2), initial=np.nan))
    return float(extreme.reduce(by_station / size))


def cells_to_hide(gaps: Gaps, turn: int, kinds: Sequence[int], random: np.random.Generator) -> Bools:
    """Some stations all day, outages at others that are not beside them, and outages of the whole group."""
    known = np.isfinite(gaps.values)
    live, steps = np.flatnonzero(known.any(axis=1)), known.shape[1]
    folds = CORRIDOR_FOLDS
    if gaps.layout.position_mi is not None:
        live = live[np.argsort(gaps.layout.position_mi[live], kind="stable")]
    elif len(live) >= 2 * NETWORK_FOLDS:
        folds = NETWORK_FOLDS
    dead, patchy = (live[(turn + offset) % folds :: folds] for offset in (0, folds // 2))
    hidden = np.zeros(known.shape, bool)
    hidden[dead[spread_over(len(dead), MAX_HIDDEN)]] = True
    for station in patchy[spread_over(len(patchy), MAX_HIDDEN)]:
        for length_s in np.resize(np.roll(OUTAGE_LENGTHS_S, random.integers(len(OUTAGE_LENGTHS_S))), steps):
            if hidden[station].mean() >= OUTAGE_SHARE or not _darken(hidden[station], length_s / gaps.step_s, random):
                break
    if gaps.layout.related and NETWORK_OUTAGE in kinds:
        everywhere = np.zeros(steps, bool)
        for _ in range(NETWORK_OUTAGES):
            if everywhere.mean() < OUTAGE_SHARE / 4:
                _darken(everywhere, NETWORK_OUTAGE_S / gaps.step_s, random)
        hidden |= everywhere
    return hidden & known


def _darken(hidden: Bools, length: float, random: np.random.Generator) -> bool:
    """Hide a run of about `length` steps somewhere in a (time,) mask. False if the day is too short for any."""
    steps = min(max(1, round(length)), int(OUTAGE_SHARE * len(hidden)))
    start = random.integers(len(hidden) - steps + 1)
    hidden[start : start + steps] = True
    return steps > 0


def run_trial(
    gaps: Gaps, methods: Sequence[str], turns: Iterable[int], seed: int, kinds: Sequence[int] = KINDS
) -> Trial:
    """One round per turn; turns 0 to 3 hide every station of a corridor once. No method sees what is hidden."""
    return pooled(_round(gaps, methods, turn, kinds, np.random.default_rng([seed, turn])) for turn in turns)


def _round(gaps: Gaps, methods: Sequence[str], turn: int, kinds: Sequence[int], random: np.random.Generator) -> Trial:
    hidden = cells_to_hide(gaps, turn, kinds, random)
    speed_mph = None if gaps.speed_mph is None else np.where(hidden, np.nan, gaps.speed_mph)
    blinded = replace(gaps, values=np.where(hidden, np.nan, gaps.values), speed_mph=speed_mph)
    kind = kinds_of(blinded)
    # Methods that work station by station would pay for every station in an outage of the whole group.
    spared = np.ones(len(hidden), bool)
    spared[spread_over(len(hidden), MAX_HIDDEN)[turn % 2 :: 2]] = False
    wanted = np.zeros(hidden.shape, bool)
    for each in kinds:
        cells = np.flatnonzero(hidden & (kind == each) & ~(spared[:, None] & (each == NETWORK_OUTAGE)))
        wanted.flat[cells[spread_over(len(cells), MAX_CELLS)]] = True
    blinded = replace(blinded, wanted=wanted)
    estimates = [estimate_in_range(method, blinded) for method in methods]
    queue = queue_share_of(blinded)[wanted]
    true_speed_mph = np.full(wanted.sum(), np.nan) if gaps.speed_mph is None else gaps.speed_mph[wanted]
    return Trial(
        kind[wanted],
        np.nonzero(wanted)[0],
        true_speed_mph < CONGESTED_BELOW_MPH,
        np.array([mean[wanted] - gaps.values[wanted] for mean, _ in estimates]),
        np.array([sd[wanted] for _, sd in estimates]),
        np.array([situations(mean[wanted], queue, blinded.values) for mean, _ in estimates]),
    )
