"""What a run's summary says of mistakes in a site's set-up that no single file or step can see."""

from datetime import date

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.tables.ingest import READINGS, REJECTED, SOURCE_FILES
from roadlake.tasks.ingest import Summary
from roadlake.units import SECONDS_PER_DAY

COARSE_STEPS = 2  # readings of at least this many steps make the grid needlessly fine


def on_files(site: Site, read: Summary | None) -> list[str]:
    """`read` is what this run's `ingest` did, if it ran."""
    files = site.lake.read(SOURCE_FILES)
    unreadable = set(files.filter(pl.col("error").is_not_null())["source_file"])
    lines = _a_rejected_row(site) if read and read.rejected else []
    if earlier := sorted(unreadable - set(read.unreadable if read else ())):
        more = f" and {len(earlier) - 1:,} more" if earlier[1:] else ""
        lines.append(f"{earlier[0]}{more} could not be read in an earlier run: `roadlake status` says why")
    return lines + (_idle_blocks(site, files["source_file"].to_list()) if unreadable else [])


def emptied(site: Site, read: Summary | None) -> list[date]:
    """The days whose every row this run withdrew, as when each night's file overwrites the last."""
    records = (site.lake.record("ingest", day) for day in (read.days if read else ()))
    return [
        record.day
        for record in records
        if record and record.day and not any(part.rows for parts in record.parts.values() for part in parts)
    ]


def on_step(site: Site, day: date) -> list[str]:
    """A `step_s` that the user chose is not questioned."""
    if "step_s" in site.settings.model_fields_set:
        return []
    shortest_s = site.lake.scan(READINGS, day).select(pl.min("interval_s")).collect().item() or 0
    if shortest_s < COARSE_STEPS * site.settings.step_s or SECONDS_PER_DAY % shortest_s:
        return []
    return [
        f"no reading is shorter than {shortest_s:.0f} s, so the grid of {site.settings.step_s} s is interpolated, "
        f"which takes longer and flatters the scores. Set step_s = {shortest_s:.0f} in roadlake.toml"
    ]


def _a_rejected_row(site: Site) -> list[str]:
    """The first of the file that has the most."""
    rows = site.lake.scan(REJECTED).filter(pl.col("line") > 0)
    worst = rows.sort(pl.len().over("source_file"), "source_file", -pl.col("line"), descending=True).head(1).collect()
    return [
        f"the view `rejected` has the rows that could not be read, such as {file}, line {line}: {reason}"
        for file, line, reason in worst.select("source_file", "line", "reason").iter_rows()
    ]


def _idle_blocks(site: Site, names: list[str]) -> list[str]:
    if any(name.lower().endswith(".zip") for name in names):  # a block may be for a member
        return []
    return [
        f'the [[source]] block for "{source.match}" matches no file; the pattern is relative to inbox/'
        for source in site.settings.source
        if not any(map(source.matches, names))
    ]
