"""`[[source]]` blocks: which files they match, and the message for a wrong one."""

from datetime import timedelta

import pytest
from pydantic import ValidationError

from roadlake.data_lake.settings.source import Source
from tests.data_lake.readers import samples
from tests.data_lake.readers.reading import read, utc, zipped

BASIC = {"station_id": "s", "timestamp": "t", "volume": "v"}


@pytest.mark.parametrize(
    ("pattern", "name", "matches"),
    [
        ("tdot/*.csv", "tdot/a.CSV.gz", True),
        ("tdot/*.csv", "tdot/july/a.csv", False),
        ("tdot/*.csv", "old/tdot/a.csv", False),
        ("tdot/**/*.csv", "tdot/a.csv", True),
        ("tdot\\**", "tdot/july/a.csv", True),
        ("a (1)?.csv", "any/a (1)b.csv", True),
    ],
)
def test_patterns(pattern, name, matches):
    assert Source(match=pattern).matches(name) is matches


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"columns": BASIC | {"speed": "x"}}, 'Did you mean "speed_'),
        ({"columns": {"station_id": "s", "volume": "v"}}, "needs timestamp"),
        ({"columns": {"timestamp": "t", "volume": "v"}}, "needs station_id"),
        ({"columns": {"timestamp": "t", "station_id": "s"}}, "needs one of volume"),
        ({"columns": BASIC | {"speed_mph": "s{lane}"}}, "every measurement's name, or in none"),
        ({"columns": BASIC | {"volume": "v{lane}", "lane": "l"}}, "must be left out"),
        ({"columns": BASIC | {"occupancy": "o", "occupancy_pct": "p"}}, "keep one"),
        ({"columns": BASIC | {"milepost": "m"}}, "belongs in stations.csv"),
        ({"missing": {"sped": [0]}}, "not a measurement"),
        ({"encoding": "hex"}, "no such encoding"),
        ({"timezone": "Chicago"}, "America/Chicago"),
    ],
)
def test_a_wrong_block_is_explained(block, message):
    with pytest.raises(ValidationError, match=message):
        Source(match="*", **block)


def test_a_poll_log_of_one_sensor():
    columns = {"timestamp": "time", "speed_mph": "mph", "volume": "n"}
    log = zipped({"log.txt": "time,mph,n\n2006-04-04 06:00:01,240,240\n"})
    result = read(log, columns=columns, station="OKC", stamp="end", missing={"speed_mph": [240]})
    assert result.values("detector_id", "speed_mph", "volume") == [("OKC:0", None, 240)]
    assert result.batches[0].stamp == "end"


def test_probes_can_be_mapped():
    columns = {"timestamp": "t", "corridor": "road", "milepost": "mp", "speed_kmh": "v"}
    result = read("car,t,road,mp,v\nx,2024-07-18,A,1.5,80.4672\n", columns=columns)
    assert result.values("corridor", "milepost", "speed_mph", kind="probes") == [("A", 1.5, 50)]


@pytest.mark.parametrize("name", ["rtms.csv", "five.txt", "scats.csv", "20200122.traffic", "20200122/1.occupancy.json"])
def test_a_clock_that_is_ahead_is_corrected_in_every_format(name):
    plain = read(samples.ALL[name], name).values("ts")
    moved = read(samples.ALL[name], name, clock_offset_s=7.5).values("ts")
    assert plain and moved == [ts - timedelta(seconds=7.5) for ts in plain]


@pytest.mark.parametrize("name", ["rtms.csv", "20200122.traffic", "20200122/1.occupancy.json"])
def test_the_block_of_another_table_leaves_a_known_format_alone(name):
    other = read(samples.ALL[name], name, columns=BASIC, timezone="UTC", clock_offset_s=60)
    assert other.values("ts") == read(samples.ALL[name], name).values("ts")


def test_probes_follow_the_clock_offset_and_the_repeated_hour_gets_a_warning():
    header = "timestamp,corridor,milepost,speed_mph\n"
    result = read(header + "2024-11-03 01:30,A,1,50\n", clock_offset_s=60)
    assert result.values("ts", kind="probes") == [utc(2024, 11, 3, 6, 29)]
    assert "first pass" in result.warnings[0]
    assert read(header + "2024-11-03 01:30-06:00,A,1,50\n").warnings == []
