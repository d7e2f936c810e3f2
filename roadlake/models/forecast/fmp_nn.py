"""`fmp_nn`: a small network that joins two mean profiles with recent values (Junger et al., sections IV-C to IV-E).

The network has one hidden layer of log-sigmoid units. Its weights are a flat vector: those of each hidden unit, then
those of the output, then the output's bias.
"""

from functools import partial
from math import ceil

import numpy as np
from scipy.linalg.lapack import sposv
from scipy.special import expit

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan
from roadlake.models.forecast.per_station import StationExamples, per_station_method
from roadlake.models.forecast.series import Series

RECENT_VALUES = 4  # the latest readings that are inputs
HIDDEN_UNITS_PER_INPUT = 1.5
INITIAL_WEIGHT_SD = 0.3
PATIENCE_EPOCHS = 6  # training stops after this many epochs in a row without a better validation error
MAX_EPOCHS = 40  # this limit and the next bound the time to train; the paper has neither
MAX_ROWS = 4000
VALIDATION_SHARE = 0.18  # the last rows; the paper has 15 parts of validation to 70 of training
INITIAL_DAMPING = 10.0
MAX_DAMPING = 1e8  # training stops if even this damping gives no better step


def junger_inputs(recent_values: int, series: Series, station: int, horizon: int, issues: Ints) -> Floats:
    """(input, issue): the 7-day and 1-day profiles at the time that is forecast, and the latest values."""
    profiles = series.feature_profiles
    inputs = [profiles.week[station, issues + horizon], profiles.day[station, issues + horizon]]
    inputs += [series.now[station, np.maximum(issues - lag, 0)] for lag in range(recent_values)]
    return np.array(inputs)


def forward(weights: Floats, x: Floats) -> tuple[Floats, Floats]:
    """The network's output (row,) and its hidden units (unit, row). `x` (input, row) starts with the constant 1."""
    units = (len(weights) - 1) // (len(x) + 1)
    hidden = expit(weights[: units * len(x)].reshape(units, -1) @ x)
    return weights[-1 - units : -1] @ hidden + weights[-1], hidden


def jacobian(weights: Floats, x: Floats, hidden: Floats) -> Floats:
    """The derivatives (weight, row) of the output."""
    slopes = weights[-1 - len(hidden) : -1, None] * hidden * (1 - hidden)
    return np.concatenate([(slopes[:, None] * x).reshape(-1, x.shape[1]), hidden, x[:1]])


def levenberg_marquardt(weights: Floats, x: Floats, y: Floats, training_rows: int) -> Floats:
    """Minimise the squared error on the first `training_rows`, and return the weights that did best on the rest.

    Each step solves (J Jᵀ + μ I) step = J e, for the Jacobian J, the errors e and the damping μ.
    """
    training = slice(training_rows)
    validation = slice(training_rows, None)

    def evaluate(candidate: Floats) -> tuple[Floats, Floats]:
        output, hidden = forward(candidate, x)
        return y - output, hidden

    errors, hidden = evaluate(weights)
    best_weights = weights
    best_loss = np.square(errors[validation]).sum()
    epochs_since_best = 0
    damping = INITIAL_DAMPING
    identity = np.eye(len(weights), dtype=np.float32)
    for _ in range(MAX_EPOCHS):
        derivatives = jacobian(weights, x[:, training], hidden[:, training])
        hessian = derivatives @ derivatives.T  # the Gauss-Newton approximation
        descent = derivatives @ errors[training]
        training_loss = np.square(errors[training]).sum()

        # Raise the damping until the step reduces the training loss.
        while True:
            _, step, failed = sposv(hessian + damping * identity, descent)
            errors, hidden = evaluate(weights + step)
            if not failed and np.square(errors[training]).sum() < training_loss:
                break
            damping *= 10
            if damping > MAX_DAMPING:
                return best_weights
        weights = weights + step
        damping /= 3

        # Early stopping.
        validation_loss = np.square(errors[validation]).sum()
        epochs_since_best += 1
        if validation_loss < best_loss:
            best_weights = weights
            best_loss = validation_loss
            epochs_since_best = 0
        if epochs_since_best == PATIENCE_EPOCHS:
            break
    return best_weights


def _fit(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    """As in the paper, the network learns the value itself. `level` and `unit` are its mean and standard deviation."""
    sample_size = min(len(change), int(MAX_ROWS * plan.effort))
    sample = np.linspace(0, len(change) - 1, sample_size).astype(int)
    value = (examples.now + change)[sample]
    mean = value.mean()
    sd = value.std() + np.float32(1e-6)

    inputs = len(examples.x)
    units = ceil(HIDDEN_UNITS_PER_INPUT * (inputs - 1))
    rng = np.random.default_rng(plan.seed)
    weights = rng.normal(0, INITIAL_WEIGHT_SD, units * (inputs + 1) + 1).astype(np.float32)
    weights[-1 - units :] *= 0.1  # so that the output starts close to the mean

    training_rows = round(sample_size * (1 - VALIDATION_SHARE))
    weights = levenberg_marquardt(weights, examples.x[:, sample], (value - mean) / sd, training_rows)
    return {"weights": weights, "level": np.array(mean), "unit": np.array(sd)}


def _predict(model: Params, examples: StationExamples) -> Floats:
    output, _ = forward(model["weights"], examples.x)
    return model["level"] + model["unit"] * output - examples.now


def fmp_network(recent_values: int) -> Method:
    """The method with a given number of recent values, which is the axis of the paper's Figure 4."""
    return per_station_method(_fit, _predict, partial(junger_inputs, recent_values))


FMP_NN = fmp_network(RECENT_VALUES)
