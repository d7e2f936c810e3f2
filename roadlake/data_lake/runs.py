"""The record of every run: when it started and ended, and how.

Each run has one JSON file in .roadlake/runs/. It is not in the lake, since a run must also leave a record when its
settings are wrong or its lake cannot be reached. So these functions take the site's folder, not an opened site.
`roadlake.flows.run_log` writes the records, and the view `runs` reads the files directly.
"""

from collections.abc import Iterator
from datetime import datetime
from itertools import groupby
from pathlib import Path
from typing import Literal

from pydantic import BaseModel

from roadlake.data_lake.site import PRIVATE_FOLDER

RunOutcome = Literal[
    "running",
    "succeeded",
    "nothing_to_do",
    "no_data",  # nothing failed, but the day that was due has no readings
    "failed",  # in whole or in part
    "timed_out",
    "killed",
    "cancelled",  # on purpose, with Ctrl-C or in the UI
]
FAILED_OUTCOMES = ("no_data", "failed", "timed_out", "killed")


class Run(BaseModel, frozen=True):
    """One run. The view `runs` describes the fields that have no comment."""

    run_id: str
    started_at: datetime
    ended_at: datetime | None = None
    outcome: RunOutcome = "running"
    message: str = ""
    name: str = "run"
    is_nightly: bool = False  # it was to do whatever is out of date, and not only some days or steps
    is_unattended: bool = False  # nobody sees its output, so its failure goes to `run.notify`
    needs_alert: bool = False  # its message is for `run.notify`
    flow_run_id: str | None = None  # its ID in Prefect, if a deployment started it

    @property
    def has_failed(self) -> bool:
        """Whether the operator must look at it."""
        return self.outcome in FAILED_OUTCOMES


def runs_folder(site_path: Path) -> Path:
    """Return the folder that holds a site's records of runs."""
    return site_path / PRIVATE_FOLDER / "runs"


def write_run(site_path: Path, run: Run) -> None:
    """Write or replace a run's record. A reader never sees half of it."""
    folder = runs_folder(site_path)
    unfinished = folder / f"{run.run_id}.unfinished"
    unfinished.write_text(run.model_dump_json(), encoding="utf-8")
    unfinished.replace(folder / f"{run.run_id}.json")


def read_run(site_path: Path, run_id: str) -> Run | None:
    """Return a run's record, or None if it is missing or damaged."""
    try:
        return Run.model_validate_json((runs_folder(site_path) / f"{run_id}.json").read_bytes())
    except (OSError, ValueError):
        return None


def recent_runs(site_path: Path) -> Iterator[Run]:
    """Yield the site's runs, the last to start first. A file is only read when its turn comes."""
    run_ids = sorted((path.stem for path in runs_folder(site_path).glob("*.json")), reverse=True)
    # An ID begins with the time, but only to the second.
    for _, ids_of_one_second in groupby(run_ids, key=lambda run_id: run_id.partition("-")[0]):
        runs = filter(None, (read_run(site_path, run_id) for run_id in ids_of_one_second))
        yield from sorted(runs, key=lambda run: run.started_at, reverse=True)


def last_run(site_path: Path) -> Run | None:
    """Return the newest run that has ended, or None if there is none."""
    return next((run for run in recent_runs(site_path) if run.outcome != "running"), None)
