"""Each step reads only the tables and days that it declares. Otherwise a day could miss a change of its input."""

import shutil
from dataclasses import replace
from datetime import date, timedelta
from typing import NamedTuple

import polars as pl
import pytest

from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.tables import all_tables
from roadlake.tasks.forecast.retraining import cache_folder
from roadlake.tasks.shared.contests import standing_contest
from roadlake.tasks.steps import ALL_TABLES, BRANCHES, STAGES, STEPS, steps_without
from tests.support import generated, make_site, run_steps

SHORT_WINDOWS = "[impute]\nhistory_days = 1\n[forecast]\nhistory_days = 1"
# Seen from the last day, some day lies beyond each window: 1 day for `impute`, 7 and 8, and 28 for two steps.
DAY_INDEXES = (0, 21, 29, 30, 31)
LAST_DAY = generated.day(DAY_INDEXES[-1])
MODEL = "its model"


class Read(NamedTuple):
    step: str  # the step that stores it
    table: str
    day: date | None


def raw_files():
    """Readings with a silent lane on the last day, and a few probes on every day."""
    files = generated.files(*DAY_INDEXES, hours=(7, 8))
    last_file = f"inbox/{LAST_DAY}.csv"
    files[last_file] = files[last_file].remove(station_id="S16", lane=2)
    for index in DAY_INDEXES:
        stamps = [f"{generated.day(index)}T07:{minute:02}:00" for minute in range(60)]
        probes = {"timestamp": stamps, "corridor": "Main", "milepost": 1.3, "speed_mph": 55.0}
        files[f"inbox/probes/{index}.csv"] = pl.DataFrame(probes)
    return files


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("site"), raw_files(), SHORT_WINDOWS)
    run_steps(site)
    return site


@pytest.fixture(scope="module")
def reads_by_step(site):
    return {name: record_reads(site, step) for name, step in STEPS.items()}


def record_reads(site, step):
    """Compute the last day, and note each table that is scanned, each file that is opened and each stored model."""
    reads = set()
    shutil.rmtree(cache_folder(site), ignore_errors=True)
    storage_class = type(site.lake.storage)
    scan = Lake.scan
    blob = Lake.blob
    uri = storage_class.uri
    read_by_key = {}
    for table in all_tables().values():
        for record in site.lake.history(table.step):
            for file in record.parts.get(table.name, []):
                read_by_key[f"tables/{table.name}/{file.path}"] = Read(table.step, table.name, record.day)

    def recording_scan(lake, table, day=None, *arguments, **options):
        reads.add(Read(table.step, table.name, day))
        return scan(lake, table, day, *arguments, **options)

    def recording_blob(lake, record, name):
        if record.step != "ingest":  # the blob of `ingest` is only an index of its readings
            reads.add(Read(record.step, MODEL, record.day))
        return blob(lake, record, name)

    def recording_uri(storage, key):
        if key in read_by_key:  # SQL opens files without `scan`
            reads.add(read_by_key[key])
        return uri(storage, key)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Lake, "scan", recording_scan)
        patch.setattr(Lake, "blob", recording_blob)
        patch.setattr(storage_class, "uri", recording_uri)
        step.compute(site, LAST_DAY)
    return reads


def is_declared(site, step, read):
    if read.step == "inventory":
        return True
    if read.step == "events":
        return bool(step.event_kinds)
    if read.step == "files":
        return step.reads_rejections
    if read.step == step.name:
        return step.holds_contests and read.day == standing_contest(site, step.name, LAST_DAY).day
    if read.table == MODEL:
        return read.step == step.model_from and read.day < LAST_DAY
    window_start = LAST_DAY - timedelta(step.window_days(site.settings))
    is_remembered = read.day and LAST_DAY - timedelta(step.memory_days) <= read.day < LAST_DAY
    if is_remembered and read.table in step.reads_memory.get(read.step, ()):
        return True
    if read.day == LAST_DAY:
        tables = step.reads.get(read.step, ())
    elif read.day and window_start <= read.day < LAST_DAY:
        tables = step.reads_history.get(read.step, ())
    else:
        return False
    return tables == ALL_TABLES or read.table in tables


def undeclared(site, step, reads):
    return sorted(((read.table, read.day) for read in reads if not is_declared(site, step, read)), key=str)


@pytest.mark.parametrize("name", STEPS)
def test_a_step_reads_only_what_it_declares(site, reads_by_step, name):
    assert reads_by_step[name]
    assert undeclared(site, STEPS[name], reads_by_step[name]) == []


def test_an_undeclared_table_day_or_model_is_found(site, reads_by_step):
    without_probes = replace(STEPS["estimate"], reads=STEPS["estimate"].reads | {"ingest": ("detectors_seen",)})
    assert undeclared(site, without_probes, reads_by_step["estimate"]) == [("probes", LAST_DAY)]

    shorter_window = replace(STEPS["prepare"], window_days=lambda _: 1)
    beyond_it = {generated.day(21), generated.day(29)}
    assert {day for _, day in undeclared(site, shorter_window, reads_by_step["prepare"])} == beyond_it

    without_model = replace(STEPS["forecast"], model_from=None)
    assert undeclared(site, without_model, reads_by_step["forecast"]) == [(MODEL, generated.day(30))]


@pytest.mark.parametrize("name", STEPS)
def test_declared_tables_belong_to_the_step_that_they_are_listed_under(name):
    for owner, tables in [
        *STEPS[name].reads.items(),
        *STEPS[name].reads_history.items(),
        *STEPS[name].reads_memory.items(),
    ]:
        if tables != ALL_TABLES:
            assert {all_tables()[table].step for table in tables} == {owner}


def test_stages_and_branches_follow_from_the_declarations():
    assert STAGES == (
        ("prepare",),
        ("train", "impute", "estimate", "reconstruct", "outlook"),
        ("detect", "forecast", "score_outlook"),
        ("report",),
    )
    assert list(BRANCHES) == ["reconstruct", "estimate", "impute", "forecast", "outlook"]
    others = ["reconstruct", "estimate", "impute", "outlook"]
    assert steps_without(others) == ("ingest", "prepare", "train", "forecast", "report")
