"""`tree`: a pruned regression tree on Coric's attributes (section 4.3, RT). `moe` grows its gate with the same code.

The trees minimise squared error, which on class probabilities is the Gini criterion. scikit-learn sorts its inputs
again for every tree, and that would be nearly all the cost of a mixture of experts. Here the inputs are binned once,
and splits are found from histograms. Node i has the children 2i + 1 and 2i + 2.
"""

from typing import NamedTuple

import numpy as np

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled
from roadlake.models.forecast.method import Params, Plan
from roadlake.models.forecast.per_station import StationExamples, per_station_method

BINS = 32  # quantile bins per input
BIN_SAMPLE_ROWS = 256  # the bins' edges are taken from this many rows
MIN_GAIN = 1e-6  # a split must reduce the squared error by more than this

# The method `tree`.
DEPTH = 6
MIN_LEAF_ROWS = 8
PRUNING_BLOCKS = 20  # the rows are cut into this many blocks, and every fourth block is held out for pruning


class BinnedInputs(NamedTuple):
    codes: np.ndarray  # (row, input) uint8: the number of edges below the value
    edges: Floats  # (input, BINS - 1)


class Tree(NamedTuple):
    """A row goes to the left child if its input `feature` is at most `threshold`."""

    feature: Ints  # (node,) -1 at a leaf
    threshold: Floats  # (node,)
    size: Floats  # (node,) the number of rows in the node
    total: Floats  # (node, output) the sum of their targets


def _fit(examples: StationExamples, change: Floats, plan: Plan) -> Params:
    """Grow a tree for the change and another for the value itself, and keep the better one after pruning.

    The parameter `share` says how much of the present value the leaves include: 0 or 1.
    """
    block = np.arange(len(change)) * PRUNING_BLOCKS // len(change)
    held_out = block % 4 == 2
    binned = bin_inputs(np.ascontiguousarray(examples.x[1:, ~held_out]))
    models = []
    errors = []
    for share in (0.0, 1.0):
        target = change + share * examples.now
        tree, _ = grow(binned, target[None, ~held_out], DEPTH, MIN_LEAF_ROWS)
        value = tree.total[:, 0] / np.maximum(tree.size, 1)
        model = {"feature": tree.feature, "threshold": tree.threshold, "value": value, "share": np.array(share)}
        errors.append(_prune(model, examples.x[1:, held_out], target[held_out]))
        models.append(model)
    return models[errors.index(min(errors))]


def _prune(model: Params, x: Floats, target: Floats) -> float:
    """Reduced-error pruning, in place: from the bottom up, a node becomes a leaf unless its subtree does better.

    Returns the absolute error of the pruned tree.
    """
    feature = model["feature"]
    error = np.zeros(len(feature))  # of each node, if it were a leaf
    node = find_leaves(feature, model["threshold"], x)
    while len(node):
        error += np.bincount(node, np.abs(target - model["value"][node]), len(feature))
        has_parent = node > 0
        target = target[has_parent]
        node = (node[has_parent] - 1) // 2
    for parent in np.flatnonzero(feature >= 0)[::-1]:
        subtree_error = error[2 * parent + 1] + error[2 * parent + 2]
        if subtree_error < error[parent]:
            error[parent] = subtree_error
        else:
            feature[parent] = -1
    return float(error[0])


def _predict(model: Params, examples: StationExamples) -> Floats:
    leaf = find_leaves(model["feature"], model["threshold"], examples.x[1:])
    return model["value"][leaf] - model["share"] * examples.now


TREE = per_station_method(_fit, _predict)


