"""A localised bootstrap particle filter for any model on a line of cells.

One weight for a whole road collapses onto a single particle. So the road is cut into blocks, and each block weighs
and resamples its own part of the particles by the observations near it (Rebeschini and van Handel's block filter,
with a tapered likelihood). The particle is the last axis of every array, so that inner loops become SIMD.
"""

import threading
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numba import typeof, types

from roadlake.models.arrays import Floats, Ints
from roadlake.models.compiled import compiled, compiled_sums

NOISE_POOL_PER_PARTICLE = 16
MIN_NOISE_POOL = 4096
_COMPILE_LOCK = threading.Lock()

_F1, _F2, _F3 = (types.Array(types.float32, dimensions, "C") for dimensions in (1, 2, 3))
_ADVANCE = types.void(_F3, _F3, _F2, _F2, _F1, _F1, types.Array(types.uint32, 3, "C"))


class Model(NamedTuple):
    """A stochastic model. All arrays are float32.

    `advance(state, outputs, road, drive, constants, noise, picks)` is compiled, and moves `state` (field, cell,
    particle) over one step. It writes what could be observed into `outputs` (variable, cell, particle).
    `noise[picks[substep, draw, cell]:]` holds a standard normal value for each particle.

    The last fields of the state are disturbances, which the filter itself renews before each step: standard normal,
    with correlation `memory` from step to step and `coherence` from cell to cell.
    """

    advance: Callable[..., None]
    road: Floats  # (property, cell)
    drive: Floats  # (time, input, cell)
    constants: Floats  # (constant,)
    substeps: int
    draws: int
    variables: int
    memory: Floats  # (disturbance,)
    coherence: Floats  # (disturbance,)


class Observations(NamedTuple):
    """Readings of a model's outputs with Gaussian errors, all (observation,), in any order."""

    step: Ints
    variable: Ints
    cell: Ints
    value: Floats
    sd: Floats


class Localisation(NamedTuple):
    """The cells in a block, and the distance in cells from its edge at which an observation stops counting."""

    block: int
    reach: float


def run_filter(
    model: Model, state: Floats, observations: Observations, localisation: Localisation, seed: int
) -> tuple[Floats, Floats]:
    """The posterior mean and sd of the outputs, each (variable, cell, time). `state` is moved on in place."""
    steps, (_, cells, particles) = len(model.drive), state.shape
    rng = np.random.default_rng(seed)
    order = np.lexsort((observations.cell, observations.step))
    step, variable, cell = (np.asarray(column, np.int64)[order] for column in observations[:3])
    value, sd = (np.asarray(column, np.float32)[order] for column in observations[3:])
    if order.size and (
        cell.min() < 0 or cell.max() >= cells or not 0 <= variable.min() <= variable.max() < model.variables
    ):
        raise ValueError(f"an observation lies outside the model's {cells} cells and {model.variables} variables")
    if not (np.isfinite(value).all() and (sd > 0).all()):
        raise ValueError("observations need a finite value and a positive sd")
    noise = noise_pool(rng, particles)
    moments = np.zeros((steps, 2, model.variables, cells), np.float32)
    arguments = (
        *(np.ascontiguousarray(part, np.float32) for part in (model.road, model.drive, model.constants)),
        *(np.asarray(part, np.float32) for part in (model.memory, model.coherence)),
        state,
        np.zeros((model.variables, cells, particles), np.float32),
        noise,
        np.zeros((model.substeps, model.draws, cells), np.uint32),
        np.searchsorted(step, np.arange(steps + 1)),
        variable,
        cell,
        value,
        sd,
        int(localisation.block),
        float(localisation.reach),
        rng.integers(1, 2**63, 1, np.uint64),
        moments,
    )
    with _COMPILE_LOCK:
        loop = _compiled_loop(tuple(map(typeof, arguments)))
    loop(model.advance, *arguments)
    return moments[:, 0].transpose(1, 2, 0), np.sqrt(moments[:, 1].transpose(1, 2, 0))


