"""Coric's k-nearest-neighbour Gaussian process (section 2.6.2): the present speed at fixed places, in bounded memory.

For the speeds v of the nearest samples, their covariance C and their covariance k with the place (eq. 2.8):

    mean     = μ + kᵀ C⁻¹ (v − μ)
    variance = k(0) + noise − kᵀ C⁻¹ k
    k        = level + exp(−‖(Δx / w_x, Δt / w_t)‖)

The thesis gives the widths w but not the form of the kernel. With so little noise, a Gaussian kernel would overshoot
after every change. Without the constant `level`, a queue would fade to the prior mean μ between two reports.

The reports of one place and step form one sample. Each place keeps only its latest few samples, so the cost of a step
never grows. An anomaly is a speed minus its prior mean.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled

# Table 2.1. A place uses the first row for which it had more than that many reports within that time.
WIDTHS = (
    # reports, within seconds, width in miles, width in seconds
    (2, 120, 0.001, 100),
    (5, 300, 0.1, 1000),
    (5, 600, 0.2, 2000),
    (5, 1200, 0.4, 4000),
    (5, 1800, 0.6, 6000),
    (5, 2400, 0.8, 8000),
    (5, 3000, 1.0, 10000),
    (-1, np.inf, 1.2, 12000),
)
# The columns of `WIDTHS`.
REPORT_THRESHOLD = 0
WINDOW_S = 1
WIDTH_MI = 2
WIDTH_S = 3

# The fields of a sample.
SAMPLE_TIME_S = 0
SAMPLE_ANOMALY_MPH = 1
SAMPLE_REPORTS = 2
SAMPLE_FIELDS = 3

SIGNAL_SD_MPH = 15.0  # what a kernel variance of 1 stands for; it scales the sd and does not affect the mean
MIN_SLOTS = 6  # samples kept per place, because Table 2.1 looks at up to six
EMPTY_SLOT = -(2**62)  # in place of a serial number


class Options(NamedTuple):
    """The estimator's settings. The defaults are those of section 2.8.3, where a mile holds about 12 kept samples.

    Attributes:
        neighbours: How many of the nearest samples an estimate uses.
        budget: Only this many of the latest samples count, over all places.
        radius_mi: Only samples within this many miles count.
        noise: The variance of a sample, as a share of the kernel's variance.
        level: The variance of a constant that the neighbours share, in the same unit. The thesis has no such term.
        widths: Coric's Table 2.1, as rows of (reports, seconds, width in miles, width in seconds). A place uses the
            first row for which it had more than that many reports within that many seconds, or else the last row.
    """

    neighbours: int = 12
    budget: int = 2000
    radius_mi: float = 1.0
    noise: float = 0.001
    level: float = 1.0
    widths: tuple[tuple[float, float, float, float], ...] = WIDTHS


class Server(NamedTuple):
    """The whole state, in a form that compiled functions accept. The last five fields are from `Options`."""

    position_mi: Floats  # (place,) ascending
    within_radius: Ints  # (place, 2) the start and stop of the range of places within the radius
    samples: Floats  # (place, slot, field) with the latest sample in slot 0
    serial: Ints  # (place, slot) each sample's number in order of arrival
    received: Ints  # (1,) the number of samples so far
    widths: Floats  # (row, column) like `WIDTHS`
    neighbours: int
    budget: int
    noise: float
    level: float


def new_server(position_mi: Floats, options: Options) -> Server:
    """A server for places at the ascending `position_mi`, which has received nothing yet."""
    position_mi = np.array(position_mi, float)
    if position_mi.ndim != 1 or not (np.isfinite(position_mi).all() and (np.diff(position_mi) >= 0).all()):
        raise ValueError("position_mi must be finite and ascend")
    if min(options.neighbours, options.budget) < 1 or not (options.noise > 0 and options.level >= 0):
        raise ValueError(f"neighbours, budget and noise must be positive, and level at least 0: got {options}")
    start = np.searchsorted(position_mi, position_mi - options.radius_mi)
    stop = np.searchsorted(position_mi, position_mi + options.radius_mi, side="right")
    place_count = len(position_mi)
    slot_count = max(options.neighbours, MIN_SLOTS)
    return Server(
        position_mi=position_mi,
        within_radius=np.column_stack([start, stop]),
        samples=np.zeros((place_count, slot_count, SAMPLE_FIELDS)),
        serial=np.full((place_count, slot_count), EMPTY_SLOT),
        received=np.zeros(1, np.int64),
        widths=np.array(options.widths, float),
        neighbours=options.neighbours,
        budget=options.budget,
        noise=float(options.noise),
        level=float(options.level),
    )


@compiled
def receive(server: Server, place: int, time_s: float, anomaly_mph: float, reports: float) -> None:
    """Store a sample, the mean of `reports` reports, and drop the place's oldest one."""
    samples = server.samples[place]
    serial = server.serial[place]
    for slot in range(len(serial) - 1, 0, -1):
        serial[slot] = serial[slot - 1]
        for field in range(SAMPLE_FIELDS):
            samples[slot, field] = samples[slot - 1, field]
    samples[0, SAMPLE_TIME_S] = time_s
    samples[0, SAMPLE_ANOMALY_MPH] = anomaly_mph
    samples[0, SAMPLE_REPORTS] = reports
    serial[0] = server.received[0]
    server.received[0] += 1


