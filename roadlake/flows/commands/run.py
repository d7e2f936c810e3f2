"""The commands that make a site and run it: `roadlake demo`, `init`, `run` and `serve`."""

import ipaddress
import os
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadlake.data_lake.errors import UsageError, nearest
from roadlake.flows.commands.options import (
    DateOption,
    FromOption,
    SiteOption,
    ToOption,
    open_site_with_views,
    parse_days,
    site_flag,
)
from roadlake.tasks.steps import DESCRIPTIONS, STEP_NAMES

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site

VerboseOption = Annotated[bool, typer.Option("--verbose", help="Show Prefect's log, with tracebacks.")]
ONLY_HELP = f"Run only these steps: any of {', '.join(STEP_NAMES)}."
STEPS_HELP = "\n\n".join(f"{name}: {description}" for name, description in DESCRIPTIONS.items())
HOST_HELP = "The address to listen on. Any but loopback needs PREFECT_SERVER_API_AUTH_STRING."
DEMO_FOLDER = "demo-site"
SERVE_LOG = "serve.log"
RUNNER_POLL_S = 3  # how often `serve` asks the server for runs that are due


def demo(site: SiteOption = Path(), verbose: VerboseOption = False) -> None:
    """Make a site from simulated raw files, and run it. In a folder that is not empty, it goes into demo-site/."""
    from roadlake.flows.demo_site import EXAMPLE_QUERIES, is_demo_site, write_demo_site
    from roadlake.flows.terminal import logged_command, run_in_terminal
    from roadlake.tasks.orchestration.planner import RunRequest

    def is_available(folder: Path) -> bool:
        return is_demo_site(folder) or not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))

    folder = site.expanduser()
    if not is_available(folder):
        folder = folder / DEMO_FOLDER
    if not is_available(folder):
        raise UsageError(f"{folder} holds other files. Give the demo a folder of its own with --site.")
    if not is_demo_site(folder):
        typer.echo(f"Simulating a freeway and its detectors in {folder}")
        write_demo_site(folder)
    with logged_command(folder, is_nightly=False) as run_log:
        succeeded = run_in_terminal(run_log, RunRequest(), verbose)
    flag = site_flag(folder)
    typer.echo("\nTry:")
    for subject, sql in EXAMPLE_QUERIES.items():
        typer.echo(f'  # {subject}\n  roadlake query {flag} "{sql}"')
    typer.echo(f"  # the Prefect UI and the nightly schedule\n  roadlake serve {flag}")
    if not succeeded:
        raise typer.Exit(1)


def init(
    timezone: Annotated[str, typer.Option(metavar="TZ", help="The site's time zone, such as America/Chicago.")],
    site: SiteOption = Path(),
) -> None:
    """Write a new site with commented settings. Nothing is overwritten."""
    from roadlake.flows.new_site import write_site, zone_warning

    folder = site.expanduser()
    write_site(folder, timezone)
    typer.echo(
        f"Wrote {folder / 'roadlake.toml'}. Next:\n"
        f"  1. Put raw files in {folder / 'inbox'}.\n"
        f"  2. Unless they include an agency's inventory, list the stations in {folder / 'stations.csv'}, as\n"
        "     station_id,corridor,milepost,direction (increasing or decreasing). Without it nothing is estimated\n"
        "     between them.\n"
        f"  3. roadlake run {site_flag(folder)}"
    )
    if warning := zone_warning(timezone):
        typer.echo(warning, err=True)


def run(
    site: SiteOption = Path(),
    day: DateOption = None,
    first: FromOption = None,
    last: ToOption = None,
    only: Annotated[str | None, typer.Option(metavar="STEP,STEP", help=ONLY_HELP)] = None,
    force: Annotated[bool, typer.Option("--force", help="Also redo what is up to date or rolled back.")] = False,
    verbose: VerboseOption = False,
) -> None:
    """Do whatever is out of date. With --from and --to, backfill those days."""
    from roadlake.flows.terminal import logged_command, run_in_terminal
    from roadlake.tasks.orchestration.planner import RunRequest

    is_nightly = not (day or first or last or only or force)
    with logged_command(site, is_nightly) as run_log:
        first_day, last_day = parse_days(day, first, last)
        request = RunRequest(first_day, last_day, _parse_steps(only), force)
        succeeded = run_in_terminal(run_log, request, verbose)
    if not succeeded:
        raise typer.Exit(1)


def _parse_steps(only: str | None) -> tuple[str, ...]:
    if only is None:
        return STEP_NAMES
    steps = tuple(name.strip() for name in only.split(","))
    for name in steps:
        if name not in STEP_NAMES:
            raise UsageError(
                f'--only: no step "{name}". Did you mean "{nearest(name, STEP_NAMES)}"? '
                f"The steps are {', '.join(STEP_NAMES)}."
            )
    return steps


def serve(
    site: SiteOption = Path(),
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port of the UI; 0 for any free one.")] = 4200,
    host: Annotated[str, typer.Option(help=HOST_HELP)] = "127.0.0.1",
) -> None:
    """Start Prefect's server, its UI and the site's schedules, until Ctrl-C."""
    from roadlake.flows import server
    from roadlake.flows.run_log import failure_recorded

    user, _, password = os.environ.get(server.AUTH_VARIABLE, "").partition(":")
    if not (user and password) and not _is_loopback(host):
        raise UsageError(
            f"--host {host}: anyone who can reach the UI can run code here. Set {server.AUTH_VARIABLE}=user:password."
        )
    with failure_recorded(site.expanduser().resolve(), "serve", is_unattended=not sys.stderr.isatty()):
        _serve(open_site_with_views(site), host, port)
    typer.echo("Stopped.")


def _serve(site: "Site", host: str, port: int) -> None:
    from roadlake.flows import server
    from roadlake.flows.notifications import check_notify_url

    check_notify_url(site)
    server.configure_prefect(site)
    os.environ.setdefault("PREFECT_RUNNER_POLL_FREQUENCY", str(RUNNER_POLL_S))
    with (
        server.serve_lock(site) as publish_url,
        server.start_server(site, host, port, temporary=False) as wait_until_ready,
    ):
        typer.echo("Starting Prefect's server.", err=True)
        from roadlake.flows.schedules import serve_deployments  # imports Prefect while the server starts

        terminal = sys.stdout
        log_path = site.private / SERVE_LOG

        def tell(text: str) -> None:
            print(text, file=terminal, flush=True)

        def on_started(schedule_lines: list[str]) -> None:
            publish_url()
            lines = (
                f"Serving {site.path} at {os.environ['PREFECT_API_URL'].removesuffix('/api')}",
                *schedule_lines,
                "To start a run now, or a backfill, open Deployments there.",
                f"The runs' output goes to the UI and to {log_path}. Ctrl-C stops the server and the schedule.",
            )
            tell("\n".join(lines))

        with log_path.open("a", buffering=1, encoding="utf-8") as log, redirect_stdout(log), redirect_stderr(log):
            serve_deployments(site, wait_until_ready, on_started, tell)


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"
