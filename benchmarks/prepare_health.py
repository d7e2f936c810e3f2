"""Detector health, with faults injected into real data.

The sound lanes are I-24 on 10 July, the working lanes of PeMS district 5 on 22 January, and the second half of the
days of the two PeMS stations with long records; the rules were set on the other days. They count as sound although
some have real faults, which can only lower the precision. Each station-day gets each fault in one random lane, once
throughout and once for 1 to 4 hours at a random time, night included.

A fault is found if half its readings or more are flagged. Precision is the share of right ones among the lanes given
that fault's name: the sound lanes beside its injections count, and so do the lanes with any other injection. The
baseline is PeMS's daily diagnosis, as published but for its minimum of samples; it names no part of a day, so a fault
counts as found whenever the lane is diagnosed as bad.
"""

import lzma
from collections import Counter
from collections.abc import Iterator

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.models.health.diagnose import diagnose
from roadlake.models.health.faults import Fault
from roadlake.models.regularise.samples import Samples
from tests.support.sites import SHARED_DATA

STEP_S = 30
STEPS_PER_HOUR = 120
TARGETS = (Fault.DEAD, Fault.STUCK_ON, Fault.FROZEN)
INJECTED = {
    Fault.DEAD: ("dead: zeros", lambda n, o, v, rng: (0, 0, np.nan)),
    Fault.STUCK_ON: ("stuck on: no count, full occupancy", lambda n, o, v, rng: (0, 1, np.nan)),
    Fault.FROZEN: ("stuck: one reading repeated", lambda n, o, v, rng: [x[np.argmax(n * o > 0)] for x in (n, o, v)]),
    Fault.CHATTER: ("chatter: 40 more in a third", lambda n, o, v, rng: (n + 40 * _random_third(n, rng), o, v)),
    Fault.HIGH_OCCUPANCY: ("occupancy of 72 to 94%", lambda n, o, v, rng: (n, rng.uniform(0.72, 0.94, len(n)), v)),
    Fault.SPIKES: (
        "spikes of 40 points in a third",
        lambda n, o, v, rng: (n, np.minimum(o + 0.4 * _random_third(n, rng), 1), v),
    ),
    Fault.INTERMITTENT: ("count lost in a third", lambda n, o, v, rng: (n * ~_random_third(n, rng), o, v)),
    Fault.NO_OCCUPANCY: ("occupancy lost", lambda n, o, v, rng: (n, 0, v)),
}

Days = tuple[np.ndarray, int]  # (quantity, station-day, lane, step), and the second of the day at which they start


