"""The Prefect flows. Each works on the site that ROADLAKE_SITE names."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from datetime import date, timedelta
from typing import Any, Literal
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
from roadlake.flows.notify import notify
from roadlake.flows.pipeline import Listener, Outcome, refresh_views, run_stages
from roadlake.tasks.orchestration.planner import RunRequest
from roadlake.tasks.orchestration.sites import open_site
from roadlake.tasks.steps import STEP_NAMES

FLUSH_TIMEOUT_S = 10

Branch = Literal["reconstruct", "estimate", "impute", "forecast"]
StepName = Literal["ingest", "prepare", "reconstruct", "estimate", "impute", "train", "forecast", "report"]


# Dask workers are sent a flow's function and parameters, and progress bars cannot travel, so they come this way.
# Nor can the annotation `State[None]` with some releases of pydantic, so the flows return a plain `State`.
_attended: ContextVar[tuple[Site, RunRequest, Listener, Outcome]] = ContextVar("attended")


def _site() -> Site:
    if not os.environ.get("ROADLAKE_SITE"):
        raise UsageError("set ROADLAKE_SITE to the site's folder, in the deployment's or the worker's environment.")
    return open_site(os.environ["ROADLAKE_SITE"])


def _night(site: Site) -> date:
    """The day that this run is for: the one before it was due, however late it starts."""
    return flow_run.scheduled_start_time.astimezone(site.zone).date() - timedelta(1)


def _named_for_the_night() -> str:
    name = flow_run.parameters.get("step", "nightly")
    try:
        return f"{name} {_night(_site())}"
    except RoadlakeError:  # the flow itself will say what is wrong
        return str(name)


def _steps_of(branch: Branch) -> tuple[str, ...]:
    return ("train", "forecast") if branch == "forecast" else (branch,)


def _tell_of_crash(flow: Flow[..., Any], flow_run: FlowRun, state: State[Any]) -> None:
    """A run that is killed, as when memory runs out, cannot speak for itself. Whatever started it calls this."""
    notify(_site(), "the run crashed", [f"{flow_run.parameters.get('step', flow.name)}: {state.message}"])


@flow(flow_run_name=_named_for_the_night, on_crashed=[_tell_of_crash])
def nightly() -> State:
    """Does whatever is out of date, the days of missed nights included."""
    site = _site()
    elsewhere = {step for branch in site.settings.schedule.branches for step in _steps_of(branch)}
    state = _unattended(site, RunRequest(steps=tuple(step for step in STEP_NAMES if step not in elsewhere)))
    night = _night(site)
    if not site.lake.days("ingest", night, night):
        message = f"No readings have arrived for {night}."
        _tell(site, "no data", [message])
        if state.is_completed():
            return Completed(name="NoData", message=message)
    return state


@flow(flow_run_name=_named_for_the_night, on_crashed=[_tell_of_crash])
def branch(step: Branch) -> State:
    """Brings one branch up to date, with what it reads and the report."""
    return _unattended(_site(), RunRequest(steps=("ingest", "prepare", *_steps_of(step), "report")))


@flow(flow_run_name="backfill {start} to {end}", on_crashed=[_tell_of_crash])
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
    return _unattended(_site(), RunRequest(start, end, tuple(steps or STEP_NAMES), force))


@flow(name="run")
def _run() -> State:
    """`roadlake run`, as a flow run that shows in the UI like the others."""
    return _execute_attended()


def _execute_attended() -> State[None]:
    """Apart from the flow's function, which is pickled for Dask with all that it names."""
    return _execute(*_attended.get())


