"""One run of `ingest`, which works through the files in batches.

For each batch it parses files until enough rows are waiting. Then it publishes the inventory, the events, the polls,
each affected day, and last the manifest. An affected day is always written whole: from its new rows, and from the rows
of its other files that the lake already has.
"""

import re
from collections.abc import Callable, Collection, Iterable
from dataclasses import asdict, replace
from datetime import date, timedelta

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.store.retention import history_start
from roadlake.data_lake.tables.ingest import (
    DETECTORS_SEEN,
    POLLS,
    PROBE_POINTS,
    READING_COPIES,
    READINGS,
    REJECTED,
    SOURCE_FILES,
)
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.deduplicate import ReadingFlag, as_received, has_flag
from roadlake.tasks.ingest.departed import (
    OUTRANKS_NOTE,
    describe_unapplied_settings,
    find_unapplied_settings,
    outranking_files,
)
from roadlake.tasks.ingest.events import unmatched_event_notes, update_events
from roadlake.tasks.ingest.fragments import CHUNK_ROWS, Fragment, chunks_by_detector, open_spill_store
from roadlake.tasks.ingest.intervals import readings_from_polls
from roadlake.tasks.ingest.inventory import DetectorLocator, update_inventory
from roadlake.tasks.ingest.manifest import Manifest, ManifestEntry, site_table
from roadlake.tasks.ingest.parse import WHOLE_FILE_LINE, FileParser, Spool
from roadlake.tasks.ingest.probes import write_probes
from roadlake.tasks.ingest.publish import (
    FILES_FACT,
    OFFSETS_FACT,
    REWRITE_FACT,
    STATE_FACT,
    TIMEZONE_FACT,
    UNMATCHED_PROBES_FACT,
    USES_PREVIOUS_DAY_FACT,
    PendingDay,
    VersionWriter,
    has_other_offsets,
    offsets_digest,
    publish_if_changed,
)
from roadlake.tasks.ingest.readings import OVERRULED_NOTE, write_readings
from roadlake.tasks.ingest.stamps import has_longer_intervals_than_day_before
from roadlake.tasks.ingest.summary import NoteCollector, Summary
from roadlake.tasks.shared.partitions import PartitionRunner
from roadlake.tasks.shared.text import format_days

# A batch ends after this many rows. That bounds the scratch space of a backfill, and the work that a crash loses.
BATCH_ROWS = 20_000_000
# A day that comes in many files would be written again by every batch. So a batch that only continues days that
# are already begun may grow to this size.
MAX_BATCH_ROWS = 500_000_000

_LIKELY_INVENTORY_NAME = re.compile(r"(?i)^\.\./|\.xml|meta|stations|detectors|stammdaten")
_SPOOLED_TABLES_BY_STEP = {"ingest": (READINGS, PROBE_POINTS), POLLS.step: (POLLS,)}
_ONE_DAY = timedelta(days=1)


def ingest(site: Site, run_id: str, reread: Callable[[date], bool] | None, runner: PartitionRunner) -> Summary:
    """Do the work of `read_inbox`, which describes the arguments."""
    manifest = Manifest(site)
    summary = Summary()
    notes = NoteCollector()
    forced = {day: record for day, record in site.lake.records("ingest").items() if reread and reread(day)}
    unread_files = _list_files_to_read(manifest, forced.values(), retry_unreadable=reread is not None)
    forced_days = set(forced)
    begun_days: set[date] = set()
    unapplied_settings = find_unapplied_settings(manifest)
    while True:
        with open_spill_store(site) as spill_store:
            parser = FileParser(site, Spool(spill_store, site.settings.timezone), summary, notes)
            _forget_removed_files(manifest, parser)
            _parse_batch(manifest, parser, unread_files, begun_days)
            is_last_batch = not unread_files
            _BatchPublisher(manifest, parser, run_id, summary, notes, runner).publish(forced_days, is_last_batch)
        if is_last_batch:
            break
    summary.notes += unmatched_event_notes(site)
    summary.days = sorted(set(summary.days))
    summary.held_days = sorted(set(summary.held_days))
    summary.notes += _describe_held_days(summary.held_days)
    summary.notes += describe_unapplied_settings(manifest, unapplied_settings)
    summary.notes += notes.lines()
    return summary


