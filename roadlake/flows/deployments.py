"""The Prefect flows: `nightly`, `branch` and `backfill` for deployments, and `run` for `roadlake run`.

A deployment works on the site that ROADLAKE_SITE names. Nobody watches it, so it sends a notification when something
goes wrong. Every flow ends in `_execute`. The flows' docstrings are shown in Prefect's UI.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, cast
from uuid import UUID

from prefect import Flow, flow, get_client, get_run_logger, runtime
from prefect.artifacts import create_markdown_artifact, create_progress_artifact, update_progress_artifact
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound, TerminationSignal
from prefect.logging.handlers import APILogWorker
from prefect.runtime import flow_run
from prefect.states import Cancelled, Completed, Crashed, Failed

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.gate import check_suites
from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.runs import read_run
from roadlake.data_lake.settings.load import SETTINGS_FILE, load_settings
from roadlake.data_lake.site import Site
from roadlake.flows import summary
from roadlake.flows.executor import PrefectExecutor
from roadlake.flows.flow_runs import SUMMARY_KEY, explain_interruptions, is_paused, reconcile
from roadlake.flows.missing_days import due_day, missing_readings, skipped_days
from roadlake.flows.notifications import notify_problems
from roadlake.flows.pipeline import Outcome, describe_error, refresh_views, run_stages
from roadlake.flows.progress import DayProgress, Listener, ProgressLines
from roadlake.flows.run_log import RunLog, logged_run, new_run
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import BRANCHES, STEP_NAMES, steps_without

FLUSH_TIMEOUT_S = 10  # so that a server that has stopped answering cannot hold up the exit

# Prefect validates parameters with these types, and offers their values in the UI. mypy cannot read a computed Literal.
if TYPE_CHECKING:
    StepName = str
    BranchName = str
else:
    StepName = Literal[STEP_NAMES]
    BranchName = Literal[tuple(BRANCHES)]


class _TerminalRun(NamedTuple):
    site: Site
    request: RunRequest
    listener: Listener
    outcome: Outcome


# A flow's function and parameters are pickled for Dask's workers. Progress bars cannot be pickled, so the flow `run`
# gets its arguments through this variable. With some releases of pydantic the annotation `State[None]` cannot be
# pickled either, so the flows return a plain `State`.
_terminal_run: ContextVar[_TerminalRun] = ContextVar("terminal_run")


def _site_path() -> Path:
    if not os.environ.get("ROADLAKE_SITE"):
        raise UsageError("set ROADLAKE_SITE to the site's folder, in the deployment's or the worker's environment.")
    return Path(os.environ["ROADLAKE_SITE"]).expanduser().resolve()


def _scheduled_run_name() -> str:
    """The name has the day that was due at the scheduled time, however late the run starts."""
    name = flow_run.parameters.get("step", "nightly")
    try:
        settings = load_settings(_site_path() / SETTINGS_FILE)
    except RoadlakeError:  # the flow itself will report what is wrong
        return str(name)
    return f"{name} {due_day(settings, flow_run.scheduled_start_time)}"


def _reconcile(flow: Flow[..., Any], flow_run: FlowRun, state: State[Any]) -> None:
    """Prefect calls this for a run that did not complete; if it was killed, from the process that started it."""
    reconcile(_site_path(), flow_run, state, name=flow_run.parameters.get("step", flow.name))


_HOOKS: dict[str, Any] = {"on_failure": [_reconcile], "on_crashed": [_reconcile], "on_cancellation": [_reconcile]}


@flow(flow_run_name=_scheduled_run_name, **_HOOKS)
def nightly() -> State:
    """Does whatever is out of date, including the days of missed nights."""
    return _run_deployment("nightly", RunRequest())


@flow(flow_run_name=_scheduled_run_name, **_HOOKS)
def branch(step: BranchName) -> State:
    """Brings one branch up to date, together with the steps that it reads and the report."""
    other_branches = [name for name in BRANCHES if name != step]
    return _run_deployment(step, RunRequest(steps=steps_without(other_branches)))


@flow(flow_run_name="backfill {start} to {end}", **_HOOKS)
def backfill(start: date, end: date, steps: list[StepName] | None = [], force: bool = False) -> State:  # noqa: B006
    """Computes every day of a range that is out of date, however old.

    Args:
        start: The first day.
        end: The last day, inclusive.
        steps: Only these steps. Leave it empty for all.
        force: Also compute the days that are up to date or rolled back.
    """
    return _run_deployment("backfill", RunRequest(start, end, tuple(steps or STEP_NAMES), force))


@flow(name="run")
def _terminal_flow() -> State:
    """`roadlake run`, as a flow run that shows in the UI like the others."""
    return _execute_terminal_run()


def _execute_terminal_run() -> State[None]:
    """This is separate because the flow's function is pickled with all that it names, and a ContextVar cannot be."""
    return _execute(*_terminal_run.get())


def run_terminal_flow(site: Site, request: RunRequest, listener: Listener, outcome: Outcome) -> None:
    """Run the request as a flow in this process, and add what happens to `outcome`. A Prefect server must be ready."""
    days = f"{request.first} to {request.last}" if request.is_backfill else "what is out of date"
    _terminal_run.set(_TerminalRun(site, request, listener, outcome))
    try:
        state = _terminal_flow.with_options(flow_run_name=f"run {days}")(return_state=True)
        flow_run_id = state.state_details.flow_run_id
        if state.type == StateType.CANCELLING and flow_run_id:
            # Only a runner or a worker acts on the UI's Cancel, so this run would stay in that state for ever.
            outcome.notes.append("Cancel in the UI does not stop `roadlake run`. Ctrl-C does.")
            with get_client(sync_client=True) as client:
                client.set_flow_run_state(flow_run_id, _final_state(outcome), force=True)
        else:
            state.result()
    except Exception as error:
        if outcome.ok:  # otherwise the flow failed on purpose, and the summary says why
            raise RoadlakeError(f"Prefect could not run the flow: {error}") from error


