"""`ingest` over several runs: what is read again, what is kept, and how readings are deduplicated."""

import gzip
import os
import shutil
import subprocess
import sys
from datetime import date, datetime
from itertools import pairwise

import pytest

from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, READING_COPIES, REJECTED, STATIONS
from roadlake.tasks import ingest
from roadlake.tasks.ingest import fragments, parse, run
from roadlake.tasks.ingest.deduplicate import precedence
from tests.support import make_site, query
from tests.tasks.ingest.feeds import deliver, feed, stored, versions

DAY_S = 86_400


def test_a_run_is_summed_up_and_shown_in_the_views(tmp_path):
    text = feed([0, 30, 30, 60], [1, 2, 2, None]).write_csv() + "a,never,1\n"
    notes = {".hidden": "x", "README": "x", "why.txt": "Sent by the county.", "b.csv.part": "x", ".git/x": "x"}
    site, summary = deliver(tmp_path, {"sub/a.csv": text, **notes})
    assert (summary.files, summary.rows, summary.rejected, summary.duplicates, summary.empty) == (1, 5, 1, 1, 1)
    assert (summary.days, summary.unreadable) == ([date(2024, 7, 18)], {})
    assert any(note.startswith("station a: not in the inventory") for note in summary.notes)
    rows = query(site, "SELECT detector_id, lane, interval_s, volume, source_file FROM readings ORDER BY ts").rows()
    assert rows == [("a:0", 0, 30, 1, "sub/a.csv"), ("a:0", 0, 30, 2, "sub/a.csv")]
    assert query(site, "SELECT source_file, line, text FROM rejected").rows() == [("sub/a.csv", 6, "a,never,1")]
    assert query(site, "SELECT format, rows FROM source_files WHERE rows > 0").rows() == [("readings", 5)]


def test_nothing_new_writes_nothing(tmp_path):
    site, _ = deliver(tmp_path / "site", {"a.csv": feed([0, 30]), "bad.csv": "?", "../stations.csv": "station_id\na\n"})
    before = versions(site)
    os.utime(site.inbox / "a.csv", (1, 1))
    shutil.copytree(site.path, tmp_path / "copy")
    for unchanged in (site, make_site(tmp_path / "copy")):
        assert not ingest.pending(unchanged)
        assert ingest.read_inbox(unchanged, "again") == ingest.Summary()
        assert versions(unchanged) == before


def test_asking_what_is_new_loads_no_reader():
    code = "import sys, roadlake.tasks.ingest; print([m for m in sys.modules if m.endswith(('.formats', 'scipy'))])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "[]\n"


def test_a_changed_file_replaces_only_its_own_rows(tmp_path):
    site, _ = deliver(tmp_path, {"a.csv": feed([0, DAY_S, 2 * DAY_S]), "b.csv": feed([DAY_S], 7, station="b")})
    (site.inbox / "b.csv").unlink()
    assert not ingest.pending(site)
    site, summary = deliver(tmp_path, {"a.csv": feed([0, DAY_S], [1, 2])})
    assert summary.days == [date(2024, 7, 19), date(2024, 7, 20)]
    assert stored(site).select("station_id", "volume").rows() == [("a", 1), ("a", 2), ("b", 7)]


def test_the_kept_copy_does_not_depend_on_arrival(tmp_path):
    files = {
        "day.csv": feed([0, 30, 60], 1, speed_mph=50.0),
        "day_v9.csv": feed([30, 30, 90], [8, 9, 9], speed_mph=None),
        "day_v10.csv": feed([60, 90], 10),
    }
    deliveries_by_site = {"at once": [list(files)], "backward": [[name] for name in reversed(files)]}
    for folder, deliveries in deliveries_by_site.items():
        for names in deliveries:
            site, summary = deliver(tmp_path / folder, {name: files[name] for name in names})
        assert stored(site).select("volume", "speed_mph", "source_file").rows() == [
            (1, 50, "day.csv"),
            (9, None, "day_v9.csv"),  # its later line, and its empty speed too
            (10, 50, "day_v10.csv"),  # which has no speed column to say otherwise
            (10, None, "day_v10.csv"),
        ]
        assert any("differ from a later copy" in note for note in summary.notes)
    (site.inbox / "day.csv").unlink()
    site, _ = deliver(site.path, {"day_v9.csv": feed([120]), "day_v10.csv": feed([150])})
    assert stored(site)["speed_mph"].to_list() == [50, 50, 50, None, None]
    assert stored(site, READING_COPIES).is_empty()


def test_later_names_sort_last():
    names = ["day.csv", "day (1).csv", "day-2.csv.gz", "day_v9.csv", "day_v10.csv", "../stations.csv"]
    assert all(precedence(early) < precedence(late) for early, late in pairwise(names))


def test_a_second_delivery_counts_no_vehicle_twice_and_redoes_no_later_step(tmp_path):
    site, _ = deliver(tmp_path, {"a.csv": feed([0, 30])})
    fingerprint = site.lake.record("ingest", date(2024, 7, 18)).fingerprint
    site, summary = deliver(tmp_path, {"a_again.csv": feed([0, 30])})
    assert (summary.duplicates, stored(site)["volume"].sum()) == (2, 2)
    assert site.lake.record("ingest", date(2024, 7, 18)).fingerprint == fingerprint


def test_coarse_readings_give_way_to_fine_ones(tmp_path):
    files = {"fine.csv": feed(range(30, 300, 30), interval_s=30), "z.csv": feed([0, 300], 10, interval_s=300)}
    site, summary = deliver(tmp_path, files)
    assert (stored(site)["volume"].to_list(), summary.duplicates) == ([1] * 9 + [10], 1)


