"""Miscounts, biased speeds and copies, put into real data.

The published files go through `ingest` and `prepare` with default settings. The first table counts the detector-days
that `prepare` flags (any status but `good`) or masks (a tenth of the readings or more) in the untouched data, by any
rule. Left out are the days without readings, and the known faults: I-15's 291.15 and 290.06, and the two lanes at
I-24's 63.1 that are the publisher's fills.

For the second table, one detector at a time is spoiled for a whole day, in the hourly sums that the comparison reads.
On I-24 that is a lane or all the lanes of a station. A copy takes the values of another station of its road. A fault is
found if the spoiled detector has a finding. Days with under four hours of data are left out. The baseline is the same
test without any earlier day.

The limits were set on I-15's first week, Orange County's first 15 days and I-24's first two mornings. The injections
use only the days after those, and the first table shows them apart. One rule, for a station that measures another
road, was widened after it had missed 291.15 on a test day.
"""

from collections import defaultdict
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import polars as pl

from benchmarks.harness import Section
from roadlake.data_lake.site import Site
from roadlake.models.comparison.compare import find_faults
from roadlake.models.comparison.hourly import HourlyTraffic
from roadlake.tasks.prepare.comparison import ComparisonInputs, read_inputs
from roadlake.tasks.prepare.detectors import expected_detectors
from tests.support import query
from tests.support.sites import I24_SOURCE, SHARED_DATA, i24_files, make_site, run_steps

FIRST_TEST_DAY = {"I-15": date(2019, 8, 12), "Orange County": date(2022, 1, 16), "I-24": date(2024, 7, 10)}
KNOWN_FAULTS = pl.col("station_id").is_in(["291.15", "290.06"]) | pl.col("detector_id").is_in(["63.1:1", "63.1:2"])
INJECTIONS = 80  # of each fault on each road
MIN_HOURS = 4
FAULTS = {
    "counts 25% low": ("flow_vph", 0.75),
    "counts 25% high": ("flow_vph", 1.25),
    "speeds 25% low": ("speed_mph", 0.75),
    "speeds 25% high": ("speed_mph", 1.25),
    "copy": None,
}


def prepared_sites(folder: Path) -> dict[str, Site]:
    sites = {}
    for name, data, timezone in (("I-15", "i15", "America/Denver"), ("Orange County", "orange", "America/Los_Angeles")):
        files = {
            "stations.csv": SHARED_DATA / data / "stations.csv",
            "inbox/readings.csv.gz": SHARED_DATA / data / "readings.csv.gz",
        }
        sites[name] = make_site(folder / data, files, "step_s = 300", timezone)
    sites["I-24"] = make_site(folder / "i24", i24_files(), I24_SOURCE)
    for site in sites.values():
        run_steps(site, "ingest", "prepare")
    return sites


def spoil(inputs: ComparisonInputs, fault: str, rng: np.random.Generator) -> tuple[HourlyTraffic, int]:
    """The day with one fault, and the row of a spoiled detector."""
    placement = inputs.placement
    reporting = np.isfinite(inputs.traffic.flow_vph[:, -1]).sum(axis=1) >= MIN_HOURS
    candidates = np.flatnonzero(reporting & ~inputs.detectors.select(KNOWN_FAULTS).to_series().to_numpy())
    row = int(rng.choice(candidates))
    station = placement.station[row]
    rows = placement.detectors_of(station)
    traffic = HourlyTraffic(*(values.copy() for values in inputs.traffic))
    if FAULTS[fault]:
        quantity, factor = FAULTS[fault]
        getattr(traffic, quantity)[rows if rng.random() < 0.5 else [row], -1] *= factor
    else:
        stations = placement.station[candidates]
        original = rng.choice(stations[(stations != station) & (placement.road[stations] == placement.road[station])])
        for values in traffic:
            values[rows, -1] = values[placement.detectors_of(original), -1]
    return traffic, row


def inject(site: Site, first_day: date) -> dict[str, np.ndarray]:
    """By fault: the shares that are found, masked, and found without an earlier day."""
    days = [read_inputs(site, day, expected_detectors(site, day)) for day in site.lake.days("ingest", first_day)]
    days = [day for day in days if np.isfinite(day.traffic.flow_vph[:, -1]).any(axis=0).sum() >= MIN_HOURS]
    rng = np.random.default_rng(0)
    outcomes = defaultdict(list)
    for fault in FAULTS:
        for number in range(INJECTIONS):
            inputs = days[number % len(days)]
            traffic, row = spoil(inputs, fault, rng)
            found = find_faults(traffic, inputs.placement, inputs.are_like_days)
            found = [finding for finding in found if row in finding.detectors]
            alone = find_faults(HourlyTraffic(*(values[:, -1:] for values in traffic)), inputs.placement)
            masked = any(finding.certain for finding in found)
            outcomes[fault].append((bool(found), masked, any(row in finding.detectors for finding in alone)))
    return {fault: np.mean(rows, axis=0) for fault, rows in outcomes.items()}


def run(section: Section) -> None:
    untouched = []
    injected = []
    with TemporaryDirectory() as folder:
        for name, site in prepared_sites(Path(folder)).items():
            health = query(site, "FROM detector_health WHERE status <> 'no_data'").filter(~KNOWN_FAULTS)
            for period, rows in (("all", health), ("test", health.filter(pl.col("day") >= FIRST_TEST_DAY[name]))):
                flagged = (rows["status"] != "good").mean()
                masked = (rows["masked_share"] >= 0.1).mean()
                untouched.append((name, period, rows.height, 100 * flagged, 100 * masked))
                section.target(f"{name}, {period} days: % flagged", 100 * flagged, at_most=5)
                section.target(f"{name}, {period} days: % masked", 100 * masked, at_most=1)
            for fault, shares in inject(site, FIRST_TEST_DAY[name]).items():
                injected.append((name, fault, *shares.tolist()))
                section.target(f"{name}: recall, {fault}", shares[0], at_least=0.9)
    section.table(("road", "days", "sound detector-days", "% flagged", "% masked"), untouched)
    section.table(("road", "fault", "found", "masked", "found without an earlier day"), injected)
