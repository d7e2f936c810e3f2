"""The parts of a repair that need no step: records, the small files of the lake, and the Delta logs.

`roadlake.flows.repair` calls `restore_structure`, then makes the broken days again, and ends with `finish_repair`. A
repair may be killed at any moment. So the sign of each damage stays in the lake until that damage is mended.
"""

from collections.abc import Collection
from contextlib import suppress
from datetime import UTC, datetime

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store import retention
from roadlake.data_lake.store.delta import delete_log, replace_days
from roadlake.data_lake.store.inspection import Findings, shown_files
from roadlake.data_lake.store.lake import FORMAT_KEY, Lake
from roadlake.data_lake.store.record import COPY_FOLDER
from roadlake.data_lake.store.record_copies import add_missing_copies
from roadlake.data_lake.store.rollback import ROLLBACK_KEY
from roadlake.data_lake.tables import all_tables


def restore_structure(lake: Lake, findings: Findings, run_id: str) -> None:
    """Mend all that keeps `Lake` from reading records and publishing."""
    storage = lake.storage
    damaged_keys = {problem.key for problem in findings.problems}
    if FORMAT_KEY in damaged_keys:
        lake.write_format()
    for key, twin_key in findings.restorable.items():
        storage.write(key, storage.read(twin_key))
    for record_id in findings.lost:
        # An empty copy keeps the loss in sight, and its number from being given again.
        storage.write(record_id.key(COPY_FOLDER), b"")
        storage.delete(record_id.key())
    for key in {*lake.damaged_failures(), *damaged_keys & {ROLLBACK_KEY}}:
        storage.delete(key)

    if retention.HISTORY_START_KEY in damaged_keys:
        storage.delete(retention.HISTORY_START_KEY)
        if findings.history_start != retention.BEGINNING_OF_TIME:
            retention.write_history_start(storage, findings.history_start)
    if findings.damaged_files or retention.LOST_FILES_KEY in damaged_keys:
        lost_keys = set(findings.damaged_files)
        with suppress(LakeDamaged):
            lost_keys |= retention.lost_files(storage)
        retention.write_lost_files(storage, lost_keys)

    # A log that is only out of step is mended last, because it may still list the files of a lost record.
    unreadable_logs = [name for name in findings.wrong_in_delta if name not in findings.in_delta]
    for name in unreadable_logs:
        delete_log(storage, all_tables()[name])
    _commit_shown_files(lake, unreadable_logs, run_id)


def finish_repair(lake: Lake, findings: Findings, run_id: str) -> None:
    """Bring the Delta tables in line with the new records, and remove the signs of the lost ones."""
    _commit_shown_files(lake, [name for name in findings.wrong_in_delta if name in findings.in_delta], run_id)
    if findings.lost:  # nothing says when those versions were current
        retention.write_history_start(lake.storage, datetime.now(UTC))
    for record_id in findings.lost:
        lake.storage.delete(record_id.key(COPY_FOLDER))
    add_missing_copies(lake.storage)


def _commit_shown_files(lake: Lake, table_names: Collection[str], run_id: str) -> None:
    for name in table_names:
        table = all_tables()[name]
        replace_days(lake.storage, table, shown_files(lake.history(table.step), name), run_id)