def test_a_total_beside_its_lanes_is_not_added_to_them(tmp_path):
    site, summary = deliver(tmp_path, {"a.csv": feed([0, 0, 0], lane=[0, 1, 2])})
    assert stored(site, DETECTORS_SEEN)["in_station_total"].to_list() == [False, True, True]
    assert any("if lanes count from 0" in note for note in summary.notes)
    site, _ = deliver(tmp_path, {}, '[[source]]\nmatch = "*"\nlanes = { 0 = 1, 1 = 2, 2 = 3 }')
    assert stored(site, DETECTORS_SEEN).select("lane", "in_station_total").rows() == [(1, True), (2, True), (3, True)]


def test_ids_are_text_and_a_respelled_one_is_pointed_out(tmp_path):
    site, summary = deliver(
        tmp_path, {"a.csv": feed([0, 0], station=["007", "7"]), "../stations.csv": "station_id\n007"}
    )
    assert stored(site)["station_id"].to_list() == ["007", "7"]
    assert any(note.startswith("station 7: the inventory has this number in another") for note in summary.notes)


def test_a_detector_id_shared_by_stations_is_reported(tmp_path):
    _, summary = deliver(tmp_path, {"a.csv": feed([0, 0], station=["a", "b"], detector_id="1")})
    assert any(note.startswith("1: one detector_id stands for several stations") for note in summary.notes)


def test_a_truncated_file_loses_nothing_and_is_retried(tmp_path):
    whole = gzip.compress(feed([0, 30, 60]).write_csv().encode())
    deliver(tmp_path, {"a.csv.gz": gzip.compress(feed([0]).write_csv().encode() + b"bad\n")})
    site, summary = deliver(tmp_path, {"a.csv.gz": whole[:-9], "b.csv": feed([0], station="b")})
    assert "truncated" in summary.unreadable["a.csv.gz"]
    assert (stored(site).height, site.lake.read(REJECTED)["line"].to_list()) == (2, [0, 3])
    assert not ingest.pending(site)
    assert ingest.unreadable_files(site) == summary.unreadable
    site, summary = deliver(tmp_path, {"a.csv.gz": whole})
    assert (stored(site).height, site.lake.read(REJECTED).height, ingest.unreadable_files(site)) == (4, 0, {})


def test_a_fault_found_at_the_end_of_a_file_leaves_none_of_it(tmp_path):
    site, summary = deliver(tmp_path, {"a.csv": feed([0, 30], occupancy=12.0)})
    assert (list(summary.unreadable), site.lake.days("ingest")) == (["a.csv"], [])
    (site.inbox / "a.csv").unlink()
    assert ingest.pending(site)
    ingest.read_inbox(site, "after")
    assert site.lake.read(REJECTED).is_empty()


def test_a_changed_block_rereads_only_its_files(tmp_path):
    deliver(tmp_path, {"x/a.csv": feed([0, 30], occupancy=12.0), "b.csv": feed([0], station="b")})
    site, summary = deliver(tmp_path, {}, '[[source]]\nmatch = "x/*"\noccupancy_unit = "percent"')
    assert (summary.files, stored(site)["occupancy"].to_list()) == (1, [0.12, 0.12, None])


def test_a_new_time_zone_moves_even_the_rows_of_removed_files(tmp_path):
    evening = datetime(2024, 7, 18, 20)
    site, _ = deliver(tmp_path, {"gone.csv": feed([0], start=evening), "here.csv": feed([0], 2, evening, "b")})
    (site.inbox / "gone.csv").unlink()
    site, _ = deliver(tmp_path, {}, timezone="UTC")
    assert [(ts.hour, day.day, n) for ts, day, n in stored(site)["ts", "day", "volume"].rows()] == [
        (20, 18, 2),
        (1, 19, 1),
    ]


def test_a_crash_before_the_manifest_orphans_no_rows(tmp_path, monkeypatch):
    publish = Lake.publish

    def crash(lake, draft, *arguments, **options):
        if draft.step == "files":
            raise KeyboardInterrupt
        return publish(lake, draft, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Lake, "publish", crash)
        deliver(tmp_path, {"a.csv": feed([0]), "../stations.csv": "station_id\nold\n"})
    site, _ = deliver(tmp_path, {"a.csv": feed([DAY_S]), "../stations.csv": "station_id\nnew\n"})
    assert stored(site)["day"].to_list() == [date(2024, 7, 19)]
    assert site.lake.read(STATIONS)["station_id"].to_list() == ["new"]


def test_force_writes_the_named_day_again(tmp_path):
    site, _ = deliver(tmp_path, {"a.csv": feed([0, DAY_S])})
    assert ingest.read_inbox(site, "forced", lambda day: day.day == 19).days == [date(2024, 7, 19)]


def test_small_chunks_and_batches_give_the_same_rows(tmp_path, monkeypatch):
    files = {
        f"{part}.csv": feed([30 * (step // 3) for step in range(9 * part, 9 * part + 12)], part, lane=[3, 1, 2] * 4)
        for part in range(3)
    }
    whole, _ = deliver(tmp_path / "whole", files)
    monkeypatch.setattr(parse, "BUFFER_ROWS", 5)
    monkeypatch.setattr(fragments, "MAX_MEMORY_BYTES", 500)
    monkeypatch.setattr(fragments, "CHUNK_ROWS", 7)
    monkeypatch.setattr(run, "BATCH_ROWS", 20)
    chunked, _ = deliver(tmp_path / "chunked", files)
    assert stored(chunked).equals(stored(whole))
    assert len({site.lake.record("ingest", date(2024, 7, 18)).fingerprint for site in (whole, chunked)}) == 1
