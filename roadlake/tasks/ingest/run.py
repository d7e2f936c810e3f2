"""A run of `ingest`: read files until enough rows wait, publish the days they touch, then the manifest, and go on."""

import re
from collections.abc import Callable
from dataclasses import asdict
from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Draft, Fingerprint, Record
from roadlake.data_lake.tables.ingest import DETECTORS_SEEN, POLLS, PROBE_POINTS, READINGS, REJECTED, SOURCE_FILES
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.day import Day, kept_rows
from roadlake.tasks.ingest.inbox import site_table
from roadlake.tasks.ingest.intake import Intake
from roadlake.tasks.ingest.inventory import update_inventory
from roadlake.tasks.ingest.manifest import Manifest
from roadlake.tasks.ingest.pieces import CHUNK_ROWS, Piece, by_detector
from roadlake.tasks.ingest.placing import Placing
from roadlake.tasks.ingest.polls import readings_from_polls
from roadlake.tasks.ingest.publish import Version, publish_if_new
from roadlake.tasks.ingest.shelf import open_shelf
from roadlake.tasks.ingest.spool import Spool
from roadlake.tasks.ingest.summary import Remarks, Summary
from roadlake.tasks.shared.partitions import PartitionRunner

WAVE_ROWS = 20_000_000  # bounds the scratch space of a backfill, and what a crash makes it read again
MAX_WAVE_ROWS = 500_000_000
_LIKELY_INVENTORY = re.compile(r"(?i)^\.\./|\.xml|meta|stations|detectors|stammdaten")
_ONE_DAY = timedelta(1)


def ingest(site: Site, run_id: str, reread: Callable[[date], bool] | None, runner: PartitionRunner) -> Summary:
    manifest, summary, remarks = Manifest(site), Summary(), Remarks()
    forced = {day: record for day, record in site.lake.records("ingest").items() if reread and reread(day)}
    again = {name for record in forced.values() for name in record.facts.get("files", ())}
    again |= set(manifest.unreadable()) if reread else set()
    # The order changes no result. Inventories go first only so that no day is written twice.
    names = sorted(
        {*manifest.changed(), *again & set(manifest.files)}, key=lambda n: (not _LIKELY_INVENTORY.search(n), n)
    )
    unpublished, begun = set(forced), set[date]()
    while True:
        with open_shelf(site) as shelf:
            intake = Intake(site, Spool(shelf, site.settings.timezone), summary, remarks)
            _withdraw(manifest, intake)
            is_full = False
            while names and not is_full:
                name = names.pop(0)
                before = manifest.entries.get(name)
                manifest.entries[name] = intake.read(manifest.files[name], manifest.new_entry(name), before)
                # A day that comes in many files would be written again by each wave, so one ends where a day begins.
                is_full = intake.spool.rows >= (MAX_WAVE_ROWS if intake.spool.all_days <= begun else WAVE_ROWS)
                begun |= intake.spool.all_days
            _Wave(manifest, intake, run_id, summary, remarks, runner).publish(unpublished, is_last=not names)
        if not names:
            summary.days = sorted(set(summary.days))
            summary.notes += remarks.notes()
            return summary


def _withdraw(manifest: Manifest, intake: Intake) -> None:
    """A site table that is gone takes its rows along. Any other file only takes its error."""
    for name in manifest.withdrawn():
        entry = manifest.entries[name]
        entry.error, entry.settings_hash = None, ""  # should it come back, it is met anew
        (intake.replaced if site_table(name) else intake.failed).add(name)
        if site_table(name) or entry.format is None:
            del manifest.entries[name]


