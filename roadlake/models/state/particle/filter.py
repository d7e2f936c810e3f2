"""A localised bootstrap particle filter for any model on a line of cells.

Each step of the filter is this cycle:

    predict    Move every particle x through the stochastic model.
    reweight   w ∝ exp(−Σ ρ·(h(x) − y)² / 2σ²), summed over the observations y with standard deviation σ.
    resample   Copy particles in proportion to w, by systematic resampling.

With one weight for a whole road, all the weight soon falls on a single particle. So the road is cut into blocks, and
each block reweights and resamples its part of the particles with the observations near it. This is Rebeschini and van
Handel's block filter, with a taper ρ = (1 − (d / radius)²)² for an observation at a distance d from the block.

The particle is the last axis of every array, so that the compiler can vectorise the inner loops (SIMD).
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled, compiled_sums

NOISE_POOL_PER_PARTICLE = 16  # normal values in the pool, so that two draws seldom overlap much
MIN_NOISE_POOL = 4096
MIN_LOG_WEIGHT = np.float32(-40)  # smaller weights lead to denormal numbers, which are slow
_COMPILE_LOCK = threading.Lock()

_ADVANCE_SIGNATURE = types.void(
    types.float32[:, :, ::1],  # state
    types.float32[:, :, ::1],  # outputs
    types.float32[:, ::1],  # road
    types.float32[:, ::1],  # inputs
    types.float32[::1],  # constants
    types.float32[::1],  # noise
    types.uint32[:, :, ::1],  # noise_offsets
)


class StateSpaceModel(NamedTuple):
    """A stochastic model that the filter can run. The filter converts its arrays to float32.

    `advance(state, outputs, road, inputs, constants, noise, noise_offsets)` is a compiled function. It moves `state`,
    (field, cell, particle), over one step, and writes what could be observed into `outputs`, (variable, cell,
    particle). The slice `noise[noise_offsets[substep, draw, cell]:]` starts with a standard normal value for each
    particle.

    The last fields of the state are disturbances, which the filter renews before each step. They are standard normal,
    and correlated in time and along the road.
    """

    advance: Callable[..., None]
    road: Floats  # (property, cell)
    inputs: Floats  # (time, input, cell)
    constants: Floats  # (constant,)
    substeps: int  # in one step
    draws: int  # normal values that a particle needs for each cell and substep
    variables: int  # the number of outputs
    time_correlation: Floats  # (disturbance,) from one step to the next
    space_correlation: Floats  # (disturbance,) from one cell to the next


class CellObservations(NamedTuple):
    """Readings of a model's outputs, with Gaussian errors. All arrays are (observation,), in any order."""

    step: Ints
    variable: Ints
    cell: Ints
    value: Floats
    sd: Floats


class Localisation(NamedTuple):
    """How the road is cut into blocks."""

    block_cells: int
    radius_cells: float  # an observation this far from a block's edge has no weight in that block


def run_filter(
    model: StateSpaceModel, state: Floats, observations: CellObservations, localisation: Localisation, seed: int
) -> tuple[Floats, Floats]:
    """Run the filter over all steps of the model's inputs. `state`, (field, cell, particle), is advanced in place.

    Returns:
        The posterior mean and standard deviation of the outputs, each (variable, cell, time).
    """
    steps = len(model.inputs)
    _, cells, particles = state.shape
    observations = _sort_and_check(observations, cells, model.variables)
    rng = np.random.default_rng(seed)
    noise = make_noise_pool(rng, particles)
    generator = rng.integers(1, 2**63, 1, np.uint64)
    outputs = np.zeros((model.variables, cells, particles), np.float32)
    noise_offsets = np.zeros((model.substeps, model.draws, cells), np.uint32)
    first_of_step = np.searchsorted(observations.step, np.arange(steps + 1))
    moments = np.zeros((steps, 2, model.variables, cells), np.float32)
    arguments = (
        np.ascontiguousarray(model.road, np.float32),
        np.ascontiguousarray(model.inputs, np.float32),
        np.ascontiguousarray(model.constants, np.float32),
        np.asarray(model.time_correlation, np.float32),
        np.asarray(model.space_correlation, np.float32),
        state,
        outputs,
        noise,
        noise_offsets,
        observations,
        first_of_step,
        int(localisation.block_cells),
        float(localisation.radius_cells),
        generator,
        moments,
    )
    with _COMPILE_LOCK:
        run_cycles = _compile_cycles(tuple(map(typeof, arguments)))
    run_cycles(model.advance, *arguments)
    return moments[:, 0].transpose(1, 2, 0), np.sqrt(moments[:, 1].transpose(1, 2, 0))


