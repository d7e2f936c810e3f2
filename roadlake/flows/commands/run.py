"""`roadlake run`, `demo` and `init`."""

from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from roadlake.data_lake.errors import UsageError, nearest
from roadlake.flows.commands.options import DateOption, FromOption, SiteOption, ToOption, parse_days, site_flag

if TYPE_CHECKING:
    from roadlake.tasks.orchestration.planner import RunRequest

Verbose = Annotated[bool, typer.Option("--verbose", help="Show Prefect's log, with tracebacks.")]
ONLY_HELP = "Only these of ingest, prepare, reconstruct, estimate, impute, train, forecast and report."
DEMO_FOLDER = "demo-site"


def run(
    site: SiteOption = Path(),
    day: DateOption = None,
    first: FromOption = None,
    last: ToOption = None,
    only: Annotated[str | None, typer.Option(metavar="STEP,STEP", help=ONLY_HELP)] = None,
    force: Annotated[bool, typer.Option("--force", help="Also redo what is up to date or rolled back.")] = False,
    verbose: Verbose = False,
) -> None:
    """Do whatever is out of date. With --from and --to, backfill those days."""
    from roadlake.flows.terminal import run_and_report
    from roadlake.tasks.orchestration.sites import open_site

    request = _selection(*parse_days(day, first, last), only, force)
    if not run_and_report(open_site(site), request, verbose):
        raise typer.Exit(1)


def demo(site: SiteOption = Path(), verbose: Verbose = False) -> None:
    """Make a site from simulated raw files, and run it. In a folder that is not empty, it goes into demo-site/."""
    from roadlake.flows.demo_site import is_demo_site, write_demo_site
    from roadlake.flows.terminal import run_and_report
    from roadlake.tasks.orchestration.planner import RunRequest
    from roadlake.tasks.orchestration.sites import open_site

    def is_free(folder: Path) -> bool:
        return is_demo_site(folder) or not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))

    folder = site.expanduser()
    folder = folder if is_free(folder) else folder / DEMO_FOLDER
    if not is_free(folder):
        raise UsageError(f"{folder} holds other files. Give the demo a folder of its own with --site.")
    if not is_demo_site(folder):
        typer.echo(f"Simulating a freeway and its detectors in {folder}")
        write_demo_site(folder)
    ok = run_and_report(open_site(folder), RunRequest(), verbose)
    at = site_flag(folder)
    typer.echo(
        "\nTry:\n"
        f"  roadlake query {at} \"SELECT * FROM detector_health WHERE status <> 'good'\"\n"
        f'  roadlake query {at} "SELECT * FROM traffic_5min ORDER BY speed_mph NULLS LAST LIMIT 10"\n'
        f"  roadlake serve {at}"
    )
    if not ok:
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


def _selection(first: date | None, last: date | None, only: str | None, force: bool) -> "RunRequest":
    from roadlake.tasks.orchestration.planner import RunRequest
    from roadlake.tasks.steps import STEP_NAMES

    steps = STEP_NAMES if only is None else tuple(name.strip() for name in only.split(","))
    for name in steps:
        if name not in STEP_NAMES:
            raise UsageError(
                f'--only: no step "{name}". Did you mean "{nearest(name, STEP_NAMES)}"? '
                f"The steps are {', '.join(STEP_NAMES)}."
            )
    return RunRequest(first, last, steps, force)
