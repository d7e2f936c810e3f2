"""Analysts are real processes here, since DuckDB's locks are per process."""

import shutil
import subprocess
import sys
from contextlib import contextmanager
from datetime import date

import duckdb
import polars as pl
import pytest

from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.catalog.views import definitions
from roadlake.data_lake.tables.prepare import DETECTOR_HEALTH
from tests.support import make_site, put, roadlake

ANALYST = """
import duckdb, sys
db = duckdb.connect(sys.argv[1], read_only=sys.argv[2] == "True")
for line in sys.stdin:
    print(db.execute(line).fetchall(), flush=True)
db.close()
"""
COUNT = "SELECT count(*) FROM detector_health"


@contextmanager
def analyst(site, read_only):
    command = [sys.executable, "-c", ANALYST, site.database, str(read_only)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def ask(sql):
            print(sql, file=process.stdin, flush=True)
            return process.stdout.readline().strip()

        ask.process = process
        assert ask(COUNT) == "[(1,)]"
        yield ask


def add_day(site, day):
    put(site, date(2024, 7, day), {DETECTOR_HEALTH: pl.DataFrame({"detector_id": ["a"]})})
    return refresh(site)


def ask_file(path, sql, read_only=True):
    with duckdb.connect(path, read_only=read_only) as db:
        return db.execute(sql).fetchall()


@pytest.fixture
def site(tmp_path):
    site = make_site(tmp_path / "site")
    add_day(site, 1)
    return site


def test_a_new_description_of_a_column_reaches_the_file(site, monkeypatch):
    monkeypatch.setitem(definitions()["vmt_daily"].header_column_docs, "vmt", "Edited.")
    refresh(site)
    sql = "SELECT comment FROM duckdb_columns() WHERE table_name = 'vmt_daily' AND column_name = 'vmt'"
    assert ask_file(site.database, sql) == [("Edited.",)]


def test_a_reader_blocks_nothing_and_keeps_the_old_views(site):
    with analyst(site, read_only=True) as ask:
        assert add_day(site, 2) is None
        assert (ask(COUNT), ask_file(site.database, COUNT)) == ("[(1,)]", [(2,)])


def test_opening_for_writing_without_writing_leaves_no_copy(site):
    assert ask_file(site.database, COUNT, read_only=False) == [(1,)]
    assert add_day(site, 2) is None


def test_a_table_saved_earlier_is_set_aside(site):
    ask_file(site.database, "CREATE TABLE mine AS SELECT 7", read_only=False)
    assert ask_file(add_day(site, 2), "FROM mine") == [(7,)]
    assert ask_file(site.database, COUNT) == [(2,)]


@pytest.mark.parametrize("killed", [False, True])
@pytest.mark.parametrize("writes_before", [False, True])
def test_an_analyst_who_is_still_writing_loses_nothing(site, writes_before, killed):
    with analyst(site, read_only=False) as ask:
        if writes_before:
            ask("CREATE TABLE early AS SELECT 7")
        aside = add_day(site, 2)
        assert ask_file(site.database, COUNT) == [(2,)]
        ask("CREATE TABLE late AS SELECT 8")
        if killed:
            ask.process.kill()
    add_day(site, 3)
    assert ask_file(site.database, COUNT) == [(3,)]
    assert ask_file(aside, "FROM late") == [(8,)]
    if writes_before:
        assert ask_file(aside, "FROM early") == [(7,)]


def test_a_query_does_not_disturb_an_analysts_tables(site):
    ask_file(site.database, "CREATE TABLE mine AS SELECT 7", read_only=False)
    assert roadlake("query", COUNT, site=site.path).returncode == 0
    assert ask_file(site.database, "FROM mine") == [(7,)]


def test_a_moved_site_works_after_any_command(site, tmp_path):
    moved = shutil.move(site.path, tmp_path / "ailleurs é")
    assert roadlake("status", site=moved).returncode == 0
    assert ask_file(moved / "traffic.duckdb", COUNT) == [(1,)]
    assert not (moved / "analyst-work").exists()


def test_it_can_be_attached_under_any_name(site):
    with duckdb.connect() as db:
        db.execute(f"ATTACH '{site.database}' AS lake (READ_ONLY)")
        assert db.execute("SELECT count(*) FROM lake.detector_health").fetchall() == [(1,)]
