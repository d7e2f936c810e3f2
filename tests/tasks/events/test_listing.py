"""Reading events.csv, the view `events`, the days that a change redoes, and the holidays."""

import io
import subprocess
import sys
from datetime import UTC, date, datetime, timedelta

import numpy as np
import openpyxl
import polars as pl
import pytest

from roadlake.data_lake.calendar import holidays
from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.events import CORRECTIONS
from roadlake.data_lake.readers.base import Unreadable
from roadlake.data_lake.readers.files import read_stream
from roadlake.data_lake.store.record import Draft, Fingerprint
from roadlake.flows.pipeline import run_ingest
from roadlake.tasks.orchestration.planner import Planner, RunRequest
from roadlake.tasks.shared.calendar import like_days
from roadlake.tasks.shared.events import covered_places, events_on, places_on
from roadlake.tasks.steps import STEPS
from tests.support import make_site, query, run_steps
from tests.support.corridors import CORRIDOR, GeneratedCorridor

HEADER = "kind,start,end,station_id,corridor,from_milepost,lane,factor\n"


def read(content, timezone="America/Chicago"):
    data = io.BytesIO(content.encode() if isinstance(content, str) else content)
    (batch,) = (batch for batch in read_stream(data, "events", timezone, site_table="events") if batch.rows)
    return batch


def utc(text):
    return text and datetime.fromisoformat(text).replace(tzinfo=UTC)


@pytest.mark.parametrize(
    ("cells", "started_at", "ended_at", "last_day"),
    [
        ("2025-03-08,2025-03-09", "2025-03-08 06:00", "2025-03-10 05:00", date(2025, 3, 9)),
        ("2025-06-02,2025-06-03 00:00", "2025-06-02 05:00", "2025-06-03 05:00", date(2025, 6, 2)),
        ("6/2/2025 10:00 PM,6/13/2025", "2025-06-03 03:00", "2025-06-14 05:00", date(2025, 6, 13)),
        ("2025-06-02T10:00Z,2025-06-02T12:00+01:00", "2025-06-02 10:00", "2025-06-02 11:00", date(2025, 6, 2)),
        ("2025-11-02 01:40,2025-11-02 01:10", "2025-11-02 06:40", "2025-11-02 07:10", date(2025, 11, 2)),
        ("2025-06-02,", "2025-06-02 05:00", None, None),
        ("2025-06-02,9999-12-31", "2025-06-02 05:00", None, None),
    ],
)
def test_times_are_local_and_a_date_includes_its_day(cells, started_at, ended_at, last_day):
    events = read(f"kind,start,end\nBad Data,{cells}").events
    assert events.select("started_at", "ended_at", "last_day").rows() == [(utc(started_at), utc(ended_at), last_day)]


def test_a_day_whose_midnight_is_skipped():
    events = read("kind,start,end\nclosure,2025-09-07,2025-09-07", "America/Santiago").events
    assert (events["ended_at"] - events["started_at"]).item() == timedelta(hours=23)


def test_a_workbook_has_dates_as_midnights():
    workbook = openpyxl.Workbook()
    for row in (
        ["Kind", "Start", "End", "Corridor", "From km post"],
        ["closure", date(2025, 6, 2), date(2025, 6, 3), "A", 16.09344],
        ["closure", datetime(2025, 6, 2, 22), date(2025, 6, 3), "A"],
    ):
        workbook.active.append(row)
    data = io.BytesIO()
    workbook.save(data)
    batch = read(data.getvalue())
    assert batch.events.select("last_day", pl.col("from_milepost").round(4)).rows() == [(date(2025, 6, 3), 10)]
    assert "may mean midnight or that whole day" in batch.rejected["reason"].item()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("closed,2025-06-02,,S1,,,,", "kind 'closed' is not one of bad_data"),
        (",2025-06-02,,S1,,,,", "kind is empty"),
        ("closure,,,S1,,,,", "start is empty"),
        ("closure,2025-06-02,soon,S1,,,,", "end 'soon' is not a date"),
        ("closure,2025-06-02 10:00,2025-06-02 09:00,S1,,,,", "is before the start"),
        ("bad_data,2025-06-02 10:00,2025-06-02 10:00,S1,,,,", "covers nothing"),
        ("closure,2025-03-09 02:30,,S1,,,,", "hour that clocks skip"),
        ("closure,2025-06-02,,,,12.5,,", "from_milepost '12.5' needs a corridor"),
        ("closure,2025-06-02,,S1,,,left,", "lane 'left' is not a number"),
        ("count_factor,2025-06-02,,S1,,,,", "factor is empty"),
        ("count_factor,2025-06-02,,S1,,,,0", "factor '0' is not between"),
        ("bad_data,2025-06-02,,S1,,,,1.2", "needs the kind count_factor"),
    ],
)
def test_a_bad_row_is_rejected_with_its_line_and_cause(row, cause):
    batch = read(f"{HEADER}weather,2025-06-01,,,,,,\n{row}")
    assert batch.events["kind"].to_list() == ["weather"]
    assert batch.rejected["line"].item() == 3
    assert cause in batch.rejected["reason"].item()