def _sort_and_check(observations: CellObservations, cells: int, variables: int) -> CellObservations:
    """The observations in order of step and cell. They are checked here, since the compiled code checks no index."""
    order = np.lexsort((observations.cell, observations.step))
    ordered = CellObservations(
        step=np.asarray(observations.step, np.int64)[order],
        variable=np.asarray(observations.variable, np.int64)[order],
        cell=np.asarray(observations.cell, np.int64)[order],
        value=np.asarray(observations.value, np.float32)[order],
        sd=np.asarray(observations.sd, np.float32)[order],
    )
    valid_cell = (ordered.cell >= 0) & (ordered.cell < cells)
    valid_variable = (ordered.variable >= 0) & (ordered.variable < variables)
    if not (valid_cell & valid_variable).all():
        raise ValueError(f"an observation lies outside the model's {cells} cells and {variables} variables")
    if not (np.isfinite(ordered.value).all() and (ordered.sd > 0).all()):
        raise ValueError("observations need a finite value and a positive sd")
    return ordered


def make_noise_pool(rng: np.random.Generator, particles: int) -> Floats:
    """Standard normal values, to be read from random offsets. New draws would cost ten times as much as the model."""
    half = rng.standard_normal(max(MIN_NOISE_POOL, NOISE_POOL_PER_PARTICLE * particles) // 2)
    pool = rng.permutation(np.r_[half, -half]) / np.sqrt(np.mean(half**2))  # exactly mean 0 and variance 1
    return np.r_[pool, pool[:particles]].astype(np.float32)  # it wraps around, so every value is equally likely


@cache
def _compile_cycles(argument_types: tuple[Any, ...]) -> Any:
    """Compile `_run_cycles` with the model as a function pointer. It then serves all models, and numba can cache it."""
    run_cycles: Any = compiled(_run_cycles)
    run_cycles.compile((types.FunctionType(_ADVANCE_SIGNATURE), *argument_types))
    run_cycles.disable_compile()
    return run_cycles


def _run_cycles(
    advance: Callable[..., None],
    road: Floats,
    inputs: Floats,
    constants: Floats,
    time_correlation: Floats,
    space_correlation: Floats,
    state: Floats,
    outputs: Floats,
    noise: Floats,
    noise_offsets: Ints,
    observations: CellObservations,
    first_of_step: Ints,
    block_cells: int,
    radius: float,
    generator: Ints,
    moments: Floats,
) -> None:
    """Predict, reweight and resample at each step, and write `moments`, (step, mean or variance, variable, cell)."""
    fields, cells, particles = state.shape
    first_disturbance = fields - len(time_correlation)
    pool_size = len(noise) - particles
    flat_offsets = noise_offsets.reshape(noise_offsets.size)
    observed_cell = observations.cell
    weight = np.zeros(particles, np.float32)
    source = np.empty(particles, np.int64)
    target = np.empty(particles, np.int64)
    for step in range(len(inputs)):
        # Predict. `weight` serves as scratch space here.
        for k in range(len(time_correlation)):
            disturbance = state[first_disturbance + k]
            _renew_disturbance(disturbance, time_correlation[k], space_correlation[k], noise, generator, weight)
        for k in range(len(flat_offsets)):
            flat_offsets[k] = int(_uniform(generator) * pool_size)
        advance(state, outputs, road, inputs[step], constants, noise, noise_offsets)

        # The blocks share the random offset of the resampling, so that neighbours tend to keep the same particles.
        offset = _uniform(generator)
        first = first_of_step[step]
        end_of_step = first_of_step[step + 1]
        for start in range(0, cells, block_cells):
            # The observations from `first` up to `end` are within the radius of this block.
            stop = min(start + block_cells, cells)
            while first < end_of_step and observed_cell[first] <= start - radius:
                first += 1
            end = first
            while end < end_of_step and observed_cell[end] < stop - 1 + radius:
                end += 1

            # Reweight, and record the posterior.
            _reweight(weight, outputs, observations, first, end, start, stop, radius)
            for variable in range(len(outputs)):
                for cell in range(start, stop):
                    mean, variance = _mean_and_variance(outputs[variable, cell], weight)
                    moments[step, 0, variable, cell] = mean
                    moments[step, 1, variable, cell] = variance

            # Resample.
            if end > first:
                _resample(state, start, stop, weight, offset, source, target)


@compiled
def _renew_disturbance(
    field: Floats, time_correlation: float, space_correlation: float, noise: Floats, generator: Ints, innovation: Floats
) -> None:
    """Advance a (cell, particle) field that is first-order autoregressive both in time and along the road."""
    cells, particles = field.shape
    innovation_scale = np.float32(np.sqrt(1 - time_correlation * time_correlation))
    for cell in range(cells):
        correlation = space_correlation if cell else np.float32(0)
        draw_scale = np.float32(np.sqrt(1 - correlation * correlation))
        draw = noise[int(_uniform(generator) * (len(noise) - particles)) :]
        values = field[cell]
        for p in range(particles):
            innovation[p] = correlation * innovation[p] + draw_scale * draw[p]
            values[p] = time_correlation * values[p] + innovation_scale * innovation[p]


@compiled
def _reweight(
    weight: Floats,
    outputs: Floats,
    observations: CellObservations,
    first: int,
    end: int,
    start: int,
    stop: int,
    radius: float,
) -> None:
    """Set `weight`, (particle,), for the cells `start` to `stop`, from the observations `first` to `end`."""
    particles = len(weight)

    # First, `weight` collects the negative log-likelihood.
    for p in range(particles):
        weight[p] = 0
    for k in range(first, end):
        cell = observations.cell[k]
        distance = max(start - cell, cell - stop + 1, 0) / radius
        taper = (1 - distance * distance) ** 2
        half_precision = np.float32(0.5 * taper / observations.sd[k] ** 2)
        predicted = outputs[observations.variable[k], cell]
        observed = observations.value[k]
        for p in range(particles):
            weight[p] += half_precision * (predicted[p] - observed) ** 2

    # Then it is turned into weights that sum to one.
    lowest = weight[0]
    for p in range(particles):
        lowest = min(lowest, weight[p])
    total = 0.0
    for p in range(particles):
        weight[p] = np.exp(max(lowest - weight[p], MIN_LOG_WEIGHT))
        total += weight[p]
    for p in range(particles):
        weight[p] *= np.float32(1 / total)


@compiled
def _resample(state: Floats, start: int, stop: int, weight: Floats, offset: float, source: Ints, target: Ints) -> None:
    """Systematic resampling of the cells `start` to `stop`. `source` and `target` are (particle,) scratch space.

    A surviving particle keeps its index, and its further copies overwrite the particles that have no offspring. So a
    particle stays in one piece across all blocks in which it survives.
    """
    particles = len(weight)
    copies = 0
    discarded = 0
    drawn = 0
    cumulative = offset
    for p in range(particles):
        cumulative += weight[p] * particles
        drawn_with_p = particles if p == particles - 1 else min(max(int(cumulative), drawn), particles)
        offspring = drawn_with_p - drawn
        drawn = drawn_with_p
        target[discarded] = p  # it stays in the list only if the next line counts it, which avoids a branch
        discarded += offspring == 0
        for _ in range(offspring - 1):
            source[copies] = p
            copies += 1

    for field in range(len(state)):
        for cell in range(start, stop):
            values = state[field, cell]
            for k in range(copies):
                values[np.uint64(target[k])] = values[np.uint64(source[k])]


@compiled_sums
def _mean_and_variance(values: Floats, weight: Floats) -> tuple[np.float32, np.float32]:
    """The weighted mean and variance. The sums are taken around the first value, to keep float32 accurate."""
    first_moment = np.float32(0)
    second_moment = np.float32(0)
    for p in range(len(weight)):
        deviation = values[p] - values[0]
        first_moment += weight[p] * deviation
        second_moment += weight[p] * deviation * deviation
    return values[0] + first_moment, max(second_moment - first_moment * first_moment, np.float32(0))


@compiled
def _uniform(generator: Ints) -> float:
    """The next value in [0, 1) from the high bits of Knuth's MMIX generator, whose state is `generator[0]`."""
    generator[0] = generator[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(generator[0] >> np.uint64(32)) / 2.0**32
