"""`roadlake forecast`."""

from pathlib import Path
from typing import Annotated

import typer

from roadlake.flows.commands.options import FormatOption, SiteOption, enter_site, parse_time

AT_HELP = "An ISO 8601 time, such as 2024-07-10T07:30. Without an offset it is in the site's zone."


def forecast(
    at: Annotated[str, typer.Option("--at", metavar="TIME", help=AT_HELP)],
    site: SiteOption = Path(),
    format: FormatOption = "table",
) -> None:
    """Forecast the next hour, from the readings up to TIME and the newest model trained on days before it."""
    from roadlake.flows.commands.rows import write_rows
    from roadlake.tasks.forecast.on_demand import forecast_at

    opened = enter_site(site)
    moment = parse_time(at, "--at", opened)
    write_rows(forecast_at(opened, moment, lambda message: typer.echo(message, err=True)), format)
