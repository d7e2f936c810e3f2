"""MnDOT's metro_config.xml: corridors in driving order, their stations and ramps, and every detector."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from typing import Any
from xml.etree.ElementTree import Element, ParseError

import polars as pl
from defusedxml import DefusedXmlException
from defusedxml.ElementTree import fromstring

from roadlake.data_lake.readers.base import (
    AGENCY_INVENTORY,
    Batch,
    ReadContext,
    Unreadable,
    date_in_name,
    rejects,
)
from roadlake.data_lake.readers.containers import Member
from roadlake.data_lake.readers.inventory import MAX_LIMIT_MPH
from roadlake.data_lake.readers.stamps import parse_stamp
from roadlake.data_lake.readers.text import marked_encoding
from roadlake.data_lake.settings.source import MAX_LANE
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED, STATIONS
from roadlake.units import EARTH_RADIUS_MI

MAX_XML_BYTES = 128 << 20

ROLES = {
    "": "lane",
    "A": "auxiliary",
    "CD": "collector",
    "C": "collector",
    "D": "shoulder",
    "H": "hov",
    "HT": "hot",
    "T": "hot",
    "R": "reversible",
    "V": "speed_trap",
    "M": "merge",
    "Q": "queue",
    "P": "passage",
    "B": "bypass",
    "O": "bus",
    "X": "exit",
    "Y": "wrong_way",
    "G": "green",
    "PK": "parking",
    "K": "parking",
}
_SIDE_LANES = {"auxiliary", "collector", "shoulder", "hov", "hot", "reversible"}
# A node's flow is the sum of the first of these groups that it has detectors for: each sees every vehicle once.
_COUNTED = {
    "on_ramp": ({"merge"}, {"passage", "bypass", "bus"}, {"queue"}, {"lane"}, {"exit"}, _SIDE_LANES),
    "off_ramp": ({"exit"}, {"lane"}, {"merge"}, _SIDE_LANES),
    "mainline": ({"lane"}, _SIDE_LANES, {"merge"}, {"exit"}),
}
_NODE_KINDS = {"Entrance": "on_ramp", "Exit": "off_ramp"}
_ROLE_KINDS = {
    **dict.fromkeys({"lane", "speed_trap"} | _SIDE_LANES, "mainline"),
    **dict.fromkeys(("merge", "queue", "passage", "bypass", "bus"), "on_ramp"),
    "exit": "off_ramp",
}


@dataclass(frozen=True)
class _Loop:
    name: str
    role: str
    lane_from_right: int  # 0: none
    field_ft: float
    live: bool


def recognises(member: Member) -> bool:
    start = member.start(4096)
    return bool(
        re.search("<(!DOCTYPE +)?tms_config", start.decode(marked_encoding(start[:256]) or "latin-1", "replace"))
    )


def read(member: Member, context: ReadContext) -> Iterator[Batch]:
    """A node that cannot be read is rejected, with its number in the file in place of a line."""
    root = _parse(member)
    stations: list[dict[str, Any]] = []
    detectors: list[dict[str, Any]] = []
    faults, number = [], 0
    for corridor in root.iter("corridor"):
        name = f"{corridor.get('route', '')} {corridor.get('dir', '')}".strip()
        milepost, last = 0.0, None
        for node in corridor.iter("r_node"):
            number += 1
            try:
                here = _number(node, "lat", None, -90, 90), _number(node, "lon", None, -180, 180)
                if placed := here != (0, 0):  # else unknown, and no part of the road
                    milepost, last = milepost + _miles_between(last or here, here), here
                station, loops = _describe(node)
            except ValueError as error:
                faults.append((number, f"r_node number {number}: {error}", node.get("name", "")[:200]))
                continue
            if station:
                place = {"milepost": round(milepost, 3), "lat": here[0], "lon": here[1]} if placed else {}
                stations.append(station | place | {"corridor": name, "direction": "increasing"})
                detectors += loops
    edition = {
        "series": pl.lit("MnDOT"),
        "edition": pl.lit(_edition(root, member), pl.Date),
        "trust": pl.lit(AGENCY_INVENTORY),
    }
    yield Batch(
        stations=pl.DataFrame(stations, STATIONS.schema).with_columns(**edition),
        detectors=pl.DataFrame(detectors, DETECTORS_LISTED.schema).with_columns(**edition),
        rejected=rejects(faults),
        rows=number,
    )


def _parse(member: Member) -> Element:
    if member.size > MAX_XML_BYTES:
        raise Unreadable(f"it is larger than {MAX_XML_BYTES >> 20} MiB, the limit for XML")
    try:
        return fromstring(member.start(-1).lstrip(b" \t\r\n"))
    except DefusedXmlException:
        raise Unreadable("it declares XML entities, which are not allowed") from None
    except (ParseError, ValueError, LookupError) as error:
        raise Unreadable(f"the XML is truncated or damaged ({error})") from None


def _edition(root: Element, member: Member) -> date | None:
    found = re.search(r"([A-Za-z]{3}) +(\d\d?) .* (\d{4})$", root.get("time_stamp", "")[:60])
    stamp = parse_stamp(f"{found[2]} {found[1]} {found[3]}") if found else None
    return stamp[0].date() if stamp else date_in_name(member.name)


def _describe(node: Element) -> tuple[dict[str, Any] | None, list[dict[str, Any]]]:
    """The node as a station with its detectors; no station if it only shapes the road."""
    in_use = node.get("active", "t") == "t" and node.get("abandoned", "f") == "f"
    loops = [_loop(detector, in_use) for detector in node.iter("detector")]
    station_id = node.get("station_id") or node.get("name")
    if not station_id or not (loops or (node.get("station_id") and in_use)):
        return None, []
    kind = _NODE_KINDS.get(node.get("n_type", ""), "mainline")
    live = [loop for loop in loops if loop.live]
    roles = next((group for group in _COUNTED[kind] if any(loop.role in group for loop in live)), set())
    counted = [loop for loop in live if loop.role in roles]
    if kind == "mainline":
        if any(loop.lane_from_right for loop in counted):  # one without a lane then repeats the others' vehicles
            counted = [loop for loop in counted if loop.lane_from_right]
        if "lane" not in roles and (live or not node.get("station_id")):
            kind = "other"
    node_lanes = int(_number(node, "lanes", 0, 0, MAX_LANE))
    width = max([node_lanes, *(loop.lane_from_right for loop in live or loops)])
    station = {
        "station_id": station_id,
        "name": node.get("label") or None,
        "kind": kind,
        "lanes": len({(loop.role, loop.lane_from_right or loop.name) for loop in counted}) or node_lanes or None,
        "speed_limit_mph": _number(node, "s_limit", 55, 0, MAX_LIMIT_MPH) or None,
    }
    return station, [
        {
            "detector_id": loop.name,
            "station_id": station_id,
            "lane": width + 1 - loop.lane_from_right if 0 < loop.lane_from_right <= width else None,
            "kind": kind if loop in counted and kind != "other" else _ROLE_KINDS.get(loop.role, "other"),
            "role": loop.role,
            "in_station_total": loop in counted,
            "expected": loop.live,
            "field_ft": loop.field_ft or None,
        }
        for loop in loops
    ]


def _loop(detector: Element, in_use: bool) -> _Loop:
    if not detector.get("name"):
        raise ValueError("a detector has no name")
    return _Loop(
        detector.get("name", ""),
        ROLES.get(detector.get("category", ""), "other"),
        int(_number(detector, "lane", 0, 0, MAX_LANE)),
        _number(detector, "field", 22.0, 0, 1000),
        in_use and detector.get("abandoned", "f") == "f",
    )


def _number(element: Element, attribute: str, default: float | None, low: float, high: float) -> float:
    """The defaults repeat those of the DTD, for files that have lost it."""
    text = element.get(attribute)
    try:
        value = float(text if text is not None else math.nan if default is None else default)
    except ValueError:
        value = math.nan
    if not low <= value <= high:
        raise ValueError(f"{attribute} {(text or '')[:40]!r} is not a number between {low:g} and {high:g}")
    return value


def _miles_between(start: tuple[float, float], end: tuple[float, float]) -> float:
    """On a flat patch of the Earth, since nodes are a few miles apart at most."""
    north, east = math.radians(end[0] - start[0]), math.radians(end[1] - start[1])
    return EARTH_RADIUS_MI * math.hypot(north, east * math.cos(math.radians((start[0] + end[0]) / 2)))
