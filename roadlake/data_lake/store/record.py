"""The record that publishes one step's day. It is written last, and never changes."""

import hashlib
import json
from dataclasses import dataclass, field
from datetime import UTC, date, datetime
from typing import Any, Literal
from uuid import uuid4

from pydantic import BaseModel

UNDATED = "undated"


def digest(*parts: object) -> str:
    """A short hash of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True, default=str).encode()).hexdigest()[:16]


def new_run_id() -> str:
    return f"{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid4().hex[:6]}"


@dataclass(frozen=True)
class Fingerprint:
    """What a result is a function of, in parts, so that `status` can say why it is stale."""

    own: str  # the same day's inputs
    history: str = ""  # the earlier days in the step's window
    settings: str = ""
    inventory: str = ""
    revision: int = 0

    @property
    def whole(self) -> str:
        return digest(self.own, self.history, self.settings, self.inventory, self.revision)


@dataclass(frozen=True)
class Part:
    """One Parquet file. The path is relative to its table."""

    path: str
    size: int
    rows: int


@dataclass(frozen=True)
class Draft:
    """A step's day whose files are written but which nobody sees yet. Small enough to send between workers."""

    step: str
    day: date | None
    parts: dict[str, list[Part]] = field(default_factory=dict)  # by table
    blobs: dict[str, str] = field(default_factory=dict)  # name -> key in the lake
    notes: list[str] = field(default_factory=list)
    facts: dict[str, Any] = field(default_factory=dict)

    @property
    def keys(self) -> list[str]:
        """All its files in the lake."""
        tables = [f"tables/{table}/{part.path}" for table, parts in self.parts.items() for part in parts]
        return [*tables, *self.blobs.values()]


class Record(BaseModel, frozen=True):
    step: str
    day: date | None
    number: int  # counts this step's records of this day, from 1
    # A `rollback` restores an earlier record and pins the day. Files that arrive meanwhile are `held` out of sight.
    kind: Literal["result", "rollback", "held"]
    fingerprint: Fingerprint | None  # None: rolled back to before the first result
    written_at: datetime
    run_id: str
    code_version: str
    settings: dict[str, Any]  # those that the step uses
    inputs: list[str]  # the records it was computed from
    parts: dict[str, list[Part]]
    delta_versions: dict[str, int]
    blobs: dict[str, str]
    notes: list[str]
    facts: dict[str, Any]

    @property
    def name(self) -> str:
        return f"{self.step}/{self.day or UNDATED}.{self.number}"

    @property
    def draft(self) -> Draft:
        return Draft(self.step, self.day, self.parts, self.blobs, self.notes, self.facts)

    def rows(self, table: str) -> int:
        return sum(part.rows for part in self.parts.get(table, ()))


class Failure(BaseModel, frozen=True):
    """Why a step's last attempt at a day published nothing. The next success removes it."""

    step: str
    day: date | None
    fingerprint: Fingerprint | None
    refused: bool  # the inputs are at fault, so trying them again is pointless
    message: str
    run_id: str
    failed_at: datetime
