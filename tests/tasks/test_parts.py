"""A large day is split by corridor. These tests make the partitions small, so that a small day is split."""

from datetime import timedelta

import polars as pl
import pytest

from roadlake.data_lake.store.history import vacuum
from roadlake.data_lake.tables.ingest import READINGS
from roadlake.tasks.ingest import fragments, parse, readings
from roadlake.tasks.shared.reading_files import ReadingFiles
from tests.support import make_site, run_steps
from tests.support.networks import DAY, differing, network


def run(folder, files):
    site = make_site(folder, files)
    run_steps(site, "ingest", "prepare", "impute", "forecast")
    return site


@pytest.fixture
def small_partitions(monkeypatch):
    def shrink(memory_bytes=10**9):
        monkeypatch.setattr("roadlake.tasks.shared.partitions.PART_ROWS", 1800)
        monkeypatch.setattr(fragments, "MAX_MEMORY_BYTES", memory_bytes)
        monkeypatch.setattr(parse, "BUFFER_ROWS", 1000)
        for module in (fragments, readings):
            monkeypatch.setattr(module, "CHUNK_ROWS", 700)

    return shrink


@pytest.mark.parametrize(("seed", "memory_bytes"), [(0, 10**9), (1, 0)])
def test_partitions_hold_whole_corridors_and_change_no_row(tmp_path, small_partitions, seed, memory_bytes):
    files = network(seed)
    whole = run(tmp_path / "whole", files)
    small_partitions(memory_bytes)
    site = run(tmp_path / "split", files)

    record = site.lake.record("ingest", DAY)
    assert record.fingerprint == whole.lake.record("ingest", DAY).fingerprint
    by_file = [
        pl.read_parquet(path).join(files["stations.csv"], "station_id") for path in site.lake.files(READINGS, record)
    ]
    assert [rows["corridor"].unique().to_list() for rows in by_file] == [["a"], ["b"], ["c"], ["d"]]
    assert len(site.lake.record("prepare", DAY).parts["lane_traffic"]) >= 4
    assert differing(site, whole) == []


def test_a_corridor_is_read_from_its_file_alone(tmp_path, small_partitions):
    small_partitions()
    files = network(0)
    site = make_site(tmp_path, files)
    run_steps(site, "ingest")
    last = files["stations.csv"].filter(corridor="d")["station_id"]
    expected = site.lake.read(READINGS, DAY).filter(pl.col("station_id").is_in(last.implode()))
    for path in site.lake.files(READINGS, site.lake.record("ingest", DAY))[:-1]:
        (tmp_path / path).unlink()
    assert ReadingFiles(site, DAY).scan(expected["detector_id"].unique()).collect().equals(expected)


def test_a_split_day_takes_a_changed_file_and_a_changed_inventory(tmp_path, small_partitions):
    files = network(2)
    later = {
        "inbox/b.parquet": files["inbox/b.parquet"].head(200),
        "stations.csv": files["stations.csv"].with_columns(corridor=pl.Series(list("dcba" * 3))),
    }
    whole = run(tmp_path / "whole", files | later)
    small_partitions()
    run(tmp_path / "split", files)
    for name, content in later.items():
        site = run(tmp_path / "split", {name: content})
    vacuum(site.lake, timedelta(0), dry_run=False)
    run_steps(site, "prepare", force=True)
    assert differing(site, whole) == []


def test_one_corridor_too_large_for_a_partition_is_cut_between_stations(tmp_path, small_partitions):
    small_partitions()
    site = make_site(tmp_path, {"inbox/a.parquet": network(3)["inbox/a.parquet"]})
    run_steps(site, "ingest")
    by_file = [pl.read_parquet(path) for path in site.lake.files(READINGS, site.lake.record("ingest", DAY))]
    assert len(by_file) == 4
    assert sum(rows["station_id"].n_unique() for rows in by_file) == 13


def test_a_day_in_many_files_is_not_written_again_by_every_batch(tmp_path, monkeypatch):
    monkeypatch.setattr("roadlake.tasks.ingest.run.BATCH_ROWS", 100)
    rows = network(4)["inbox/a.parquet"]
    site = make_site(tmp_path, {f"inbox/{n}.parquet": part for n, part in enumerate(rows.iter_slices(700))})
    run_steps(site, "ingest")
    record = site.lake.record("ingest", DAY)
    assert (record.number, record.rows("readings")) == (2, rows.height)
