"""Speed of Kriging.

Ordinary Kriging fills a made-up corridor-day of 49 stations and 2,880 steps, with every second station dark and a
30-minute outage at each of the others. PyKrige is called once per step with the same variogram; fitting is timed for
neither. The graph process is fitted to Dublin's volumes and estimates every node, and then the same on ten copies of
Dublin joined by streets. Its memory is the rise in a fresh process's peak resident size.
"""

import multiprocessing
import time
from pathlib import Path

import numpy as np
import polars as pl
from pykrige.ok import OrdinaryKriging
from scipy.sparse import block_diag, triu

from benchmarks.harness import Section, best_time_s
from benchmarks.impute_graphs import read_graph
from roadlake.models.kriging.gaps import Layout
from roadlake.models.kriging.graph_gp import fit_graph_kernel, graph_krige, street_graph
from roadlake.models.kriging.ordinary import krige
from roadlake.models.kriging.variogram import fit_variogram

STATIONS = 49
STEPS = 2880
OUTAGE_STEPS = 60
LINKS = 30  # streets from each copy of Dublin to the next
PYKRIGE_RANGES = 3  # its exponential range is the practical one


def _beside_pykrige(section: Section) -> None:
    random = np.random.default_rng(0)
    position_mi = np.cumsum(random.uniform(0.15, 0.55, STATIONS))
    values = 60 + random.normal(0, 3, (STATIONS, STEPS)).cumsum(axis=0) + random.normal(0, 2, (STATIONS, STEPS))
    values[1::2] = np.nan
    for row, start in zip(values, random.integers(STEPS - OUTAGE_STEPS, size=STATIONS), strict=True):
        row[start : start + OUTAGE_STEPS] = np.nan
    distance_mi = Layout.along(position_mi).distance_mi
    variogram = fit_variogram(values, distance_mi, "exponential")
    parameters = {"psill": variogram.sill, "range": PYKRIGE_RANGES * variogram.range_mi, "nugget": variogram.nugget}
    peer_results = np.array([values, np.zeros(values.shape)])

    def per_step() -> None:
        for step, column in enumerate(values.T):
            known = np.isfinite(column)
            here = position_mi[known]
            there = position_mi[~known]
            peer = OrdinaryKriging(here, 0 * here, column[known], "exponential", parameters)
            peer_results[:, ~known, step] = peer.execute("points", there, 0 * there)

    peer_s = best_time_s(per_step, 2)
    roadlake_s = best_time_s(lambda: krige(values, distance_mi, variogram), 10)
    mean, sd = krige(values, distance_mi, variogram)
    section.table(("corridor-day", "seconds"), [("`ordinary_kriging`", roadlake_s), ("PyKrige per step", peer_s)])
    section.target(
        "largest difference from PyKrige, mean or variance", np.abs([mean, sd**2] - peer_results).max(), at_most=1e-6
    )
    section.target("times as fast as PyKrige", peer_s / roadlake_s, at_least=100)


def _peak_mb() -> float:
    """Linux only. `getrusage` would report the parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def _on_dublin(copies: int) -> tuple[str, str, float, float, float, float]:
    nodes, graph = read_graph("dublin")
    graph_krige(np.array([[1.0], [np.nan]]), graph)  # loads the compiled kernel
    edges = triu(block_diag([graph] * copies)).tocoo()
    linked = np.random.default_rng(0).integers(len(nodes), size=LINKS) + len(nodes) * np.arange(copies - 1)[:, None]
    start = np.r_[edges.row, linked.ravel()]
    end = np.r_[edges.col, linked.ravel() + len(nodes)]
    values = np.tile(nodes.select(pl.col("daily_volume").cast(float)).to_numpy(), (copies, 1))
    graph = street_graph(len(values), start, end)
    before_mb = _peak_mb()
    began = time.perf_counter()
    kernel = fit_graph_kernel(values, graph)
    fit_s = time.perf_counter() - began
    predict_s = best_time_s(lambda: graph_krige(values, graph, kernel))
    sizes = f"{len(values):,}", f"{np.isfinite(values).sum():,}"
    return *sizes, fit_s, predict_s, _peak_mb() - before_mb, 8 * len(values) ** 2 / 2**20


def run(section: Section) -> None:
    _beside_pykrige(section)
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = pool.map(_on_dublin, (1, 10), chunksize=1)
    section.table(("nodes", "sensors", "fit, s", "means and sds, s", "memory, MB", "a dense kernel alone, MB"), rows)
