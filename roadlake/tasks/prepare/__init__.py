"""The `prepare` step: judges each detector, puts what is usable on the grid, and gives single loops a speed."""

from datetime import date
from functools import partial

import polars as pl

from roadlake.data_lake import gate
from roadlake.data_lake.errors import StepRefused
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Draft
from roadlake.data_lake.tables.prepare import (
    DETECTOR_CALIBRATION,
    DETECTOR_HEALTH,
    DETECTOR_SUMMARY,
    GATE_RESULTS,
    LANE_TRAFFIC,
    OBSERVED,
)
from roadlake.tasks.prepare.chunks import Part, parts_of
from roadlake.tasks.prepare.detectors import expected_detectors, with_keys
from roadlake.tasks.prepare.outages import with_outages
from roadlake.tasks.prepare.rows import ChunkRows, prepare_chunk
from roadlake.tasks.prepare.validity import gap_limit_result
from roadlake.tasks.shared.grid import Grid
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner


def run(site: Site, day: date, runner: PartitionRunner = LOCAL) -> Output:
    output = site.lake.output("prepare", day)
    suites = gate.load_suites(site.path)
    expected = expected_detectors(site, day)
    if expected.is_empty():
        output.note("There are no detector readings to prepare.")
        return output
    done = runner(_prepare_part, site, parts_of(site, day, expected), f"prepare {day}")
    for draft, _ in done:
        output.adopt(draft)
    detectors = with_outages(pl.concat(judged for _, judged in done)).sort("detector_id")
    results = gate.validate(DETECTOR_SUMMARY.conform(detectors), suites)
    if critical := gate.unmet(results, "critical"):
        raise StepRefused(f"The quality gate failed, so the day was not published. {'. '.join(critical)}.")
    results = pl.concat([results, gap_limit_result(site, day, detectors)])
    for warning in gate.unmet(results, "warning"):
        output.note(f"Quality warning: {warning}.")
    output.add(GATE_RESULTS, results)
    output.add(DETECTOR_HEALTH, detectors)
    output.add(DETECTOR_SUMMARY, detectors)
    output.add(DETECTOR_CALIBRATION, detectors.drop_nulls("length_ft"))
    return output


def _prepare_part(site: Site, part: Part) -> tuple[Draft, pl.DataFrame]:
    """The part's files, and its detectors as judged."""
    output, judged = site.lake.output("prepare", part.day), []

    def keep(rows: ChunkRows) -> None:
        output.add(LANE_TRAFFIC, rows.lane_traffic)
        output.add(OBSERVED, rows.observed)
        judged.append(rows.detectors.drop("detector_key", "station_key"))

    detectors = with_keys(part.detectors)
    part._replace(detectors=detectors).for_each_chunk(
        site, partial(prepare_chunk, site, Grid.whole_day(site, part.day)), keep
    )
    return output.close(), pl.concat(judged)