@pytest.mark.parametrize("column", ["station", "Detector", "road", "milepost", "until", "lanes"])
def test_a_misnamed_column_does_not_widen_an_event(column):
    with pytest.raises(Unreadable, match=f"line 1: the column {column} is not known"):
        read(f"kind,start,{column}\nbad_data,2025-06-02,4")


def test_where_a_row_applies(tmp_path):
    stations = "station_id,corridor,milepost,direction\nA,X,1,increasing\nB,X,2,increasing\nC,X,3,decreasing\nD,Y,2,"
    expected = {
        "closure,,,,,,": "A:1 A:2 B:1 C D:1",
        "closure,A:2,,,,,": "A:2",
        "closure,,A,Y,7,,": "A:1 A:2",
        "closure,,,X,,,1": "A:1 B:1",
        "closure,,,X (decreasing),,,": "C",
        "closure,,,X,3,1.5,": "B:1 C",
        "closure,,,X,2,,": "B:1",
        "bad_data,,,X,2,,": "B:1 C",
        "bad_data,,,X,,2,": "A:1 A:2 B:1",
        "bad_data,,B,,,,2": "",
    }
    header = "start,kind,detector_id,station_id,corridor,from_milepost,to_milepost,lane"
    events = "\n".join([header, *(f"2025-06-02,{row}" for row in expected)])
    site = make_site(tmp_path, {"stations.csv": stations, "events.csv": events})
    run_steps(site, "ingest")
    detectors = pl.DataFrame(
        {"detector_id": ["A:1", "A:2", "B:1", "D:1"], "station_id": list("AABD"), "lane": [1, 2, 1, 1]}
    )
    day = date(2025, 6, 9)
    covered = covered_places(events_on(site, day, CORRECTIONS), places_on(site, day, detectors))
    for line, names in enumerate(expected.values(), 2):
        found = covered.filter(line=line).select(pl.coalesce("detector_id", "station_id")).to_series()
        assert " ".join(sorted(found)) == names, line


