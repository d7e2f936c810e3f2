"""Makes every run end in one record, on the index page, and in one notification if it failed.

Beside its record, a run keeps a file `<run_id>.open`, which it locks for as long as it lives. `settle_runs` takes each
such file that is not locked: it closes the record if the run could not, sends the notification, and only then deletes
the file. The run itself calls it last. So does its watchdog after a kill, and after a power cut the next run or
`roadlake serve`. Whichever comes first does the work, and the others find nothing left.

Nothing here needs valid settings, a reachable lake or Prefect.
"""

import fcntl
import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from pathlib import Path
from threading import Thread
from typing import Any

from filelock import FileLock

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.runs import FAILED_OUTCOMES, Run, RunOutcome, last_run, read_run, runs_folder, write_run
from roadlake.data_lake.settings.load import SETTINGS_FILE, load_settings
from roadlake.data_lake.site import PRIVATE_FOLDER
from roadlake.data_lake.store.record import new_run_id
from roadlake.flows import summary
from roadlake.flows.notifications import notify
from roadlake.flows.pipeline import Outcome, describe_error, recover_outcome
from roadlake.flows.server import is_served
from roadlake.flows.watchdog import expect_end, watched
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.report.run_status import write_run_status

log = logging.getLogger(__name__)

LAKE_TIMEOUT_S = 30  # for asking the lake what a dead run did; the lake may be why it hung
SETTLE_TIMEOUT_S = 90  # for waiting while another process settles
MAX_ALERT_AGE = timedelta(days=7)  # each run tries again to send a notification, until it is this old
KILLED = "its process was killed, as when memory runs out or the machine stops."
NOT_SENT = "The notification could not be sent to `run.notify` at the time."
_ALERT_TITLES = {
    "no_data": "no data",
    "failed": "the run failed",
    "timed_out": "the run timed out",
    "killed": "the run crashed",
    "cancelled": "a cancelled run failed in part",
}


@dataclass
class RunLog:
    """The record of the run in this process. `run` is replaced when it ends."""

    site_path: Path
    run: Run

    def end(self, outcome: RunOutcome, lines: Sequence[str]) -> None:
        """Say how the run ended. This is stored and reported on leaving `logged_run`."""
        self.run = _ended(self.run, outcome, lines, needs_alert=self.run.is_unattended and outcome in FAILED_OUTCOMES)

    def end_with(self, outcome: Outcome, missing_readings: str | None) -> None:
        """End a run that got through its steps. `missing_readings` says that the day which was due has not come."""
        missing = [missing_readings] if missing_readings else []
        if not outcome.ok:
            self.end("failed", summary.problems(outcome) + missing)
        elif missing:
            self.end("no_data", missing)
        else:
            self.end("nothing_to_do" if outcome.is_idle else "succeeded", summary.in_brief(outcome))

    def expect_end(self, outcome: RunOutcome, cause: str) -> None:
        """Say why the run is being interrupted. Without this, it counts as killed."""
        expect_end(_open_file(self.site_path, self.run), outcome, cause)


def new_run(name: str, **fields: Any) -> Run:
    """Return the record of a run that starts now."""
    return Run(run_id=new_run_id(), started_at=datetime.now(UTC), name=name, **fields)


@contextmanager
def logged_run(site_path: Path, run: Run, has_default_timeout: bool) -> Iterator[RunLog]:
    """Record and watch a run. The body must call `RunLog.end` or `end_with`, unless it raises.

    Args:
        site_path: The site's folder. One that has never been a site gets no record.
        run: From `new_run`.
        has_default_timeout: Whether `run.timeout_hours` applies even if the settings do not name it.
    """
    run_log = RunLog(site_path, run)
    if not _is_site(site_path):
        yield run_log
        return
    with ExitStack() as watchdog, ExitStack() as alive:
        with suppress(OSError):  # a full disk must not keep the run from saying so
            alive.enter_context(_hold_open(site_path, run))
            write_run(site_path, run)
        try:
            timeout_hours = _timeout_hours(site_path, has_default_timeout)
            watchdog.enter_context(watched(site_path, _open_file(site_path, run), timeout_hours))
            settle_runs(site_path)
            yield run_log
        except Exception as error:
            run_log.end("failed", [describe_error(error)])
            raise
        finally:
            is_stored = _store_or_report(site_path, run_log.run)
            alive.close()
            settle_runs(site_path)
            if is_stored:
                run_log.run = read_run(site_path, run.run_id) or run_log.run


@contextmanager
def failure_recorded(site_path: Path, name: str, is_unattended: bool) -> Iterator[None]:
    """For `serve`: if it cannot start, no night will run, so that counts as a failed run.

    A service manager starts it again and again. The same failure is recorded once a day.
    """
    try:
        yield
    except Exception as error:
        cause = f"no run can start. {describe_error(error)}"
        previous = last_run(site_path)
        is_repeat = previous and cause in previous.message and datetime.now(UTC) - previous.started_at < timedelta(1)
        if _is_site(site_path) and is_unattended and not is_repeat and not is_served(site_path):
            record_ended_run(site_path, new_run(name, is_unattended=True), "failed", cause)
            settle_runs(site_path)
        raise


def record_ended_run(site_path: Path, run: Run, outcome: RunOutcome, cause: str) -> Run:
    """Store a run that ended before it could keep a record. The next `settle_runs` reports it."""
    ended = _ended(run, outcome, [f"{run.name}: {cause}"], needs_alert=outcome in FAILED_OUTCOMES)
    with ExitStack() as alive:
        with suppress(OSError):
            alive.enter_context(_hold_open(site_path, ended))
        _store_or_report(site_path, ended)
    return ended


