"""The checks of the inventory, on four real sites and with mistakes put into them.

The sites go through `ingest` and `prepare` as they are. None has positions, so only traffic can show a mistake. A
station is then moved at least three places along its corridor, at random, or the corridor is reversed. The baseline
names the station that differs most from the mean speed of its neighbours, so it also names one on every sound day. The
thresholds were set on these same days. The last column is the largest difference between a stretch of `segments` and
half the way to the station's neighbours, so 0 means that the checks leave VMT as it is.
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from benchmarks.harness import Section
from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.models.arrays import Floats, mean_of_known, split_last_axis
from roadlake.models.station_order import find_misplaced, runs_against_waves
from roadlake.tasks.prepare.inventory_issues import ORDER_INTERVAL_S
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.network import corridors_of, stations_on
from tests.support.sites import I24_SOURCE, SHARED_DATA, i24_files, make_site, run_steps

TIMEZONES = {"i15": "America/Denver", "i5": "America/Los_Angeles", "orange": "America/Los_Angeles"}
MOVES_PER_DAY = 12
MIN_PLACES = 3
STRETCH_ERROR = """
    SELECT round(max(abs(length_mi - abs(next - previous) / 2)), 9) FROM (
        SELECT *, lead(milepost, 1, milepost) OVER road AS next, lag(milepost, 1, milepost) OVER road AS previous
        FROM segments WINDOW road AS (PARTITION BY corridor ORDER BY place)
    )"""


def real_site(folder: Path, name: str) -> Site:
    if name == "i24":
        return make_site(folder, i24_files(), I24_SOURCE)
    data = SHARED_DATA / name
    files = {"stations.csv": data / "stations.csv", "inbox/readings.csv.gz": data / "readings.csv.gz"}
    return make_site(folder, files, "step_s = 300", TIMEZONES[name])


def most_unlike_its_neighbours(speed_mph: Floats) -> int:
    padded = np.pad(speed_mph, [(1, 1), (0, 0)], constant_values=np.nan)
    neighbours_mph = mean_of_known(np.stack([padded[:-2], padded[2:]]), 0)
    return int(np.nan_to_num(mean_of_known(np.abs(speed_mph - neighbours_mph), 1)).argmax())


def shares_found(site: Site) -> list[float]:
    """The shares of reversed corridors and of moved stations that are named, and the baseline's share of those."""
    rng = np.random.default_rng(0)
    step_s = site.settings.step_s
    reversed_found = []
    moved_found = []
    baseline_found = []
    for day in site.lake.days("prepare"):
        for road in corridors_of(stations_on(site, day)):
            arrays = Grid.whole_day(site, day).arrays(
                site.lake.scan(OBSERVED, day), road.ids, ("speed_mph", "flow_vph")
            )
            reversed_found.append(runs_against_waves(arrays["speed_mph"][::-1], -road.position_mi[::-1], step_s))
            steps = ORDER_INTERVAL_S // step_s
            speed_mph, flow_vph = (mean_of_known(split_last_axis(values, steps), -1) for values in arrays.values())
            for old, new in rng.integers(len(road.ids), size=(MOVES_PER_DAY, 2)):
                if abs(old - new) >= MIN_PLACES:
                    order = np.insert(np.delete(np.arange(len(road.ids)), old), new, old)
                    misplaced = find_misplaced(speed_mph[order], flow_vph[order], ORDER_INTERVAL_S)
                    moved_found.append(new in [found.station for found in misplaced])
                    baseline_found.append(new == most_unlike_its_neighbours(speed_mph[order]))
    return [float(np.mean(found)) for found in (reversed_found, moved_found, baseline_found)]


def run(section: Section) -> None:
    rows = []
    for name in ("i24", *TIMEZONES):
        with TemporaryDirectory() as folder:
            site = real_site(Path(folder), name)
            run_steps(site, "ingest", "prepare")
            station_days = query(site, "SELECT count(DISTINCT (day, station_id)) FROM detector_health").item()
            issues = query(site, "SELECT issue, count(*) FROM inventory_issues GROUP BY ALL ORDER BY ALL").rows()
            named = ", ".join(f"{count} `{issue}`" for issue, count in issues) or "none"
            named_pct = 100 * sum(count for _, count in issues) / station_days
            rows.append((name, station_days, named, named_pct, *shares_found(site), query(site, STRETCH_ERROR).item()))
    found = ("reversed corridors found", "moved stations found", "by the baseline")
    section.table(("site", "station-days", "issues", "%", *found, "stretches changed, mi"), rows)
    section.target("station-days with an issue on the worst site, %", max(row[3] for row in rows), at_most=3)
    section.target("largest change of a stretch, mi", max(row[-1] for row in rows), at_most=0)
