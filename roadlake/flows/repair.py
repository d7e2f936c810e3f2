"""Checks a site's lake, and rebuilds what its records and raw files allow. Nothing here starts Prefect.

A repair works from the bottom up: the records and Delta logs, then the days of `ingest`, and then the days of the
later steps, which are computed again. It deletes no data file.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from datetime import date

from polars.exceptions import PanicException

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.inspection import Findings, Problem, StepAndDay, inspect
from roadlake.data_lake.store.record import REPAIR_SUFFIX, Draft, Record, RecordKind, new_run_id
from roadlake.data_lake.store.repair import finish_repair, restore_structure
from roadlake.data_lake.store.rollback import finish_killed_rollback, republish
from roadlake.data_lake.tables.ingest import SOURCE_FILES
from roadlake.flows.pipeline import describe_error
from roadlake.flows.preconditions import refuse_new_zone_on_pinned_days
from roadlake.tasks.ingest.salvage import INGEST_STEPS, Salvage, plan_salvage, rebuild
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from roadlake.tasks.shared.text import format_list
from roadlake.tasks.steps import STEPS

_MAX_NAMED_FILES = 20


@dataclass
class RepairOutcome:
    """What a repair did, in lines for the operator. `lost` has what it could not rebuild, each with its remedy."""

    rebuilt: list[StepAndDay] = field(default_factory=list)
    lost: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def list_problems(site: Site, findings: Findings) -> list[Problem]:
    """Return every problem, each with what a repair can do about it."""
    salvages = plan_salvage(site, findings) if findings.broken else {}
    problems = {}
    for record in findings.broken:
        remedy = _describe_remedy(record, salvages.get((record.step, record.day)))
        for key in findings.damaged_files.keys() & record.draft.keys:
            problems[key] = Problem(key, findings.damaged_files[key], remedy)
    return [*findings.problems, *sorted(problems.values())]


def repair(site: Site, findings: Findings) -> RepairOutcome:
    """Mend what `inspect` has found. The caller holds the site's lock."""
    run_id = new_run_id() + REPAIR_SUFFIX
    outcome = RepairOutcome()
    restore_structure(site.lake, findings, run_id)
    site.lake.recover()
    finish_killed_rollback(site.lake)
    findings = inspect(site.lake, findings.corrupt_keys)

    if salvages := plan_salvage(site, findings):
        _rebuild_ingest(site, salvages.values(), run_id, outcome)
    due = _list_days_to_replace(site, findings)
    for step in (*INGEST_STEPS, *STEPS, *sorted({step for step, _ in due} - {*INGEST_STEPS, *STEPS})):
        planner = Planner(site)  # a new one, to see what the earlier steps published
        for day in sorted((day for due_step, day in due if due_step == step), key=str):
            _replace_day(planner, step, day, run_id, outcome)
    finish_repair(site.lake, findings, run_id)
    if findings.lost:
        outcome.notes.append("A record was lost, so `--as-of` and `rollback` cannot go back before this repair.")
    return outcome


def _describe_remedy(record: Record, salvage: Salvage | None) -> str:
    what = _describe_day(record.step, record.day)
    if record.kind == "rollback":
        return f"A repair makes {what} again if it can do so exactly, and otherwise empties that rolled-back day."
    if salvage and salvage.gone_files:
        gone = format_list(sorted(salvage.gone_files), _MAX_NAMED_FILES)
        return f"To make all of {what} again, a repair needs {gone} back in inbox/."
    if salvage:
        return f"A repair makes {what} again from the raw files and the rest of the lake."
    if record.step in STEPS:
        return f"A repair computes {what} again."
    return f"A repair empties {what}. Then repeat the command that made it."


def _describe_day(step: str, day: date | None) -> str:
    return f"`{step}` of {day}" if day else f"`{step}`"


def _rebuild_ingest(site: Site, salvages: Collection[Salvage], run_id: str, outcome: RepairOutcome) -> None:
    refuse_new_zone_on_pinned_days(site, RunRequest())
    for day in {salvage.stand_in.day for salvage in salvages if salvage.gone_files}:
        if day:
            _keep_results(site, day, run_id)
    summary = rebuild(site, salvages, run_id)
    for salvage in sorted(salvages, key=lambda salvage: salvage.stand_in.name):
        step = salvage.stand_in.step
        day = salvage.stand_in.day
        if salvage.gone_files:
            outcome.lost.append(_describe_loss(salvage))
        elif not salvage.reread_files.isdisjoint(summary.unreadable):
            outcome.lost.append(f"{_describe_day(step, day)} lacks the rows of a file that cannot be read now.")
        else:
            outcome.rebuilt.append((step, day))
            if _has_other_rows(site, salvage.stand_in):
                outcome.notes.append(
                    f"{_describe_day(step, day)} is not as it was, since its raw files or settings have changed. "
                    "The next run brings the later steps up to date."
                )
        if salvage.is_uncertain:
            outcome.notes.append(
                f"Nothing says which files {_describe_day(step, day)} was made from, so all of inbox/ was read again. "
                "Rows of a file that has left inbox/ may be missing."
            )
    outcome.lost += [f"{name} cannot be read: {error}" for name, error in summary.unreadable.items()]


