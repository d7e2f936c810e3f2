"""A Gaussian process on the street graph (Schnitzler et al., section 3).

The kernel is K = [β(L + I/α²)]⁻ᵖ, where L is the graph's Laplacian. K is dense, but its inverse, the precision, is as
sparse as the graph. So all the work is done on the precision.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.sparse import csr_array, diags_array, sparray
from scipy.sparse.linalg import matrix_power

from roadlake.models.arrays import Z_90, Bools, Floats, Ints, columns_by_pattern, spread_over
from roadlake.models.kriging.gaps import TINY_VARIANCE, Estimate, Gaps, make_estimate, variance_between_stations
from roadlake.models.kriging.sparse_solver import factorise

POWERS = (1, 2)  # the values of p that are tried
LENGTH_EXPONENTS = (0.5, 0.0, 1.0)  # all are tried; the likelihood is maximised with the first
WARPS = (1.0, 0.25, 0.5, 2.0, 3.0)  # exponents that are tried; counts need less than 1, and speeds more
WARP_SHIFT = 0.05  # share of the mean that is added before warping, so that a count of 0 has a finite likelihood
FIT_STEPS = 8  # time steps that are sampled to fit the kernel
MIN_SENSORS = 8  # with fewer, the likelihood cannot tell the parameters apart
MAX_DENSE_NODES = 100  # a smaller graph is solved sooner than a sparse matrix is set up
MIN_EDGE_LENGTH = 0.05  # as a share of the median length; a shorter edge would force its two ends to be equal

# The search for log α, the log of the noise variance at β = 1, and the junction exponent.
SEARCH_BOUNDS = ((-1.0, 4.0), (-5.0, 12.0), (0.0, 3.0))
SEARCH_FIRST_STEPS = (0.7, 1.5, 1.0)


class GraphKernel(NamedTuple):
    """The kernel [β(L + I/α²)]⁻ᵖ, for values that are warped to (value + shift)^warp.

    Attributes:
        alpha: α, the length scale in edges. The larger it is, the further values are correlated.
        beta: β. The larger it is, the smaller is the variance of the process.
        noise_variance: The variance of a warped reading about the process.
        power: p. The larger it is, the smoother is the process.
        length_exponent: An edge has the weight (length / median length)^−length_exponent in the Laplacian L.
        warp: The exponent of the power transform. With 1, the values are used as they are.
        shift: What is added to a value before it is warped, in the unit of the values.
        junction_exponent: Traffic divides at a junction. So an edge's weight is divided by
            (streets / 2)^junction_exponent for each of its ends at which more than two streets meet.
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
    """Build an undirected graph from a list of edges.

    Of repeated edges the shortest is kept. An edge from a node to itself is dropped.

    Args:
        nodes: The number of nodes.
        from_node: (edge,) the node at one end of each edge, counted from 0.
        to_node: (edge,) the node at the other end.
        length_mi: (edge,) lengths in miles. A NaN is replaced by the median length, or by 1 if none is known.

    Returns:
        The symmetric, sparse (node, node) matrix of edge lengths.
    """
    length = np.full(len(from_node), np.nan) if length_mi is None else np.asarray(length_mi, dtype=float)
    median_length = float(np.median(length[length > 0])) if (length > 0).any() else 1.0
    length = np.maximum(np.where(length >= 0, length, median_length), MIN_EDGE_LENGTH * median_length)

    shortest_first = np.argsort(length, kind="stable")
    length = length[shortest_first]
    ends = np.sort(np.column_stack([from_node, to_node]).astype(np.int32), axis=1)[shortest_first]
    _, kept = np.unique(ends, axis=0, return_index=True)
    kept = kept[ends[kept, 0] != ends[kept, 1]]
    upper = csr_array((length[kept], (ends[kept, 0], ends[kept, 1])), shape=(nodes, nodes))
    return csr_array(upper + upper.T)