def bin_inputs(x: Floats) -> BinnedInputs:
    """Cut each input of `x` (input, row) into bins at its quantiles."""
    sample = np.sort(x[:, np.linspace(0, x.shape[1] - 1, BIN_SAMPLE_ROWS).astype(int)], axis=1)
    edges = np.ascontiguousarray(sample[:, np.arange(1, BINS) * BIN_SAMPLE_ROWS // BINS])
    codes = np.zeros(x.shape, np.uint8)
    _count_edges_below(x, edges, codes)
    return BinnedInputs(np.ascontiguousarray(codes.T), edges)


def grow(binned: BinnedInputs, targets: Floats, depth: int, min_leaf_rows: int) -> tuple[Tree, Ints]:
    """Grow a tree for `targets` (output, row). Returns the tree and each row's leaf."""
    nodes = 2 ** (depth + 1) - 1
    feature = np.full(nodes, -1, np.int16)
    split_bin = np.zeros(nodes, np.int16)
    histograms = np.zeros((nodes, len(targets) + 1, len(binned.edges) * BINS), np.float32)
    rows = np.arange(len(binned.codes), dtype=np.uint32)
    leaf = np.zeros(len(binned.codes), np.int64)
    targets = np.ascontiguousarray(targets, np.float32)
    _split_nodes(binned.codes, targets, min_leaf_rows, feature, split_bin, histograms, rows, leaf)
    totals = histograms[..., :BINS].sum(axis=-1)
    return Tree(feature, binned.edges[feature, split_bin], totals[:, 0], totals[:, 1:]), leaf


def find_leaves(feature: Ints, threshold: Floats, x: Floats) -> Ints:
    """The leaf of each row of `x` (input, row)."""
    rows = np.arange(x.shape[1])
    node = np.zeros(len(rows), np.int64)
    depth = len(feature).bit_length() - 1
    for _ in range(depth):
        split_feature = feature[node]
        goes_right = x[split_feature, rows] > threshold[node]
        node = np.where(split_feature < 0, node, 2 * node + 1 + goes_right)
    return node


@compiled
def _count_edges_below(x: Floats, edges: Floats, codes: np.ndarray) -> None:
    for i in range(x.shape[0]):
        for row in range(x.shape[1]):
            below = 0
            for edge in range(BINS - 1):
                below += x[i, row] > edges[i, edge]
            codes[i, row] = below


@compiled
def _split_nodes(
    codes: np.ndarray,
    targets: Floats,
    min_leaf_rows: int,
    feature: Ints,
    split_bin: Ints,
    histograms: Floats,
    rows: Ints,
    leaf: Ints,
) -> None:
    """Split node after node, and fill in `feature`, `split_bin`, `histograms` and `leaf`.

    `histograms` is (node, layer, input × bin). Layer 0 counts rows, and each further layer sums a target. `rows` is
    reordered so that a node's rows are `rows[begin[node] : end[node]]`.
    """
    nodes = len(histograms)
    begin = np.zeros(nodes, np.int64)
    end = np.zeros(nodes, np.int64)
    end[0] = len(rows)
    buffer = np.zeros(len(rows), np.uint32)
    for node in range(nodes):
        size = end[node] - begin[node]
        if size == 0:
            continue
        left = 2 * node + 1
        is_last_level = left >= nodes

        # The histograms of two siblings are made when the left one is visited. Only the smaller sibling is counted.
        if node == 0 or node % 2 == 1:
            parent = (node - 1) // 2
            smaller = node
            if node > 0 and 2 * size > end[parent] - begin[parent]:
                smaller = node + 1
            inputs = 1 if is_last_level else codes.shape[1]  # the last level needs only its totals
            _fill_histogram(codes, targets, rows[begin[smaller] : end[smaller]], inputs, histograms[smaller])
            if node > 0:
                larger = 2 * node + 1 - smaller
                _subtract(histograms[parent], histograms[smaller], histograms[larger])

        if not is_last_level and size >= 2 * min_leaf_rows:
            feature[node], split_bin[node] = _best_split(histograms[node], size, min_leaf_rows)
        node_rows = rows[begin[node] : end[node]]
        if feature[node] < 0:
            for row in node_rows:
                leaf[row] = node
            continue

        middle = begin[node] + _partition(codes, feature[node], split_bin[node], node_rows, buffer)
        begin[left] = begin[node]
        end[left] = middle
        begin[left + 1] = middle
        end[left + 1] = end[node]


@compiled
def _fill_histogram(codes: np.ndarray, targets: Floats, rows: Ints, inputs: int, histogram: Floats) -> None:
    """Add `rows` to a node's `histogram` (layer, input × bin), for the first `inputs` inputs."""
    counts = histogram[0]
    for layer in range(1, len(histogram)):
        totals = histogram[layer]
        target = targets[layer - 1]
        increment = np.float32(layer == 1)  # rows are counted only in the first pass
        for row in rows:
            value = target[row]
            for i in range(inputs):
                cell = np.uint32(i * BINS + codes[row, i])  # unsigned, so that numba does not test for a negative index
                counts[cell] += increment
                totals[cell] += value


@compiled
def _subtract(parent: Floats, child: Floats, sibling: Floats) -> None:
    """Write the histogram `parent` minus `child` to `sibling`."""
    for layer in range(parent.shape[0]):
        for cell in range(parent.shape[1]):
            sibling[layer, cell] = parent[layer, cell] - child[layer, cell]


@compiled
def _best_split(histogram: Floats, size: int, min_leaf_rows: int) -> tuple[int, int]:
    """The input and the bin of the split that reduces the squared error most. The input is -1 if none does.

    If n rows with the target sum s are split so that nₗ rows with the sum sₗ go left, the error falls by
    (sₗ n − s nₗ)² / (nₗ (n − nₗ) n).
    """
    left_size = np.zeros(BINS)
    numerator = np.zeros(BINS)
    best_gain = MIN_GAIN
    best_input = -1
    best_bin = 0
    for i in range(histogram.shape[1] // BINS):
        for layer in range(len(histogram)):
            bins = histogram[layer, i * BINS : (i + 1) * BINS]
            total = 0.0
            for b in range(BINS):
                total += bins[b]
            left_total = 0.0
            for b in range(BINS):
                left_total += bins[b]
                if layer == 0:
                    left_size[b] = left_total
                    numerator[b] = 0.0
                else:
                    numerator[b] += (left_total * size - total * left_size[b]) ** 2
        for b in range(BINS - 1):
            denominator = left_size[b] * (size - left_size[b]) * size
            if numerator[b] > best_gain * denominator and min_leaf_rows <= left_size[b] <= size - min_leaf_rows:
                best_gain = numerator[b] / denominator
                best_input = i
                best_bin = b
    return best_input, best_bin


@compiled
def _partition(codes: np.ndarray, feature: int, split_bin: int, rows: Ints, buffer: Ints) -> int:
    """Move the `rows` that go left to the front, keeping their order, and return how many they are."""
    left = 0
    right = 0
    for row in rows:
        # Each row is written to both sides and only a counter moves, which avoids an unpredictable branch.
        goes_right = codes[row, feature] > split_bin
        rows[left] = row
        buffer[right] = row
        left += 1 - goes_right
        right += goes_right
    for index in range(right):
        rows[left + index] = buffer[index]
    return left