def noise_pool(rng: np.random.Generator, particles: int) -> Floats:
    """Standard normal values, read from random places: drawing afresh would cost ten times the model itself."""
    half = rng.standard_normal(max(MIN_NOISE_POOL, NOISE_POOL_PER_PARTICLE * particles) // 2)
    pool = rng.permutation(np.r_[half, -half]) / np.sqrt(np.mean(half**2))
    return np.r_[pool, pool[:particles]].astype(np.float32)  # wraps round, so every value is equally likely


@cache
def _compiled_loop(argument_types: tuple[Any, ...]) -> Any:
    """The loop takes the model as a function pointer: it compiles once for all models, and numba can cache it."""
    loop: Any = compiled(_loop)
    loop.compile((types.FunctionType(_ADVANCE), *argument_types))
    loop.disable_compile()
    return loop


def _loop(
    advance: Callable[..., None],
    road: Floats,
    drive: Floats,
    constants: Floats,
    memory: Floats,
    coherence: Floats,
    state: Floats,
    outputs: Floats,
    noise: Floats,
    picks: Ints,
    first_of_step: Ints,
    variable: Ints,
    cell: Ints,
    value: Floats,
    sd: Floats,
    block: int,
    reach: float,
    generator: Ints,
    moments: Floats,
) -> None:
    fields, cells, particles = state.shape
    pool = len(noise) - particles
    weight = np.zeros(particles, np.float32)
    source, target = np.empty(particles, np.int64), np.empty(particles, np.int64)
    flat_picks = picks.reshape(picks.size)
    for step in range(len(drive)):
        for k in range(len(memory)):
            _disturb(state[fields - len(memory) + k], memory[k], coherence[k], noise, generator, weight)
        for k in range(len(flat_picks)):
            flat_picks[k] = int(_uniform(generator) * pool)
        advance(state, outputs, road, drive[step], constants, noise, picks)
        nearest, last = first_of_step[step], first_of_step[step + 1]
        offset = _uniform(generator)  # shared by the blocks, so that neighbours tend to keep the same particles
        for start in range(0, cells, block):
            stop = min(start + block, cells)
            while nearest < last and cell[nearest] <= start - reach:
                nearest += 1
            for p in range(particles):
                weight[p] = 0
            k = nearest
            while k < last and cell[k] < stop - 1 + reach:
                beyond = max(start - cell[k], cell[k] - stop + 1, 0) / reach
                precision = np.float32(0.5 * (1 - beyond * beyond) ** 2 / sd[k] ** 2)
                predicted, observed = outputs[variable[k], cell[k]], value[k]
                for p in range(particles):
                    weight[p] += precision * (predicted[p] - observed) ** 2
                k += 1
            _normalise(weight)
            for v in range(len(outputs)):
                for c in range(start, stop):
                    moments[step, 0, v, c], moments[step, 1, v, c] = _mean_and_variance(outputs[v, c], weight)
            if k > nearest:
                moves = _resample(weight, offset, source, target)
                for field in range(fields):
                    for c in range(start, stop):
                        row = state[field, c]
                        for move in range(moves):
                            row[np.uint64(target[move])] = row[np.uint64(source[move])]


@compiled
def _uniform(generator: Ints) -> float:
    """The next value in [0, 1) of Knuth's MMIX generator, from its high bits."""
    generator[0] = generator[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(generator[0] >> np.uint64(32)) / 2.0**32


@compiled
def _disturb(field: Floats, memory: float, coherence: float, noise: Floats, generator: Ints, fresh: Floats) -> None:
    """One step of a (cell, particle) field that is first-order autoregressive in time and along the road."""
    cells, particles = field.shape
    renewed = np.float32(np.sqrt(1 - memory * memory))
    for c in range(cells):
        kept = coherence if c else np.float32(0)
        added = np.float32(np.sqrt(1 - kept * kept))
        draw, row = noise[int(_uniform(generator) * (len(noise) - particles)) :], field[c]
        for p in range(particles):
            fresh[p] = kept * fresh[p] + added * draw[p]
            row[p] = memory * row[p] + renewed * fresh[p]


@compiled
def _normalise(weight: Floats) -> None:
    """From negative log-likelihoods to weights that sum to one."""
    least, total = weight[0], 0.0
    for p in range(len(weight)):
        least = min(least, weight[p])
    for p in range(len(weight)):
        weight[p] = np.exp(max(least - weight[p], np.float32(-40)))  # smaller values are slow denormals
        total += weight[p]
    for p in range(len(weight)):
        weight[p] *= np.float32(1 / total)


@compiled_sums
def _mean_and_variance(values: Floats, weight: Floats) -> tuple[np.float32, np.float32]:
    first = second = np.float32(0)
    for p in range(len(weight)):
        apart = values[p] - values[0]
        first += weight[p] * apart
        second += weight[p] * apart * apart
    return values[0] + first, max(second - first * first, np.float32(0))


@compiled
def _resample(weight: Floats, offset: float, source: Ints, target: Ints) -> int:
    """Systematic resampling, as a number of copies from `source` to `target`.

    A survivor keeps its place and only the dead are overwritten, so a particle stays whole across blocks that agree.
    """
    particles = len(weight)
    copies = dead = drawn = 0
    total = offset
    for p in range(particles):
        total += weight[p] * particles
        children = (particles if p == particles - 1 else min(max(int(total), drawn), particles)) - drawn
        drawn += children
        target[dead] = p
        dead += children == 0
        for _ in range(children - 1):
            source[copies] = p
            copies += 1
    return copies
