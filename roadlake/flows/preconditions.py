"""What must hold before a run or a rollback may publish anything: no record is gone, and no two days overlap.

A rolled-back day keeps the hours that it had. If the days beside it are cut at the midnights of another time zone,
the readings between the two midnights are in both days.
"""

from datetime import date, timedelta

from roadlake.data_lake.errors import LakeDamaged, UsageError
from roadlake.data_lake.site import Site
from roadlake.data_lake.store import record_copies
from roadlake.data_lake.store.inspection import inspect
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.store.rollback import NO_EARLIER_RECORD, RollbackPlan
from roadlake.data_lake.time_zones import midnight, zone_names
from roadlake.tasks.ingest.publish import TIMEZONE_FACT, has_other_offsets
from roadlake.tasks.orchestration.planner import RunRequest
from roadlake.tasks.shared.text import format_days, format_list

_ONE_DAY = timedelta(days=1)


def restore_records(site: Site) -> list[str]:
    """Restore removed records from their copies, and copy those that have none. Return notes for the operator."""
    storage = site.lake.storage
    restored = record_copies.restore_removed_records(storage)
    if record_copies.records_without_copy(storage):
        # They are of format 1. Only the Delta tables can show that one of those was removed, and only until a run.
        if lost := inspect(site.lake).lost:
            raise LakeDamaged(f"{storage.uri(min(record.key() for record in lost))} is missing or damaged")
        record_copies.add_missing_copies(storage)
    if not restored:
        return []
    return [f"{format_list([record.key() for record in restored])}: missing from the lake, and restored from a copy"]


def refuse_new_zone_on_pinned_days(site: Site, request: RunRequest) -> None:
    """Raise UsageError if `ingest` would cut the days anew around one that stays rolled back."""
    if "ingest" not in request.steps:
        return
    pinned = {
        day: record
        for day, record in site.lake.records("ingest").items()
        if record.kind == "rollback" and record.parts and has_other_offsets(site, record)
    }
    if all(request.force and request.covers(day) for day in pinned):
        return
    zones = format_list(sorted({record.facts[TIMEZONE_FACT] for record in pinned.values()}))
    raise UsageError(
        f"the rolled-back readings of {format_days(pinned)} were sorted into days in {zones}, and `timezone` now "
        "gives other midnights, so readings would be counted twice. Nothing was done. Set `timezone` back, or end the "
        f"rollback: roadlake run --force --from {min(pinned)} --to {max(pinned)}"
    )


def refuse_rollback_across_zones(site: Site, plan: RollbackPlan) -> None:
    """Raise UsageError if a restored day would not end where the next day begins."""
    after: dict[date, Record] = site.lake.records("ingest")
    for restored in plan.restores:
        if restored.step == "ingest" and restored.day:
            after.pop(restored.day, None)
            if restored.number != NO_EARLIER_RECORD:
                after[restored.day] = site.lake.load(restored)
    zones = {day: record.facts.get(TIMEZONE_FACT) for day, record in after.items() if record.parts}
    for day in sorted({*plan.days, *(restored_day + _ONE_DAY for restored_day in plan.days)}):
        zone = zones.get(day)
        previous_zone = zones.get(day - _ONE_DAY)
        if zone not in zone_names() or previous_zone not in zone_names():
            continue
        if midnight(zone, day).timestamp() != midnight(previous_zone, day).timestamp():
            raise UsageError(
                f"this rollback would leave {day - _ONE_DAY} in {previous_zone} and {day} in {zone}, so readings "
                "would be lost or counted twice. Roll back all days of the run that changed `timezone`, after any "
                "later runs, or set `timezone` back and run again."
            )
