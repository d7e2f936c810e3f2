"""Days, intervals and end stamps."""

from datetime import date, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from roadlake.tasks.ingest.intervals import infer_intervals, typical_gaps
from tests.tasks.ingest.feeds import deliver, feed, stored

RNG = np.random.default_rng(3)


@pytest.mark.parametrize(
    ("seconds", "expected"),
    [
        (np.arange(100) * 45, 45),
        (np.arange(100) * 60.06, 60),
        (np.arange(500) * 30 + RNG.uniform(-5, 5, 500), 30),
        (np.sort(RNG.choice(1000, 400, replace=False)) * 20, 20),  # most polls lost
        ([0, 300], 300),
        ([0, 20_000], 15),
        ([0], 15),
    ],
)
def test_the_interval_is_the_typical_short_gap(seconds, expected):
    stamps = pl.Series((np.array(seconds) * 1e6).astype(int)).cast(pl.Datetime("us", "UTC"))
    assert infer_intervals(typical_gaps(pl.DataFrame({"detector_id": "d", "ts": stamps})), 15) == {"d": expected}


def test_the_interval_does_not_depend_on_how_the_feed_is_cut(tmp_path):
    rows = feed(range(0, 2100, 300), start=datetime(2023, 12, 31, 23, 30))  # the last reading is alone in its year
    whole, _ = deliver(tmp_path / "whole", {"all.csv": rows})
    for part in ([6], [0, 2], [1, 3, 4, 5]):
        cut, _ = deliver(tmp_path / "cut", {f"{row}.csv": rows[row] for row in part})
    assert stored(cut).drop("source_file").equals(stored(whole).drop("source_file"))
    assert stored(cut).select("day", "interval_s").rows()[-2:] == [(date(2023, 12, 31), 300), (date(2024, 1, 1), 300)]


def test_a_new_step_changes_the_interval_that_fell_back_on_it(tmp_path):
    deliver(tmp_path, {"a.csv": feed([0])})
    site, _ = deliver(tmp_path, {}, "step_s = 900")
    assert stored(site)["interval_s"].to_list() == [900]


def polls(*rows):
    """An RTMS log from (seconds after 23:55, message number, volume)."""
    start = datetime(2015, 3, 26, 23, 55)
    lines = [f"{start + timedelta(seconds=s):%m/%d/%Y  %I:%M:%S%p},R,1,{number % 256},{n}\n" for s, number, n in rows]
    return "DateTimeStamp,RTMS_NAME,Zone,MsgNumber,Volume\n" + "".join(lines)


def test_polls_begin_a_period_before_their_stamp_whatever_the_files(tmp_path):
    log = [(1, 253, 1), (62, 254, 2), (120, 255, 3), (181, 255, 3), (241, 257, 4), (303, 258, 5), (423, 260, 6)]
    whole, summary = deliver(tmp_path / "whole", {"log.csv": polls(*log)})
    rows = stored(whole)
    assert rows.select("volume", "interval_s").rows() == [(volume, 60) for volume in range(1, 7)]
    last_starts = [f"{ts:%H:%M:%S}" for ts in rows["ts"].tail(3)]
    assert last_starts == ["04:58:01", "04:59:03", "05:01:03"]  # a lost poll does not lengthen the next interval
    assert ([day.day for day in rows["day"]], summary.duplicates) == ([26] * 5 + [27], 1)
    for name, part in (("c.csv", log[5:]), ("a.csv", log[:3]), ("b.csv", log[3:5])):
        cut, _ = deliver(tmp_path / "cut", {name: polls(*part)})
    assert stored(cut).drop("source_file").equals(rows.drop("source_file"))


def test_a_last_poll_after_midnight_makes_no_day(tmp_path):
    site, _ = deliver(tmp_path, {"log.csv": polls(*((7 + 60 * n, n, 1) for n in range(6)))})
    assert site.lake.days("ingest") == [date(2015, 3, 26)]


def test_a_number_that_wraps_around_or_never_moves_is_no_repeat(tmp_path):
    wrapped = polls(*((-40_000 + 60 * n, n, 1) for n in (0, 1, 2, 3, 259, 260)))
    still = polls(*((-600 + 60 * n, 0, 0) for n in range(8))).replace(",R,", ",S,")
    site, _ = deliver(tmp_path, {"wrapped.csv": wrapped, "still.csv": still})
    assert stored(site)["station_id"].to_list() == ["R"] * 6 + ["S"] * 8


def test_a_poller_faster_than_its_sensor_does_not_set_the_period(tmp_path):
    site, _ = deliver(tmp_path, {"log.csv": polls(*((s - 3000, s // 30, 1) for s in range(0, 1200, 20)))})
    assert stored(site)["interval_s"].to_list() == [30] * 40


@pytest.mark.parametrize(("day", "steps"), [(date(2024, 3, 10), 92), (date(2024, 11, 3), 100)])
def test_a_clock_change_day_has_all_its_intervals(tmp_path, day, steps):
    instants = pl.datetime_range(day, day + timedelta(1), "15m", closed="left", time_zone="America/Chicago", eager=True)
    rows = pl.DataFrame({"station_id": "a", "timestamp": instants.dt.replace_time_zone(None), "volume": range(steps)})
    site, _ = deliver(tmp_path, {"a.csv": rows})
    assert stored(site).select("day", "interval_s", "volume").rows() == [(day, 900, n) for n in range(steps)]
