"""The options that commands share, and what they do before anything else."""

import shlex
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from roadlake.data_lake.errors import UsageError

if TYPE_CHECKING:
    from roadlake.data_lake.site import Site

SiteOption = Annotated[
    Path, typer.Option("--site", envvar="ROADLAKE_SITE", help="The site's folder.", show_default="the current folder")
]
DateOption = Annotated[str | None, typer.Option("--date", metavar="DAY", help="One day, such as 2024-07-10.")]
FromOption = Annotated[str | None, typer.Option("--from", metavar="DAY", help="The first day of a range; needs --to.")]
ToOption = Annotated[str | None, typer.Option("--to", metavar="DAY", help="Its last day, inclusive.")]
Format = Literal["table", "csv", "json", "parquet"]
FormatOption = Annotated[Format, typer.Option("--format", help="How to write the rows.")]


def enter_site(path: Path) -> "Site":
    """Open the site, and mend its views if it was moved, copied or upgraded."""
    from roadlake.data_lake.catalog.database import refresh_if_idle, set_aside_note
    from roadlake.tasks.orchestration.sites import open_site

    site = open_site(path)
    if aside := refresh_if_idle(site):
        typer.echo(set_aside_note(aside), err=True)
    return site


def site_flag(path: Path) -> str:
    """For a command that the user is to paste."""
    return f"--site {shlex.quote(str(path))}"


def parse_days(day: str | None, first: str | None, last: str | None) -> tuple[date | None, date | None]:
    """The first and last day that --date, or --from and --to, name."""
    if day is not None:
        if first is not None or last is not None:
            raise UsageError("give --date, or --from and --to, not both.")
        return parse_day(day, "--date"), parse_day(day, "--date")
    if first is None and last is None:
        return None, None
    if first is None or last is None:
        raise UsageError("--from and --to go together.")
    start, end = parse_day(first, "--from"), parse_day(last, "--to")
    if end < start:
        raise UsageError(f"--to {end} lies before --from {start}.")
    return start, end


def parse_day(text: str, option: str) -> date:
    try:
        return date.fromisoformat(text.strip())
    except ValueError:
        raise UsageError(f'{option}: "{text}" is not a date. Write it like 2024-07-10.') from None


def parse_time(text: str, option: str, site: "Site") -> datetime:
    """ISO 8601; without an offset, in the site's zone."""
    try:
        moment = datetime.fromisoformat(text.strip())
    except ValueError:
        raise UsageError(f'{option}: "{text}" is not a time. Write it like 2024-07-10T07:30.') from None
    return moment if moment.tzinfo else moment.replace(tzinfo=site.zone)


def say_waiting() -> None:
    typer.echo("Waiting for another run on this site to end.", err=True)
