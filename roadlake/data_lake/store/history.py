"""The lake's history: which runs wrote it, what it held earlier, how to undo a run, and how to free old versions.

Records are never changed or deleted. rollback.py publishes an earlier record's files again, as a new version.
vacuum.py deletes data files, and retention.py knows from which moment on the history is still complete.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from datetime import date, datetime, timedelta

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import Record, RecordId, new_run_id
from roadlake.data_lake.store.retention import history_start
from roadlake.data_lake.store.rollback import NO_EARLIER_RECORD, RollbackPlan, carry_out, mark_reported
from roadlake.data_lake.store.storage import StoredFile
from roadlake.data_lake.store.vacuum import delete_unneeded, plan_vacuum
from roadlake.data_lake.tables import storing_steps


def runs(lake: Lake) -> dict[str, list[Record]]:
    """Return the records that each run published, by run ID, oldest run first."""
    records = [record for step in storing_steps() for record in lake.history(step) if record.kind != "held"]
    records_by_run: dict[str, list[Record]] = defaultdict(list)
    for record in sorted(records, key=lambda record: record.written_at):
        records_by_run[record.run_id].append(record)
    return dict(records_by_run)


def lake_as_of(lake: Lake, moment: datetime) -> Lake:
    """Return the lake as it was at a moment. Raise UsageError if `vacuum` has deleted files of that time."""
    start = history_start(lake.storage)
    if moment < start:
        first_moment = start.isoformat(timespec="seconds")
        raise UsageError(f"the lake's history before {first_moment} was freed by `vacuum`, or lost before a repair.")
    return lake.as_of(moment)


def plan_rollback(lake: Lake, run: list[Record], steps: Sequence[str], covers: Callable[[date], bool]) -> RollbackPlan:
    """Find the state of a run's days before the run. Raise an error if the lake no longer has it.

    Args:
        lake: The lake. The caller must hold the site's lock.
        run: The run's records, oldest first.
        steps: The steps to restore on each day, whether or not the run wrote them.
        covers: Selects the days to restore.
    """
    before_run = lake_as_of(lake, run[0].written_at - timedelta(microseconds=1))
    restores = []
    for day in sorted({record.day for record in run if record.day and covers(record.day)}):
        for step in steps:
            if earlier := before_run.record(step, day):
                lake.require_files(earlier)
                restores.append(earlier.id)
            elif lake.record(step, day):
                restores.append(RecordId(step, day, NO_EARLIER_RECORD))
    return RollbackPlan(undone_run_id=run[0].run_id, run_id=new_run_id(), restores=restores)


def roll_back(lake: Lake, run: list[Record], steps: Sequence[str], covers: Callable[[date], bool]) -> list[Record]:
    """Do a whole rollback, and return the new records. `plan_rollback` describes the arguments."""
    published = carry_out(lake, plan_rollback(lake, run, steps, covers))
    mark_reported(lake)
    return published


def vacuum(lake: Lake, keep: timedelta, dry_run: bool) -> list[StoredFile]:
    """Do a whole vacuum, and return the deleted files. With `dry_run`, return the files that would be deleted."""
    plan = plan_vacuum(lake, keep)
    if not dry_run:
        delete_unneeded(lake, plan)
    return plan.unneeded
