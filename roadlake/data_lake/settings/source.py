"""`[[source]]`: how to read a table that is in no known format, or what a known format leaves open."""

import codecs
import re
from functools import cache
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from roadlake.data_lake.errors import nearest
from roadlake.data_lake.settings.section import Section, checked_zone
from roadlake.units import SECONDS_PER_DAY

MAX_LANE = 99  # a lane number has at most two digits

# The native column names, which are the keys of `[source.columns]`.
MEASURE_COLUMNS = ("volume", "occupancy", "occupancy_pct", "speed_mph", "speed_kmh", "saturation_pct")
READING_COLUMNS = ("timestamp", "station_id", "detector_id", "lane", "interval_s", "message_number", *MEASURE_COLUMNS)
PLACE_COLUMNS = ("corridor", "milepost", "lat", "lon", "heading")

PLACEHOLDERS = ("{lane}", "{station}")  # in a mapped name, each stands for several columns of a wide table

_PLACEHOLDER_OR_MISSPELLING = re.compile(r"\{(?:lanes?|stations?|station_id)\}", re.IGNORECASE)
_WILDCARDS = {"**/": "(?:.*/)?", "**": ".*", "*": "[^/]*", "?": "[^/]"}  # as regular expressions
_Lane = Annotated[int, Field(ge=0, le=MAX_LANE)]


class Source(Section):
    """One `[[source]]` block. The readers ask for its options through `ReadContext.option`."""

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
    zeros_omitted: bool = Field(
        False,
        strict=True,
        description="The feed writes no row for an interval without vehicles. A hole is then a count of 0, unless it "
        "is too long for the traffic around it.",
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
        """Whether this block applies to the file, or the member of an archive, at `name` under inbox/."""
        return _compile_glob(self.match).fullmatch(name) is not None

    @property
    def maps_probes(self) -> bool:
        """Whether `columns` describes probes. Otherwise it describes readings."""
        return any(name in self.columns for name in PLACE_COLUMNS)

    @field_validator("columns")
    @classmethod
    def _check_column_names(cls, columns: dict[str, str | tuple[str, str]]) -> dict[str, str | tuple[str, str]]:
        for name, mapped in columns.items():
            cls._check_native_name(name, mapped)
            if not isinstance(mapped, str) and name != "timestamp":
                raise ValueError(f"{name} takes one column; only timestamp takes two")
            placeholders = _PLACEHOLDER_OR_MISSPELLING.findall("".join(mapped))
            is_allowed = name in MEASURE_COLUMNS and len(placeholders) == 1 and placeholders[0] in PLACEHOLDERS
            if placeholders and not is_allowed:
                raise ValueError(f"{name}: only a measurement's column may hold {{lane}} or {{station}}, and only once")
        return columns

    @classmethod
    def _check_native_name(cls, name: str, mapped: str | tuple[str, str]) -> None:
        """Refuse an unknown key of `columns`, and name the likely mistake."""
        native_names = READING_COLUMNS + PLACE_COLUMNS
        if name in native_names:
            return
        if mapped in native_names:
            raise ValueError(f'our name goes on the left, and theirs on the right: {mapped} = "{name}"')
        if name in cls.model_fields:
            raise ValueError(f"`{name}` is a key of the block. Put it above [source.columns]")
        raise ValueError(f'"{name}" is not one of our column names. Did you mean "{nearest(name, native_names)}"?')

    @field_validator("missing")
    @classmethod
    def _check_missing(cls, missing: object) -> object:
        if isinstance(missing, dict):
            for name in missing:
                if name not in MEASURE_COLUMNS:
                    raise ValueError(f'"{name}" is not a measurement. Did you mean "{nearest(name, MEASURE_COLUMNS)}"?')
        return missing

    @field_validator("lanes")
    @classmethod
    def _check_lanes(cls, lanes: dict[int, int]) -> dict[int, int]:
        if len(set(lanes.values())) < len(lanes):
            raise ValueError("a lane is named twice")
        return lanes

    @field_validator("encoding")
    @classmethod
    def _check_encoding(cls, name: str) -> str:
        try:
            "a".encode(name).decode(name, "replace")  # this also refuses codecs that are not for text, such as "hex"
        except (LookupError, ValueError):
            raise ValueError('no such encoding. Examples are "cp1250", "latin-1" and "shift_jis"') from None
        return codecs.lookup(name).name

    @field_validator("timezone")
    @classmethod
    def _check_timezone(cls, name: str) -> str:
        return checked_zone(name)

    @model_validator(mode="after")
    def _check_column_map(self) -> Self:
        """Check that `columns`, if given, describes a whole table of readings or of probes."""
        names = set(self.columns)
        if not names:
            return self
        if "timestamp" not in names:
            raise ValueError("columns needs timestamp")
        for pair in ({"occupancy", "occupancy_pct"}, {"speed_mph", "speed_kmh"}):
            if pair <= names:
                raise ValueError(f"columns has both {' and '.join(sorted(pair))}; keep one")
        measurements = [str(self.columns[name]) for name in MEASURE_COLUMNS if name in names]
        if self.maps_probes:
            _check_probe_map(names, measurements)
        else:
            _check_reading_map(names, measurements, self.station)
        return self


def _check_probe_map(names: set[str], measurements: list[str]) -> None:
    """`names` are the keys of `columns`, and `measurements` the file's names for the measurements among them."""
    if names & {"station_id", "detector_id"}:
        raise ValueError("columns: a station's position belongs in stations.csv, and probes have no station")
    has_position = {"corridor", "milepost"} <= names or {"lat", "lon"} <= names
    measures_only_speed = names - {"timestamp", *PLACE_COLUMNS} in ({"speed_mph"}, {"speed_kmh"})
    if not has_position or not measures_only_speed or _find_placeholders(measurements):
        raise ValueError("columns of probes are timestamp, a speed, and corridor and milepost or lat and lon")


def _check_reading_map(names: set[str], measurements: list[str], station: str | None) -> None:
    """Like `_check_probe_map`. `station` is the block's key of that name."""
    if not measurements:
        raise ValueError(f"columns needs one of {', '.join(MEASURE_COLUMNS)}")
    placeholders = _find_placeholders(measurements)
    in_every_name = {placeholder for placeholder in placeholders if all(placeholder in name for name in measurements)}
    if placeholders and not in_every_name:
        raise ValueError(f"columns: {min(placeholders)} must be in every measurement's name, or in none")
    if "{lane}" in placeholders and names & {"lane", "detector_id"}:
        raise ValueError("columns: {lane} gives the lane and the detector, so lane and detector_id must be left out")
    if not (names & {"station_id", "detector_id"} or station or "{station}" in placeholders):
        raise ValueError('columns needs station_id, or the block needs station = "..."')


def _find_placeholders(mapped_names: list[str]) -> set[str]:
    return {placeholder for placeholder in PLACEHOLDERS if any(placeholder in name for name in mapped_names)}


@cache
def _compile_glob(match: str) -> re.Pattern[str]:
    """Translate the pattern of the key `match` into a regular expression."""
    glob = match.replace("\\", "/").removeprefix("./")
    glob = re.sub(r"\*{3,}", "**", glob)
    tokens = re.split(r"(\*\*/|\*\*|\*|\?)", glob)
    body = "".join(_WILDCARDS.get(token) or re.escape(token) for token in tokens)
    any_folder = "" if "/" in glob else "(?:.*/)?"
    return re.compile(any_folder + body + r"(?:\.gz|\.xz|\.bz2)?", re.IGNORECASE | re.DOTALL)
