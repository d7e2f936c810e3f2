"""The site's deployments and their schedules, as `roadlake serve` runs them. prefect.yaml declares the same."""

import asyncio
import os
import signal
from collections.abc import Callable
from contextlib import suppress
from typing import Any, get_args

from prefect import Flow
from prefect.deployments.runner import RunnerDeployment
from prefect.runner import Runner
from prefect.schedules import Cron
from prefect.types.entrypoint import EntrypointType

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.site import Site
from roadlake.flows.deployments import Branch, backfill, branch, flush_to_server, nightly


def deployments(site: Site) -> list[RunnerDeployment]:
    schedule = site.settings.schedule

    def deploy(flow: Flow[..., Any], name: str, key: str, cron: str | None, **parameters: str) -> RunnerDeployment:
        try:
            schedules = [Cron(cron, timezone=site.settings.timezone, slug="roadlake-toml")] if cron else []
        except ValueError:
            raise UsageError(f'`schedule.{key}` = "{cron}" is no cron expression. "0 3 * * *" is 03:00.') from None
        return RunnerDeployment.from_flow(
            flow, name, schedules=schedules, parameters=parameters, entrypoint_type=EntrypointType.MODULE_PATH
        )

    return [
        deploy(nightly, "nightly", "nightly", schedule.nightly),
        deploy(backfill, "backfill", "", None),
        *(
            deploy(branch, name, f"branches.{name}", schedule.branches.get(name), step=name)
            for name in get_args(Branch)
        ),
    ]


def serve_deployments(site: Site, wait_for_server: Callable[[], None], started: Callable[[], None]) -> None:
    """Until SIGINT or SIGTERM. Schedules stay active on exit, so that missed nights are run at the next start."""
    wanted = deployments(site)
    os.chdir(site.private)  # Prefect puts the working folder on the path of each run, and this one holds no code
    wait_for_server()

    async def run() -> None:
        runner = Runner(name="roadlake", pause_on_shutdown=False, limit=1)
        for deployment in wanted:
            await runner.aadd_deployment(deployment)
        started()
        await runner.start()

    with suppress(KeyboardInterrupt, SystemExit, asyncio.CancelledError):
        for stop in (signal.SIGINT, signal.SIGTERM):  # a process started in the background inherits SIGINT as ignored
            signal.signal(stop, signal.default_int_handler)
        asyncio.run(run())
    flush_to_server()
