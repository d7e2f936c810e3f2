"""The inventory over time, the detectors that it places, and probes."""

import json
from datetime import date

import polars as pl
import pytest

from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, PROBES, REJECTED, STATIONS
from roadlake.tasks import ingest
from tests.data_lake.readers import samples
from tests.data_lake.readers.reading import zipped
from tests.data_lake.readers.samples import bins
from tests.support import query
from tests.tasks.ingest.feeds import deliver, stored


def test_an_inventory_that_comes_late_gives_the_same_rows(tmp_path):
    readings = {"20200122.traffic": samples.TRAFFIC, "loops.csv": samples.PORTAL_LOOPS}
    inventory = {"metro_config.xml": samples.METRO_CONFIG, "d.csv": samples.PORTAL_DETECTORS}
    first, _ = deliver(tmp_path / "first", readings | inventory)
    late, _ = deliver(tmp_path / "late", readings)
    assert stored(late, DETECTORS_SEEN)["station_id"].to_list() == ["11", "99", "1", "2"]
    for name in readings:
        (late.inbox / name).unlink()
    late, _ = deliver(late.path, inventory)
    assert stored(late).equals(stored(first))
    assert stored(late, DETECTORS_SEEN).equals(stored(first, DETECTORS_SEEN))
    assert query(late, "SELECT station_id, lane, field_ft FROM detectors WHERE detector_id = '1'").rows() == [
        ("S1", 3, 25)
    ]


def test_a_day_in_parts_equals_its_archive(tmp_path):
    volume = bins("i1", at0=5, at1=2)
    scans = bins(">i2", at0=900, at2=18)
    forms = {
        "archive": {"20200122.traffic": zipped({"1.v30": volume, "1.c30": scans})},
        "folder": {"20200122/1.v30": volume, "20200122/1.c30": scans},
        "mayfly": {
            "days.zip": zipped(
                {"20200122/1.counts.json": "[5, 2]", "20200122/1.occupancy.json": json.dumps([50, None, 1])}
            )
        },
    }
    for name, files in forms.items():
        site, summary = deliver(tmp_path / name, files)
        assert stored(site).select("volume", "occupancy").rows() == [(5, 0.5), (2, None), (None, 0.01)]
        assert summary.duplicates == 0


def test_each_lane_counts_once(tmp_path):
    same_lane = zipped({"11.v30": bins("i1", 1), "12.v30": bins("i1", at0=1)})
    files = {"c.xml": samples.METRO_CONFIG, "20200122.traffic": same_lane, "meta.txt": samples.PEMS_META}
    site, _ = deliver(tmp_path, files | {"raw.txt": samples.PEMS_RAW.replace("9000000001", "1")})
    counted = dict(stored(site, DETECTORS_SEEN).select("detector_id", "in_station_total").rows())
    assert counted == {"11": True, "12": False, "1:1": True, "1:2": False}


@pytest.mark.parametrize("second_name", ["later.xml", "config.xml"])
def test_each_edition_holds_until_the_next(tmp_path, second_name):
    days = {f"{day}.traffic": zipped({"1.v30": bins("i1", at0=1)}) for day in (20190101, 20200301)}
    site, _ = deliver(tmp_path, {"config.xml": samples.METRO_CONFIG, **days})
    epoch = site.lake.record("inventory").facts["epochs"][0]
    later = samples.METRO_CONFIG.replace("Jan 22", "Mar 01").replace("'S1'", "'S9'")
    site, summary = deliver(tmp_path, {second_name: later})
    assert (stored(site)["station_id"].to_list(), summary.days) == (["S1", "S9"], [date(2020, 3, 1)])
    assert site.lake.read(STATIONS).select("station_id", "valid_from", "valid_to").rows()[:4] == [
        ("S1", None, date(2020, 2, 29)),
        ("S1 managed", None, date(2020, 2, 29)),
        ("S2", None, None),
        ("S9", date(2020, 3, 1), None),
    ]
    assert site.lake.record("inventory").facts["epochs"][0] == epoch


def test_stations_csv_overrules_the_agency_cell_by_cell(tmp_path):
    site_tables = {
        "../stations.csv": "station_id,lanes,speed_limit_mph\n100,,55\n101,2,\n",
        "../edges.csv": "from_id,to_id\n100,101",
    }
    site, _ = deliver(tmp_path, {"places.csv": samples.PORTAL_STATIONS, **site_tables})
    sql = "SELECT station_id, milepost, lanes, kind, speed_limit_mph FROM stations ORDER BY 1"
    assert query(site, sql).rows() == [("100", 9.5, 3, "mainline", 55), ("101", 8.5, 2, "mainline", None)]
    assert query(site, "FROM edges").rows() == [("100", "101", None)]
    site, summary = deliver(tmp_path, {"../stations.csv": "id,lanes\n"})
    assert "needs the column station_id" in summary.unreadable["../stations.csv"]
    assert site.lake.read(STATIONS)["lanes"].to_list() == [3, 2]
    (tmp_path / "stations.csv").unlink()
    ingest.read_inbox(site, "withdrawn")
    assert site.lake.read(STATIONS)["lanes"].to_list() == [3, 3]


ROADS = """station_id,corridor,milepost,direction,lat,lon
n1,north,10,increasing,45.00,-93
n2,north,11,increasing,45.01,-93
s1,south,11,decreasing,45.01,-93.0003
s2,south,10,decreasing,45.00,-93.0003
"""
POINTS = """device,timestamp,lat,lon,heading,speed_kmh
SECRET,2024-07-18 06:00:01,45.0025,-93.0003,355,80.4672
SECRET,2024-07-18 06:00:02,45.0075,-93,170,0
SECRET,2024-07-18 06:00:03,45.005,-93,90,10
SECRET,2024-07-18 06:00:04,45.005,-93.01,0,10
SECRET,2024-07-18 06:00:05,45.011,-93,0,10
SECRET,2024-07-18 06:00:06,45.005,-93,,10
2024-07-18 06:00:07,SECRET,45.005,-93,0,10
SECRET,2024-07-18 06:00:08
"""


def test_probes_are_matched_by_place_and_heading_and_stay_anonymous(tmp_path):
    site, _ = deliver(tmp_path, {"points.csv": POINTS})
    assert stored(site, PROBES).is_empty()
    site, summary = deliver(tmp_path, {"../stations.csv": ROADS})
    assert query(site, "SELECT corridor, milepost, speed_mph FROM probes").rows() == [
        ("north", 10.25, 50),
        ("south", 10.75, 0),
    ]
    assert any(note.startswith("4 probe points of 2024-07-18: on no corridor") for note in summary.notes)
    assert site.lake.read(REJECTED)["line"].to_list() == [8, 9]
    for path in (site.path / "lake").rglob("*"):
        if path.is_file():
            content = pl.read_parquet(path).write_csv() if path.suffix == ".parquet" else path.read_text()
            assert "SECRET" not in content, path


def test_equal_probes_are_two_vehicles_in_one_file_and_one_in_two(tmp_path):
    rows = "timestamp,corridor,milepost,speed_mph\n" + "2024-07-18 06:00,north,10.5,60\n" * 2
    site, summary = deliver(tmp_path, {"a.csv": rows, "b.csv": rows})
    assert (stored(site, PROBES)["source_file"].to_list(), summary.duplicates) == (["b.csv"] * 2, 2)