def flush_to_server() -> None:
    """Send the logs and task states that are still queued, before a temporary server stops."""
    EventsWorker.drain_all(timeout=FLUSH_TIMEOUT_S)
    APILogWorker.drain_all(timeout=FLUSH_TIMEOUT_S)


def _run_deployment(name: str, request: RunRequest) -> State[None]:
    """Execute the request as a recorded run, which notifies the operator if it fails in any way."""
    run = new_run(name, is_nightly=name == "nightly", is_unattended=True, flow_run_id=str(flow_run.id))
    try:
        with logged_run(_site_path(), run, not request.is_backfill) as run_log, explain_interruptions(run_log):
            _run_recorded(run_log, request)
    except (RoadlakeError, OSError) as error:
        return Failed(message=describe_error(error))
    except TerminationSignal:
        ended = read_run(_site_path(), run.run_id)
        if ended and ended.outcome == "cancelled":  # Prefect would first call it crashed
            return Cancelled(message=ended.message)
        raise
    if run_log.run.outcome == "failed":
        return Failed(message=run_log.run.message)
    return Completed(name="NoData" if run_log.run.outcome == "no_data" else "Completed", message=run_log.run.message)


def _run_recorded(run_log: RunLog, request: RunRequest) -> None:
    if request.first and request.last and request.last < request.first:
        raise UsageError(f"The end, {request.last}, lies before the start, {request.first}.")
    site = open_site(run_log.site_path)
    outcome = Outcome(run_log.run.run_id, other_problems=notify_problems(site))
    if run_log.run.is_nightly:
        request = RunRequest(steps=steps_without(_branches_that_run_apart(site, outcome)))
    if "prepare" in request.steps:
        check_suites(site.path)
    _execute(site, request, ProgressLines(_ProgressInUi()), outcome)
    day = due_day(site.settings, flow_run.scheduled_start_time)
    run_log.end_with(outcome, missing_readings(site, day) if run_log.run.is_nightly else None)
    if run_log.run.has_failed:
        get_run_logger().warning("%s", run_log.run.message)


class _ProgressInUi:
    """Shows the days done in the flow run's log, and as a bar among its artifacts."""

    def __init__(self) -> None:
        self._artifact_id: UUID | None = None

    def __call__(self, progress: DayProgress) -> None:
        get_run_logger().info("%s.", progress)
        if self._artifact_id is None and progress.done == progress.total:
            return
        percent = 100 * progress.share
        with suppress(Exception):  # a server that does not answer must not fail the run
            if self._artifact_id is None:
                self._artifact_id = cast(UUID, create_progress_artifact(percent, description=str(progress)))
            else:
                update_progress_artifact(self._artifact_id, percent, description=str(progress))


def _branches_that_run_apart(site: Site, outcome: Outcome) -> list[str]:
    """The branches that `nightly` leaves to their own schedule. One that is only in the settings would never run."""
    if runtime.deployment.id is None:  # called from a program, which does its own scheduling
        return list(site.settings.schedule.branches)
    branches = []
    for name in site.settings.schedule.branches:
        try:
            with get_client(sync_client=True) as client:
                deployment = client.read_deployment_by_name(f"{branch.name}/{name}")
        except ObjectNotFound:
            deployment = None
        if deployment is None or not deployment.schedules:
            outcome.notes.append(f"`{name}` ran with `nightly`: its own schedule starts when `serve` is restarted.")
            continue
        branches.append(name)
        if is_paused(deployment):
            outcome.notes.append(f"`{name}` was not computed: its own schedule is paused.")
    return branches


def _execute(site: Site, request: RunRequest, listener: Listener, outcome: Outcome) -> State[None]:
    log = get_run_logger()
    with write_lock(site, lambda: log.info("Waiting for another run on this site to end.")), _mark_as_running(site):
        log.info("In the views `runs` and `versions`, this is run %s.", outcome.run_id)
        try:
            with PrefectExecutor(request.steps) as executor:
                run_stages(site, request, executor, listener, outcome)
        finally:  # the days that a cancelled run has published are shown too
            refresh_views(site, outcome)
        if outcome.ok:
            outcome.skipped = skipped_days(Planner(site), request)
    for note in outcome.notes + (outcome.ingested.notes if outcome.ingested else []):
        log.warning("%s", note)
    markdown = summary.as_markdown(site, outcome)
    create_markdown_artifact(markdown, key=SUMMARY_KEY, description=f"Run {outcome.run_id}")
    return _final_state(outcome)


def _final_state(outcome: Outcome) -> State[None]:
    return Completed() if outcome.ok else Failed(message="\n".join(summary.problems(outcome)))


@contextmanager
def _mark_as_running(site: Site) -> Iterator[None]:
    """Keep this flow run's ID in a file while it holds the site's lock.

    A killed run would show as running for ever. The next run to hold the lock finds its ID, and marks it as crashed.
    """
    marker = site.private / "running"
    with suppress(FileNotFoundError, ValueError, ObjectNotFound), get_client(sync_client=True) as client:
        previous = client.read_flow_run(UUID(marker.read_text()))
        if previous.state and not previous.state.is_final() and str(previous.id) != flow_run.id:
            client.set_flow_run_state(previous.id, Crashed(message="Its process was ended."), force=True)
    marker.write_text(str(flow_run.id))
    yield
    marker.unlink()