@compiled
def predict(server: Server, time_s: float, anomaly_mph: Floats, variance: Floats, width_mi: Floats) -> None:
    """Estimate every place at `time_s`, by eq. 2.8.

    The results are written into the three (place,) arrays: the anomaly, its variance in the kernel's unit, and the
    kernel's width. The stages stand in one function, because this loop runs for every place and step.
    """
    samples = server.samples
    serial = server.serial
    position_mi = server.position_mi
    widths = server.widths
    slot_count = serial.shape[1]
    oldest_serial = max(server.received[0] - server.budget, 0)
    prior_variance = 1 + server.level + server.noise

    next_slot = np.empty(len(position_mi), np.int64)  # each place's latest sample that is not yet a neighbour
    x = np.empty(server.neighbours)  # the neighbours' offsets in space and time, in kernel widths
    t = np.empty(server.neighbours)
    cholesky = np.empty((server.neighbours, server.neighbours))  # L, with LLᵀ = C
    whitened_kernel = np.empty(server.neighbours)  # L⁻¹k
    whitened_anomaly = np.empty(server.neighbours)  # L⁻¹(v − μ)

    for place in range(len(position_mi)):
        # 1. Find the row of Table 2.1, by counting the place's reports over ever longer windows.
        row = 0
        slot = 0
        reports = 0.0
        while row < len(widths) - 1:
            while (
                slot < slot_count
                and serial[place, slot] >= 0
                and time_s - samples[place, slot, SAMPLE_TIME_S] < widths[row, WINDOW_S]
            ):
                reports += samples[place, slot, SAMPLE_REPORTS]
                slot += 1
            if reports > widths[row, REPORT_THRESHOLD]:
                break
            row += 1
        per_mi = 1 / widths[row, WIDTH_MI]
        per_s = 1 / widths[row, WIDTH_S]

        start = server.within_radius[place, 0]
        stop = server.within_radius[place, 1]
        for other in range(start, stop):
            next_slot[other] = 0
        posterior_mean = 0.0
        posterior_variance = prior_variance
        for i in range(server.neighbours):
            # 2. Find the next nearest sample. A place's samples are in order of age, so only `next_slot` can be it.
            nearest = -1
            min_squared_distance = np.inf
            for other in range(start, stop):
                if next_slot[other] < slot_count and serial[other, next_slot[other]] >= oldest_serial:
                    dx = (position_mi[other] - position_mi[place]) * per_mi
                    dt = (samples[other, next_slot[other], SAMPLE_TIME_S] - time_s) * per_s
                    squared_distance = dx * dx + dt * dt
                    if squared_distance < min_squared_distance:
                        nearest = other
                        min_squared_distance = squared_distance
                        x[i] = dx
                        t[i] = dt
            if nearest < 0:
                break
            kernel = server.level + np.exp(-np.sqrt(min_squared_distance))
            anomaly = samples[nearest, next_slot[nearest], SAMPLE_ANOMALY_MPH]
            next_slot[nearest] += 1

            # 3. Add row i to the Cholesky factor, and carry the two forward substitutions on by one row.
            pivot = prior_variance
            for j in range(i):
                entry = server.level + np.exp(-np.sqrt((x[i] - x[j]) ** 2 + (t[i] - t[j]) ** 2))
                for column in range(j):
                    entry -= cholesky[i, column] * cholesky[j, column]
                entry /= cholesky[j, j]
                cholesky[i, j] = entry
                pivot -= entry * entry
                kernel -= entry * whitened_kernel[j]
                anomaly -= entry * whitened_anomaly[j]
            diagonal = np.sqrt(pivot)
            cholesky[i, i] = diagonal
            whitened_kernel[i] = kernel / diagonal
            whitened_anomaly[i] = anomaly / diagonal

            # 4. Update the estimate with this sample.
            posterior_mean += whitened_kernel[i] * whitened_anomaly[i]
            posterior_variance -= whitened_kernel[i] ** 2
        anomaly_mph[place] = posterior_mean
        variance[place] = posterior_variance
        width_mi[place] = 1 / per_mi