def _describe_held_days(days: list[date]) -> list[str]:
    if not days:
        return []
    return [
        f"new readings for {format_days(days)} are stored, but not shown, since a rollback holds those days. To show "
        f"them: roadlake run --force --from {days[0]} --to {days[-1]}"
    ]


def _list_files_to_read(manifest: Manifest, forced_records: Iterable[Record], retry_unreadable: bool) -> list[str]:
    """Return the changed and renamed files, and the files of the forced days that are still in inbox/."""
    forced_files = {name for record in forced_records for name in record.facts.get(FILES_FACT, ())}
    if retry_unreadable:
        forced_files.update(manifest.unreadable_files())
    names = {*manifest.changed_files(), *manifest.renamed_files()} | (forced_files & set(manifest.files))
    # The order does not change the result. Inventories come first only so that no day has to be written twice.
    return sorted(names, key=lambda name: (not _LIKELY_INVENTORY_NAME.search(name), name))


def _forget_removed_files(manifest: Manifest, parser: FileParser) -> None:
    """Drop the rows of a removed site table. Of any other removed file, drop only the recorded error."""
    for name in manifest.removed_files():
        entry = manifest.entries[name]
        entry.error = None
        entry.settings_hash = ""  # so that the file is read again if it comes back
        if site_table(name):
            parser.replaced_files.add(name)
        else:
            parser.failed_files.add(name)
        if site_table(name) or entry.format is None:
            del manifest.entries[name]


def _parse_batch(manifest: Manifest, parser: FileParser, unread_files: list[str], begun_days: set[date]) -> None:
    """Take files from the front of `unread_files` until the batch is full, and add their days to `begun_days`."""
    spool = parser.spool
    while unread_files:
        name = unread_files.pop(0)
        previous_entry = manifest.entries.get(name)
        manifest.add(parser.parse(manifest.files[name], manifest.new_entry(name), previous_entry))
        _forget_earlier_names(manifest, parser, name, previous_entry)
        begins_a_day = not spool.days_added <= begun_days
        begun_days.update(spool.days_added)
        if spool.rows_added >= (BATCH_ROWS if begins_a_day else MAX_BATCH_ROWS):
            return


def _forget_earlier_names(manifest: Manifest, parser: FileParser, name: str, previous: ManifestEntry | None) -> None:
    """Drop the rows that a file has under names that are gone. They would outlive every change to the file."""
    if name not in parser.replaced_files:  # it is unreadable
        return
    for entry in filter(None, (previous, manifest.entries[name])):
        for old_name in manifest.earlier_names(entry):
            parser.replaced_files.add(old_name)
            del manifest.entries[old_name]


def _stored_fragments(site: Site, table: TableSpec, day: date, replaced_files: Collection[str]) -> list[Fragment]:
    """Return the rows that the lake has for a day, as they were received, except those of `replaced_files`."""
    record = site.lake.record(table.step, day)
    if record is None:
        return []
    if FILES_FACT in record.facts and set(record.facts[FILES_FACT]) <= set(replaced_files):
        return []
    scans = [site.lake.scan(table, day)] if record.rows(table.name) else []
    if table is READINGS:
        # Derived rows are made again from their originals, in `reading_copies` and `polls`.
        scans = [rows.filter(~has_flag(ReadingFlag.POLLED)).with_columns(as_received()) for rows in scans]
        if record.rows(READING_COPIES.name):
            scans = [rows.filter(~has_flag(ReadingFlag.MERGED)) for rows in scans]
            scans.append(site.lake.scan(READING_COPIES, day))
        else:  # if a repair finds the copies lost, a merged row takes their place
            scans = [rows.with_columns(pl.col("flags") & ~int(ReadingFlag.MERGED)) for rows in scans]
    return [Fragment(table, rows).without_files(replaced_files) for rows in scans]


