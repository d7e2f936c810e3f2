"""The lake's past: which runs wrote it, undoing one, and freeing the space of old versions."""

import json
from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, timedelta
from typing import Literal

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import Draft, Record, new_run_id
from roadlake.data_lake.store.storage import StoredFile
from roadlake.data_lake.tables import storing_steps

HORIZON_KEY = "vacuumed.json"


def runs(lake: Lake) -> dict[str, list[Record]]:
    """What each run published, oldest run first."""
    found: dict[str, list[Record]] = defaultdict(list)
    records = [record for step in storing_steps() for record in lake.history(step) if record.kind != "held"]
    for record in sorted(records, key=lambda record: record.written_at):
        found[record.run_id].append(record)
    return dict(found)


def lake_as_of(lake: Lake, moment: datetime) -> Lake:
    horizon = _horizon(lake)
    if moment < horizon:
        raise UsageError(f"the lake's history before {horizon.isoformat(timespec='seconds')} was freed by `vacuum`.")
    return lake.as_of(moment)


def roll_back(lake: Lake, run: list[Record], steps: Sequence[str], covers: Callable[[date], bool]) -> list[Record]:
    """Publish again, as new versions, what stood before a run: in every step, for each day that the run touched."""
    before = lake_as_of(lake, run[0].written_at - timedelta(microseconds=1))
    run_id = new_run_id()
    restored = []
    for day in sorted({record.day for record in run if record.day and covers(record.day)}):
        for step in steps:
            if earlier := before.record(step, day):
                restored.append(republish(lake, earlier, run_id, pinned=True))
            elif lake.record(step, day):
                restored.append(lake.publish(Draft(step, day), None, run_id, kind="rollback"))
    return restored


def republish(lake: Lake, record: Record, run_id: str, pinned: bool) -> Record:
    kind: Literal["rollback", "result"] = "rollback" if pinned else "result"
    return lake.publish(
        record.draft, record.fingerprint, run_id, settings=record.settings, inputs=record.inputs, kind=kind
    )


def vacuum(lake: Lake, keep: timedelta, dry_run: bool) -> list[StoredFile]:
    """Delete the files that no view has shown within `keep`, and whatever a crash left half done."""
    cutoff = datetime.now(UTC) - keep
    needed: set[str] = set()
    replaced_at: dict[str, datetime] = {}
    for step in storing_steps():
        for record, until in _lifetimes(lake, step):
            if until is None or until > cutoff:
                needed.update(record.draft.keys)
            else:
                replaced_at |= dict.fromkeys(record.draft.keys, until)
    stored = [file for folder in ("tables", "blobs") for file in lake.storage.walk(folder)]
    unneeded = [file for file in stored if file.key not in needed and "/_delta_log/" not in file.key]
    if not dry_run:
        lost_until = [replaced_at[file.key] for file in unneeded if file.key in replaced_at]
        if lost_until:  # first, so that a crash leaves no past that is promised but gone
            horizon = max(*lost_until, _horizon(lake))
            lake.storage.write(HORIZON_KEY, json.dumps({"history_from": horizon.isoformat()}).encode())
        for file in unneeded:
            lake.storage.delete(file.key)
    return unneeded


def _lifetimes(lake: Lake, step: str) -> list[tuple[Record, datetime | None]]:
    """Each record, and when it was replaced. A day's newest result never is, since `--force` may bring it back."""
    replaced: dict[date | None, datetime] = {}
    has_newer_result: set[date | None] = set()
    lifetimes = []
    for record in reversed(lake.history(step)):
        is_newest_result = record.kind != "rollback" and record.day not in has_newer_result
        lifetimes.append((record, None if is_newest_result else replaced.get(record.day)))
        if record.kind != "rollback":
            has_newer_result.add(record.day)
        if record.kind != "held":
            replaced[record.day] = record.written_at
    return lifetimes


def _horizon(lake: Lake) -> datetime:
    try:
        return datetime.fromisoformat(json.loads(lake.storage.read(HORIZON_KEY))["history_from"])
    except FileNotFoundError:
        return datetime.min.replace(tzinfo=UTC)
