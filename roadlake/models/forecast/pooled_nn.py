"""`pooled_nn`: an ensemble of small neural networks pooled over stations, which forecast all horizons at once.

Each network is a multi-layer perceptron with a learned embedding per station, trained by Adam on absolute error.
scikit-learn's perceptron supports neither that loss, nor missing targets, nor embeddings. A deep-learning library
would be the project's largest dependency, so the second half of this module implements the network.
"""

from itertools import pairwise

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.method import Method, Params, Plan, WarmStart, fit_scaling, missing_forecast
from roadlake.models.forecast.neighbours import find_leaders
from roadlake.models.forecast.pooled import (
    MIN_EXAMPLES,
    PooledExamples,
    PooledFeatures,
    draw_examples,
    predict_in_chunks,
)
from roadlake.models.forecast.series import Series
from roadlake.models.threads import in_threads

MAX_ROWS = 1_400_000  # bounds the time and the memory to train
FEATURE_CHUNK_ROWS = 40_000  # rows whose features are computed at once
HARMONICS = (1, 2, 3, 4, 6, 12, 24)  # the time of day enters as sines and cosines with these cycles per day
FEATURE_HORIZONS = (0.2, 0.55, 1)  # positions in the list of horizons, from 0 to 1, at which the profiles are features

MIN_MEMBERS = 2  # networks from different seeds that are averaged
MAX_MEMBERS = 8  # at `MAX_ROWS`
LARGE_ROWS = 100_000  # from this many rows on, the network is larger and is trained for fewer epochs
SMALL_HIDDEN_UNITS = (64, 32)
LARGE_HIDDEN_UNITS = (112, 64, 64)
SMALL_EPOCHS = 6
LARGE_EPOCHS = 3
REFIT_EPOCHS = 1  # after a warm start
REFIT_ROW_SHARE = 0.2  # of `MAX_ROWS`
MIN_BATCH_ROWS = 32
MAX_BATCH_ROWS = 320
BATCHES_PER_EPOCH = 60  # within the two limits above
EMBEDDING_SIZE = 16

PEAK_LEARNING_RATE = 4e-3
WARM_UP_SHARE = 0.05  # the learning rate rises for this share of the steps, and then falls to 0
WEIGHT_DECAY = 0.05
BETA_1 = 0.9  # Adam's decay of the mean gradient
BETA_2 = 0.99  # Adam's decay of the mean squared gradient

# The embeddings (station, EMBEDDING_SIZE), their weights into the first layer, and each layer's weights and biases.
NetworkWeights = list[Floats]
FIRST_LAYER = 2  # the index of the first layer's weights


def _feature_table(features: PooledFeatures, examples: PooledExamples, horizons: Ints) -> Floats:
    """(feature, row)"""
    columns = features.at_issue(examples)
    positions = np.round(np.array(FEATURE_HORIZONS) * (len(horizons) - 1)).astype(int)
    for horizon in np.unique(horizons[positions]):
        columns += features.at_horizon(examples, horizon)
    day_share, weekday = features.clock(examples)
    angle = (2 * np.pi * day_share).astype(np.float32)
    for harmonic in HARMONICS:
        columns += [np.sin(harmonic * angle), np.cos(harmonic * angle)]
    columns += [weekday == day for day in range(7)]
    return np.stack(columns, dtype=np.float32)


def _network_inputs(features: PooledFeatures, examples: PooledExamples, horizons: Ints, scaling: Params) -> Floats:
    """(row, feature), standardised. Queues give the features long tails, which asinh shortens."""
    table = _feature_table(features, examples, horizons)
    return np.ascontiguousarray(np.arcsinh((table - scaling["centre"][:, None]) * scaling["gain"][:, None]).T)


