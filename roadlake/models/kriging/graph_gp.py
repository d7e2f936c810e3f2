"""A Gaussian process on the street graph (Schnitzler et al., section 3), kept sparse throughout.

The kernel K = [β(L + I/α²)]⁻ᵖ is dense, but its inverse is as sparse as the graph, so all work is done on that.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array, diags_array, sparray
from scipy.sparse.linalg import matrix_power

from roadlake.models.arrays import Z_90, Bools, Floats, Ints, columns_by_pattern, spread_over
from roadlake.models.kriging.gaps import TINY_VARIANCE, Estimate, Gaps, answer, variance_between_stations
from roadlake.models.kriging.sparse import Factor

POWERS = (1, 2)
LENGTH_EXPONENTS = (0.5, 0.0, 1.0)  # the search runs with the first
WARPS = (1.0, 0.25, 0.5, 2.0, 3.0)  # exponents tried; counts want less than 1, and speeds more
WARP_SHIFT = 0.05  # share of the mean that is added before warping, so that a count of 0 has a finite likelihood
FIT_STEPS = 8
MIN_SENSORS = 8  # with fewer, the likelihood cannot tell the parameters apart
SHORTEST_EDGE = 0.05  # share of the median length; a shorter edge would pin its two ends together


class GraphKernel(NamedTuple):
    """Values are warped to (z + shift)^warp, and an edge weighs (length / median length)^−length_exponent.

    Traffic divides at a junction, so the weight is also divided by (streets / 2)^junction_exponent for each end at
    which more than two streets meet.
    """

    alpha: float
    beta: float
    noise_variance: float
    power: int = 1
    length_exponent: float = 0.0
    warp: float = 1.0
    shift: float = 0.0
    junction_exponent: float = 0.0


def street_graph(nodes: int, from_node: Ints, to_node: Ints, length_mi: Floats | None = None) -> csr_array:
    """The symmetric (node, node) matrix of edge lengths.

    An unknown length is the median one, or 1. Of repeated edges the shortest counts, and loops are dropped.
    """
    length = np.full(len(from_node), np.nan) if length_mi is None else np.asarray(length_mi, dtype=float)
    typical = float(np.median(length[length > 0])) if (length > 0).any() else 1.0
    length = np.maximum(np.where(length >= 0, length, typical), SHORTEST_EDGE * typical)
    order = np.argsort(length, kind="stable")
    ends = np.sort(np.column_stack([from_node, to_node]).astype(np.int32), axis=1)[order]
    kept = np.unique(ends, axis=0, return_index=True)[1]
    kept = kept[ends[kept, 0] != ends[kept, 1]]
    upper = csr_array((length[order][kept], (ends[kept, 0], ends[kept, 1])), shape=(nodes, nodes))
    return csr_array(upper + upper.T)


def fit_graph_kernel(values: Floats, graph: csr_array) -> GraphKernel:
    """Fit to a few steps of (node, time) values by restricted maximum likelihood.

    That is nearly flat in the power and the length exponent, so those two are chosen by leave-one-out error.
    """
    _check(values, graph)
    sensors = np.isfinite(values).sum(axis=0)
    usable = np.flatnonzero(sensors >= max(MIN_SENSORS, sensors.max(initial=0) / 2))
    sample = values[:, usable[spread_over(len(usable), FIT_STEPS)]].astype(float)
    if not sample.size or np.nanmax(sample) == np.nanmin(sample):
        variance = float(np.nan_to_num(variance_between_stations(values), nan=1.0))
        return GraphKernel(alpha=2.0, beta=1 / variance, noise_variance=variance / 2)
    likelihood = _Likelihood(sample, graph)
    fits = [_most_likely(likelihood, power) for power in POWERS]
    if graph.nnz and np.ptp(graph.data) > 0:
        fits = [likelihood(fit._replace(length_exponent=each))[1] for fit in fits for each in LENGTH_EXPONENTS]
    return min(fits, key=likelihood.leave_one_out_error)


def graph_krige(values: Floats, graph: csr_array, kernel: GraphKernel | None = None) -> Estimate:
    """Estimate every NaN of (node, time) values from the nodes known at the same step.

    Row i is node i of `graph`, which may have further nodes. Each step has its own mean, by generalised least squares.
    The sd is that of a reading. A node that no sensor is connected to gets the mean with the prior's wide band.
    """
    _check(values, graph)
    kernel = kernel or fit_graph_kernel(values, graph)
    prior = _prior(graph, kernel)
    known = np.isfinite(values)
    mean, sd = np.full(values.shape, np.nan), np.full(values.shape, np.nan)
    for steps in columns_by_pattern(known):
        seen = known[:, steps[0]]
        if seen.all() or not seen.any():
            continue
        posterior = _Posterior(prior, seen, kernel.noise_variance)
        warped = posterior.predict(_warp(values[:, steps][seen].astype(float), kernel.warp, kernel.shift))
        reach = Z_90 * np.sqrt(posterior.variance())[:, None]
        mean[:, steps] = _unwarp(warped, kernel)
        sd[:, steps] = (_unwarp(warped + reach, kernel) - _unwarp(warped - reach, kernel)) / (2 * Z_90)
    return answer(values, mean, sd)


def graph_gp(gaps: Gaps) -> Estimate:
    """`graph_krige` with a kernel fitted to the day."""
    return answer(gaps.values) if gaps.layout.graph is None else graph_krige(gaps.values, gaps.layout.graph)


def _check(values: Floats, graph: csr_array) -> None:
    if values.ndim != 2 or len(values) > graph.shape[0]:
        raise ValueError(f"values must be (node, time) with at most {graph.shape[0]} nodes: got {values.shape}")


def _prior(graph: csr_array, kernel: GraphKernel) -> sparray:
    """[β(L + I/α²)]ᵖ."""
    weights = graph.astype(float)
    if weights.nnz:
        streets = np.diff(weights.indptr)
        branching = np.maximum(streets / 2, 1)
        weights.data = (weights.data / np.median(weights.data)) ** -kernel.length_exponent
        weights.data /= (branching.repeat(streets) * branching[weights.indices]) ** kernel.junction_exponent
    return matrix_power(kernel.beta * (diags_array(weights.sum(axis=1) + kernel.alpha**-2) - weights), kernel.power)


def _warp(values: Floats, warp: float, shift: float) -> Floats:
    return values if warp == 1 else np.maximum(values + shift, 0) ** warp


def _unwarp(warped: Floats, kernel: GraphKernel) -> Floats:
    return warped if kernel.warp == 1 else np.maximum(warped, 0) ** (1 / kernel.warp) - kernel.shift


class _Posterior:
    """The process given noisy readings at the `seen` nodes and a flat prior on its mean."""

    def __init__(self, prior: sparray, seen: Bools, noise_variance: float) -> None:
        self.stations, self.sensors, self.noise = len(seen), np.flatnonzero(seen), noise_variance
        self.gain = np.zeros(prior.shape[0])
        self.gain[self.sensors] = 1 / noise_variance
        self.factor = Factor(prior + diags_array(self.gain))
        # 1 − (P⁻¹ gain), written so that nothing cancels
        self.shortfall = self.factor.solve(prior @ np.ones(len(self.gain)))
        self.mean_precision = self.shortfall @ self.gain

    def level(self, readings: Floats) -> Floats:
        return (self.shortfall * self.gain)[self.sensors] @ readings / self.mean_precision

    def predict(self, readings: Floats) -> Floats:
        """(station, time) from (sensor, time)."""
        level = self.level(readings)
        right = np.zeros((len(self.gain), readings.shape[1]))
        right[self.sensors] = (readings - level) / self.noise
        return level + self.factor.solve(right)[: self.stations]

    def variance(self) -> Floats:
        return (self.factor.inverse_diagonal() + self.noise + self.shortfall**2 / self.mean_precision)[: self.stations]


class _Likelihood:
    """Minus twice the restricted log likelihood, with β and the warp at their best for the other parameters."""

    def __init__(self, sample: Floats, graph: csr_array) -> None:
        known = np.isfinite(sample)
        self.graph = graph
        self.parts = [(known[:, steps[0]], sample[:, steps]) for steps in columns_by_pattern(known)]
        self.freedom = int(known.sum()) - sample.shape[1]
        self.shift = WARP_SHIFT * float(sample[known].mean())
        self.warps = WARPS if sample[known].min() >= 0 else WARPS[:1]
        log_size = np.log(sample[known] + self.shift).mean() if len(self.warps) > 1 else 0.0
        self.log_slopes = np.log(self.warps) + (np.array(self.warps) - 1) * log_size

    def __call__(self, kernel: GraphKernel) -> tuple[float, GraphKernel]:
        prior, noise = _prior(self.graph, kernel), kernel.noise_variance
        prior_log_determinant = Factor(prior).log_determinant()
        squares, volume = np.full(len(self.warps), TINY_VARIANCE), 0.0
        for seen, part in self.parts:
            posterior = _Posterior(prior, seen, noise)
            readings = np.hstack([_warp(part[seen], warp, self.shift) for warp in self.warps])
            misfit = (readings - posterior.level(readings)) * (readings - posterior.predict(readings)[seen]) / noise
            squares += np.maximum(misfit.sum(axis=0), 0).reshape(len(self.warps), -1).sum(axis=1)
            log_determinant = posterior.factor.log_determinant() - prior_log_determinant + seen.sum() * np.log(noise)
            volume += part.shape[1] * (log_determinant + np.log(posterior.mean_precision))
        costs = volume + self.freedom * (np.log(squares) - 2 * self.log_slopes)
        best = int(costs.argmin())
        scale = float(squares[best] / self.freedom)
        beta, warp = kernel.beta * scale ** (-1 / kernel.power), self.warps[best]
        return float(costs[best]), kernel._replace(beta=beta, noise_variance=scale * noise, warp=warp, shift=self.shift)

    def leave_one_out_error(self, kernel: GraphKernel) -> float:
        """The summed absolute error. A left-out residual is the fitted one over 1 − the reading's own leverage."""
        prior, total = _prior(self.graph, kernel), 0.0
        for seen, part in self.parts:
            posterior = _Posterior(prior, seen, kernel.noise_variance)
            warped = _warp(part[seen], kernel.warp, kernel.shift)
            leverage = posterior.variance()[seen, None] / kernel.noise_variance - 1
            left_out = warped - (warped - posterior.predict(warped)[seen]) / (1 - leverage)
            total += np.abs(_unwarp(left_out, kernel) - part[seen]).sum()
        return total


def _most_likely(likelihood: _Likelihood, power: int) -> GraphKernel:
    """Search log α, the log noise ratio and the junction exponent."""

    def fit(point: Floats) -> tuple[float, GraphKernel]:
        alpha, noise = np.exp(point[:2]).tolist()
        return likelihood(GraphKernel(alpha, 1.0, noise, power, LENGTH_EXPONENTS[0], junction_exponent=float(point[2])))

    start = np.array([1.5, 1.5 * power - 1, 0.5])
    found = minimize(
        lambda point: fit(point)[0],
        start,
        method="Nelder-Mead",
        bounds=[(-1.0, 4.0), (-5.0, 12.0), (0.0, 3.0)],
        options={"initial_simplex": np.vstack([start, start + np.diag([0.7, 1.5, 1.0])]), "xatol": 0.2, "fatol": 0.3},
    )
    return fit(found.x)[1]