def graph_gp(gaps: Gaps) -> Estimate:
    """Run `graph_krige` with a kernel that is fitted to the day.

    Args:
        gaps: The values to fill. The layout needs `graph`. No history is needed.

    Returns:
        `mean` and `sd`, both (station, time).
    """
    if gaps.layout.graph is None:
        return make_estimate(gaps.values)
    return graph_krige(gaps.values, gaps.layout.graph)


def graph_krige(values: Floats, graph: csr_array, kernel: GraphKernel | None = None) -> Estimate:
    """Estimate every NaN from the nodes that are known at the same step.

    Each step has its own mean, which is found by generalised least squares. A node that is connected to no sensor
    gets that mean, with the wide sd of the prior.

    Args:
        values: (node, time) readings in any unit. Row i is node i of the graph, which may have further nodes.
        graph: From `street_graph`.
        kernel: By default it is fitted to `values`.

    Returns:
        `mean` and `sd`, shaped like `values`. The sd is that of a reading, so it includes the noise.
    """
    _check_shape(values, graph)
    kernel = kernel or fit_graph_kernel(values, graph)
    prior_precision = _prior_precision(graph, kernel)
    known = np.isfinite(values)
    mean = np.full(values.shape, np.nan)
    sd = np.full(values.shape, np.nan)
    for steps in columns_by_pattern(known):
        observed = known[:, steps[0]]
        if observed.all() or not observed.any():
            continue
        posterior = _GraphPosterior(prior_precision, observed, kernel.noise_variance)
        warped_mean = posterior.predict(_warp(values[:, steps][observed].astype(float), kernel.warp, kernel.shift))
        mean[:, steps] = _unwarp(warped_mean, kernel)
        # The sd is taken from the width of the 90% prediction interval, after its ends are unwarped.
        half_width = Z_90 * np.sqrt(posterior.variance())[:, None]
        width = _unwarp(warped_mean + half_width, kernel) - _unwarp(warped_mean - half_width, kernel)
        sd[:, steps] = width / (2 * Z_90)
    return make_estimate(values, mean, sd)


def fit_graph_kernel(values: Floats, graph: csr_array) -> GraphKernel:
    """Fit a kernel to a few of the steps, by restricted maximum likelihood.

    The likelihood hardly depends on the power and the length exponent, so these are selected by leave-one-out error.

    Args:
        values: (node, time) readings in any unit, NaN where missing. Row i is node i of the graph.
        graph: From `street_graph`.

    Returns:
        A kernel that can be passed to `graph_krige` any number of times.
    """
    _check_shape(values, graph)
    sensor_count = np.isfinite(values).sum(axis=0)
    usable_steps = np.flatnonzero(sensor_count >= max(MIN_SENSORS, sensor_count.max(initial=0) / 2))
    sample = values[:, usable_steps[spread_over(len(usable_steps), FIT_STEPS)]].astype(float)
    if not sample.size or np.nanmax(sample) == np.nanmin(sample):
        variance = float(np.nan_to_num(variance_between_stations(values), nan=1.0))
        return GraphKernel(alpha=2.0, beta=1 / variance, noise_variance=variance / 2)

    likelihood = _GraphLikelihood(sample, graph)
    kernels = [_maximise_likelihood(likelihood, power) for power in POWERS]
    edge_lengths_differ = graph.nnz and np.ptp(graph.data) > 0
    if edge_lengths_differ:
        variants = [kernel._replace(length_exponent=exponent) for kernel in kernels for exponent in LENGTH_EXPONENTS]
        kernels = [likelihood.evaluate(variant).kernel for variant in variants]
    return min(kernels, key=likelihood.leave_one_out_error)


def _check_shape(values: Floats, graph: csr_array) -> None:
    if values.ndim != 2 or len(values) > graph.shape[0]:
        raise ValueError(f"values must be (node, time) with at most {graph.shape[0]} nodes: got {values.shape}")