def run_attended(site: Site, request: RunRequest, listener: Listener) -> Outcome:
    outcome = Outcome()
    days = f"{request.first} to {request.last}" if request.names_days else "what is out of date"
    _attended.set((site, request, listener, outcome))
    try:
        state = _run.with_options(flow_run_name=f"run {days}")(return_state=True)
        if state.type == StateType.CANCELLING and (run_id := state.state_details.flow_run_id):
            # Only a runner or a worker acts on the UI's Cancel, and the run would wait for one for ever.
            outcome.notes.append("Cancel in the UI does not stop `roadlake run`. Ctrl-C does.")
            with get_client(sync_client=True) as client:
                client.set_flow_run_state(run_id, _final_state(outcome), force=True)
        else:
            state.result()
    except Exception as error:
        if outcome.ok:  # else the flow failed on purpose, and the summary says why
            raise RoadlakeError(f"Prefect could not run the flow: {error}") from error
    return outcome


def flush_to_server() -> None:
    """Send the logs and task states that are still queued, before a temporary server stops."""
    EventsWorker.drain_all(timeout=FLUSH_TIMEOUT_S)
    APILogWorker.drain_all(timeout=FLUSH_TIMEOUT_S)


def _unattended(site: Site, request: RunRequest) -> State[None]:
    outcome = Outcome()
    try:
        if "prepare" in request.steps:
            check_suites(site.path)
        state = _execute(site, request, Listener(), outcome)
    except Exception as error:
        _tell(site, "the run failed", [str(error)])
        raise
    if not outcome.ok:
        _tell(site, "the run failed in part", summary.problems(outcome))
    return state


def _execute(site: Site, request: RunRequest, listener: Listener, outcome: Outcome) -> State[None]:
    log = get_run_logger()
    with write_lock(site, lambda: log.info("Waiting for another run on this site to end.")), _sole_run(site):
        log.info("In the view `versions`, this is run %s.", outcome.run_id)
        with PrefectExecutor() as executor:
            run_stages(site, request, executor, listener, outcome)
        refresh_views(site, outcome)
    for note in outcome.ingested.notes if outcome.ingested else ():
        log.warning("%s", note)
    create_markdown_artifact(_markdown(site, outcome), key="roadlake-summary", description=f"Run {outcome.run_id}")
    return _final_state(outcome)


def _final_state(outcome: Outcome) -> State[None]:
    return Completed() if outcome.ok else Failed(message="\n".join(summary.problems(outcome)))


@contextmanager
def _sole_run(site: Site) -> Iterator[None]:
    """A killed run would show as running for ever. Whoever next holds the lock knows that it is dead, and says so."""
    mark = site.private / "running"
    with suppress(FileNotFoundError, ValueError, ObjectNotFound), get_client(sync_client=True) as client:
        killed = client.read_flow_run(UUID(mark.read_text()))
        if killed.state and not killed.state.is_final() and str(killed.id) != flow_run.id:
            client.set_flow_run_state(killed.id, Crashed(message="Its process was ended."), force=True)
    mark.write_text(str(flow_run.id))
    yield
    mark.unlink()


def _tell(site: Site, title: str, lines: list[str]) -> None:
    get_run_logger().warning("%s", "\n".join(lines))
    try:
        notify(site, title, lines)
    except RoadlakeError as error:
        get_run_logger().error("%s", error)


def _markdown(site: Site, outcome: Outcome) -> str:
    def plain(text: str) -> str:
        return re.sub(r"[\\`*\[\]<>|&!#]", r"\\\g<0>", " ".join(text.split()))

    blocks = ["\n".join(f"- **{label}:** {text}" for label, text in summary.work_done(site, outcome))]
    for title, lines in (("Failed", summary.problems(outcome)), ("Notes", summary.notes(site, outcome))):
        blocks += [f"### {title}", "\n".join(f"- {plain(line)}" for line in lines)] if lines else []
    if scores := summary.scores(site, outcome):
        rows = [summary.SCORE_HEADER, ["---"] * len(summary.SCORE_HEADER), *scores]
        blocks += ["### Errors on held-back data", "\n".join(f"| {' | '.join(row)} |" for row in rows)]
    return "\n\n".join(blocks)
