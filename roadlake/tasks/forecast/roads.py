"""How stations are joined: along corridors and by streets. Forecasts travel these links to stations with no sensor."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date

import numpy as np
import polars as pl
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import EDGES
from roadlake.models.arrays import Floats, Ints
from roadlake.models.forecast.bands import Forecast
from roadlake.models.forecast.carry import carry
from roadlake.models.kriging.graph_gp import GraphKernel, fit_graph_kernel, street_graph
from roadlake.tasks.shared.network import corridors_of, stations_on


@dataclass(frozen=True)
class Roads:
    """Nodes are the given stations, in order, and then every other place that a link touches."""

    nodes: list[str]
    listed: np.ndarray  # (node,) whether the inventory has it
    graph: csr_array

    @classmethod
    def on(cls, site: Site, day: date, ids: Sequence[str]) -> "Roads":
        stations = stations_on(site, day).filter("listed")
        chains = (
            pl.DataFrame([road.ids[:-1], road.ids[1:], np.diff(road.position_mi)], EDGES.schema, orient="col")
            for road in corridors_of(stations)
        )
        links = pl.concat([site.lake.read(EDGES), *chains])
        nodes = [*ids, *sorted({*links["from_id"], *links["to_id"]} - {*ids})]
        ends = (links[end].cast(pl.Enum(nodes)).to_physical().to_numpy() for end in ("from_id", "to_id"))
        graph = street_graph(len(nodes), next(ends), next(ends), links["length_mi"].to_numpy())
        return cls(nodes, pl.Series(nodes, dtype=pl.String).is_in(stations["station_id"].to_list()).to_numpy(), graph)

    @property
    def edges(self) -> Ints:
        """(edge, 2)"""
        return np.column_stack(self.graph.nonzero())

    def reached_from(self, sensors: Ints) -> Ints:
        """The listed nodes, other than `sensors`, that are joined to one."""
        _, component = connected_components(self.graph, directed=False)
        return np.setdiff1d(np.flatnonzero(self.listed & np.isin(component, component[sensors])), sensors)

    def fit_kernel(self, values: Floats) -> GraphKernel:
        """From (station, time) values."""
        return fit_graph_kernel(np.where(self._linked[: len(values), None], values, np.nan), self.graph)

    def carry(self, sensors: Ints, forecast: Forecast, kernel: GraphKernel) -> tuple[list[str], Forecast]:
        """The stations reached from `sensors`, and their forecasts."""
        targets, linked = self.reached_from(sensors), self._linked[sensors]
        known = forecast if linked.all() else Forecast(*(part[linked] for part in forecast))
        return [self.nodes[node] for node in targets], carry(known, sensors[linked], targets, self.graph, kernel)

    @property
    def _linked(self) -> np.ndarray:
        """Ramps and other loose stations say nothing of the roads' mean."""
        return np.diff(self.graph.indptr) > 0
