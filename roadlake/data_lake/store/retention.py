"""Which versions the lake still promises to have.

Two small files limit that promise. vacuumed.json has the moment from which the history is complete. lost.json lists
the files of later versions that `check --repair` found damaged, so that only those versions are refused.
"""

import json
from collections.abc import Collection, Sequence
from datetime import UTC, date, datetime

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.store.storage import Storage

HISTORY_START_KEY = "vacuumed.json"
LOST_FILES_KEY = "lost.json"
BEGINNING_OF_TIME = datetime.min.replace(tzinfo=UTC)


def history_start(storage: Storage) -> datetime:
    """Return the earliest moment for which the lake still has all its files."""
    try:
        return datetime.fromisoformat(json.loads(storage.read(HISTORY_START_KEY))["history_from"]).astimezone(UTC)
    except FileNotFoundError:
        return BEGINNING_OF_TIME
    except (ValueError, KeyError, TypeError):
        raise LakeDamaged(f"{storage.uri(HISTORY_START_KEY)} is damaged") from None


def write_history_start(storage: Storage, start: datetime) -> None:
    storage.write(HISTORY_START_KEY, json.dumps({"history_from": start.isoformat()}).encode())


def lost_files(storage: Storage) -> set[str]:
    """Return the keys of the files that a repair has given up."""
    try:
        return set(json.loads(storage.read(LOST_FILES_KEY))["files"])
    except FileNotFoundError:
        return set()
    except (ValueError, KeyError, TypeError):
        raise LakeDamaged(f"{storage.uri(LOST_FILES_KEY)} is damaged") from None


def write_lost_files(storage: Storage, keys: Collection[str]) -> None:
    storage.write(LOST_FILES_KEY, json.dumps({"files": sorted(keys)}).encode())


def replacement_times(history: Sequence[Record]) -> list[tuple[Record, datetime | None]]:
    """Return each record of one step with the time at which it was replaced, or None if it is still needed.

    A day's newest result is always needed, even after a rollback, because `--force` can bring it back.
    """
    next_shown_at: dict[date | None, datetime] = {}
    days_with_newer_result: set[date | None] = set()
    times: list[tuple[Record, datetime | None]] = []
    for record in sorted(history, key=lambda record: record.number, reverse=True):  # a clock can be set back
        if record.kind != "rollback" and record.day not in days_with_newer_result:
            times.append((record, None))
        elif record.kind == "held":  # no view ever showed it
            times.append((record, next_shown_at.get(record.day, record.written_at)))
        else:
            times.append((record, next_shown_at.get(record.day)))
        if record.kind != "rollback":
            days_with_newer_result.add(record.day)
        if record.kind != "held":
            next_shown_at[record.day] = record.written_at
    return times