class _BatchPublisher:
    """Publishes everything that one batch of parsed files affects."""

    def __init__(
        self,
        manifest: Manifest,
        parser: FileParser,
        run_id: str,
        summary: Summary,
        notes: NoteCollector,
        runner: PartitionRunner,
    ) -> None:
        self._site = manifest.site
        self._manifest = manifest
        self._last_manifest = self._site.lake.record(SOURCE_FILES.step)
        self._parser = parser
        self._spool = parser.spool
        self._replaced_files = parser.replaced_files
        self._run_id = run_id
        self._summary = summary
        self._notes = notes
        self._runner = runner
        self._respooled: set[tuple[str, date]] = set()  # each step and day whose stored rows went back into the spool

    def publish(self, forced_days: set[date], is_last_batch: bool) -> None:
        """Publish the batch, and remove from `forced_days` the days that it covers. The last batch covers them all."""
        update_inventory(self._site, self._run_id, self._replaced_files, self._parser.listings)
        update_events(self._site, self._run_id, self._replaced_files, self._parser.events)
        self._respool_after_timezone_change()
        poll_days = self._affected_days(POLLS.step)
        for day in sorted(poll_days):
            self._publish_polls(day)

        days = self._affected_days("ingest") | self._outdated_days()
        if is_last_batch:
            days |= forced_days
        for day in poll_days:
            # A poll may begin on the day before its timestamp, and it is part of the next day's lead-in.
            days |= {day - _ONE_DAY, day, day + _ONE_DAY}
        self._publish_days(days, forced_days)
        self._publish_manifest()

    def _affected_days(self, step: str) -> set[date]:
        """Return the days that gain or lose rows.

        Each day's record lists its files. The manifest is not used for this, because a crash can leave it behind.
        """
        days = {day for respooled_step, day in self._respooled if respooled_step == step}
        for day, record in self._site.lake.records(step).items():
            if REWRITE_FACT in record.facts or not self._replaced_files.isdisjoint(record.facts.get(FILES_FACT, ())):
                days.add(day)
        for table in _SPOOLED_TABLES_BY_STEP[step]:
            days |= self._spool.days(table)
        return days

    def _outdated_days(self) -> set[date]:
        """Return the days for which the same files may now give other rows, because the step or inventory changed."""
        changes = self._manifest.changed_dependencies()
        if not changes:
            return set()
        records = self._site.lake.records("ingest")
        return {day for day, record in records.items() if self._is_outdated(day, record, changes)}

    def _is_outdated(self, day: date, record: Record, changes: set[str]) -> bool:
        if STATE_FACT not in record.facts:  # not written from files
            return False
        lake = self._site.lake
        # An inferred interval may have fallen back on the site's step.
        if "step_s" in changes and (record.facts[USES_PREVIOUS_DAY_FACT] or lake.record(POLLS.step, day)):
            return True
        if "inventory" not in changes:
            return False
        if record.rows(PROBE_POINTS.name):
            return True
        detectors = lake.read(DETECTORS_SEEN, day)
        return not DetectorLocator(self._site, day).describe(detectors).equals(detectors)

    def _respool_after_timezone_change(self) -> None:
        """Sort stored rows into days again where the site's time zone, or its rules, now give other offsets.

        The rows of files that have left inbox/ keep their instants, but may now belong to another day.
        """
        for step, tables in _SPOOLED_TABLES_BY_STEP.items():
            for day, record in self._site.lake.records(step).items():
                before_crash = self._site_before_interrupted_change(record)
                if before_crash or has_other_offsets(self._site, record):
                    self._respooled.add((step, day))
                    for table in tables:
                        self._respool(before_crash or self._site, table, day)

    def _site_before_interrupted_change(self, record: Record) -> Site | None:
        """Return the site as of its last manifest, if a killed run has sorted this day anew since.

        That run may have taken rows out of the day, and not lived to publish the day that they moved to.
        """
        lake = self._site.lake
        last_manifest = self._last_manifest
        if last_manifest is None or record.written_at <= last_manifest.written_at:
            return None
        earlier_lake = lake.as_of(last_manifest.written_at)
        earlier = earlier_lake.record(record.step, record.day)
        if earlier and {OFFSETS_FACT} <= earlier.facts.keys() & record.facts.keys():
            is_sorted_anew = earlier.facts[OFFSETS_FACT] != record.facts[OFFSETS_FACT]
        else:
            is_sorted_anew = record.facts.get(TIMEZONE_FACT) not in (None, last_manifest.settings.get("timezone"))
        if not is_sorted_anew or history_start(lake.storage) > last_manifest.written_at:
            return None
        return replace(self._site, lake=earlier_lake)

    def _respool(self, site: Site, table: TableSpec, day: date) -> None:
        for fragment in _stored_fragments(site, table, day, self._replaced_files):
            for rows in fragment.rows.collect_batches(chunk_size=CHUNK_ROWS):
                self._spool.add(table, rows)

    def _pop_fragments(self, table: TableSpec, day: date) -> list[Fragment]:
        """Return all of a day's rows: first those in the lake, then those in the spool."""
        if (table.step, day) in self._respooled:
            return self._spool.pop(table, day)
        return _stored_fragments(self._site, table, day, self._replaced_files) + self._spool.pop(table, day)

    def _publish_polls(self, day: date) -> None:
        version = VersionWriter(self._site.lake.output(POLLS.step, day))
        for polls in chunks_by_detector(self._pop_fragments(POLLS, day)):
            version.add(POLLS, polls)
        publish_if_changed(self._site, version, self._source_facts(version, day), self._run_id)

    def _publish_days(self, days: set[date], forced_days: set[date]) -> None:
        """Publish the days in order. If a day changes, so may a next day that took its intervals from it."""
        while days:
            day = min(days)
            days.remove(day)
            if self._publish_day(day, force=day in forced_days):
                record = self._site.lake.record("ingest", day)
                (self._summary.held_days if record and record.kind == "held" else self._summary.days).append(day)
                if day + _ONE_DAY not in days and self._depends_on_day_before(day + _ONE_DAY):
                    days.add(day + _ONE_DAY)
            forced_days.discard(day)

    def _depends_on_day_before(self, day: date) -> bool:
        record = self._site.lake.record("ingest", day)
        if record is None or STATE_FACT not in record.facts:
            return False
        return bool(record.facts.get(USES_PREVIOUS_DAY_FACT)) or has_longer_intervals_than_day_before(self._site, day)

    def _publish_day(self, day: date, force: bool) -> bool:
        """Write a day's readings and probes. Return whether that gave a new version."""
        version = VersionWriter(self._site.lake.output("ingest", day))
        pending = PendingDay(self._site, day, self._replaced_files, version)
        for readings, repeated_polls in readings_from_polls(pending):
            self._spool.add(READINGS, readings)
            pending.duplicates += repeated_polls
        write_readings(pending, self._pop_fragments(READINGS, day), self._spool.spill_store, self._runner)
        write_probes(pending, self._pop_fragments(PROBE_POINTS, day))

        overruled_files = pending.notes.subjects(OVERRULED_NOTE) & self._replaced_files
        pending.notes.add(OUTRANKS_NOTE, outranking_files(self._manifest, version.source_files, overruled_files))
        for note in pending.notes.lines():
            version.output.note(note)
        self._notes.merge(pending.notes)
        self._summary.duplicates += pending.duplicates
        facts = self._source_facts(version, day)
        facts[USES_PREVIOUS_DAY_FACT] = pending.uses_previous_day
        facts[UNMATCHED_PROBES_FACT] = pending.unmatched_probes
        return publish_if_changed(self._site, version, facts, self._run_id, force=force)

    def _source_facts(self, version: VersionWriter, day: date) -> dict[str, object]:
        """Return the facts that say where a day's rows came from: each file with its hash, and the time zone."""
        entries = self._manifest.entries
        hashes = {name: entries[name].sha256 if name in entries else "" for name in sorted(version.source_files)}
        timezone = self._site.settings.timezone
        return {FILES_FACT: hashes, TIMEZONE_FACT: timezone, OFFSETS_FACT: offsets_digest(timezone, day)}

    def _publish_manifest(self) -> None:
        version = VersionWriter(self._site.lake.output(SOURCE_FILES.step, None))
        version.add(REJECTED, self._updated_rejected_rows())
        entries = [asdict(entry) for _, entry in sorted(self._manifest.entries.items())]
        version.add(SOURCE_FILES, pl.DataFrame(entries, SOURCE_FILES.schema))
        force = bool(self._manifest.changed_dependencies())
        publish_if_changed(self._site, version, self._manifest.dependencies(), self._run_id, force=force)

    def _updated_rejected_rows(self) -> pl.DataFrame:
        """Return the new `rejected`. A replaced file loses all its old rows, and a failed file only its old error."""
        inbox_file = pl.col("inbox_file")
        is_replaced = inbox_file.is_in(list(self._replaced_files))
        is_file_error = (pl.col("source_file") == inbox_file) & (pl.col("line") == WHOLE_FILE_LINE)
        is_old_error = inbox_file.is_in(list(self._parser.failed_files)) & is_file_error
        remaining = self._site.lake.read(REJECTED).filter(~is_replaced & ~is_old_error)
        rejected = pl.concat([remaining, *self._parser.rejected], how="diagonal")
        return rejected.unique(["source_file", "line"], keep="last").sort("source_file", "line")
