"""The `roadlake` command. Exit status: 0 done, 1 something failed and the rest was done, 2 wrong usage or settings."""

import errno
import os
import sys
from typing import Annotated

import typer

from roadlake import __version__
from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.flows.commands import forecast, history, inspect, run, sampling, serve
from roadlake.tasks.orchestration.memory import use_one_heap

EPILOG = (
    "Begin with `roadlake demo`, or with `roadlake init`, files in inbox/ and `roadlake run`. A command works on the "
    "site in the current folder, or on the one that --site names after it."
)

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, epilog=EPILOG)
for command in (
    run.demo,
    run.init,
    run.run,
    serve.serve,
    inspect.query,
    forecast.forecast,
    sampling.sampling,
    inspect.status,
    history.versions,
    history.rollback,
    history.vacuum,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"roadlake {__version__}")
        raise typer.Exit


@app.callback()
def _roadlake(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Checked, gap-free, versioned traffic tables from raw road-detector files."""


def main() -> None:
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the steps bring threads of their own
    use_one_heap()
    try:
        app(prog_name="roadlake")
    except (RoadlakeError, OSError) as error:
        if os.strerror(errno.EPIPE) in str(error) and isinstance(error, OSError):
            os._exit(0)  # as after `| head`; Polars reports it without a number, and an orderly exit would flush again
        typer.echo(f"roadlake: {error}", err=True)
        sys.exit(2 if isinstance(error, UsageError) else 1)