class _Wave:
    def __init__(
        self,
        manifest: Manifest,
        intake: Intake,
        run_id: str,
        summary: Summary,
        remarks: Remarks,
        runner: PartitionRunner,
    ) -> None:
        self._site = manifest.site
        self._manifest = manifest
        self._intake = intake
        self._spool = intake.spool
        self._replaced = intake.replaced
        self._run_id = run_id
        self._summary = summary
        self._remarks = remarks
        self._runner = runner
        self._moved: set[tuple[str, date]] = set()

    def publish(self, forced: set[date], is_last: bool) -> None:
        """Takes out of `forced` the days that it publishes."""
        update_inventory(self._site, self._run_id, self._replaced, self._intake.listings)
        self._move_to_new_zone()
        poll_days = self._touched(POLLS.step, POLLS)
        for day in sorted(poll_days):
            version = Version(self._site.lake.output(POLLS.step, day))
            for polls in by_detector(self._pieces(POLLS, day)):
                version.add(POLLS, polls)
            publish_if_new(self._site, *self._close(version), self._run_id)
        days = self._touched("ingest", READINGS, PROBE_POINTS) | self._outdated() | (forced if is_last else set())
        days |= {day + shift * _ONE_DAY for day in poll_days for shift in (-1, 0, 1)}
        while days:
            days.remove(day := min(days))
            if self._publish_day(day, day in forced):
                self._summary.days.append(day)
                tomorrow = self._site.lake.record("ingest", day + _ONE_DAY)
                days |= {day + _ONE_DAY} if tomorrow and tomorrow.facts.get("leans_on_yesterday") else set()
            forced.discard(day)
        self._publish_manifest()

    def _touched(self, step: str, *tables: TableSpec) -> set[date]:
        """The days with new rows or old rows to drop. Their own records say which, so a crash orphans none."""
        records = self._site.lake.records(step)
        old = {day for day, record in records.items() if not self._replaced.isdisjoint(record.facts.get("files", ()))}
        return old.union(*map(self._spool.days, tables), (day for moved, day in self._moved if moved == step))

    def _outdated(self) -> set[date]:
        """The days that the same files would now give other rows."""
        changes = self._manifest.changes_of_basis()
        records = self._site.lake.records("ingest") if changes else {}
        ours = {day: record for day, record in records.items() if "state" in record.facts}
        return {day for day, record in ours.items() if self._is_outdated(day, record, changes)}

    def _is_outdated(self, day: date, record: Record, changes: set[str]) -> bool:
        if "step_s" in changes and (record.facts["leans_on_yesterday"] or self._site.lake.record(POLLS.step, day)):
            return True
        if "inventory" not in changes:
            return False
        seen = self._site.lake.read(DETECTORS_SEEN, day)
        return bool(record.rows(PROBE_POINTS.name)) or not Placing(self._site, day).seen(seen).equals(seen)

    def _move_to_new_zone(self) -> None:
        """Days begin at other times now. Rows of files that have left inbox/ keep their instants, and change days."""
        for step, tables in (("ingest", (READINGS, PROBE_POINTS)), (POLLS.step, (POLLS,))):
            for day, record in self._site.lake.records(step).items():
                if record.facts.get("timezone", self._site.settings.timezone) != self._site.settings.timezone:
                    self._moved.add((step, day))
                    for piece in (
                        piece for table in tables for piece in kept_rows(self._site, table, day, self._replaced)
                    ):
                        for rows in piece.rows.collect_batches(chunk_size=CHUNK_ROWS):
                            self._spool.add(piece.table, rows)

    def _pieces(self, table: TableSpec, day: date) -> list[Piece]:
        kept = [] if (table.step, day) in self._moved else kept_rows(self._site, table, day, self._replaced)
        return kept + self._spool.take(table, day)

    def _publish_day(self, day: date, force: bool) -> bool:
        made = Day(self._site, day, self._replaced)
        for readings, repeats in readings_from_polls(self._site, day, self._replaced):
            self._spool.add(READINGS, readings)
            made.duplicates += repeats
        made.add_readings(self._pieces(READINGS, day), self._spool.shelf, self._runner)
        made.add_probes(self._pieces(PROBE_POINTS, day))
        if made.off_road:
            remark = "on no corridor, and set aside; matching needs stations with milepost, lat and lon"
            made.remarks.add(remark, [f"{made.off_road:,} probe points of {day}"])
        for note in made.remarks.notes():
            made.version.output.note(note)
        self._summary.duplicates += made.duplicates
        self._remarks.merge(made.remarks)
        draft, fingerprint = self._close(
            made.version, leans_on_yesterday=made.leans_on_yesterday, probes_off_road=made.off_road
        )
        return publish_if_new(self._site, draft, fingerprint, self._run_id, force=force)

    def _close(self, version: Version, **facts: object) -> tuple[Draft, Fingerprint]:
        entries = self._manifest.entries
        files = {name: entries[name].sha256 if name in entries else "" for name in sorted(version.files)}
        return version.close(files=files, timezone=self._site.settings.timezone, **facts)

    def _publish_manifest(self) -> None:
        intake, lake = self._intake, self._site.lake
        owner = pl.col("inbox_file")
        settled = owner.is_in(list(intake.failed)) & (pl.col("source_file") == owner) & (pl.col("line") == 0)
        kept = lake.read(REJECTED).filter(~owner.is_in(list(intake.replaced)) & ~settled)
        rejected = pl.concat([kept, *intake.rejected], how="diagonal")
        version = Version(lake.output("files", None))
        version.add(REJECTED, rejected.unique(["source_file", "line"], keep="last").sort("source_file", "line"))
        entries = [asdict(entry) for _, entry in sorted(self._manifest.entries.items())]
        version.add(SOURCE_FILES, pl.DataFrame(entries, SOURCE_FILES.schema))
        force = bool(self._manifest.changes_of_basis())
        publish_if_new(self._site, *version.close(**self._manifest.basis()), self._run_id, force=force)
