"""Frees the space of old versions. It deletes only files that it can account for, and only in a sound lake."""

import re
from datetime import UTC, datetime, timedelta
from typing import NamedTuple

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store.checksums import has_checksum, is_intact
from roadlake.data_lake.store.inspection import Findings, inspect
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import UNDATED
from roadlake.data_lake.store.retention import replacement_times, write_history_start
from roadlake.data_lake.store.storage import StoredFile
from roadlake.data_lake.tables import all_tables

_TABLE_KEY = re.compile(r"tables/(?P<table>[^/]+)/(day=(?P<day>[^/]+)/)?[^/]+")
_BLOB_KEY = re.compile(r"blobs/(?P<step>[^/]+)/(?P<day>[^/]+)/[^/]+")


class VacuumPlan(NamedTuple):
    """What a vacuum does.

    Attributes:
        unneeded: The files to delete.
        unaccounted: Files that belong to no version, and that roadlake cannot prove to be its own leftovers. They stay.
        history_start: The new start of the history, or None if it does not move.
    """

    unneeded: list[StoredFile]
    unaccounted: list[StoredFile]
    history_start: datetime | None


def plan_vacuum(lake: Lake, keep: timedelta) -> VacuumPlan:
    """Find the files that no view has shown within `keep`, and the files that a crash left unpublished.

    Raises:
        LakeDamaged: The lake is not sound. An old version may then hold the last copy of some rows.
    """
    findings = inspect(lake)
    if not findings.is_sound:
        causes = [*findings.damaged_files.items(), *((problem.key, problem.cause) for problem in findings.problems)]
        key, cause = causes[0]
        raise LakeDamaged(f"nothing was deleted, because {lake.storage.uri(key)} {cause}")

    cutoff = datetime.now(UTC) - keep
    needed_keys: set[str] = set()
    replaced_at_by_key: dict[str, datetime] = {}
    for history in findings.versions().values():
        for record, replaced_at in replacement_times(history):
            if replaced_at is None or replaced_at > cutoff:
                needed_keys.update(record.draft.keys)
            else:
                for key in record.draft.keys:
                    replaced_at_by_key[key] = max(replaced_at, replaced_at_by_key.get(key, replaced_at))

    leftovers = _find_leftovers(findings)
    unneeded: list[StoredFile] = []
    unaccounted: list[StoredFile] = []
    for key, size in findings.stored.items():
        if key not in needed_keys:
            is_accounted_for = key in replaced_at_by_key or key in leftovers
            (unneeded if is_accounted_for else unaccounted).append(StoredFile(key, size))
    _verify_successors(lake, findings, {file.key for file in unneeded})
    last_shown = [replaced_at_by_key[file.key] for file in unneeded if file.key in replaced_at_by_key]
    return VacuumPlan(unneeded, unaccounted, max(*last_shown, findings.history_start) if last_shown else None)


def delete_unneeded(lake: Lake, plan: VacuumPlan) -> None:
    # The start of the history moves first, so that after a crash the lake promises no past whose files are gone.
    if plan.history_start:
        write_history_start(lake.storage, plan.history_start)
    for file in plan.unneeded:
        lake.storage.delete(file.key)


def _verify_successors(lake: Lake, findings: Findings, unneeded_keys: set[str]) -> None:
    """Read the files in use of each day that loses a version. `inspect` has compared only their sizes."""
    for history in findings.versions().values():
        if all(unneeded_keys.isdisjoint(record.draft.keys) for record in history):
            continue
        for key in history[-1].draft.keys:
            if not is_intact(key, lake.storage.read(key)):
                raise LakeDamaged(f"nothing was deleted, because {lake.storage.uri(key)} is damaged")


def _find_leftovers(findings: Findings) -> set[str]:
    """Return the files that a killed or failed step wrote, and never published.

    A name with a checksum was given by a release that also copies its records, so a record of that file would not
    have vanished unnoticed. As a further precaution, the file's day must have been published by some other attempt.
    """
    published_days = {(step, str(day or UNDATED)) for step, day in findings.versions()}
    tables = all_tables()
    leftovers = set()
    for key in filter(has_checksum, findings.stored.keys() - findings.listed_keys()):
        if (match := _TABLE_KEY.fullmatch(key)) and match["table"] in tables:
            if (tables[match["table"]].step, match["day"] or UNDATED) in published_days:
                leftovers.add(key)
        elif (match := _BLOB_KEY.fullmatch(key)) and (match["step"], match["day"]) in published_days:
            leftovers.add(key)
    return leftovers
