"""What a run of `ingest` tells the operator."""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date

from roadlake.tasks.shared.text import format_list


@dataclass
class Summary:
    """What one run of `ingest` read."""

    files: int = 0
    rows: int = 0
    rejected: int = 0
    duplicates: int = 0  # readings, probes and inventory rows that repeat another
    empty: int = 0
    days: list[date] = field(default_factory=list)  # those that got a new version
    unreadable: dict[str, str] = field(default_factory=dict)  # file -> reason; these fail the run
    notes: list[str] = field(default_factory=list)


class Remarks:
    """Gathers the same remark about many files, stations or days into one note."""

    def __init__(self) -> None:
        self._subjects: dict[str, set[str]] = defaultdict(set)

    def add(self, remark: str, subjects: Collection[str]) -> None:
        if len(subjects):
            self._subjects[remark].update(subjects)

    def merge(self, other: "Remarks") -> None:
        for remark, subjects in other._subjects.items():
            self.add(remark, subjects)

    def notes(self) -> list[str]:
        return [f"{format_list(sorted(subjects))}: {remark}" for remark, subjects in self._subjects.items()]
