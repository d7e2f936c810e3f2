"""Writes format-<version>.tar.xz: a tiny simulated site, with the answers that the release which wrote it gave.

Run it from the root of the checkout:

    PYTHONPATH=. python path/to/freeze.py

Until a format version is released, delete its archive and write it again whenever the stored columns change. After
that, never: it stands for the sites that users have. format-1.tar.xz is released, and is from commit f04daac.
An archive leaves out traffic.duckdb, reports/ and .roadlake/, which hold absolute paths and are made from the lake.
"""

import json
import tarfile
from datetime import UTC, datetime
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.catalog.views import definitions
from roadlake.data_lake.store.history import roll_back, runs
from roadlake.data_lake.store.lake import FORMAT_VERSION
from roadlake.data_lake.tables import all_tables
from roadlake.models.forecast import METHODS
from roadlake.tasks.forecast.on_demand import forecast_at
from roadlake.tasks.steps import STEP_NAMES
from tests.support.generated import day, files, readings
from tests.support.sites import make_site, run_steps

HOURS = (7, 8.25)
SETTINGS = f"step_s = 300\n[forecast]\nhorizons_min = [15]\nalso = {json.dumps(list(METHODS))}"
PROBES = f"timestamp,corridor,milepost,speed_mph\n{day(1)}T07:30:00,Main,1.2,48\n"
UNREADABLE_ROW = f"station_id,timestamp,lane,volume\nS6,yesterday,1,4\nS6,{day(0)}T08:15:00,1,4\n"


def totals(rows):
    """Return the row count and the sum of each float column: enough to notice a lost file or a misread column."""
    return {"count": rows.height} | {name: rows[name].sum() for name in rows.select(pl.selectors.float()).columns}


def view_totals(site, names):
    return {name: totals(query(site, f"FROM {name}")) for name in names}


def columns():
    return {
        name: {
            "step": table.step,
            "daily": table.daily,
            "columns": {column: str(dtype) for column, dtype in table.schema.items()},
        }
        for name, table in all_tables().items()
    }


def write_site(folder):
    """Write three days, correct the first, and correct and roll back the second. One model keeps the site small."""
    others = {"inbox/probes.csv": PROBES, "inbox/odd.csv": UNREADABLE_ROW}
    site = make_site(folder, files(0, 1, 2, hours=HOURS) | others, SETTINGS)
    views = [name for name, definition in definitions().items() if definition.kind == "view"]
    run_steps(site, "ingest", "prepare", "impute")
    run_steps(site, "train", first=day(1))
    run_steps(site, "reconstruct", "estimate", "forecast", "report", first=day(2))
    answers = {"before_corrections": datetime.now(UTC).isoformat(), "views_then": view_totals(site, views)}
    readings(0, HOURS, seed=1).write_csv(site.inbox / f"{day(0)}.csv")
    answers["correction"] = run_steps(site, "ingest", "prepare", "impute", first=day(0)).run_id
    readings(1, HOURS, seed=1).write_csv(site.inbox / f"{day(1)}.csv")
    undone = run_steps(site, "ingest", "prepare", first=day(1)).run_id
    roll_back(site.lake, runs(site.lake)[undone], STEP_NAMES, lambda _: True)
    at = site.midnight(day(2)).replace(hour=8)
    answers |= {"views": view_totals(site, views), "forecast": totals(forecast_at(site, at, print))}
    (folder / "answers.json").write_text(json.dumps(answers | {"forecast_at": at.isoformat(), "tables": columns()}))


def anonymous(entry):
    return entry.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    with TemporaryDirectory() as scratch:
        write_site(Path(scratch))
        for commit in Path(scratch).glob("lake/tables/*/_delta_log/*.json"):  # a note of where the table was created
            commit.write_text(commit.read_text().replace(scratch, "/site"))
        with tarfile.open(Path(__file__).with_name(f"format-{FORMAT_VERSION}.tar.xz"), "x:xz") as archive:
            for name in ("answers.json", "roadlake.toml", "stations.csv", "inbox", "lake"):
                archive.add(Path(scratch) / name, name, filter=anonymous)
