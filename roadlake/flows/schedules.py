"""The site's deployments and their schedules, as `roadlake serve` runs them. prefect.yaml declares the same."""

import asyncio
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from uuid import UUID

from croniter import CroniterBadDateError, croniter
from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.flows.deployments import backfill, branch, flush_to_server, nightly
from roadlake.flows.monitor import Monitor, paused_note
from roadlake.flows.server import SERVED_VARIABLE
from roadlake.tasks.steps import BRANCHES

CRON_FIELDS = 5
CRON_EXAMPLE = '"0 3 * * *" means 03:00.'


def deployments(site: Site) -> list[RunnerDeployment]:
    """`nightly`, `backfill`, and one deployment for each branch."""
    schedule = site.settings.schedule
    nightly_schedules = _parse_cron(site, schedule.nightly, "schedule.nightly")
    site_deployments = [
        _make_deployment(nightly, "nightly", nightly_schedules),
        _make_deployment(backfill, "backfill", []),
    ]
    for name in BRANCHES:
        branch_schedules = _parse_cron(site, schedule.branches.get(name), f"schedule.branches.{name}")
        site_deployments.append(_make_deployment(branch, name, branch_schedules, step=name))
    return site_deployments


def serve_deployments(
    site: Site,
    wait_for_server: Callable[[], None],
    on_started: Callable[[list[str]], None],
    tell: Callable[[str], None],
) -> None:
    """Run until SIGINT or SIGTERM. The schedules stay active on exit, so missed nights are run at the next start.

    Args:
        site: The site to serve.
        wait_for_server: Returns once Prefect's server is ready.
        on_started: Called with a line about each schedule, once runs can be started.
        tell: Prints a later message for the operator.
    """
    site_deployments = deployments(site)
    os.chdir(site.private)  # Prefect puts the working folder on each run's import path, and this folder holds no code
    os.environ[SERVED_VARIABLE] = "1"
    wait_for_server()
    deployment_names: dict[UUID, str] = {}
    monitor = Monitor(site, deployment_names, tell)

    async def serve() -> None:
        runner = Runner(name="roadlake", pause_on_shutdown=False, limit=1)
        for deployment in site_deployments:
            deployment_names[await runner.aadd_deployment(deployment)] = deployment.name
        monitor.close_abandoned_runs()
        monitor.is_paused = monitor.read_paused()
        on_started(_describe_schedules(site, monitor.is_paused))
        with monitor.polling():
            await runner.start()

    with suppress(KeyboardInterrupt, SystemExit, asyncio.CancelledError):
        for stop_signal in (signal.SIGINT, signal.SIGTERM):  # a process started in the background would ignore SIGINT
            signal.signal(stop_signal, signal.default_int_handler)
        asyncio.run(serve())
    if deployment_names:
        with suppress(Exception):  # if the server was stopped as well, the next start does this
            monitor.close_abandoned_runs()
    flush_to_server()


def _describe_schedules(site: Site, is_paused: dict[str, bool]) -> list[str]:
    schedule = site.settings.schedule
    lines = []
    for name, cron in {"nightly": schedule.nightly, **schedule.branches}.items():
        if not cron:
            lines.append(f"`{name}` has no schedule.")
        elif not is_paused.get(name):
            lines.append(f"`{name}` runs at {cron} (cron), {site.settings.timezone} time.")
    return lines + [paused_note(name) for name in is_paused if is_paused[name]]


def _parse_cron(site: Site, cron: str | None, setting: str) -> list[Schedule]:
    """One schedule in the site's time zone, or none if `cron` is not set."""
    if not cron:
        return []
    line = f'`{setting}` = "{cron}"'
    if len(cron.split()) > CRON_FIELDS:  # some programs put seconds first, and Prefect would read them last
        raise UsageError(f"{line} has more than five fields: minute, hour, day, month, weekday. {CRON_EXAMPLE}")
    try:
        schedule = Cron(cron, timezone=site.settings.timezone, slug="roadlake-toml")
        croniter(cron).get_next()
    except CroniterBadDateError:
        raise UsageError(f"{line} never comes due: there is no such date. {CRON_EXAMPLE}") from None
    except ValueError:
        raise UsageError(f"{line} is not a cron expression. {CRON_EXAMPLE}") from None
    return [schedule]


def _make_deployment(flow: Flow[..., Any], name: str, schedules: list[Schedule], **parameters: str) -> RunnerDeployment:
    return RunnerDeployment.from_flow(
        flow, name, schedules=list(schedules), parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH
    )
