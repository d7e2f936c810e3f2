"""Carries out a rollback, by publishing earlier records' files again as new versions.

A rollback publishes many records, and may be killed between them. So its whole plan is first written to
rollback.json. The next writer finishes the plan. The file stays until `roadlake rollback` has reported the result, so
that a repeat of the killed command is not taken for a request to undo the rollback.
"""

from datetime import date

from pydantic import BaseModel

from roadlake.data_lake.errors import LakeDamaged
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import Draft, Record, RecordId, RecordKind

ROLLBACK_KEY = "rollback.json"
NO_EARLIER_RECORD = 0  # as a record's number: the day did not exist before the run, so it becomes empty


class RollbackPlan(BaseModel, frozen=True):
    """The content of rollback.json."""

    undone_run_id: str
    run_id: str  # of the rollback itself
    restores: list[RecordId]
    is_published: bool = False

    @property
    def days(self) -> list[date]:
        return sorted({restored.day for restored in self.restores if restored.day})


def carry_out(lake: Lake, plan: RollbackPlan) -> list[Record]:
    """Publish what is left of the plan, and return the new records. Later runs leave their days alone."""
    lake.storage.write(ROLLBACK_KEY, plan.model_dump_json().encode())
    published = []
    for restored in plan.restores:
        current = lake.record(restored.step, restored.day)
        if current and current.run_id == plan.run_id:
            continue
        if restored.number == NO_EARLIER_RECORD:
            published.append(lake.publish(Draft(restored.step, restored.day), None, plan.run_id, kind="rollback"))
        else:
            published.append(republish(lake, lake.load(restored), plan.run_id, pinned=True))
    lake.storage.write(ROLLBACK_KEY, plan.model_copy(update={"is_published": True}).model_dump_json().encode())
    return published


def republish(lake: Lake, record: Record, run_id: str, pinned: bool) -> Record:
    """Publish a record's files again as a new version. Later runs leave a pinned day alone."""
    kind: RecordKind = "rollback" if pinned else "result"
    return lake.publish(
        record.draft, record.fingerprint, run_id, settings=record.settings, inputs=record.inputs, kind=kind
    )


def unreported_rollback(lake: Lake) -> RollbackPlan | None:
    """Return the plan of a rollback whose command did not reach its end, or None."""
    try:
        return RollbackPlan.model_validate_json(lake.storage.read(ROLLBACK_KEY))
    except FileNotFoundError:
        return None
    except ValueError:
        raise LakeDamaged(f"{lake.storage.uri(ROLLBACK_KEY)} is damaged") from None


def finish_killed_rollback(lake: Lake) -> None:
    plan = unreported_rollback(lake)
    if plan and not plan.is_published:
        carry_out(lake, plan)


def mark_reported(lake: Lake) -> None:
    lake.storage.delete(ROLLBACK_KEY)
