"""The Prefect flows: `nightly`, `branch` and `backfill` for deployments, and `run` for `roadlake run`.

A deployment works on the site that ROADLAKE_SITE names. Nobody watches it, so it sends a notification when something
goes wrong. Every flow ends in `_execute`. The flows' docstrings are shown in Prefect's UI.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import date, timedelta
from typing import TYPE_CHECKING, Any, Literal, NamedTuple
from uuid import UUID

from prefect import Flow, flow, get_client, get_run_logger
from prefect.artifacts import create_markdown_artifact
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.events.worker import EventsWorker
from prefect.exceptions import ObjectNotFound
from prefect.logging.handlers import APILogWorker
from prefect.runtime import flow_run
from prefect.states import Completed, Crashed, Failed

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.gate import check_suites
from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.site import Site
from roadlake.flows import summary
from roadlake.flows.executor import PrefectExecutor
from roadlake.flows.notifications import notify
from roadlake.flows.pipeline import Listener, Outcome, refresh_views, run_stages
from roadlake.tasks.orchestration.planner import RunRequest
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


def _site_from_environment() -> Site:
    if not os.environ.get("ROADLAKE_SITE"):
        raise UsageError("set ROADLAKE_SITE to the site's folder, in the deployment's or the worker's environment.")
    return open_site(os.environ["ROADLAKE_SITE"])


def _expected_day(site: Site) -> date:
    """The day that a scheduled run is for: the day before it was due, however late it starts."""
    return flow_run.scheduled_start_time.astimezone(site.zone).date() - timedelta(1)


def _scheduled_run_name() -> str:
    name = flow_run.parameters.get("step", "nightly")
    try:
        return f"{name} {_expected_day(_site_from_environment())}"
    except RoadlakeError:  # the flow itself will report what is wrong
        return str(name)


def _notify_of_crash(flow: Flow[..., Any], flow_run: FlowRun, state: State[Any]) -> None:
    """A run that is killed, as when memory runs out, cannot report that. The process that started it calls this."""
    name = flow_run.parameters.get("step", flow.name)
    notify(_site_from_environment(), "the run crashed", [f"{name}: {state.message}"])


@flow(flow_run_name=_scheduled_run_name, on_crashed=[_notify_of_crash])
def nightly() -> State:
    """Does whatever is out of date, including the days of missed nights."""
    site = _site_from_environment()
    state = _run_deployment(site, RunRequest(steps=steps_without(site.settings.schedule.branches)))
    day = _expected_day(site)
    if not site.lake.days("ingest", day, day):
        message = f"No readings have arrived for {day}."
        _warn_operator(site, "no data", [message])
        if state.is_completed():
            return Completed(name="NoData", message=message)
    return state


@flow(flow_run_name=_scheduled_run_name, on_crashed=[_notify_of_crash])
def branch(step: BranchName) -> State:
    """Brings one branch up to date, together with the steps that it reads and the report."""
    other_branches = [name for name in BRANCHES if name != step]
    return _run_deployment(_site_from_environment(), RunRequest(steps=steps_without(other_branches)))


@flow(flow_run_name="backfill {start} to {end}", on_crashed=[_notify_of_crash])
def backfill(start: date, end: date, steps: list[StepName] | None = [], force: bool = False) -> State:  # noqa: B006
    """Computes every day of a range that is out of date, however old.

    Args:
        start: The first day.
        end: The last day, inclusive.
        steps: Only these steps. Leave it empty for all.
        force: Also compute the days that are up to date or rolled back.
    """
    if end < start:
        return Failed(message=f"The end, {end}, lies before the start, {start}.")
    return _run_deployment(_site_from_environment(), RunRequest(start, end, tuple(steps or STEP_NAMES), force))


@flow(name="run")
def _terminal_flow() -> State:
    """`roadlake run`, as a flow run that shows in the UI like the others."""
    return _execute_terminal_run()


def _execute_terminal_run() -> State[None]:
    """This is separate because the flow's function is pickled with all that it names, and a ContextVar cannot be."""
    return _execute(*_terminal_run.get())


def run_terminal_flow(site: Site, request: RunRequest, listener: Listener) -> Outcome:
    """Run the request as a flow in this process. A Prefect server must be ready."""
    outcome = Outcome()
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
    return outcome


def flush_to_server() -> None:
    """Send the logs and task states that are still queued, before a temporary server stops."""
    EventsWorker.drain_all(timeout=FLUSH_TIMEOUT_S)
    APILogWorker.drain_all(timeout=FLUSH_TIMEOUT_S)


def _run_deployment(site: Site, request: RunRequest) -> State[None]:
    """Execute the request, and notify the operator if it fails, in whole or in part."""
    outcome = Outcome()
    try:
        if "prepare" in request.steps:
            check_suites(site.path)
        state = _execute(site, request, Listener(), outcome)
    except Exception as error:
        _warn_operator(site, "the run failed", [str(error)])
        raise
    if not outcome.ok:
        _warn_operator(site, "the run failed in part", summary.problems(outcome))
    return state


def _execute(site: Site, request: RunRequest, listener: Listener, outcome: Outcome) -> State[None]:
    log = get_run_logger()
    with write_lock(site, lambda: log.info("Waiting for another run on this site to end.")), _mark_as_running(site):
        log.info("In the view `versions`, this is run %s.", outcome.run_id)
        with PrefectExecutor() as executor:
            run_stages(site, request, executor, listener, outcome)
        refresh_views(site, outcome)
    if outcome.ingested:
        for note in outcome.ingested.notes:
            log.warning("%s", note)
    markdown = summary.as_markdown(site, outcome)
    create_markdown_artifact(markdown, key="roadlake-summary", description=f"Run {outcome.run_id}")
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


def _warn_operator(site: Site, title: str, lines: list[str]) -> None:
    """Log a warning and send it. A notification that cannot be sent does not fail the run."""
    get_run_logger().warning("%s", "\n".join(lines))
    try:
        notify(site, title, lines)
    except RoadlakeError as error:
        get_run_logger().error("%s", error)