def _prior_precision(graph: csr_array, kernel: GraphKernel) -> sparray | Floats:
    """K⁻¹ = [β(L + I/α²)]ᵖ."""
    weights = graph.astype(float)
    if weights.nnz:
        streets = np.diff(weights.indptr)  # (node,) how many meet there
        branching = np.maximum(streets / 2, 1)
        weights.data = (weights.data / np.median(weights.data)) ** -kernel.length_exponent
        weights.data /= (branching.repeat(streets) * branching[weights.indices]) ** kernel.junction_exponent
    if graph.shape[0] <= MAX_DENSE_NODES:
        dense = weights.toarray()
        regularised_laplacian = np.diag(dense.sum(axis=1) + kernel.alpha**-2) - dense
        return np.linalg.matrix_power(kernel.beta * regularised_laplacian, kernel.power)
    regularised_laplacian = diags_array(weights.sum(axis=1) + kernel.alpha**-2) - weights
    return matrix_power(kernel.beta * regularised_laplacian, kernel.power)


def _warp(values: Floats, warp: float, shift: float) -> Floats:
    return values if warp == 1 else np.maximum(values + shift, 0) ** warp


def _unwarp(warped: Floats, kernel: GraphKernel) -> Floats:
    return warped if kernel.warp == 1 else np.maximum(warped, 0) ** (1 / kernel.warp) - kernel.shift


class _GraphPosterior:
    """The process, given noisy readings at the `observed` nodes and a flat prior on its mean.

    Its precision is P = K⁻¹ + diag(r), where r is 1 / noise variance at a sensor and 0 elsewhere.
    """

    def __init__(self, prior_precision: sparray | Floats, observed: Bools, noise_variance: float) -> None:
        node_count = prior_precision.shape[0]
        self.station_count = len(observed)
        self.sensors = np.flatnonzero(observed)
        self.noise_variance = noise_variance
        self.reading_precision = np.zeros(node_count)  # r
        self.reading_precision[self.sensors] = 1 / noise_variance
        diagonal = np.diag if isinstance(prior_precision, np.ndarray) else diags_array
        self.factor = factorise(prior_precision + diagonal(self.reading_precision))
        # The weight of the process mean in each node's estimate is 1 − P⁻¹r. As P⁻¹K⁻¹1, it loses no digits.
        self.weight_of_mean = self.factor.solve(prior_precision @ np.ones(node_count))
        self.mean_precision = self.weight_of_mean @ self.reading_precision

    def process_mean(self, readings: Floats) -> Floats:
        """(time,) the generalised least-squares mean of (sensor, time) readings."""
        return (self.weight_of_mean * self.reading_precision)[self.sensors] @ readings / self.mean_precision

    def predict(self, readings: Floats) -> Floats:
        """(station, time) posterior means, from (sensor, time) readings."""
        process_mean = self.process_mean(readings)
        right_hand_side = np.zeros((len(self.reading_precision), readings.shape[1]))
        right_hand_side[self.sensors] = (readings - process_mean) / self.noise_variance
        return process_mean + self.factor.solve(right_hand_side)[: self.station_count]

    def variance(self) -> Floats:
        """(station,) the variance of a new reading: that of the process, of the noise and of the process mean."""
        variance = self.factor.inverse_diagonal() + self.noise_variance + self.weight_of_mean**2 / self.mean_precision
        return variance[: self.station_count]


class _KernelFit(NamedTuple):
    deviance: float  # −2 × the restricted log likelihood, up to a constant
    kernel: GraphKernel


