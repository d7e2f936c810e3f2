"""`[[source]]`: how to read a table that is in no known format, or what a known format leaves open."""

import codecs
import re
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from roadlake.data_lake.errors import nearest
from roadlake.data_lake.settings.section import Section, checked_zone
from roadlake.units import SECONDS_PER_DAY

MAX_LANE = 99
MEASURE_COLUMNS = ("volume", "occupancy", "occupancy_pct", "speed_mph", "speed_kmh", "saturation_pct")
READING_COLUMNS = ("timestamp", "station_id", "detector_id", "lane", "interval_s", "message_number", *MEASURE_COLUMNS)
PLACE_COLUMNS = ("corridor", "milepost", "lat", "lon", "heading")
_Lane = Annotated[int, Field(ge=0, le=MAX_LANE)]


class Source(Section):
    match: str = Field(
        min_length=1,
        description="Which files, as a pattern relative to inbox/, in any letter case. `*` stays within a folder, "
        "`**` does not, and a pattern without `/` matches in every folder. `.gz` and `.xz` may be left off.",
    )
    columns: dict[str, str | tuple[str, str]] = Field(
        {},
        description="Our name = their name. `{lane}` spreads a wide table into lanes, `{station}` into stations. "
        '`timestamp = ["Date", "Time"]` joins two columns. Leave it out to set options for a known format.',
    )
    stamp: Literal["start", "end"] = Field(
        "start", description="Whether a time stamp opens or closes its interval. RTMS files default to `end`."
    )
    interval_s: int | None = Field(
        None,
        ge=1,
        le=SECONDS_PER_DAY,
        strict=True,
        description="Length of an interval. By default, inferred from the stamps.",
    )
    timezone: str | None = Field(None, description="The zone of stamps without an offset, if it is not the site's.")
    clock_offset_s: float = Field(
        0, ge=-SECONDS_PER_DAY, le=SECONDS_PER_DAY, description="Seconds by which the feed's clock is ahead."
    )
    date_order: Literal["day_first", "month_first"] | None = Field(
        None, description="How to read 01/02/2024, where no date in the file shows it."
    )
    decimal: Literal[".", ","] | None = Field(None, description="The decimal mark, for counts such as 1,234 or 1.234.")
    encoding: str | None = Field(
        None, description="The code page of a file without a byte-order mark. By default UTF-8, else cp1252."
    )
    occupancy_unit: Literal["fraction", "percent", "permille"] | None = Field(
        None, description="Overrides the unit that the column's name or the format implies."
    )
    speed_unit: Literal["mph", "kmh"] | None = Field(None, description="Likewise for speed.")
    missing: tuple[float, ...] | dict[str, tuple[float, ...]] = Field(
        (), description="Codes that mean no value: `[-1]` for every measurement, or `{ speed_mph = [0, 255] }`."
    )
    station: str | None = Field(None, min_length=1, description="The station ID of a table that has no column for it.")
    lanes: dict[_Lane, _Lane] = Field(
        {}, description="Their lane or zone = our lane: `{ 1 = 3, 3 = 1 }` for three lanes counted from the right."
    )

    def matches(self, name: str) -> bool:
        """Whether this block is for the file, or the member of an archive, at `name` under inbox/."""
        return _pattern(self.match).fullmatch(name) is not None

    @property
    def maps_probes(self) -> bool:
        return any(name in self.columns for name in PLACE_COLUMNS)

    @field_validator("columns")
    @classmethod
    def _are_our_names(cls, columns: dict[str, str | tuple[str, str]]) -> dict[str, str | tuple[str, str]]:
        known = READING_COLUMNS + PLACE_COLUMNS
        for ours, theirs in columns.items():
            if ours not in known and isinstance(theirs, str) and theirs in known:
                raise ValueError(f'our name goes on the left, and theirs on the right: {theirs} = "{ours}"')
            if ours not in known and ours in cls.model_fields:
                raise ValueError(f"`{ours}` is a key of the block. Put it above [source.columns]")
            if ours not in known:
                raise ValueError(f'"{ours}" is not one of our column names. Did you mean "{nearest(ours, known)}"?')
            if not isinstance(theirs, str) and ours != "timestamp":
                raise ValueError(f"{ours} takes one column; only timestamp takes two")
            holes = re.findall(r"\{(?:lanes?|stations?|station_id)\}", "".join(theirs), re.IGNORECASE)
            if holes and (ours not in MEASURE_COLUMNS or holes not in (["{lane}"], ["{station}"])):
                raise ValueError(f"{ours}: only a measurement's column may hold {{lane}} or {{station}}, and only once")
        return columns

    @field_validator("missing")
    @classmethod
    def _are_measurements(cls, missing: object) -> object:
        for ours in missing if isinstance(missing, dict) else ():
            if ours not in MEASURE_COLUMNS:
                raise ValueError(f'"{ours}" is not a measurement. Did you mean "{nearest(ours, MEASURE_COLUMNS)}"?')
        return missing

    @field_validator("lanes")
    @classmethod
    def _differ(cls, lanes: dict[int, int]) -> dict[int, int]:
        if len(set(lanes.values())) < len(lanes):
            raise ValueError("a lane is named twice")
        return lanes

    @field_validator("encoding")
    @classmethod
    def _is_a_code_page(cls, name: str) -> str:
        try:
            "a".encode(name).decode(name, "replace")
        except (LookupError, ValueError):
            raise ValueError('no such encoding. Examples are "cp1250", "latin-1" and "shift_jis"') from None
        return codecs.lookup(name).name

    @field_validator("timezone")
    @classmethod
    def _is_a_zone(cls, name: str) -> str:
        return checked_zone(name)

    @model_validator(mode="after")
    def _is_complete(self) -> Self:
        names = set(self.columns)
        if not names:
            return self
        measures = [str(self.columns[name]) for name in MEASURE_COLUMNS if name in names]
        spreads = {hole for hole in ("{lane}", "{station}") for theirs in measures if hole in theirs}
        if "timestamp" not in names:
            raise ValueError("columns needs timestamp")
        for pair in ({"occupancy", "occupancy_pct"}, {"speed_mph", "speed_kmh"}):
            if pair <= names:
                raise ValueError(f"columns has both {' and '.join(sorted(pair))}; keep one")
        if self.maps_probes and names & {"station_id", "detector_id"}:
            raise ValueError("columns: a station's position belongs in stations.csv, and probes have no station")
        if self.maps_probes:
            located = {"corridor", "milepost"} <= names or {"lat", "lon"} <= names
            others = names - {"timestamp", *PLACE_COLUMNS}
            if not located or spreads or others not in ({"speed_mph"}, {"speed_kmh"}):
                raise ValueError("columns of probes are timestamp, a speed, and corridor and milepost or lat and lon")
        elif not measures:
            raise ValueError(f"columns needs one of {', '.join(MEASURE_COLUMNS)}")
        elif spreads and not any(all(hole in theirs for theirs in measures) for hole in spreads):
            raise ValueError(f"columns: {min(spreads)} must be in every measurement's name, or in none")
        elif "{lane}" in spreads and names & {"lane", "detector_id"}:
            raise ValueError(
                "columns: {lane} gives the lane and the detector, so lane and detector_id must be left out"
            )
        elif not (names & {"station_id", "detector_id"} or self.station or "{station}" in spreads):
            raise ValueError('columns needs station_id, or the block needs station = "..."')
        return self


@cache
def _pattern(match: str) -> re.Pattern[str]:
    glob = match.replace("\\", "/").removeprefix("./")
    wildcards = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}
    pieces = re.split(r"(\*\*/|\*\*|\*|\?)", re.sub(r"\*{3,}", "**", glob))
    body = "".join(wildcards.get(piece) or re.escape(piece) for piece in pieces)
    return re.compile(("" if "/" in glob else "(?:.*/)?") + body + r"(?:\.gz|\.xz|\.bz2)?", re.IGNORECASE | re.DOTALL)