def _fit(series: Series, truth: Floats, plan: Plan, start: WarmStart | None = None) -> Params:
    """Fit the networks to `truth` (station, time) at all stations. The result is empty if there is too little data."""
    leaders = find_leaders(series, truth, start)
    features = PooledFeatures(series, leaders)
    max_rows = MAX_ROWS * plan.effort * (REFIT_ROW_SHARE if start else 1)
    examples = draw_examples(truth, plan.horizons, int(max_rows), np.random.default_rng(plan.seed))
    rows = len(examples.issue)
    if rows < MIN_EXAMPLES:
        return {}

    chunks = -(-rows // FEATURE_CHUNK_ROWS)
    sample = examples.select(slice(None, None, chunks))
    scaling = fit_scaling(_feature_table(features, sample, plan.horizons))
    if start and len(start.params["gain"]) != len(scaling["gain"]):  # the site has gained a variable or neighbours
        del features
        return _fit(series, truth, plan)
    if start:
        scaling = {key: np.where(start.params["gain"] > 0, start.params[key], scaling[key]) for key in scaling}
    x = np.empty((rows, len(scaling["gain"])), np.float32)
    for chunk in np.array_split(np.arange(rows), chunks):
        x[chunk] = _network_inputs(features, examples.select(chunk), plan.horizons, scaling)
    target = np.column_stack([features.target(examples, truth, horizon) for horizon in plan.horizons])
    del features  # frees its (station, time) arrays before training

    target_sd = start.params["unit"] if start else np.nanstd(target, keepdims=True) + np.float32(1e-6)
    # The loss is in the variable's unit, so a station with a larger scale weighs more. A missing target weighs nothing.
    scale = series.scale[examples.station]
    loss_weight = np.isfinite(target) * (scale / scale.mean())[:, None]
    y = np.nan_to_num(target / target_sd, copy=False)
    layers = _train_ensemble(x, examples.station, y, loss_weight, len(truth), plan, start)
    return leaders | scaling | {"unit": target_sd} | layers


def _train_ensemble(
    x: Floats, station: Ints, y: Floats, loss_weight: Floats, stations: int, plan: Plan, start: WarmStart | None
) -> Params:
    """Train the networks. Returns each part of their `NetworkWeights`, stacked over them, as `layer0`, `layer1`..."""
    rows = len(x)
    if start:
        earlier_networks = _carry_over(start)
        members = len(earlier_networks)
        epochs = REFIT_EPOCHS
    else:
        members = max(1, round((MIN_MEMBERS + (MAX_MEMBERS - MIN_MEMBERS) * rows / MAX_ROWS) * plan.effort))
        epochs = LARGE_EPOCHS if rows >= LARGE_ROWS else SMALL_EPOCHS
    hidden_units = LARGE_HIDDEN_UNITS if rows >= LARGE_ROWS else SMALL_HIDDEN_UNITS
    sizes = (x.shape[1], *hidden_units, y.shape[1])
    batch_rows = int(np.clip(rows // BATCHES_PER_EPOCH, MIN_BATCH_ROWS, MAX_BATCH_ROWS))
    epoch_rows = rows - rows % batch_rows

    def train_member(member: int) -> NetworkWeights:
        rng = np.random.default_rng([plan.seed, member])
        network = earlier_networks[member] if start else new_network(sizes, stations, rng)
        order = np.concatenate([rng.permutation(rows)[:epoch_rows] for _ in range(epochs)])
        return train(network, x, station, y, loss_weight, order.reshape(-1, batch_rows))

    networks = in_threads(train_member, range(members))
    return {f"layer{index}": np.stack(parts) for index, parts in enumerate(zip(*networks, strict=True))}


def _unstack(params: Params) -> list[NetworkWeights]:
    part_count = sum(key.startswith("layer") for key in params)
    stacked = [params[f"layer{index}"] for index in range(part_count)]
    return [list(parts) for parts in zip(*stacked, strict=True)]


def _carry_over(start: WarmStart) -> list[NetworkWeights]:
    """The earlier networks, for today's stations. A new station begins at 0, as does a once constant feature."""
    networks = _unstack(start.params)
    for network in networks:
        network[0] = network[0][start.rows] * (start.rows >= 0)[:, None]
        network[FIRST_LAYER] = network[FIRST_LAYER] * (start.params["gain"] > 0)[:, None]
    return networks


def _predict(params: Params, series: Series, plan: Plan, issues: Ints) -> Floats:
    """The forecast (plan station, issue, horizon): the mean of the networks' outputs."""
    if not params:
        return missing_forecast(plan, issues)
    features = PooledFeatures(series, params)
    networks = _unstack(params)

    def predict_changes(examples: PooledExamples) -> Floats:
        x = _network_inputs(features, examples, plan.horizons, params)
        outputs = [activations(network, x, examples.station)[-1] for network in networks]
        return np.mean(outputs, axis=0) * params["unit"]

    return predict_in_chunks(series, plan, issues, predict_changes)


POOLED_NN = Method(_fit, _predict, refit=_fit)


def new_network(sizes: tuple[int, ...], stations: int, rng: np.random.Generator) -> NetworkWeights:
    """Random weights for layers of the given sizes, from the inputs to the outputs."""
    network = [
        np.zeros((stations, EMBEDDING_SIZE)),
        rng.normal(0, EMBEDDING_SIZE**-0.5, (EMBEDDING_SIZE, sizes[1])),
    ]
    for inputs, outputs in pairwise(sizes):
        network += [rng.normal(0, inputs**-0.5, (inputs, outputs)), np.zeros(outputs)]
    network[-2] *= 0.1  # so that the output starts close to 0, which is persistence
    return [part.astype(np.float32) for part in network]


def activations(network: NetworkWeights, x: Floats, station: Ints) -> list[Floats]:
    """The forward pass: every layer's values (row, unit), from `x` itself to the outputs."""
    embeddings, embedding_weights = network[:FIRST_LAYER]
    layers = [x]
    for index in range(FIRST_LAYER, len(network), 2):
        values = layers[-1] @ network[index]
        values += network[index + 1]
        if index == FIRST_LAYER:
            values += embeddings[station] @ embedding_weights
        if index + 2 < len(network):
            np.maximum(values, 0, out=values)  # ReLU, on all layers but the last
        layers.append(values)
    return layers


def gradients(network: NetworkWeights, x: Floats, station: Ints, y: Floats, loss_weight: Floats) -> NetworkWeights:
    """Backpropagation: the derivatives of Σ loss_weight · |output − y|. `y` and `loss_weight` are (row, output)."""
    layers = activations(network, x, station)
    delta = np.sign(layers.pop() - y) * loss_weight
    layer_gradients: list[Floats] = []
    while layers:
        layer_input = layers.pop()
        layer_gradients = [layer_input.T @ delta, delta.sum(axis=0), *layer_gradients]
        if layers:
            delta = delta @ network[FIRST_LAYER + 2 * len(layers)].T
            delta *= layer_input > 0

    embeddings, embedding_weights = network[:FIRST_LAYER]
    embedding_gradient = np.zeros_like(embeddings)
    cells = (station[:, None] * EMBEDDING_SIZE + np.arange(EMBEDDING_SIZE)).ravel()
    np.add.at(embedding_gradient.reshape(-1), cells, (delta @ embedding_weights.T).ravel())
    return [embedding_gradient, embeddings[station].T @ delta, *layer_gradients]


def train(
    network: NetworkWeights, x: Floats, station: Ints, y: Floats, loss_weight: Floats, batches: Ints
) -> NetworkWeights:
    """Take a step of Adam with decoupled weight decay for each row of `batches` (step, row)."""
    # The network's parts become views of a flat vector, so that a step updates all of them at once.
    flat = np.concatenate([part.ravel() for part in network])
    ends = np.cumsum([part.size for part in network])[:-1]
    network = [view.reshape(part.shape) for view, part in zip(np.split(flat, ends), network, strict=True)]
    first_moment = np.zeros_like(flat)
    second_moment = np.zeros_like(flat)
    for step, rows in enumerate(batches, 1):
        parts = gradients(
            network, x.take(rows, axis=0), station[rows], y.take(rows, axis=0), loss_weight.take(rows, axis=0)
        )
        # The offset keeps the moments of an unused weight from decaying into subnormal numbers, which are slow.
        gradient = np.concatenate([part.ravel() for part in parts]) + 1e-12
        progress = step / (len(batches) + 1)
        rate = PEAK_LEARNING_RATE * min(progress / WARM_UP_SHARE, (1 - progress) / (1 - WARM_UP_SHARE))
        first_moment += (1 - BETA_1) * (gradient - first_moment)
        second_moment += (1 - BETA_2) * (gradient * gradient - second_moment)
        flat *= 1 - rate * WEIGHT_DECAY
        flat -= rate * (1 - BETA_2**step) ** 0.5 * first_moment / (np.sqrt(second_moment) + 1e-6)
    return network
