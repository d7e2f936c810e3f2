"""What `ingest` stores: readings by day, and the undated `inventory` and `files`.

Tables named `*_listings`, `reading_copies`, `polls` and `probe_points` are its memory: rows as each file gave them,
from which the public tables can be made again without the files.
"""

import polars as pl

from roadlake.data_lake.tables.table import (
    CORRIDOR,
    DETECTOR_ID,
    LANE,
    STATION_ID,
    TS,
    Column,
    TableSpec,
    flag,
    instant,
    integer,
    number,
    text,
)

SOURCE_FILE = text("The raw file, relative to inbox/.")
_VALIDITY = {
    "valid_from": Column(pl.Date, "First day on which the row holds; NULL for always."),
    "valid_to": Column(pl.Date, "Last day on which the row holds; NULL for ever."),
}
_LISTING = {
    "trust": integer("Of several files that describe one ID, the highest speaks first."),
    "series": text("The agency inventory that the file is an edition of."),
    "edition": Column(pl.Date, "The date of that edition."),
    "source_file": SOURCE_FILE,
}
_DETECTOR = {
    "detector_id": DETECTOR_ID,
    "station_id": STATION_ID,
    "lane": LANE,
    "kind": text("What the detector measures: `mainline`, `on_ramp`, `off_ramp`, `junction` or `other`."),
    "in_station_total": flag("Whether its vehicles count toward the station's flow."),
    "role": text("Its job by the agency's inventory, such as `lane`, `auxiliary`, `queue`, `green` or `speed_trap`."),
    "field_ft": number("The agency's effective vehicle length, in feet."),
}
_READING = {
    "detector_id": DETECTOR_ID,
    "ts": TS,
    "station_id": STATION_ID,
    "lane": LANE,
    "interval_s": number("Length of the interval, in seconds."),
    "volume": number("Vehicles counted in the interval."),
    "occupancy": number("Fraction of the interval with a vehicle over the detector."),
    "speed_mph": number("Speed as the detector reported it."),
    "saturation": number("Degree of saturation, as a fraction."),
    "source_file": SOURCE_FILE,
    "flags": Column(pl.Int16, "Which measurements the file has, and which of the other values `ingest` filled in."),
}
_PROBE = {
    "corridor": CORRIDOR,
    "milepost": number("Where the vehicle was."),
    "ts": instant("When it was there."),
    "speed_mph": number("The vehicle's speed."),
    "source_file": SOURCE_FILE,
}
_STATION = {
    "station_id": text("The station's ID, always text."),
    "corridor": CORRIDOR,
    "milepost": number("Position along the corridor, in miles."),
    "direction": text("How mileposts run for a driver: `increasing` or `decreasing`."),
    "lanes": integer("Number of lanes."),
    "kind": text("`mainline`, `on_ramp`, `off_ramp`, `junction` or `other`."),
    "lat": number("Latitude, in degrees."),
    "lon": number("Longitude, in degrees."),
    "speed_limit_mph": number("The speed limit."),
    **_VALIDITY,
    "name": text("The agency's name for the place."),
    "max_lane": integer("Readings of higher lanes do not count toward the station."),
}
_LISTED_DETECTOR = {**_DETECTOR, "expected": flag("False for a detector that the agency has given up."), **_VALIDITY}
_EDGE = {"from_id": text("One end of a street."), "to_id": text("Its other end."), "length_mi": number("Its length.")}

READINGS = TableSpec("readings", "ingest", _READING)  # sorted by detector and time
READING_COPIES = TableSpec("reading_copies", "ingest", _READING)
DETECTORS_SEEN = TableSpec(
    "detectors_seen",
    "ingest",
    {
        **_DETECTOR,
        "readings": integer("How many readings it has that day."),
        "interval_s": number("The length of its last interval that day, in seconds."),
        "own_station_id": text("The station that its files name, if any."),
        "own_lane": integer("The lane that its files name, if any."),
    },
)
PROBES = TableSpec("probes", "ingest", _PROBE)
PROBE_POINTS = TableSpec(
    "probe_points",
    "ingest",
    {
        **_PROBE,
        "lat": number("Latitude, where the file gives no milepost."),
        "lon": number("Longitude, likewise."),
        "heading": number("Degrees clockwise from north."),
    },
)

# By the day of the stamp. Where an interval began is known only once its length is, which can take the next file.
POLLS = TableSpec(
    "polls",
    "polls",
    {**_READING, "ts": instant("End of the interval."), "message_number": integer("The sensor's running number.")},
)

STATIONS = TableSpec("stations", "inventory", _STATION, daily=False)
DETECTORS_LISTED = TableSpec("detectors_listed", "inventory", _LISTED_DETECTOR, daily=False)
EDGES = TableSpec("edges", "inventory", _EDGE, daily=False)
STATION_LISTINGS = TableSpec("station_listings", "inventory", {**_STATION, **_LISTING}, daily=False)
DETECTOR_LISTINGS = TableSpec("detector_listings", "inventory", {**_LISTED_DETECTOR, **_LISTING}, daily=False)
EDGE_LISTINGS = TableSpec("edge_listings", "inventory", {**_EDGE, "source_file": SOURCE_FILE}, daily=False)

REJECTED = TableSpec(
    "rejected",
    "files",
    {
        "source_file": text("The raw file, relative to inbox/; `a.zip/b.csv` for one of several members or sheets."),
        "line": Column(pl.Int64, "The line in that file; 0 for the whole file."),
        "reason": text("Why it could not be read."),
        "text": text("The row as it stood, up to 1,000 characters. NULL for a file of probes."),
        "inbox_file": text("The file in inbox/ that holds it."),
    },
    daily=False,
)
SOURCE_FILES = TableSpec(
    "source_files",
    "files",
    {
        "source_file": SOURCE_FILE,
        "format": text("The format that it was read as."),
        "sha256": text("The hash of its content when it was last met."),
        "rows": Column(pl.Int64, "Input rows below the header. For MnDOT, bins of a detector."),
        "rejected": Column(pl.Int64, "Of those, rows that could not be read."),
        "empty": Column(pl.Int64, "Of those, rows without a value."),
        "error": text("Why the file, or a member of it, could not be read."),
        "settings_hash": text("A digest of the settings that it was read with."),
    },
    daily=False,
)
