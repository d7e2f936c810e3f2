"""`roadlake sampling`."""

from pathlib import Path
from typing import Annotated

import typer

from roadlake.data_lake.errors import UsageError
from roadlake.flows.commands.options import (
    DateOption,
    FormatOption,
    FromOption,
    SiteOption,
    ToOption,
    enter_site,
    parse_days,
    say_waiting,
)

ERROR_HELP = "Name the cheapest strategy whose travel-time error is at most this, in seconds per mile."
RATE_HELP = "A fraction of vehicles equipped, such as 0.05. Repeat it for several."
MIN_PENETRATION = 1e-6  # what the table's column resolves


def sampling(
    site: SiteOption = Path(),
    max_error: Annotated[float, typer.Option("--max-error", metavar="SECONDS", help=ERROR_HELP)] = 5.0,
    penetration: Annotated[
        list[float] | None, typer.Option("--penetration", metavar="RATE", help=RATE_HELP, show_default="0.01 to 1")
    ] = None,
    day: DateOption = None,
    first: FromOption = None,
    last: ToOption = None,
    format: FormatOption = "table",
) -> None:
    """Compare probe sampling strategies on the site's own traffic; by default on a sample of its newest days."""
    if not 0 <= max_error < float("inf"):
        raise UsageError(f"--max-error must be a number of seconds per mile, 0 or more: got {max_error:g}.")
    for rate in penetration or ():
        if not MIN_PENETRATION <= rate <= 1:
            raise UsageError(f"--penetration is a fraction above 0 and at most 1, such as 0.05 for 5%: got {rate:g}.")

    from roadlake.data_lake.catalog.database import refresh, set_aside_note
    from roadlake.data_lake.lock import write_lock
    from roadlake.flows.commands.rows import write_rows
    from roadlake.tasks.orchestration.planner import RunRequest
    from roadlake.tasks.sampling import PENETRATIONS, compare, publish, recommend, write_plot

    request, opened = RunRequest(*parse_days(day, first, last)), enter_site(site)
    comparison = compare(opened, request, penetration or PENETRATIONS)
    with write_lock(opened, say_waiting):
        publish(opened, comparison)
        aside = refresh(opened)
        plot = write_plot(opened, comparison, max_error)
    shown = comparison.rows.drop("n", "first_day", "last_day") if format == "table" else comparison.rows
    write_rows(shown, format)
    for line in (*comparison.notes, *([set_aside_note(aside)] if aside else ())):
        typer.echo(line, err=True)
    # Beside a table for people it is the result; beside data for a program it would spoil the file.
    typer.echo(f"{recommend(comparison, max_error, opened.units)}\nPlot: {plot}", err=format != "table")
