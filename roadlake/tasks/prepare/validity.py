"""Junger's validity test of `max_gap_s`, on the detectors whose readings were bridged most."""

from datetime import date

import numpy as np
import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.prepare import GATE_RESULTS
from roadlake.models.health.ranges import check_ranges
from roadlake.models.regularise.grid import Gridded, regularise
from roadlake.models.regularise.samples import Samples
from roadlake.models.regularise.validity import TOLERANCE, horizon_dependence
from roadlake.tasks.prepare.chunks import parts_of
from roadlake.tasks.prepare.detectors import arranged, earlier_days, max_lanes
from roadlake.tasks.shared.grid import Grid

SAMPLE = 12  # detectors
MIN_BRIDGED_SHARE = 0.01  # fewer bridged steps cannot sway a training set
MIN_DAYS = 3
HORIZONS_MIN = (1, 5, 10, 15, 20, 25)  # those of Table II


def gap_limit_result(site: Site, day: date, detectors: pl.DataFrame) -> pl.DataFrame:
    """A row for `gate_results`; none if little was bridged, or there are too few days for a profile."""
    settings, grid = site.settings.prepare, Grid.whole_day(site, day)
    bridged = detectors.filter(pl.col("bridged_share") >= MIN_BRIDGED_SHARE, pl.col("vehicles") > 0)
    days = [past for past in (day, *earlier_days(site, "ingest", day)) if Grid.whole_day(site, past).size == grid.size]
    if bridged.is_empty() or len(days) < MIN_DAYS:
        return GATE_RESULTS.empty()
    sample = arranged(bridged.sort("bridged_share", "detector_id", descending=True).head(SAMPLE))

    def gridded(chunk: pl.DataFrame, samples: Samples) -> Gridded:
        clean, _ = check_ranges(samples, max_lanes(chunk), settings.max_speed_mph)
        return regularise(clean, grid.step_s, grid.size, max(settings.profile_gap_s, settings.max_gap_s))

    parts: list[Gridded] = []
    for past in days:
        for part in parts_of(site, past, sample):
            part.for_each_chunk(site, gridded, parts.append)
    flow, gap_s = (
        np.concatenate([getattr(part, name) for part in parts]).reshape(len(days), -1, grid.size).swapaxes(0, 1)
        for name in ("flow_vph", "gap_s")
    )
    horizons = sorted({max(1, round(60 * minutes / grid.step_s)) for minutes in HORIZONS_MIN})
    share = horizon_dependence(flow, gap_s, horizons, settings.max_gap_s, settings.profile_gap_s)
    met = share <= TOLERANCE
    found = f"bridged values make it vary by {share:.1%}" + ("" if met else "; lower `prepare.max_gap_s`")
    row = ("max_gap_s", 1, "A daily profile's error does not depend on the horizon", "warning", met, found)
    return pl.DataFrame([row], GATE_RESULTS.schema, orient="row")
