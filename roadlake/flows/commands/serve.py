"""`roadlake serve`."""

import ipaddress
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated

import typer

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import SiteOption, enter_site

LOG_FILE = "serve.log"


def serve(
    site: SiteOption = Path(),
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port of the UI; 0 for any free one.")] = 4200,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Any but loopback needs PREFECT_SERVER_API_AUTH_STRING.")
    ] = "127.0.0.1",
) -> None:
    """Start Prefect's server, its UI and the site's schedules, until Ctrl-C."""
    from roadlake.flows import server
    from roadlake.flows.notify import check_target

    opened = enter_site(site)
    user, _, password = os.environ.get(server.AUTH_VARIABLE, "").partition(":")
    if not (user and password) and not _is_loopback(host):
        raise UsageError(
            f"--host {host}: whoever reaches the UI can run code here. Set {server.AUTH_VARIABLE}=user:password."
        )
    check_target(opened)
    server.configure(opened)
    os.environ.setdefault("PREFECT_RUNNER_POLL_FREQUENCY", "3")
    with server.sole_server(opened) as announce, server.own_server(opened, host, port, False) as wait_until_ready:
        typer.echo("Starting Prefect's server.", err=True)
        from roadlake.flows.schedules import serve_deployments

        terminal, log = sys.stdout, opened.private / LOG_FILE

        def started() -> None:
            announce()
            lines = (
                f"Serving {opened.path} at {os.environ['PREFECT_API_URL'].removesuffix('/api')}",
                f"`nightly` runs at {opened.settings.schedule.nightly} (cron), {opened.settings.timezone} time.",
                "To run it now, or a backfill, open Deployments there.",
                f"What the runs print goes to the UI and to {log}. Ctrl-C stops the server and the schedule.",
            )
            print(*lines, sep="\n", file=terminal, flush=True)

        with log.open("a", buffering=1, encoding="utf-8") as file, redirect_stdout(file), redirect_stderr(file):
            serve_deployments(opened, wait_until_ready, started)
    typer.echo("Stopped.")


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
