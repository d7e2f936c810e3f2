"""Kills real runs, and checks what an analyst would find afterwards."""

import subprocess
import sys
import time

import duckdb
import polars as pl

from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.site import Site

DAILY_VIEWS = ("readings", "lane_traffic", "traffic", "reconstructed", "corridor_state", "forecasts")


def kill_run(site: Site, after_s: float, *options: str) -> bool:
    """`kill -9` a run this long after its flow began. False if it ended first."""
    marker = site.private / "running"
    previous_run = marker.read_text() if marker.exists() else None
    command = [sys.executable, "-m", "roadlake", "run", "--site", str(site.path), *options]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as run:
        while run.poll() is None and (not marker.exists() or marker.read_text() == previous_run):
            time.sleep(0.01)
        try:
            run.wait(after_s)
        except subprocess.TimeoutExpired:
            run.kill()
            return True
    return False


def broken_days(site: Site, expected_rows: dict[str, pl.DataFrame]) -> list[str]:
    """The days that are only partly visible: in traffic.duckdb as the run left it, and in the lake."""
    counts = " UNION ALL ".join(f"SELECT '{view}', day, count(*) FROM {view} GROUP BY day" for view in DAILY_VIEWS)
    found = []
    if site.database.exists():
        with duckdb.connect(site.database, read_only=True) as db:
            found += db.execute(counts).fetchall()
    found += query(site, counts).rows()
    return [f"{view} {day}" for view, day, rows in found if rows != expected_rows[view].filter(day=day).height]
