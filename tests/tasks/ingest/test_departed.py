"""Files that are renamed, overwritten, cut short or gone: no row is lost or kept without a word."""

import random
from datetime import date, datetime

import polars as pl
import pytest

from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.tables.ingest import REJECTED, SOURCE_FILES
from roadlake.tasks import ingest
from tests.data_lake.readers.reading import read, zipped
from tests.tasks.ingest.feeds import deliver, feed, stored

DAY_S = 86_400
HEADER = "station_id,timestamp,volume\n"


def volumes(site):
    return stored(site)["volume"].to_list()


@pytest.mark.parametrize("is_copied_first", [False, True])
def test_a_renamed_file_can_be_corrected_and_withdrawn(tmp_path, is_copied_first):
    site, _ = deliver(tmp_path, {"z.csv": feed([0, 30], 1)})
    fingerprint = site.lake.record("ingest", date(2024, 7, 18)).fingerprint
    if is_copied_first:
        deliver(tmp_path, {"archive/a.csv": feed([0, 30], 1)})
    (site.inbox / "z.csv").unlink()
    assert ingest.pending(site) == is_copied_first
    site, _ = deliver(tmp_path, {"archive/a.csv": feed([0, 30], 1)})
    assert site.lake.read(SOURCE_FILES)["source_file"].to_list() == ["archive/a.csv"]
    assert (site.lake.record("ingest", date(2024, 7, 18)).fingerprint, ingest.pending(site)) == (fingerprint, False)

    assert volumes(deliver(tmp_path, {"archive/a.csv": feed([0, 30], 2)})[0]) == [2, 2]
    assert volumes(deliver(tmp_path, {"archive/a.csv": HEADER})[0]) == []


def test_equal_files_of_other_detectors_or_days_are_no_renames(tmp_path):
    dead = bytes(2880)
    site, _ = deliver(tmp_path, {"20240718/1.v30": dead})
    (site.inbox / "20240718/1.v30").unlink()
    site, _ = deliver(tmp_path, {"20240718/2.v30": dead, "20240719/1.v30": dead})
    assert stored(site).select("day", "detector_id").n_unique() == 3
    assert not ingest.pending(site)


def test_a_departed_file_that_beats_a_correction_is_named_and_can_be_withdrawn(tmp_path):
    site, _ = deliver(tmp_path, {"z.csv": feed([0, 30], 1)})
    (site.inbox / "z.csv").unlink()
    site, summary = deliver(tmp_path, {"a.csv": feed([0, 30], 2)})
    assert volumes(site) == [1, 1]
    assert any(note.startswith("z.csv: no longer in inbox/") for note in summary.notes)
    assert volumes(deliver(tmp_path, {"z.csv": HEADER})[0]) == [2, 2]


@pytest.mark.parametrize(
    ("name", "pack", "message"),
    [
        ("a.txt", str, "Service Unavailable\nPlease try again later.\n"),
        ("a.txt", str, "<html><body>Bad gateway</body></html>"),
        ("a.csv", str, f"{HEADER}ERROR: the query timed out\n"),
        ("a.zip", lambda text: zipped({"a.txt": text, "b.csv": HEADER + "b,2024-07-18 12:00,5\n"}), "No such report"),
    ],
)
def test_a_delivery_overwritten_by_an_error_message_keeps_its_rows(tmp_path, name, pack, message):
    site, _ = deliver(tmp_path, {name: pack(feed([0, 30]).write_csv()), "notes.txt": "Sent by the county."})
    before = volumes(site)
    for attempt in ("", " again"):
        site, summary = deliver(tmp_path, {name: pack(message + attempt), "notes.txt": f"Ask them{attempt}."})
        assert (list(summary.unreadable), volumes(site)) == ([name], before)
    assert len(volumes(deliver(tmp_path, {name: pack(HEADER)})[0])) == len(before) - 2


def test_new_settings_name_the_days_whose_files_are_gone(tmp_path):
    files = {"x/gone.csv": feed([0]), "x/here.csv": feed([DAY_S]), "y/gone.csv": feed([3 * DAY_S])}
    site, _ = deliver(tmp_path, files)
    for name in ("x/gone.csv", "y/gone.csv"):
        (site.inbox / name).unlink()
    block = '[[source]]\nmatch = "y/*"\nclock_offset_s = 60'

    def notes(settings, timezone="America/Chicago"):
        return [note for note in deliver(tmp_path, {}, settings, timezone)[1].notes if "left inbox/" in note]

    (note,) = notes(block)
    assert ("[[source]]" in note, "2024-07-21" in note, "2024-07-18" in note) == (True, True, False)
    assert notes(block) == []
    (note,) = notes(block, "America/New_York")
    assert ("timezone" in note, "2024-07-18, 2024-07-21" in note) == (True, True)


def test_a_change_of_time_zone_that_is_killed_between_two_days_loses_no_row(tmp_path, monkeypatch):
    site, _ = deliver(tmp_path, {"gone.csv": feed([0, 6 * 3600], [1, 2], datetime(2024, 7, 18, 16))})
    (site.inbox / "gone.csv").unlink()
    publish = Lake.publish

    def crash(lake, draft, *arguments, **options):
        if draft.day == date(2024, 7, 19):
            raise KeyboardInterrupt
        return publish(lake, draft, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Lake, "publish", crash)
        deliver(tmp_path, {}, timezone="UTC")
    site, _ = deliver(tmp_path, {}, timezone="UTC")
    assert [(day.day, volume) for day, volume in stored(site)["day", "volume"].rows()] == [(18, 1), (19, 2)]


def test_a_last_line_cut_short_is_rejected_until_the_rest_arrives(tmp_path):
    text = feed([0, 30, 60, 90], speed_mph=[61.5, 58.0, 63.5, 72.5]).write_csv()
    site, _ = deliver(tmp_path, {"a.csv": text[:-4]})
    assert stored(site)["speed_mph"].to_list() == [61.5, 58.0, 63.5]
    assert site.lake.read(REJECTED).select("line", pl.col("reason").str.contains("cut short")).rows() == [(5, True)]
    site, _ = deliver(tmp_path, {"a.csv": text.rstrip()})
    assert (stored(site)["speed_mph"][-1], site.lake.read(REJECTED).height) == (72.5, 0)


def test_wherever_a_file_of_speeds_is_cut_no_other_speed_is_read():
    rng = random.Random(0)
    speeds = [round(rng.uniform(10, 80), 1) for _ in range(40)]
    text = feed(range(0, 30 * len(speeds), 30), speed_mph=speeds).write_csv()
    for end in range(len(text) - 80, len(text)):
        found = read(text[:end]).frame("readings")["speed_mph"].drop_nulls().to_list()
        assert found == speeds[: len(found)]
    assert found == speeds
