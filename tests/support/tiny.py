"""A site that runs in a moment, for tests and benchmarks that damage it or kill its commands many times."""

from pathlib import Path

import duckdb

from roadlake.data_lake.catalog.views import definitions
from roadlake.data_lake.site import Site
from roadlake.flows.pipeline import Outcome, refresh_views
from tests.support import generated
from tests.support.sites import make_site, run_steps

HOURS = (7, 8)
SETTINGS = """step_s = 300
[prepare]
speed_method = "coifman"
[reconstruct]
method = "stepwise"
[estimate]
method = "linear"
also = []
[impute]
method = "linear"
[forecast]
method = "persistence"
also = []
"""
_VIEWS_OF_THE_PAST = ("versions", "lineage", "failures", "runs")  # they tell how a site came to its rows


def tiny_site(folder: Path, *days: int) -> Site:
    """One hour of readings on each of these days of `generated`, and plain methods. It has not run yet."""
    return make_site(folder, generated.files(*days, hours=HOURS), SETTINGS)


def deliver_day(site: Site, index: int, seed: int = 0) -> None:
    """Write a day's file. With another seed, it is a correction."""
    generated.readings(index, HOURS, seed).write_csv(site.inbox / f"{generated.day(index)}.csv")


def run_and_refresh(site: Site, *steps: str, force: bool = False) -> Outcome:
    outcome = run_steps(site, *steps, force=force)
    refresh_views(site, outcome)
    assert outcome.ok, outcome.failures
    return outcome


def view_digests(site: Site) -> dict[str, tuple[int, int]]:
    """The count and a hash of the rows of each view, in traffic.duckdb as it is."""
    views = [name for name, view in definitions().items() if view.kind == "view" and name not in _VIEWS_OF_THE_PAST]
    stored_only = [name for name in views if "stored." in definitions()[name].sql]
    sql = " UNION ALL ".join(f"SELECT '{name}', count(*), sum(hash(v)) FROM {name} v" for name in stored_only)
    with duckdb.connect(site.database, read_only=True, config={"threads": 1}) as db:
        return {name: (count, total) for name, count, total in db.execute(sql).fetchall()}
