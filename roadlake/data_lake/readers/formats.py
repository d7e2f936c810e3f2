"""The name tables of formats. A new format is one module and one line here; the first to recognise a file reads it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from roadlake.data_lake.readers import berlin, inventory, mndot, mndot_config, native, pems, portal, probes, rtms, scats
from roadlake.data_lake.readers.base import Batch, ReadContext
from roadlake.data_lake.readers.containers import Member
from roadlake.data_lake.readers.rows import Table
from roadlake.data_lake.readers.sheets import Header


class TableFormat(NamedTuple):
    """Known by its header, whether it comes as text, xlsx or Parquet."""

    recognises: Callable[[Header], bool]
    read: Callable[[Table], Iterator[Batch]]


class FileFormat(NamedTuple):
    """Known by its name or its first bytes."""

    recognises: Callable[[Member], bool]
    read: Callable[[Member, ReadContext], Iterator[Batch]]


FILES = {
    "MnDOT bins": FileFormat(mndot.recognises_binned, mndot.read_binned),
    "Mayfly": FileFormat(mndot.recognises_mayfly, mndot.read_mayfly),
    "MnDOT, not used": FileFormat(mndot.recognises_unused, mndot.read_unused),
    "MnDOT config": FileFormat(mndot_config.recognises, mndot_config.read),
}

TABLES = {
    "readings": TableFormat(native.recognises, native.read),
    "probes": TableFormat(probes.recognises, probes.read),
    "RTMS": TableFormat(rtms.recognises, rtms.read),
    "PeMS station_raw": TableFormat(pems.recognises_raw, pems.read_raw),
    "PeMS station_5min": TableFormat(pems.recognises_5min, pems.read_5min),
    "PeMS meta": TableFormat(pems.recognises_meta, pems.read_meta),
    "PORTAL loops": TableFormat(portal.recognises_loops, portal.read_loops),
    "PORTAL detectors": TableFormat(portal.recognises_detectors, portal.read_detectors),
    "PORTAL stations": TableFormat(portal.recognises_stations, portal.read_stations),
    "SCATS": TableFormat(scats.recognises, scats.read),
    "Berlin hours": TableFormat(berlin.recognises_hours, berlin.read_hours),
    "Berlin positions": TableFormat(berlin.recognises_positions, berlin.read_positions),
    "stations": TableFormat(inventory.recognises_stations, inventory.read_stations),
    "edges": TableFormat(inventory.recognises_edges, inventory.read_edges),
}

# The two tables beside roadlake.toml can be nothing else, so a bare list of IDs will do.
SITE_TABLES = {
    "stations": TableFormat(lambda header: header.has("station_id"), inventory.read_stations),
    "edges": TABLES["edges"],
}
