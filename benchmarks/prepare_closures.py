"""Closures, standstills and false zeros, put into real data.

One event at a time is written into a day's readings, at a random place and time, and `prepare` runs with its defaults.
I-24 has lanes at 30 s. The others have whole stations at 5 minutes, and I-15 has no occupancy. Where there is
occupancy, every second trial withholds the speeds, as single loops would.

A blockage stops one to four stations, each five minutes after the one before, with five minutes of crawling either
side. A vehicle stands on 70% of their loops. Beyond a blockage or a diverted closure, some stations are empty and the
rest keep 30% of their traffic. A standstill reaches in from past the last station. A closed lane's vehicles move to
the other lanes. A cabinet is two to four stations within the road.

The flow error is that of the stations' totals during the event, as a share of the vehicles that the event displaced.
A value that `prepare` masks counts as filled with the traffic of the untouched day, and so does a missing speed in a
standing queue. The baseline is the same rules without the judgement of the road. For faults, the table gives the share
of the false readings that are masked. Readings that are masked in the untouched day too are left out. The days are
those of `prepare_comparison`'s test, and all of I-5. False alarms were studied on all the untouched days.
"""

from collections import defaultdict
from collections.abc import Callable
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks.harness import Section
from benchmarks.prepare_comparison import FIRST_TEST_DAY, prepared_sites
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import DETECTOR_HOURS, DETECTORS_SEEN, READINGS
from roadlake.data_lake.tables.prepare import CLOSURES, LANE_TRAFFIC, OBSERVED
from roadlake.models.health.diagnose import diagnose
from roadlake.models.means import group_sums
from roadlake.models.regularise.samples import Samples
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.hourly import summarise_hours
from roadlake.tasks.shared.network import corridors_of, stations_on
from tests.support import put
from tests.support.sites import SHARED_DATA, make_site, run_steps

TRIALS = 4  # of each event on each road
VALUES = ("volume", "occupancy", "speed_mph")
MIN_STATIONS = 7
CRAWL_S = 300
CRAWL_MPH = 8.0
CRAWL_OCCUPANCY = 0.55
REMAINING_SHARE = 0.3


class RoadDay:
    """One corridor's readings as (detector, step) arrays in driving order, into which an event is written."""

    def __init__(self, site: Site, day: date, rng: np.random.Generator) -> None:
        self.rng = rng
        self.readings = site.lake.read(READINGS, day)
        roads = [road for road in corridors_of(stations_on(site, day)) if len(road.ids) >= MIN_STATIONS]
        seen = site.lake.read(DETECTORS_SEEN, day).select("detector_id", "station_id", "lane")
        stations = roads[rng.integers(len(roads))].stations.select("station_id")
        self.detectors = stations.join(seen.sort("lane"), on="station_id", maintain_order="left_right")
        self.station = self.detectors["station_id"].rle_id().to_numpy().astype(int)
        self.stations = self.station.max() + 1
        self.grid = Grid.spanning(self.readings["ts"], site.settings.step_s)
        arrays = self.grid.arrays(self.readings, self.detectors["detector_id"].to_list(), VALUES, "detector_id")
        self.volume, self.occupancy, self.speed_mph = arrays.values()
        self.untouched_volume = self.volume.copy()
        self.standing = np.zeros(self.volume.shape, bool)
        self.changed = np.zeros(self.volume.shape, bool)

    def period(self, min_h: float, max_h: float) -> slice:
        """Random steps, with half an hour of data before and after them."""
        margin = round(1800 / self.grid.step_s)
        size = min(round(self.rng.uniform(min_h, max_h) * 3600 / self.grid.step_s), self.grid.size - 2 * margin - 1)
        start = self.rng.integers(margin, self.grid.size - size - margin)
        return slice(start, start + size)

    def lanes_of(self, first: int, stop: int) -> np.ndarray:
        return (self.station >= first) & (self.station < stop)

    def thin(self, rows: np.ndarray, steps: slice, share: float) -> None:
        """Keep that share of the vehicles."""
        volume = self.volume[rows, steps]
        kept = self.rng.binomial(np.nan_to_num(volume).round().astype(int), share) + 0 * volume
        self.occupancy[rows, steps] *= kept / np.maximum(volume, 1)
        self.speed_mph[rows, steps] += np.where(kept > 0, 0, np.nan)
        self.volume[rows, steps] = kept
        self.changed[rows, steps] = True

    def stand(self, head: int, count: int, steps: slice) -> None:
        """A queue of up to `count` stations that grows upstream from station `head`."""
        crawl = round(CRAWL_S / self.grid.step_s)
        for number, station in enumerate(range(head, max(head - count, -1), -1)):
            rows = self.station == station
            start = steps.start + number * crawl
            for edge in (slice(start - crawl, start), slice(steps.stop, steps.stop + crawl)):
                self.thin(rows, edge, 0.5)
                self.occupancy[rows, edge] = 0 * self.occupancy[rows, edge] + CRAWL_OCCUPANCY
                self.speed_mph[rows, edge] = 0 * self.speed_mph[rows, edge] + CRAWL_MPH
            self.thin(rows, slice(start, steps.stop), 0)
            covered = self.rng.random((rows.sum(), 1)) < 0.7 if rows.sum() > 1 else 0.7
            self.occupancy[rows, start : steps.stop] += covered
            self.standing[rows, start : steps.stop] = True

    def close(self, first: int, steps: slice) -> None:
        stop = first + self.rng.integers(2, 6)
        self.thin(self.lanes_of(first, stop), steps, 0)
        self.thin(self.lanes_of(stop, self.stations), steps, REMAINING_SHARE)

    def changed_readings(self, single_loops: bool) -> pl.DataFrame:
        arrays = dict(zip(VALUES, (self.volume, self.occupancy, self.speed_mph), strict=True))
        rows = self.grid.frame(self.detectors["detector_id"].to_list(), arrays, "detector_id")
        readings = self.readings.update(rows, on=["detector_id", "ts"], include_nulls=True)
        return readings.with_columns(speed_mph=pl.lit(None, pl.Float64)) if single_loops else readings


