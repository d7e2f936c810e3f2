"""The lake's history: which runs wrote it, how to undo a run, and how to free the space of old versions.

Records are never changed or deleted. A rollback publishes an earlier record's files again, as a new version. `vacuum`
deletes data files, and notes from which moment on the history is still complete.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import Draft, Record, RecordKind, new_run_id
from roadlake.data_lake.store.storage import StoredFile
from roadlake.data_lake.tables import storing_steps

HISTORY_START_KEY = "vacuumed.json"


def runs(lake: Lake) -> dict[str, list[Record]]:
    """Return the records that each run published, by run ID, oldest run first."""
    records = [record for step in storing_steps() for record in lake.history(step) if record.kind != "held"]
    records_by_run: dict[str, list[Record]] = defaultdict(list)
    for record in sorted(records, key=lambda record: record.written_at):
        records_by_run[record.run_id].append(record)
    return dict(records_by_run)


def lake_as_of(lake: Lake, moment: datetime) -> Lake:
    """Return the lake as it was at a moment. Raise UsageError if `vacuum` has deleted files of that time."""
    start = _history_start(lake)
    if moment < start:
        raise UsageError(f"the lake's history before {start.isoformat(timespec='seconds')} was freed by `vacuum`.")
    return lake.as_of(moment)


def roll_back(lake: Lake, run: list[Record], steps: Sequence[str], covers: Callable[[date], bool]) -> list[Record]:
    """Restore the days that a run changed to their state before the run, and pin them.

    Args:
        lake: The lake. The caller must hold the site's lock.
        run: The run's records, oldest first.
        steps: The steps to restore on each day, whether or not the run wrote them.
        covers: Selects the days to restore.

    Returns:
        The new records.
    """
    before_run = lake_as_of(lake, run[0].written_at - timedelta(microseconds=1))
    run_id = new_run_id()
    restored = []
    for day in sorted({record.day for record in run if record.day and covers(record.day)}):
        for step in steps:
            earlier = before_run.record(step, day)
            if earlier:
                restored.append(republish(lake, earlier, run_id, pinned=True))
            elif lake.record(step, day):  # the day did not exist before the run, so it becomes empty
                restored.append(lake.publish(Draft(step, day), None, run_id, kind="rollback"))
    return restored


def republish(lake: Lake, record: Record, run_id: str, pinned: bool) -> Record:
    """Publish a record's files again as a new version. Later runs leave a pinned day alone."""
    kind: RecordKind = "rollback" if pinned else "result"
    return lake.publish(
        record.draft, record.fingerprint, run_id, settings=record.settings, inputs=record.inputs, kind=kind
    )


def vacuum(lake: Lake, keep: timedelta, dry_run: bool) -> list[StoredFile]:
    """Delete the files that no view has shown within `keep`, and the files that a crash left unpublished.

    Returns:
        The deleted files. With `dry_run`, the files that would be deleted.
    """
    cutoff = datetime.now(UTC) - keep
    needed_keys: set[str] = set()
    replaced_at_by_key: dict[str, datetime] = {}
    for step in storing_steps():
        for record, replaced_at in _replacement_times(lake, step):
            if replaced_at is None or replaced_at > cutoff:
                needed_keys.update(record.draft.keys)
            else:
                replaced_at_by_key |= dict.fromkeys(record.draft.keys, replaced_at)
    stored = [file for folder in ("tables", "blobs") for file in lake.storage.walk(folder)]
    unneeded = [file for file in stored if file.key not in needed_keys and "/_delta_log/" not in file.key]
    if dry_run:
        return unneeded

    # Move the start of the history first, so that after a crash the lake promises no past whose files are gone.
    last_shown = [replaced_at_by_key[file.key] for file in unneeded if file.key in replaced_at_by_key]
    if last_shown:
        start = max(*last_shown, _history_start(lake))
        lake.storage.write(HISTORY_START_KEY, json.dumps({"history_from": start.isoformat()}).encode())
    for file in unneeded:
        lake.storage.delete(file.key)
    return unneeded


def _replacement_times(lake: Lake, step: str) -> list[tuple[Record, datetime | None]]:
    """Return each record of a step with the time at which it was replaced, or None if it is still needed.

    A day's newest result is always needed, even after a rollback, because `--force` can bring it back.
    """
    next_shown_at: dict[date | None, datetime] = {}
    days_with_newer_result: set[date | None] = set()
    times = []
    for record in reversed(lake.history(step)):
        is_newest_result = record.kind != "rollback" and record.day not in days_with_newer_result
        times.append((record, None if is_newest_result else next_shown_at.get(record.day)))
        if record.kind != "rollback":
            days_with_newer_result.add(record.day)
        if record.kind != "held":
            next_shown_at[record.day] = record.written_at
    return times


def _history_start(lake: Lake) -> datetime:
    """Return the earliest moment for which the lake still has all its files."""
    try:
        return datetime.fromisoformat(json.loads(lake.storage.read(HISTORY_START_KEY))["history_from"])
    except FileNotFoundError:
        return datetime.min.replace(tzinfo=UTC)
