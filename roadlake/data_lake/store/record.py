"""The record that publishes one day of one step, and the types that it is made of.

A record is a JSON file. It is written last, after all the files that it lists, and it never changes. The field names
in this module are the keys of that JSON, so existing sites depend on them.
"""

import hashlib
import json
import re
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple
from uuid import uuid4

from pydantic import BaseModel, Field

UNDATED = "undated"  # takes the place of the date in the file names of a record that has no day
REPAIR_SUFFIX = "-repair"  # ends the run ID of a repair
RECORD_FOLDER = "records"
COPY_FOLDER = "record_copies"
_RECORD_NAME = re.compile(rf"(?P<step>\w+)/(?P<day>\d{{4}}-\d\d-\d\d|{UNDATED})\.(?P<number>[1-9]\d*)")

# `result`: a step computed the day.
# `rollback`: restores an earlier record, and pins the day so that later runs leave it alone.
# `held`: rows that `ingest` received for a pinned day. They are stored, but no view shows them.
RecordKind = Literal["result", "rollback", "held"]


def digest(*values: object) -> str:
    """Return a short hash of any values that JSON can hold."""
    as_json = json.dumps(values, sort_keys=True, default=str)
    return hashlib.sha256(as_json.encode()).hexdigest()[:16]


def content_hash(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def new_run_id() -> str:
    """Return a unique ID that begins with the current time in UTC."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid4().hex[:6]}"


class RecordId(NamedTuple):
    """Identifies a record, whether or not it can be read."""

    step: str
    day: date | None
    number: int

    @property
    def name(self) -> str:
        """The record's path below records/, without the extension."""
        return f"{self.step}/{self.day or UNDATED}.{self.number}"

    def key(self, folder: str = RECORD_FOLDER) -> str:
        """Return the storage key of the record, or with COPY_FOLDER of its copy."""
        return f"{folder}/{self.name}.json"


def parse_record_name(name: str) -> RecordId | None:
    """The reverse of `RecordId.name`. Return None for any other text."""
    match = _RECORD_NAME.fullmatch(name)
    if match is None:
        return None
    try:
        return RecordId(match["step"], parse_day(match["day"]), int(match["number"]))
    except ValueError:
        return None


def parse_day(text: str) -> date | None:
    """Parse the day in a file's name."""
    return None if text == UNDATED else date.fromisoformat(text)


@dataclass(frozen=True)
class Fingerprint:
    """Digests of everything that a result depends on.

    They are kept apart so that `roadlake status` can say why a result is out of date.

    Attributes:
        day_inputs: The inputs of the same day. Its key in the stored JSON is `own`.
        history: The inputs of the earlier days in the step's window.
        settings: The settings that the step uses.
        inventory: The stations, detectors and edges that are valid on the day.
        revision: The revision of the step's code.
    """

    day_inputs: Annotated[str, Field(alias="own")]
    history: str = ""
    settings: str = ""
    inventory: str = ""
    revision: int = 0

    @property
    def combined(self) -> str:
        """One digest of all the fields. Adding a field to it makes every site recompute all its days."""
        return digest(self.day_inputs, self.history, self.settings, self.inventory, self.revision)


@dataclass(frozen=True)
class DataFile:
    """One Parquet file of a table."""

    path: str  # relative to the table's folder
    size: int  # in bytes
    rows: int


FilesByDay = dict[date | None, list[DataFile]]  # of one table


@dataclass(frozen=True)
class Draft:
    """One day of one step, with its files written but not yet published.

    It holds no rows, so it is small enough to send between workers.

    Attributes:
        step: The name of the step.
        day: The local date, or None for an undated table.
        parts: The Parquet files of each table, by table name.
        blobs: The storage key of each file that is not a table, by name.
        notes: Messages for the operator.
        facts: Small JSON values that the step keeps in its record.
    """

    step: str
    day: date | None
    parts: dict[str, list[DataFile]] = field(default_factory=dict)
    blobs: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def sizes(self) -> dict[str, int]:
        """The size of each of its Parquet files, by storage key."""
        return {f"tables/{table}/{file.path}": file.size for table, files in self.parts.items() for file in files}

    @property
    def keys(self) -> list[str]:
        """The storage keys of all its files."""
        return [*self.sizes, *self.blobs.values()]


class Record(BaseModel, frozen=True, serialize_by_alias=True):
    """One published version of one day of one step. `Draft` describes the fields that the two share."""

    step: str
    day: date | None
    number: int  # counts this step's records of this day, from 1
    kind: RecordKind
    fingerprint: Fingerprint | None  # None if the day was rolled back to before its first result
    written_at: datetime
    run_id: str
    code_version: str
    settings: dict[str, Any]  # only the settings that the step uses
    inputs: list[str]  # the names of the records that it was computed from
    parts: dict[str, list[DataFile]]
    delta_versions: dict[str, int]  # the version of each Delta table that it committed to
    blobs: dict[str, str]
    notes: list[str]
    facts: dict[str, Any]

    @property
    def id(self) -> RecordId:
        return RecordId(self.step, self.day, self.number)

    @property
    def name(self) -> str:
        """Its path below records/, without the extension."""
        return self.id.name

    @property
    def draft(self) -> Draft:
        """Its content, in the form in which it can be published again."""
        return Draft(self.step, self.day, self.parts, self.blobs, self.notes, self.facts)

    def rows(self, table: str) -> int:
        """Return the number of rows that it has in the named table."""
        return sum(file.rows for file in self.parts.get(table, ()))


class Failure(BaseModel, frozen=True, serialize_by_alias=True):
    """Why the last attempt of a step at a day published nothing. The next success deletes it."""

    step: str
    day: date | None
    fingerprint: Fingerprint | None
    refused: bool  # the inputs are at fault, so a retry with the same inputs is pointless
    message: str
    run_id: str
    failed_at: datetime