def _random_third(like: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    return rng.random(len(like)) < 1 / 3


def pems(name: str, lanes: list[int], station: int | None = None) -> np.ndarray:
    path = SHARED_DATA / "pems_raw" / name
    rows = pl.read_csv(
        lzma.decompress(path.read_bytes()) if path.suffix == ".xz" else path, has_header=False, infer_schema=False
    )
    rows = rows.filter(pl.nth(1) == str(station)) if station else rows
    seconds = rows[:, 0].str.to_datetime("%m/%d/%Y %H:%M:%S").dt.epoch("s").to_numpy()
    day = np.unique(seconds // 86_400, return_inverse=True)[1]
    values = np.full((3, day.max() + 1, len(lanes), 86_400 // STEP_S), np.nan)
    for k, lane in enumerate(lanes):
        values[:, day, k, seconds % 86_400 // STEP_S] = (
            rows[:, 3 * lane - 1 : 3 * lane + 2].cast(pl.Float64).to_numpy().T
        )
    return values


def i24(day: str) -> np.ndarray:
    rows = pl.read_csv(SHARED_DATA / "i24" / f"{day}.csv")
    station, step = (rows[name].rank("dense").to_numpy() - 1 for name in ("milemarker", "time_unix_fix"))
    values = np.full((3, station.max() + 1, 4, step.max() + 1), np.nan)
    for lane in range(4):
        columns = [f"lane{lane + 1}_{name}" for name in ("volume", "occ", "speed")]
        values[:, station, lane, step] = (rows[columns].to_numpy() / (1, 100, 1)).T
    return values


def sound_days() -> Iterator[Days]:
    yield i24("2024-07-10"), 6 * 3600
    for station in (500004, 500006):
        yield pems("d05_text_station_raw_2012_01_22.txt.gz", [1, 2], station), 0
    for name, lanes in (("1202248_ML_2012.txt.xz", [1, 2, 3, 5]), ("1211682_ML_2012.txt.xz", [1, 2])):
        values = pems(name, lanes)
        yield values[:, values.shape[1] // 2 :], 0


def pems_is_bad(values: np.ndarray, start_s: int) -> np.ndarray:
    """Whether each (station-day, lane) is bad: card off, high value, intermittent or constant, from 05:00 to 22:00."""
    first, last = (max(0, hour * STEPS_PER_HOUR - start_s // STEP_S) for hour in (5, 22))
    volume, occupancy = values[:2, ..., first:last]
    samples = np.maximum((~np.isnan(volume + occupancy)).sum(-1), 1)
    tests = [
        (occupancy == 0, 0.59),
        (occupancy > 0.7, 0.2),
        ((occupancy > 0) & (volume == 0), 0.02),
        ((volume > 0) & (occupancy == 0), 0.5),
    ]
    blocks = np.nan_to_num(occupancy).reshape(*occupancy.shape[:2], -1, 10).mean(-1)
    windows = np.lib.stride_tricks.sliding_window_view(blocks, 48, axis=-1)
    constant = ((np.ptp(windows, axis=-1) == 0) & (windows[..., 0] > 0)).any(-1)
    return np.logical_or.reduce([constant, *(hit.sum(-1) / samples >= share for hit, share in tests)])


def diagnose_days(values: np.ndarray, start_s: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fault codes (station-day, lane, step), and each lane's status and commonest fault (0 if it is good)."""
    _, days, lanes, steps = values.shape
    samples = Samples.regular(STEP_S, *values.reshape(3, -1, steps), start_s=start_s)
    result = diagnose(samples, np.arange(days * lanes) // lanes)
    faults = result.faults.reshape(days, lanes, steps)
    status = np.reshape(result.status, (days, lanes))
    counts = [((faults & -faults) == fault).sum(-1) for fault in Fault]
    return faults, status, np.where(np.isin(status, ["suspect", "bad"]), np.take(list(Fault), np.argmax(counts, 0)), 0)


def inject(values: np.ndarray, fault: Fault, whole: bool, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    faulty = values.copy()
    hit = np.zeros(values.shape[1:], bool)
    for day in range(len(hit)):
        lane = rng.integers(hit.shape[1])
        steps = np.flatnonzero(~np.isnan(values[0, day, lane]))
        size = len(steps) if whole else min(len(steps), rng.integers(STEPS_PER_HOUR, 4 * STEPS_PER_HOUR))
        steps = steps[rng.integers(len(steps) - size + 1) :][:size]
        if size:
            for k, value in enumerate(INJECTED[fault][1](*values[:, day, lane, steps], rng)):
                faulty[k, day, lane, steps] = value
            hit[day, lane, steps] = True
    return faulty, hit


def run(section: Section) -> None:
    rng = np.random.default_rng(0)
    tally = Counter()
    for values, start_s in sound_days():
        faults, status, _ = diagnose_days(values, start_s)
        tally.update(status.ravel().tolist())
        tally.update(lanes=status.size, condemned=pems_is_bad(values, start_s).sum())
        tally.update(flagged=(faults > 0).sum(), readings=(values[0] >= 0).sum())
        for fault in INJECTED:
            for whole in (True, False):
                faulty, hit = inject(values, fault, whole, rng)
                faults, _, named = diagnose_days(faulty, start_s)
                lanes = hit.any(-1)
                tally["injected", fault, whole] += lanes.sum()
                tally["found", fault, whole] += (lanes & (2 * (hit & (faults > 0)).sum(-1) >= hit.sum(-1))).sum()
                tally["pems", fault, whole] += (lanes & pems_is_bad(faulty, start_s)).sum()
                tally["right", fault] += (named[lanes] == fault).sum()
                tally["named", fault] += (named[~lanes] == fault).sum()
                tally.update(("named", name) for name in named[lanes].tolist())

    def recall(by: str, fault: Fault, *spans: bool) -> float:
        return sum(tally[by, fault, s] for s in spans) / sum(tally["injected", fault, s] for s in spans)

    precision = {fault: tally["right", fault] / max(tally["named", fault], 1) for fault in INJECTED}
    section.table(
        ["fault", "precision", "recall, throughout", "recall, 1 to 4 h", "PeMS, throughout", "PeMS, 1 to 4 h"],
        [
            [words, precision[fault], *(recall(by, fault, s) for by in ("found", "pems") for s in (True, False))]
            for fault, (words, _) in INJECTED.items()
        ],
    )
    section.text(
        f"Of {tally['lanes']} sound lane-days, {tally['bad']} are `bad` and {tally['suspect']} `suspect`, and "
        f"{tally['flagged'] / tally['readings']:.2%} of their readings are flagged. PeMS's rules condemn "
        f"{tally['condemned']}. Each recall rests on {tally['injected', Fault.DEAD, True]} injections."
    )
    for fault in TARGETS:
        section.target(f"precision, {INJECTED[fault][0]}", precision[fault], at_least=0.95)
        section.target(f"recall, {INJECTED[fault][0]}", recall("found", fault, True, False), at_least=0.95)
    section.target("share of sound lanes condemned (`bad`)", tally["bad"] / tally["lanes"], at_most=0.01)
