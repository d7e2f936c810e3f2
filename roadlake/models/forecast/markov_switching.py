"""`markov_switching`: linear experts whose regime follows a Markov chain (Hamilton 1994; Coric, section 4.3, MS).

The experts are those of `moe`. In place of its gate, Hamilton's filter gives each regime's probability.
"""

import numpy as np

from roadlake.models.arrays import Floats
from roadlake.models.compiled import compiled
from roadlake.models.forecast.method import Params, Plan
from roadlake.models.forecast.moe import ExpertRegression, initial_membership, normal_likelihood
from roadlake.models.forecast.per_station import StationExamples, per_station_method

EM_ITERATIONS = 6
INITIAL_PERSISTENCE = 0.9  # before EM, the regime stays with this probability, and is otherwise drawn at random


def hamilton_filter(likelihood: Floats, transition: Floats) -> Floats:
    """Each regime's probability ξ (regime, row), given the rows up to that one.

    With the transition matrix P (from, to) and the likelihoods η (regime, row):

        predict:  ξ(t | t−1) = Pᵀ ξ(t−1 | t−1)
        update:   ξ(t | t)   ∝ η(t) ⊙ ξ(t | t−1)

    The prior of the first row is uniform.
    """
    probability = np.array(likelihood, np.float64, order="C")
    _filter_in_place(probability, np.array(transition, np.float64, order="C"))
    return probability


@compiled
def _filter_in_place(probability: Floats, transition: Floats) -> None:
    """Replace the likelihoods in `probability` with the filtered probabilities."""
    regimes, rows = probability.shape
    for row in range(rows):
        total = 0.0
        for regime in range(regimes):
            # Predict.
            prior = 0.0
            for previous in range(regimes):
                prior += probability[previous, row - 1] * transition[previous, regime] if row else 1.0
            # Update.
            probability[regime, row] *= prior
            total += probability[regime, row]
        for regime in range(regimes):
            probability[regime, row] /= total


def forward_backward(likelihood: Floats, transition: Floats) -> tuple[Floats, Floats]:
    """The regimes' posteriors (regime, row) given all rows, and the expected number of transitions (from, to)."""
    forward = hamilton_filter(likelihood, transition)
    backward = hamilton_filter(likelihood[:, ::-1], transition.T)[:, ::-1]
    joint = forward[:, None, :-1] * transition[..., None] * backward[None, :, 1:]  # (from, to, row)
    joint /= joint.sum(axis=(0, 1))
    posterior = np.column_stack([joint.sum(axis=1), forward[:, -1]])
    return posterior, joint.sum(axis=2)


def _fit(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    """Fit the experts and the transition matrix by EM."""
    regression = ExpertRegression(examples.x, change)
    membership = initial_membership(examples.now + change, plan.experts)
    transition = INITIAL_PERSISTENCE * np.eye(plan.experts) + (1 - INITIAL_PERSISTENCE) / plan.experts
    for _ in range(EM_ITERATIONS):
        experts = regression.fit(membership)
        posterior, counts = forward_backward(experts.likelihood, transition)
        membership = posterior.astype(np.float32)
        counts = counts + 1  # Laplace's correction
        transition = counts / counts.sum(axis=1, keepdims=True)
    return {"weights": experts.weights, "variance": experts.variance, "transition": transition}


def _predict(model: Params, examples: StationExamples) -> Floats:
    """The experts' predictions, weighted by the probability of their regimes.

    A forecast's error, which shows its regime, is known only a horizon later. So the filter lags by one horizon, and
    the chain is run forward by as many steps.
    """
    history = examples.with_issues(np.arange(examples.issues[-1] + 1))
    horizon = examples.horizon
    predicted_change = model["weights"] @ history.x  # (expert, time)
    errors = history.now[horizon:] - history.now[:-horizon] - predicted_change[:, :-horizon]
    likelihood = np.ones_like(predicted_change)
    likelihood[:, horizon:] = normal_likelihood(np.square(errors), model["variance"])
    filtered = hamilton_filter(likelihood, model["transition"])
    prior = np.linalg.matrix_power(model["transition"].T, horizon) @ filtered
    return (prior * predicted_change).sum(axis=0)[examples.issues]


MARKOV_SWITCHING = per_station_method(_fit, _predict)