def blockage(road: RoadDay) -> None:
    head = road.rng.integers(1, road.stations - 2)
    steps = road.period(0.5, 2)
    road.stand(head, road.rng.integers(1, 5), steps)
    road.close(head + 1, steps)


def standstill(road: RoadDay) -> None:
    road.stand(road.stations - 1, road.rng.integers(2, 5), road.period(0.5, 2))


def diverted_closure(road: RoadDay) -> None:
    road.close(road.rng.integers(1, road.stations - 2), road.period(1, 7))


def lane_closure(road: RoadDay) -> None:
    first = road.rng.integers(road.stations - 2)
    steps = road.period(0.5, 3)
    side = road.rng.choice([0, -1])
    for station in range(first, first + road.rng.integers(1, 4)):
        rows = np.flatnonzero(road.station == station)
        others = np.delete(rows, side)
        growth = road.volume[rows, steps].sum(0) / np.maximum(road.volume[others, steps].sum(0), 1)
        road.volume[others, steps] *= growth
        road.occupancy[others, steps] = np.minimum(road.occupancy[others, steps] * growth, 1)
        road.thin(rows[[side]], steps, 0)


def dead_station(road: RoadDay) -> None:
    road.thin(road.station == road.rng.integers(road.stations), road.period(0.5, 6), 0)


def stuck_station(road: RoadDay) -> None:
    dead_station(road)
    road.occupancy += road.changed


def dead_cabinet(road: RoadDay) -> None:
    count = road.rng.integers(2, 5)
    first = road.rng.integers(road.stations - count)
    road.thin(road.lanes_of(first, first + count), road.period(0.5, 6), 0)


def dead_feed(road: RoadDay) -> None:
    road.thin(road.station >= 0, road.period(0.6, 6), 0)


def dead_lane(road: RoadDay) -> None:
    road.thin(road.rng.integers(len(road.station), size=1), road.period(0.5, 3), 0)


Event = Callable[[RoadDay], None]
TRUE_EVENTS = (blockage, standstill, diverted_closure, lane_closure)
FAULTS = (dead_station, stuck_station, dead_cabinet, dead_feed, dead_lane)
NEED_LANES = (lane_closure, dead_lane)


class Tally(NamedTuple):
    """One trial's sums. Errors are in vehicles."""

    displaced: float
    error: float
    baseline_error: float
    standing_steps: float
    standing_mph: float
    changed_readings: float
    masked_readings: float
    baseline_masked: float


def publish(site: Site, day: date, readings: pl.DataFrame) -> None:
    hours = summarise_hours(readings.sort("detector_id", "ts"), site.midnight(day).timestamp())
    put(site, day, {READINGS: readings, DETECTOR_HOURS: hours, DETECTORS_SEEN: site.lake.read(DETECTORS_SEEN, day)})