class _GraphLikelihood:
    """The restricted likelihood of a kernel, on a (node, time) sample."""

    def __init__(self, sample: Floats, graph: csr_array) -> None:
        known = np.isfinite(sample)
        self.graph = graph
        # Steps that have the same sensors share a factorisation.
        self.step_groups = [(known[:, steps[0]], sample[:, steps]) for steps in columns_by_pattern(known)]
        self.degrees_of_freedom = int(known.sum()) - sample.shape[1]
        self.shift = WARP_SHIFT * float(sample[known].mean())
        self.warps = WARPS if sample[known].min() >= 0 else WARPS[:1]  # negative values cannot be warped
        mean_log_value = np.log(sample[known] + self.shift).mean() if len(self.warps) > 1 else 0.0
        self.log_jacobians = np.log(self.warps) + (np.array(self.warps) - 1) * mean_log_value

    def evaluate(self, kernel: GraphKernel) -> _KernelFit:
        """Give the kernel its most likely overall variance and warp, and compute the deviance with those."""
        prior_precision = _prior_precision(self.graph, kernel)
        prior_log_determinant = factorise(prior_precision).log_determinant()
        noise = kernel.noise_variance
        sum_of_squares = np.full(len(self.warps), TINY_VARIANCE)  # (warp,)
        total_log_determinant = 0.0
        for observed, values in self.step_groups:
            posterior = _GraphPosterior(prior_precision, observed, noise)
            readings = np.hstack([_warp(values[observed], warp, self.shift) for warp in self.warps])
            centred = readings - posterior.process_mean(readings)
            residual = readings - posterior.predict(readings)[observed]
            quadratic_form = np.maximum((centred * residual / noise).sum(axis=0), 0)
            sum_of_squares += quadratic_form.reshape(len(self.warps), -1).sum(axis=1)
            log_ratio = posterior.factor.log_determinant() - prior_log_determinant
            log_determinant = log_ratio + observed.sum() * np.log(noise)
            total_log_determinant += values.shape[1] * (log_determinant + np.log(posterior.mean_precision))

        deviance = total_log_determinant + self.degrees_of_freedom * (np.log(sum_of_squares) - 2 * self.log_jacobians)
        best = int(deviance.argmin())
        variance_scale = float(sum_of_squares[best] / self.degrees_of_freedom)
        scaled_kernel = kernel._replace(
            beta=kernel.beta * variance_scale ** (-1 / kernel.power),
            noise_variance=variance_scale * noise,
            warp=self.warps[best],
            shift=self.shift,
        )
        return _KernelFit(float(deviance[best]), scaled_kernel)

    def leave_one_out_error(self, kernel: GraphKernel) -> float:
        """The summed absolute error. A left-out residual is the fitted residual / (1 − the reading's leverage)."""
        prior_precision = _prior_precision(self.graph, kernel)
        total = 0.0
        for observed, values in self.step_groups:
            posterior = _GraphPosterior(prior_precision, observed, kernel.noise_variance)
            readings = _warp(values[observed], kernel.warp, kernel.shift)
            residual = readings - posterior.predict(readings)[observed]
            leverage = posterior.variance()[observed, None] / kernel.noise_variance - 1
            prediction = _unwarp(readings - residual / (1 - leverage), kernel)
            total += np.abs(prediction - values[observed]).sum()
        return total


def _maximise_likelihood(likelihood: _GraphLikelihood, power: int) -> GraphKernel:
    """Search for α, the noise variance and the junction exponent, by the Nelder-Mead method."""

    def evaluate(point: Floats) -> _KernelFit:
        alpha, noise_variance = np.exp(point[:2]).tolist()
        kernel = GraphKernel(
            alpha=alpha,
            beta=1.0,
            noise_variance=noise_variance,
            power=power,
            length_exponent=LENGTH_EXPONENTS[0],
            junction_exponent=float(point[2]),
        )
        return likelihood.evaluate(kernel)

    start = np.array([1.5, 1.5 * power - 1, 0.5])
    simplex = np.vstack([start, start + np.diag(SEARCH_FIRST_STEPS)])
    optimum = minimize(
        lambda point: evaluate(point).deviance,
        start,
        method="Nelder-Mead",
        bounds=SEARCH_BOUNDS,
        options={"initial_simplex": simplex, "xatol": 0.2, "fatol": 0.3},
    )
    return evaluate(optimum.x).kernel
