"""`moe`: a mixture of linear experts under a decision-tree gate, fitted by generalised EM (Coric, section 4.2).

Each expert is a linear regression for one regime, such as free flow or congestion. The gate gives each expert's prior
probability from the same inputs. `expert_coefficients` and `gate_leaves` describe a fitted model in the units of its
inputs, for people to read.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Bools, Floats, Ints
from roadlake.models.forecast.method import Params, Plan
from roadlake.models.forecast.per_station import StationExamples, per_station_method, solve_ridge
from roadlake.models.forecast.tree import BinnedInputs, Tree, bin_inputs, find_leaves, grow

EM_ITERATIONS = 2  # the first regimes are nearly right: six take three times as long, and lower the error by 0 to 2%
GATE_DEPTH = 4
MIN_LEAF_ROWS = 30
MIN_VARIANCE_SHARE = 1e-3  # of the target's mean square; keeps an expert from collapsing onto repeated values
MIN_LOG_LIKELIHOOD = -30  # relative to the best expert, so that no likelihood is exactly 0


class ExpertFit(NamedTuple):
    weights: Floats  # (expert, input)
    variance: Floats  # (expert,)
    likelihood: Floats  # (expert, row)


class ExpertRegression:
    """Weighted ridge regressions of `y` (row,) on `x` (input, row), one per expert.

    A *membership* (expert, row) says how much each row belongs to each expert. It sums to 1 over the experts.
    """

    def __init__(self, x: Floats, y: Floats) -> None:
        self._x = x
        self._y = y
        self._xy = np.vstack([x, y])
        self._total_gram = self._xy @ self._xy.T

    def solve(self, membership: Floats) -> Floats:
        """The experts' coefficients (expert, input), by eq. 4.14."""
        scaled = (self._xy * np.sqrt(row_weights) for row_weights in membership[:-1])
        grams = [rows @ rows.T for rows in scaled]  # NumPy computes only half of a symmetric product
        stacked = np.array([*grams, self._total_gram - sum(grams)])  # the last expert has the remainder
        return solve_ridge(stacked[:, :-1, :-1], stacked[:, :-1, -1])

    def fit(self, membership: Floats) -> ExpertFit:
        """The experts' coefficients, their variances (eq. 4.15), and the likelihood of each row (eq. 4.2)."""
        weights = self.solve(membership)
        squared_errors = np.square(self._y - weights @ self._x)
        min_variance = MIN_VARIANCE_SHARE * (self._y @ self._y) / len(self._y) + 1e-12
        variance = np.einsum("kr,kr->k", membership, squared_errors) / (membership.sum(axis=1) + 1e-6) + min_variance
        return ExpertFit(weights, variance, normal_likelihood(squared_errors, variance))


def normal_likelihood(squared_errors: Floats, variance: Floats) -> Floats:
    """Normal densities (expert, row), up to a factor per row."""
    log_likelihood = squared_errors * (-0.5 / variance)[:, None] - 0.5 * np.log(variance)[:, None]
    return np.exp(np.maximum(log_likelihood - log_likelihood.max(axis=0), MIN_LOG_LIKELIHOOD))


def initial_membership(value: Floats, experts: int) -> Floats:
    """A membership that cuts the range of `value` (row,) into equal parts. Expert 0 gets the lowest part."""
    outliers = len(value) // 50  # 2% at each end do not count toward the range
    low, high = np.sort(value)[[outliers, -1 - outliers]]
    regime = np.searchsorted(np.linspace(low, high, experts + 1)[1:-1], value)
    return (regime == np.arange(experts)[:, None]).astype(np.float32)


def _fit(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    """The algorithm of Table 4.1."""
    binned = bin_inputs(examples.x[1:])
    regression = ExpertRegression(examples.x, change)
    membership = initial_membership(examples.now + change, plan.experts)
    prior = np.ones_like(membership)
    for _ in range(EM_ITERATIONS):
        # M-step for the experts, then the E-step (eq. 4.10).
        membership = prior * regression.fit(membership).likelihood
        membership /= membership.sum(axis=0)
        # M-step for the gate.
        tree, leaf = _grow_gate(binned, membership)
        gate = (np.maximum(tree.total, 0) + 1) / (tree.size[:, None] + plan.experts)  # Laplace's correction
        prior = gate.T.take(leaf, axis=1)
    weights = regression.solve(membership)
    return {"weights": weights, "feature": tree.feature, "threshold": tree.threshold, "gate": gate, "count": tree.size}


def _grow_gate(binned: BinnedInputs, membership: Floats) -> tuple[Tree, Ints]:
    """Grow the gate on the posteriors themselves. The thesis draws a sample from them instead."""
    if len(membership) != 2:
        return grow(binned, membership, GATE_DEPTH, MIN_LEAF_ROWS)
    # Two memberships sum to 1, so the first gives the same tree with half the work.
    tree, leaf = grow(binned, membership[:1], GATE_DEPTH, MIN_LEAF_ROWS)
    return tree._replace(total=np.column_stack([tree.total, tree.size - tree.total[:, 0]])), leaf


def _predict(model: Params, examples: StationExamples) -> Floats:
    """Eq. 4.17: the experts' predictions, weighted by the gate."""
    prior = model["gate"][find_leaves(model["feature"], model["threshold"], examples.x[1:])]
    return (prior.T * (model["weights"] @ examples.x)).sum(axis=0)


MOE = per_station_method(_fit, _predict)


class GateLeaves(NamedTuple):
    """The leaves of all gates, each with the conditions on its path, from the leaf up to the root.

    Models are numbered in the order of `params["fitted"]`, and inputs in the order of `coric_inputs`.
    """

    model: Ints  # (leaf,)
    node: Ints  # (leaf,)
    size: Floats  # (leaf,) the number of training rows
    probability: Floats  # (leaf, expert)
    feature: Ints  # (leaf, level) the input that is tested; -1 beyond the root
    threshold: Floats  # (leaf, level) in the input's unit
    above: Bools  # (leaf, level) whether the input must be above the threshold


def gate_leaves(params: Params) -> GateLeaves:
    """The rules of the gates in `params`."""
    model, node = np.nonzero((params["feature"] < 0) & (params["count"] > 0.5))
    path = ((node[:, None] + 1) >> np.arange(GATE_DEPTH)) - 1  # the leaf, its parent, its grandparent and so on
    parent = np.maximum(path - 1, 0) // 2
    model_column = model[:, None]
    feature = np.where(path > 0, params["feature"][model_column, parent], -1)
    centre = params["centre"][model_column, feature]
    gain = params["gain"][model_column, feature]
    return GateLeaves(
        model=model,
        node=node,
        size=params["count"][model, node],
        probability=params["gate"][model, node],
        feature=feature,
        threshold=centre + params["threshold"][model_column, parent] / np.where(gain > 0, gain, 1),
        above=path % 2 == 0,
    )


def expert_coefficients(params: Params) -> Floats:
    """(model, expert, 1 + input): each expert's intercept and slopes, in the units of the inputs."""
    slopes = params["weights"][..., 1:] * params["gain"][:, None].astype(float)
    intercept = params["weights"][..., 0] - (slopes * params["centre"][:, None]).sum(axis=-1)
    slopes[..., 0] += 1  # the experts learn the change from input 0, which is the station's present value
    return np.concatenate([intercept[..., None], slopes], axis=-1)
