"""The site's deployments and their schedules, as `roadlake serve` runs them. prefect.yaml declares the same."""

import asyncio
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron, Schedule
from prefect.types.entrypoint import EntrypointType

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.flows.deployments import backfill, branch, flush_to_server, nightly
from roadlake.tasks.steps import BRANCHES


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


def serve_deployments(site: Site, wait_for_server: Callable[[], None], on_started: Callable[[], None]) -> None:
    """Run until SIGINT or SIGTERM. The schedules stay active on exit, so missed nights are run at the next start."""
    site_deployments = deployments(site)
    os.chdir(site.private)  # Prefect puts the working folder on each run's import path, and this folder holds no code
    wait_for_server()

    async def serve() -> None:
        runner = Runner(name="roadlake", pause_on_shutdown=False, limit=1)
        for deployment in site_deployments:
            await runner.aadd_deployment(deployment)
        on_started()
        await runner.start()

    with suppress(KeyboardInterrupt, SystemExit, asyncio.CancelledError):
        for stop_signal in (signal.SIGINT, signal.SIGTERM):  # a process started in the background would ignore SIGINT
            signal.signal(stop_signal, signal.default_int_handler)
        asyncio.run(serve())
    flush_to_server()


def _parse_cron(site: Site, cron: str | None, setting: str) -> list[Schedule]:
    """One schedule in the site's time zone, or none if `cron` is not set."""
    if not cron:
        return []
    try:
        return [Cron(cron, timezone=site.settings.timezone, slug="roadlake-toml")]
    except ValueError:
        raise UsageError(f'`{setting}` = "{cron}" is not a cron expression. "0 3 * * *" means 03:00.') from None


def _make_deployment(flow: Flow[..., Any], name: str, schedules: list[Schedule], **parameters: str) -> RunnerDeployment:
    return RunnerDeployment.from_flow(
        flow, name, schedules=list(schedules), parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH
    )
