"""Which days of a step are out of date, and why. A result is a function of its inputs: equal fingerprint, no work."""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache, cached_property
from typing import Any, Literal

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Failure, Fingerprint, Record, digest
from roadlake.tasks.forecast.retraining import training_days
from roadlake.tasks.steps import STEP_NAMES, STEPS, Step

State = Literal["done", "new", "changed", "stale", "failed", "refused", "rolled back"]

_CAUSES = {
    "history": "an earlier day changed",
    "settings": "a setting changed",
    "inventory": "the inventory changed",
    "revision": "roadlake was upgraded",
}


@dataclass(frozen=True)
class RunRequest:
    """What a run was asked for."""

    first: date | None = None
    last: date | None = None
    steps: tuple[str, ...] = STEP_NAMES
    force: bool = False

    @property
    def names_days(self) -> bool:
        return self.first is not None

    def covers(self, day: date) -> bool:
        return (self.first or date.min) <= day <= (self.last or date.max)


@dataclass(frozen=True)
class Job:
    """One step's day, with the fingerprint that it should have."""

    step: str
    day: date
    state: State
    cause: str
    fingerprint: Fingerprint
    settings: dict[str, Any]
    inputs: list[Record]


class Planner:
    """Judges the lake as it is when first asked. Make a new one after publishing."""

    def __init__(self, site: Site) -> None:
        self.site = site
        self._records = cache(site.lake.records)
        self._marks = cache(self._marks_of)
        self._model_days = cache(self._model_days_of)

    def due(self, step: Step, request: RunRequest) -> list[Job]:
        """The jobs that a run should do."""
        if step.name not in request.steps:
            return []
        jobs = [job for job in self.jobs(step, request) if request.force or self._is_due(job, request)]
        if step.needs in request.steps:  # else readings that the gate refused would reach the branches after all
            return [job for job in jobs if (step.needs, job.day) not in self._failures]
        return jobs

    def jobs(self, step: Step, request: RunRequest | None = None) -> list[Job]:
        """Every day for which the step has its input."""
        days = self._days(step)
        settings = self._settings(step)
        return [self._job(step, day, settings) for day in days if request is None or request.covers(day)]

    @cached_property
    def refresh_from(self) -> date:
        """Stale days before this one wait for a backfill. A detector whose clock runs years ahead does not move it."""
        tomorrow = datetime.now(self.site.zone).date() + timedelta(1)
        days = list(self._marks("ingest"))
        newest = max((day for day in days if day <= tomorrow), default=max(days, default=tomorrow))
        return newest - timedelta(self.site.settings.run.refresh_days - 1)

    def _is_due(self, job: Job, request: RunRequest) -> bool:
        if job.state == "stale":
            return request.names_days or job.day >= self.refresh_from
        return job.state in ("new", "changed", "failed") or (job.state == "refused" and request.names_days)

    def _days(self, step: Step) -> list[date]:
        return training_days(self._marks(step.needs), step.every_days(self.site.settings))

    def _job(self, step: Step, day: date, settings: dict[str, Any]) -> Job:
        own = [(name, day) for name in (step.needs, *step.also_reads) if day in self._marks(name)]
        window = [day - timedelta(back) for back in range(1, step.window_days(self.site.settings) + 1)]
        history = [(name, earlier) for name in step.reads_history for earlier in window if earlier in self._marks(name)]
        if step.model_from and (trained := bisect_left(self._model_days(step.model_from), day)):
            history.append((step.model_from, self._model_days(step.model_from)[trained - 1]))
        # A report names the day's failures, so they are among its inputs.
        failed = [failure.message for name in step.also_reads if (failure := self._failures.get((name, day)))]
        wanted = Fingerprint(
            day_inputs=digest([self._marks(name)[day] for name, day in own], failed),
            history=digest([self._marks(name)[day] for name, day in history]),
            settings=digest(settings),
            inventory=self._inventory_mark(day),
            revision=step.revision,
        )
        state, cause = _judge(wanted, self._records(step.name).get(day), self._failures.get((step.name, day)))
        inputs = [self._records(name)[day] for name, day in own + history]
        return Job(step.name, day, state, cause, wanted, settings, inputs + list(filter(None, [self._inventory])))

    def _marks_of(self, step: str) -> dict[date, str]:
        records = self._records(step)
        return {
            day: f"{step} {day} {record.fingerprint.combined}" for day, record in records.items() if record.fingerprint
        }

    def _settings(self, step: Step) -> dict[str, Any]:
        # Defaults are left out, so that a release which adds a setting makes nothing stale.
        given = self.site.settings.model_dump(mode="json", exclude_defaults=True)
        settings = {name: given[name] for name in ("timezone", "step_s", *step.sections) if name in given}
        for section, key in step.extra_settings:
            if key in given.get(section, ()):
                settings[section] = {key: given[section][key]}
        for path in sorted(self.site.path.glob(step.site_files)) if step.site_files else ():
            if path.is_file() and not path.name.startswith("."):
                settings[path.relative_to(self.site.path).as_posix()] = digest(path.read_bytes())
        return settings

    def _inventory_mark(self, day: date) -> str:
        """`epochs` lists, by first day, a digest of the rows that hold from then on."""
        if self._inventory is None or self._inventory.fingerprint is None:
            return ""
        epochs = self._inventory.facts.get("epochs") or [[str(date.min), self._inventory.fingerprint.combined]]
        return str(epochs[max(bisect_right(epochs, str(day), key=lambda epoch: epoch[0]) - 1, 0)][1])

    @cached_property
    def _inventory(self) -> Record | None:
        return self.site.lake.record("inventory")

    def _model_days_of(self, step: str) -> list[date]:
        trained = self._records(step)
        return [day for day in self._days(STEPS[step]) if day in trained and trained[day].blobs]

    @cached_property
    def _failures(self) -> dict[tuple[str, date | None], Failure]:
        return {(failure.step, failure.day): failure for failure in self.site.lake.failures()}


def _judge(wanted: Fingerprint, record: Record | None, failure: Failure | None) -> tuple[State, str]:
    if record and record.kind == "rollback":
        return "rolled back", ""
    if failure and not failure.refused:
        return "failed", failure.message
    if failure and failure.fingerprint == wanted:
        return "refused", failure.message
    if record is None or record.fingerprint is None:
        return "new", ""
    if failure or record.fingerprint.day_inputs != wanted.day_inputs:
        return "changed", "its inputs changed"
    causes = [cause for part, cause in _CAUSES.items() if getattr(record.fingerprint, part) != getattr(wanted, part)]
    return ("stale", ", ".join(causes)) if causes else ("done", "")