def _has_other_rows(site: Site, damaged: Record) -> bool:
    """Return whether the new version differs from the damaged one, as far as its fingerprint is known."""
    rebuilt = site.lake.behind_rollbacks().record(damaged.step, damaged.day)
    if damaged.step == SOURCE_FILES.step or damaged.fingerprint is None:
        return False
    return rebuilt is None or rebuilt.fingerprint != damaged.fingerprint


def _keep_results(site: Site, day: date, run_id: str) -> None:
    """Pin the results that were computed from the whole day. A run would replace them by those of its remains."""
    for step in STEPS:
        record = site.lake.record(step, day)
        if record and record.kind != "rollback":
            republish(site.lake, record, run_id, pinned=True)


def _describe_loss(salvage: Salvage) -> str:
    day = salvage.stand_in.day
    gone = format_list(sorted(salvage.gone_files), _MAX_NAMED_FILES)
    if salvage.stand_in.step == SOURCE_FILES.step:
        return f"`source_files` or `rejected` lacks {gone}, which left inbox/. No reading is affected."
    loss = f"{_describe_day(salvage.stand_in.step, day)} lacks rows of {gone}, which left inbox/."
    if day is None:
        return f"{loss} Any run reads such a file once it is back."
    return (
        f"{loss} Any run reads such a file once it is back. The day's later steps keep their results, and show as "
        f"rolled back until `roadlake run --force --date {day}`."
    )


def _list_days_to_replace(site: Site, findings: Findings) -> set[StepAndDay]:
    """Return the days whose shown record has a damaged file, or is older than a lost one."""
    due = set()
    for step, day in {(record.step, record.day) for record in findings.broken}:
        shown = site.lake.record(step, day)
        if shown and not findings.damaged_files.keys().isdisjoint(shown.draft.keys):
            due.add((step, day))
    for lost in findings.lost:
        shown = site.lake.record(lost.step, lost.day)
        if lost.step not in INGEST_STEPS and (shown is None or shown.number < lost.number):
            due.add((lost.step, lost.day))
    return due


def _replace_day(planner: Planner, step: str, day: date | None, run_id: str, outcome: RepairOutcome) -> None:
    """Publish the day with whole files, or else empty. A rolled-back day stays rolled back."""
    lake = planner.site.lake
    shown = lake.record(step, day)
    pinned = shown if shown and shown.kind == "rollback" else None
    if step == "ingest":
        obstacle = _pin_newest_readings(planner.site, pinned, run_id)
    elif step in STEPS and day:
        obstacle = _compute_day(planner, step, day, pinned, run_id)
    else:
        obstacle = "no run computes it. Repeat the command that made it"
    if obstacle is None:
        outcome.rebuilt.append((step, day))
        return
    lake.publish(Draft(step, day), None, run_id, kind="rollback" if pinned else "result")
    remedy = f" `roadlake run --force --date {day}` computes it from today's inputs." if day else ""
    outcome.lost.append(f"{_describe_day(step, day)} is empty now: {obstacle.rstrip('.')}.{remedy}")


def _pin_newest_readings(site: Site, pinned: Record | None, run_id: str) -> str | None:
    """Return why a rolled-back day of `ingest` cannot be restored, or None once it is."""
    newest = site.lake.behind_rollbacks().record("ingest", pinned.day) if pinned else None
    if pinned is None or newest is None or newest.fingerprint != pinned.fingerprint:
        return "it was rolled back to readings that have been replaced since"
    republish(site.lake, newest, run_id, pinned=True)
    return None


def _compute_day(planner: Planner, step: str, day: date, pinned: Record | None, run_id: str) -> str | None:
    """Return why the day cannot be computed, or None once it is published."""
    site = planner.site
    jobs = planner.jobs(STEPS[step], RunRequest(day, day))
    if not jobs:
        return f"`{STEPS[step].needs}` gives it nothing to do on that day"
    job = jobs[0]
    if pinned and pinned.fingerprint != job.fingerprint:
        return "it was rolled back, and its inputs or settings have changed since"
    try:
        draft = STEPS[step].compute(site, day)
    except (Exception, PanicException) as error:
        if isinstance(error, OSError):  # a fault of the machine says nothing about the day
            raise
        return f"it failed ({describe_error(error)})"
    kind: RecordKind = "rollback" if pinned else "result"
    inputs = [record.name for record in job.inputs]
    site.lake.publish(draft, job.fingerprint, run_id, settings=job.settings, inputs=inputs, kind=kind)
    return None
