"""Agencies' real files, against a count made without roadlake. benchmarks/readers_totals.py checks all of them."""

import pytest

from roadlake.data_lake.readers.files import read_file
from roadlake.data_lake.tables.ingest import DETECTORS_LISTED
from roadlake.tasks.orchestration.sites import open_site
from tests.support import real_data
from tests.support.agency_feeds import FEEDS, ingest_and_count


@pytest.mark.parametrize(("name", "pattern"), [("I-24", "*08.csv"), ("PeMS", "d*"), ("PORTAL", "*"), ("MnDOT", "*")])
def test_every_vehicle_reaches_readings(tmp_path, name, pattern):
    real_data(FEEDS[name].folder)
    totals = ingest_and_count(FEEDS[name], tmp_path, pattern)
    assert (totals["vehicles"], totals["rejected"]) == (pytest.approx(totals["count"], abs=1e-6), 0)
    if name == "MnDOT":
        listed = open_site(tmp_path).lake.read(DETECTORS_LISTED)
        assert (totals["vehicles"], listed.height, listed["expected"].not_().sum()) == (8340, 8729, 320)


@pytest.mark.parametrize("name", ["SCATS", "Berlin"])
def test_every_vehicle_of_a_month_is_read(name):
    feed = FEEDS[name]
    path = sorted(real_data(feed.folder).glob(feed.count_files))[name == "Berlin"]  # the month with a change of clocks
    batches = list(read_file(path, feed.timezone))
    vehicles = sum(batch.readings["volume"].sum() for batch in batches if batch.readings is not None)
    assert vehicles == feed.count_vehicles(path)
