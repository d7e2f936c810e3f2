"""What a run of `ingest` tells the operator."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date

from roadlake.tasks.shared.text import format_list


@dataclass
class Summary:
    """What one run of `ingest` read.

    Attributes:
        files: The number of data files read.
        rows: Their input rows.
        rejected: Input rows that could not be read.
        duplicates: Readings, probe points and inventory rows that repeat another.
        empty: Input rows without a value.
        days: The days that got a new version.
        held_days: The rolled-back days that got new rows, which no view shows. They are not in `days`.
        unreadable: The error message of each file that could not be read. Any such file fails the run.
        notes: What was skipped or assumed.
    """

    files: int = 0
    rows: int = 0
    rejected: int = 0
    duplicates: int = 0
    empty: int = 0
    days: list[date] = field(default_factory=list)
    held_days: list[date] = field(default_factory=list)
    unreadable: dict[str, str] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class NoteCollector:
    """Combines the same message about many files, stations or days into one note."""

    def __init__(self) -> None:
        self._subjects: dict[str, set[str]] = defaultdict(set)  # by message

    def add(self, message: str, subjects: Collection[str]) -> None:
        """Record that the message applies to these subjects. Without subjects it is dropped."""
        if len(subjects):
            self._subjects[message].update(subjects)

    def subjects(self, message: str) -> set[str]:
        """Return what the message applies to so far."""
        return set(self._subjects.get(message, ()))

    def merge(self, other: "NoteCollector") -> None:
        for message, subjects in other._subjects.items():
            self.add(message, subjects)

    def lines(self) -> list[str]:
        """Return one note for each message, such as "a.csv, b.csv: <message>"."""
        return [f"{format_list(sorted(subjects))}: {message}" for message, subjects in self._subjects.items()]