def try_event(
    site: Site, untouched: dict[date, pl.DataFrame], event: Event, single_loops: bool, rng: np.random.Generator
) -> Tally:
    """`untouched` has the `lane_traffic` of the days to choose from."""
    day = rng.choice(list(untouched))
    road = RoadDay(site, day, rng)
    station_ids = road.detectors["station_id"].unique(maintain_order=True).to_list()
    detector_ids = road.detectors["detector_id"].to_list()
    untouched_mph = group_sums(np.nan_to_num(road.speed_mph), road.station) / np.bincount(road.station)[:, None]
    event(road)
    publish(site, day, road.changed_readings(single_loops and not np.isnan(road.occupancy).all()))
    run_steps(site, "prepare", first=day)
    flow_vph = road.grid.arrays(site.lake.read(LANE_TRAFFIC, day), detector_ids, ["flow_vph"], "detector_id")
    speed_mph = road.grid.arrays(site.lake.read(OBSERVED, day), station_ids, ["speed_mph"])["speed_mph"]
    publish(site, day, road.readings)

    start_s = road.grid.start_s - site.midnight(day).timestamp()
    samples = Samples.regular(road.grid.step_s, road.volume, road.occupancy, road.speed_mph, start_s)
    lanes_covered = np.where(road.detectors["lane"].to_numpy() > 0, 1, 8)
    baseline_masks = np.isnan(diagnose(samples, road.station, max_lanes=lanes_covered).usable.volume)
    was_usable = ~np.isnan(road.grid.arrays(untouched[day], detector_ids, ["flow_vph"], "detector_id")["flow_vph"])
    changed = road.changed & ~np.isnan(road.volume) & was_usable
    masks = np.isnan(flow_vph["flow_vph"])[changed]
    baseline_masks = baseline_masks.reshape(changed.shape)[changed]
    displaced = (road.untouched_volume - road.volume)[changed]
    standing = group_sums(road.standing & changed, road.station) > 0
    return Tally(
        displaced=displaced.sum(),
        error=displaced[masks].sum(),
        baseline_error=displaced[baseline_masks].sum(),
        standing_steps=standing.sum(),
        standing_mph=np.where(np.isnan(speed_mph), untouched_mph, speed_mph)[standing].sum(),
        changed_readings=changed.sum(),
        masked_readings=masks.sum(),
        baseline_masked=baseline_masks.sum(),
    )


def all_sites(folder: Path) -> dict[str, Site]:
    files = {"stations.csv": SHARED_DATA / "i5/stations.csv", "inbox/i5.csv.gz": SHARED_DATA / "i5/readings.csv.gz"}
    i5 = make_site(folder / "i5", files, "step_s = 300", "America/Los_Angeles")
    run_steps(i5, "ingest", "prepare")
    return prepared_sites(folder) | {"I-5": i5}


def run(section: Section) -> None:
    rng = np.random.default_rng(0)
    tables = defaultdict(list)
    with TemporaryDirectory() as folder:
        for name, site in all_sites(Path(folder)).items():
            closures = pl.concat(site.lake.read(CLOSURES, day) for day in site.lake.days("prepare"))
            tables["untouched"].append((name, closures.height, (~closures["is_confirmed"]).sum()))
            days = site.lake.days("ingest", FIRST_TEST_DAY.get(name, date.min))
            untouched = {day: site.lake.read(LANE_TRAFFIC, day) for day in days}
            for event in (*TRUE_EVENTS, *FAULTS):
                if (event in NEED_LANES and name != "I-24") or (event is stuck_station and name == "I-15"):
                    continue
                trials = [try_event(site, untouched, event, bool(n % 2), rng) for n in range(TRIALS)]
                total = Tally(*np.sum(trials, axis=0).tolist())
                words = event.__name__.replace("_", " ")
                if event in FAULTS:
                    masked = total.masked_readings / total.changed_readings
                    tables["faults"].append((name, words, masked, total.baseline_masked / total.changed_readings))
                    section.target(f"{name}, {words}: share masked", masked, at_least=0.9)
                    continue
                error = 100 * total.error / total.displaced
                standing_mph = total.standing_mph / total.standing_steps if total.standing_steps else None
                tables["true"].append((name, words, error, 100 * total.baseline_error / total.displaced, standing_mph))
                section.target(f"{name}, {words}: flow error, %", error, at_most=3)
                if standing_mph is not None:
                    section.target(f"{name}, {words}: mph in the queue", standing_mph, at_most=3)
    section.table(("road", "event", "flow error, %", "baseline", "mph in the standing queue"), tables["true"])
    section.table(("road", "fault", "share masked", "baseline"), tables["faults"])
    section.table(("untouched road", "rows of `closures`", "unconfirmed"), tables["untouched"])
