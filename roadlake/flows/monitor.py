"""What `roadlake serve` keeps an eye on: runs that fail before their flow begins, and schedules that are paused."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from uuid import UUID

from prefect import get_client
from prefect.client.orchestration import SyncPrefectClient
from prefect.client.schemas.filters import (
    DeploymentFilter,
    DeploymentFilterId,
    FlowRunFilter,
    FlowRunFilterDeploymentId,
    FlowRunFilterState,
    FlowRunFilterStateType,
)
from prefect.client.schemas.objects import FlowRun, State, StateType
from prefect.client.schemas.sorting import FlowRunSort
from prefect.states import Cancelled, Crashed

from roadlake.data_lake.site import Site
from roadlake.flows.flow_runs import SERVE_STOPPED, find_run, is_paused, reconcile
from roadlake.flows.run_log import settle_runs

log = logging.getLogger(__name__)

POLL_S = 5
MAX_RUNS_PER_POLL = 20  # far more than can end between two polls
_UNFINISHED = [StateType.PENDING, StateType.RUNNING, StateType.CANCELLING]
_FAILED = [StateType.FAILED, StateType.CRASHED]


class Monitor:
    """Watches the site's deployments through Prefect's API. Prefect calls no hook for a run that cannot start.

    Args:
        site: The site that is served.
        names: The name of each deployment, by its ID.
        tell: Prints a line for the operator.
    """

    def __init__(self, site: Site, names: dict[UUID, str], tell: Callable[[str], None]) -> None:
        self._site = site
        self._names = names
        self._tell = tell
        self._started_at = datetime.now(UTC)
        self._seen_states: set[UUID] = set()
        self.is_paused: dict[str, bool] = {}  # by deployment, as the operator was last told

    def close_abandoned_runs(self) -> None:
        """End and report the runs that an earlier `serve` left behind, or that this one leaves. None may be live."""
        settle_runs(self._site.path)
        with get_client(sync_client=True) as client:
            for flow_run in self._read_runs(client, _UNFINISHED):
                run = find_run(self._site.path, flow_run)
                if run is None or run.outcome != "running":
                    was_cancelled = flow_run.state_type == StateType.CANCELLING
                    state: State = Cancelled() if was_cancelled else Crashed(message=SERVE_STOPPED)
                    client.set_flow_run_state(flow_run.id, state, force=True)
                    reconcile(self._site.path, flow_run, state, self._name_of(flow_run))

    def poll(self) -> None:
        """Report the runs that have failed, and the schedules that were paused or resumed, since the last call."""
        with get_client(sync_client=True) as client:
            for flow_run in self._read_runs(client, _FAILED):
                state = flow_run.state
                if state and state.timestamp >= self._started_at and state.id not in self._seen_states:
                    reconcile(self._site.path, flow_run, state, self._name_of(flow_run))
                    self._seen_states.add(state.id)
        for name, is_now_paused in self.read_paused().items():
            if is_now_paused != self.is_paused.get(name, False):
                self._tell(paused_note(name) if is_now_paused else f"`{name}` is no longer paused.")
                self.is_paused[name] = is_now_paused

    def read_paused(self) -> dict[str, bool]:
        """Return for each deployment whether its schedule is paused."""
        with get_client(sync_client=True) as client:
            ours = DeploymentFilter(id=DeploymentFilterId(any_=list(self._names)))
            deployments = client.read_deployments(deployment_filter=ours)
        return {deployment.name: is_paused(deployment) for deployment in deployments}

    @contextmanager
    def polling(self) -> Iterator[None]:
        """Poll on a thread."""
        is_stopping = threading.Event()

        def keep_polling() -> None:
            while not is_stopping.wait(POLL_S):
                try:
                    self.poll()
                except Exception as error:  # such as a busy server; the next poll finds the same runs
                    log.warning("could not look for failed runs: %s", error)

        threading.Thread(target=keep_polling, daemon=True).start()
        try:
            yield
        finally:
            is_stopping.set()

    def _read_runs(self, client: SyncPrefectClient, types: list[StateType]) -> list[FlowRun]:
        run_filter = FlowRunFilter(
            deployment_id=FlowRunFilterDeploymentId(any_=list(self._names)),
            state=FlowRunFilterState(type=FlowRunFilterStateType(any_=types)),
        )
        newest_first = FlowRunSort.EXPECTED_START_TIME_DESC
        return client.read_flow_runs(flow_run_filter=run_filter, sort=newest_first, limit=MAX_RUNS_PER_POLL)

    def _name_of(self, flow_run: FlowRun) -> str:
        assert flow_run.deployment_id
        return self._names[flow_run.deployment_id]


def paused_note(name: str) -> str:
    return f"`{name}` is PAUSED, and does not run. Resume it in the UI, under Deployments."