def test_a_changed_row_redoes_its_days_however_old_and_mistakes_are_named(tmp_path):
    corridor = GeneratedCorridor(days=3, step_s=3600, stations=2, lanes=1)
    site = corridor.make_site(tmp_path, corridor.sense(), "[run]\nrefresh_days = 1")
    steps = ("ingest", "prepare", "impute")
    run_steps(site, *steps)
    volumes_sql = "SELECT sum(flow_vph) FROM traffic WHERE station_id = 'S1' GROUP BY day ORDER BY day"
    before = query(site, volumes_sql).to_series().to_numpy()
    fingerprints = [job.fingerprint for job in Planner(site).jobs(STEPS["impute"])]

    events = tmp_path / "events.csv"
    events.write_text(
        f"{HEADER}count_factor,2025-03-17,2025-03-17,S1,,,,1.1\n"
        f"incident,2025-03-18 23:00,,,{CORRIDOR},20.3,,\n"
        "weather,2025-04-01,2025-04-02,,Oak SB,,,\n"
        "closure,yesterday,,S1,,,,\n"
    )
    outcome = run_steps(site, *steps)
    assert "line 5: start 'yesterday' is not a date" in outcome.ingested.unreadable["../events.csv"]
    assert [note for note in outcome.ingested.notes if "events.csv" in note] == [
        'events.csv: no station or detector matches corridor "Oak SB" (line 4)'
    ]
    assert corridor.days[1] not in {record.day for record in outcome.published}
    assert query(site, volumes_sql).to_series().to_numpy() == pytest.approx(before * [1.1, 1, 1])
    listed = query(site, "SELECT day(day), kind, source, ended_at IS NULL FROM events ORDER BY day")
    assert listed.rows() == [
        (17, "count_factor", "listed", False),
        *((day, "incident", "listed", True) for day in (18, 19)),
        *((day, "weather", "listed", False) for day in (1, 2)),
    ]

    events.unlink()
    assert run_steps(site, *steps).ok
    assert query(site, volumes_sql).to_series().to_numpy() == pytest.approx(before)
    assert query(site, "FROM events").is_empty()
    assert [job.fingerprint for job in Planner(site).jobs(STEPS["impute"])] == fingerprints


def test_a_days_fingerprint_changes_exactly_when_what_it_sees_of_the_events_does(tmp_path):
    rng = np.random.default_rng(0)
    site = make_site(tmp_path, timezone="UTC")
    first_day = datetime(2025, 6, 1)
    for offset in range(6):
        site.lake.publish(Draft("ingest", first_day.date() + timedelta(offset)), Fingerprint("rows"), "test")
    fingerprint_of = {}
    for _ in range(10):
        periods = {f"S{n}": sorted(12 * rng.choice(13, 2, replace=False)) for n in range(2)}  # in hours
        rows = [
            f"bad_data,{first_day + timedelta(hours=int(start))},{first_day + timedelta(hours=int(end))},{station}"
            for station, (start, end) in periods.items()
        ]
        (tmp_path / "events.csv").write_text("\n".join(["kind,start,end,station_id", *rng.permutation(rows)]))
        run_ingest(site, RunRequest(), "test")
        for offset, job in enumerate(Planner(site).jobs(STEPS["prepare"])):
            hours = (24 * offset, 24 * offset + 12)
            seen = (offset, *(start <= hour < end for start, end in periods.values() for hour in hours))
            assert fingerprint_of.setdefault(seen, job.fingerprint.day_inputs) == job.fingerprint.day_inputs
    assert len(set(fingerprint_of.values())) == len(fingerprint_of) < 60


def test_public_holidays_are_named_and_listed_dates_add_to_them(tmp_path):
    readings = "station_id,timestamp,volume\nA,2025-04-17T08:00,5"
    settings = 'holidays = "us-tn"\n[forecast]\nholidays = [2025-04-21]'
    site = make_site(tmp_path, {"inbox/a.csv": readings}, settings)
    run_steps(site, "ingest")
    named = query(site, "SELECT day(day), holiday FROM calendar WHERE day_type = 'holiday' ORDER BY day")
    assert named.rows() == [(18, "Good Friday"), (21, "Listed in the settings")]
    assert like_days(site, date(2025, 4, 18), [date(2025, 4, 13), date(2025, 4, 17)]) == [date(2025, 4, 13)]

    program = (
        "import sys; from roadlake.data_lake.calendar import Site, holidays; "
        "print(len(holidays(Site.open(sys.argv[1]))), 'holidays' in sys.modules)"
    )
    printed = subprocess.run([sys.executable, "-c", program, tmp_path], capture_output=True, text=True, check=True)
    assert printed.stdout.split() == [str(len(holidays(site))), "False"]


@pytest.mark.parametrize(
    ("value", "message"),
    [('"XX"', "no such country"), ('"US-XX"', 'no subdivision "XX".*TN'), ("[2025-01-01]", "forecast.holidays")],
)
def test_an_unknown_region_is_an_error(tmp_path, value, message):
    with pytest.raises(UsageError, match=f"roadlake.toml: `holidays`.*{message}"):
        make_site(tmp_path, settings=f"holidays = {value}")
