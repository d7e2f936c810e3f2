"""Coric's k-nearest-neighbour Gaussian process (2.6.2): the present speed at fixed places, in bounded memory.

    mean = μ + kᵀ C⁻¹ (v − μ),  variance = k(0) + noise − kᵀ C⁻¹ k  (2.8);  k = level + exp(−‖(Δx / w_x, Δt / w_t)‖)

The thesis gives the widths but not the kernel's form. With so little noise a Gaussian one overshoots every change,
and without the level a queue would fade to the prior mean between two reports.
The reports of one place and step are one sample. Each place keeps only its latest few, so a step's cost never grows.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled

# Table 2.1: with more than this many reports at the place in this many seconds, these widths in miles and seconds.
WIDTHS = (
    (2, 120, 0.001, 100),
    (5, 300, 0.1, 1000),
    (5, 600, 0.2, 2000),
    (5, 1200, 0.4, 4000),
    (5, 1800, 0.6, 6000),
    (5, 2400, 0.8, 8000),
    (5, 3000, 1.0, 10000),
    (-1, np.inf, 1.2, 12000),
)
SIGNAL_SD_MPH = 15.0  # what the kernel's unit variance stands for; it scales the sd and leaves the mean alone
MIN_DEPTH = 6  # Table 2.1 looks at up to six samples of a place
NEVER = -(2**62)  # the serial number of an empty slot


class Options(NamedTuple):
    """The defaults are those of section 2.8.3, where a mile holds about `neighbours` of the samples kept."""

    neighbours: int = 12
    budget: int = 2000  # only this many of the latest samples count
    radius_mi: float = 1.0
    noise: float = 0.001  # a sample's variance, as a share of the kernel's
    level: float = 1.0  # likewise, the variance of a level that neighbours share; ours
    widths: tuple[tuple[float, float, float, float], ...] = WIDTHS


class Server(NamedTuple):
    """All that the estimator remembers."""

    position_mi: Floats  # (place,) ascending
    reach: Ints  # (place, 2) the places within the radius, as a range
    samples: Floats  # (place, slot, 3) time in seconds, speed less its prior mean, reports; the latest first
    serial: Ints  # (place, slot) in order of arrival
    received: Ints  # (1,) samples so far
    widths: Floats  # (row, 4)
    neighbours: int
    budget: int
    noise: float
    level: float


def new_server(position_mi: Floats, options: Options) -> Server:
    position_mi = np.array(position_mi, float)
    if position_mi.ndim != 1 or not (np.isfinite(position_mi).all() and (np.diff(position_mi) >= 0).all()):
        raise ValueError("position_mi must be finite and ascend")
    if min(options.neighbours, options.budget) < 1 or not (options.noise > 0 and options.level >= 0):
        raise ValueError(f"neighbours, budget and noise must be positive, and level at least 0: got {options}")
    first = np.searchsorted(position_mi, position_mi - options.radius_mi)
    reach = np.column_stack([first, np.searchsorted(position_mi, position_mi + options.radius_mi, side="right")])
    shape = len(position_mi), max(options.neighbours, MIN_DEPTH)
    memory = np.zeros((*shape, 3)), np.full(shape, NEVER), np.zeros(1, np.int64)
    widths = np.array(options.widths, float)
    return Server(
        position_mi,
        reach,
        *memory,
        widths,
        options.neighbours,
        options.budget,
        float(options.noise),
        float(options.level),
    )


@compiled
def receive(server: Server, place: int, time_s: float, anomaly_mph: float, reports: float) -> None:
    samples, serial = server.samples[place], server.serial[place]
    for slot in range(len(serial) - 1, 0, -1):
        serial[slot] = serial[slot - 1]
        for field in range(3):
            samples[slot, field] = samples[slot - 1, field]
    samples[0, 0], samples[0, 1], samples[0, 2], serial[0] = time_s, anomaly_mph, reports, server.received[0]
    server.received[0] += 1


@compiled
def predict(server: Server, time_s: float, anomaly_mph: Floats, variance: Floats, width_mi: Floats) -> None:
    """Writes, for each place: speed less its prior mean, its variance in the kernel's unit, and the kernel's width."""
    samples, serial, position_mi, most = server.samples, server.serial, server.position_mi, server.neighbours
    oldest, depth = max(server.received[0] - server.budget, 0), serial.shape[1]
    itself = 1 + server.level + server.noise
    taken = np.empty(len(position_mi), np.int64)
    x, t = np.empty(most), np.empty(most)
    factor = np.empty((most, most + 2))  # the Cholesky factor L of C, then L⁻¹k and L⁻¹(v − μ)
    for place in range(len(position_mi)):
        row, slot, reports = 0, 0, 0.0
        while row < len(server.widths) - 1:
            while (
                slot < depth and serial[place, slot] >= 0 and time_s - samples[place, slot, 0] < server.widths[row, 1]
            ):
                reports += samples[place, slot, 2]
                slot += 1
            if reports > server.widths[row, 0]:
                break
            row += 1
        per_mi, per_s = 1 / server.widths[row, 2], 1 / server.widths[row, 3]
        first, stop = server.reach[place, 0], server.reach[place, 1]
        for other in range(first, stop):
            taken[other] = 0
        total, left = 0.0, itself
        for i in range(most):
            # A place's samples are in order of age, so the next nearest is some place's first that is not yet taken.
            nearest, least = -1, np.inf
            for other in range(first, stop):
                if taken[other] < depth and serial[other, taken[other]] >= oldest:
                    dx = (position_mi[other] - position_mi[place]) * per_mi
                    dt = (samples[other, taken[other], 0] - time_s) * per_s
                    if dx * dx + dt * dt < least:
                        nearest, least, x[i], t[i] = other, dx * dx + dt * dt, dx, dt
            if nearest < 0:
                break
            toward, value, own = server.level + np.exp(-np.sqrt(least)), samples[nearest, taken[nearest], 1], itself
            taken[nearest] += 1
            for j in range(i):
                entry = server.level + np.exp(-np.sqrt((x[i] - x[j]) ** 2 + (t[i] - t[j]) ** 2))
                for c in range(j):
                    entry -= factor[i, c] * factor[j, c]
                factor[i, j] = entry = entry / factor[j, j]
                own -= entry * entry
                toward -= entry * factor[j, most]
                value -= entry * factor[j, most + 1]
            factor[i, i] = own = np.sqrt(own)
            factor[i, most], factor[i, most + 1] = toward / own, value / own
            total += factor[i, most] * factor[i, most + 1]
            left -= factor[i, most] ** 2
        anomaly_mph[place], variance[place], width_mi[place] = total, left, 1 / per_mi