def settle_runs(site_path: Path) -> None:
    """Close the records of dead runs, update the index page, and send the notifications that are due."""
    if not any(runs_folder(site_path).glob("*.open")):
        return
    with suppress(OSError), settle_lock(site_path):  # what is not settled now stays open for the next call
        open_files = [path for path in sorted(runs_folder(site_path).glob("*.open")) if not _is_locked(path)]
        runs = {path: _close_record(site_path, path) for path in open_files}
        if runs:
            _show_on_index(site_path)
        for open_file, run in runs.items():
            if run is None or _send_alert(site_path, run):
                open_file.unlink()


def settle_lock(site_path: Path) -> FileLock:
    """The lock that lets one process at a time write the records of runs that are not its own."""
    return FileLock(site_path / PRIVATE_FOLDER / "runs.lock", timeout=SETTLE_TIMEOUT_S, is_singleton=True)


def _is_site(path: Path) -> bool:
    return (path / SETTINGS_FILE).exists() or (path / PRIVATE_FOLDER).is_dir()


def _timeout_hours(site_path: Path, has_default_timeout: bool) -> float | None:
    try:
        settings = load_settings(site_path / SETTINGS_FILE).run
    except UsageError:  # the run is about to fail with this
        return None
    return settings.timeout_hours if has_default_timeout or "timeout_hours" in settings.model_fields_set else None


def _ended(run: Run, outcome: RunOutcome, lines: Sequence[str], needs_alert: bool) -> Run:
    ending = {"outcome": outcome, "message": "\n".join(lines), "needs_alert": needs_alert}
    return run.model_copy(update=ending | {"ended_at": run.ended_at or datetime.now(UTC)})


# The file that shows a run to be alive


def _open_file(site_path: Path, run: Run) -> Path:
    return runs_folder(site_path) / f"{run.run_id}.open"


@contextmanager
def _hold_open(site_path: Path, run: Run) -> Iterator[None]:
    """The file is locked before it gets its name, so that nobody takes the run for dead."""
    open_file = _open_file(site_path, run)
    open_file.parent.mkdir(parents=True, exist_ok=True)
    unnamed = open_file.with_suffix(".opening")
    with unnamed.open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        unnamed.replace(open_file)
        yield


def _is_locked(open_file: Path) -> bool:
    try:
        with open_file.open() as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError:
        return True
    return False


# Closing and reporting


def _store_or_report(site_path: Path, run: Run) -> bool:
    """Write the record, and return whether that worked. If not, as on a full disk, the notification is sent at once."""
    try:
        write_run(site_path, run)
        _open_file(site_path, run).touch()
    except OSError:
        with suppress(OSError):  # or the run would later be reported again, as killed
            _open_file(site_path, run).with_suffix(".json").unlink()
        _send_alert(site_path, run)
        return False
    return True


def _close_record(site_path: Path, open_file: Path) -> Run | None:
    """Return the record of a run that is no longer alive, after completing it if the run could not."""
    run = read_run(site_path, open_file.stem)
    if run is None or run.outcome != "running":
        return run
    expected, _, cause = open_file.read_text(encoding="utf-8", errors="replace").partition("\n")
    outcome: RunOutcome = "timed_out" if expected == "timed_out" else "killed"
    if expected == "cancelled":
        outcome = "cancelled"
    lines = [f"{run.name}: {cause or KILLED}"]
    run = _ended(run, outcome, lines, needs_alert=outcome in FAILED_OUTCOMES)
    with suppress(OSError):
        write_run(site_path, run)  # at once, since asking the lake takes time

    # Later runs do not fail for a file or a day that this one found to be bad, so it must be told of here.
    if done := _ask_lake(site_path, run):
        needs_alert = run.needs_alert or (run.is_unattended and not done.ok)
        run = _ended(run, outcome, lines + summary.before_interruption(done), needs_alert)
        with suppress(OSError):
            write_run(site_path, run)
    return run


def _ask_lake(site_path: Path, run: Run) -> Outcome | None:
    """Return what an interrupted run had done, or None if the site cannot be read in time."""
    answers = []

    def ask() -> None:
        with suppress(Exception):
            answers.append(recover_outcome(open_site(site_path), run.run_id))

    thread = Thread(target=ask, daemon=True)
    thread.start()
    thread.join(LAKE_TIMEOUT_S)
    return answers[0] if answers else None


def _show_on_index(site_path: Path) -> None:
    try:
        write_run_status(site_path)
    except Exception as error:  # the notification must still go out
        log.warning("reports/index.html could not be updated: %s", describe_error(error))


def _send_alert(site_path: Path, run: Run) -> bool:
    """Send the run's notification if it needs one. Return False if that should be tried again later."""
    if not run.needs_alert or run.ended_at is None:
        return True
    try:
        notify(site_path, _ALERT_TITLES[run.outcome], run.message)
    except RoadlakeError as error:
        log.warning("%s", error)
        if NOT_SENT not in run.message:
            with suppress(OSError):
                write_run(site_path, run.model_copy(update={"message": f"{run.message}\n{NOT_SENT}"}))
                _show_on_index(site_path)
        return datetime.now(UTC) - run.ended_at > MAX_ALERT_AGE
    return True
