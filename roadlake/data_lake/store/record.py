"""The record that publishes one day of one step, and the types that it is made of.

A record is a JSON file. It is written last, after all the files that it lists, and it never changes. The field names
in this module are the keys of that JSON, so existing sites depend on them.
"""

import hashlib
import json
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import Annotated, Any, Literal
from uuid import uuid4

from pydantic import BaseModel, Field

UNDATED = "undated"  # takes the place of the date in the file names of a record that has no day

# `result`: a step computed the day.
# `rollback`: restores an earlier record, and pins the day so that later runs leave it alone.
# `held`: rows that `ingest` received for a pinned day. They are stored, but no view shows them.
RecordKind = Literal["result", "rollback", "held"]


def digest(*values: object) -> str:
    """Return a short hash of any values that JSON can hold."""
    as_json = json.dumps(values, sort_keys=True, default=str)
    return hashlib.sha256(as_json.encode()).hexdigest()[:16]


def new_run_id() -> str:
    """Return a unique ID that begins with the current time in UTC."""
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid4().hex[:6]}"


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
    def keys(self) -> list[str]:
        """The storage keys of all its files."""
        table_keys = [f"tables/{table}/{file.path}" for table, files in self.parts.items() for file in files]
        return [*table_keys, *self.blobs.values()]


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
    def name(self) -> str:
        """Its path below records/, without the extension."""
        return f"{self.step}/{self.day or UNDATED}.{self.number}"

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
