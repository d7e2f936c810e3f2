"""Makes the records of `ingest` again after damage, from what is left of them and from the raw files.

A damaged record gets a stand-in, which lists only files that can be trusted. The raw files behind the other rows are
marked as unread in the manifest. Then an ordinary `ingest` runs on a lake that shows the stand-ins, and replaces each
of them by a whole day. A stand-in is not stored, so after a crash the damage is simply found again.
"""

from collections.abc import Collection
from dataclasses import asdict, replace
from datetime import UTC, date, datetime
from typing import Any, NamedTuple

import polars as pl

from roadlake import __version__
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.inspection import Findings, StepAndDay
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.record import DataFile, Draft, Fingerprint, Record
from roadlake.data_lake.tables import all_tables
from roadlake.data_lake.tables.ingest import (
    POLLS,
    PROBE_POINTS,
    PROBES,
    READING_COPIES,
    READINGS,
    REJECTED,
    SOURCE_FILES,
)
from roadlake.tasks.ingest.manifest import ROWS_LOST, Manifest, list_files, site_table
from roadlake.tasks.ingest.publish import FILES_FACT, REWRITE_FACT, STATE_FACT
from roadlake.tasks.ingest.run import ingest
from roadlake.tasks.ingest.summary import Summary
from roadlake.tasks.shared.partitions import LOCAL

INGEST_STEPS = (SOURCE_FILES.step, "inventory", "events", POLLS.step, "ingest")  # all that `ingest` publishes

_Parts = dict[str, list[DataFile]]


class Salvage(NamedTuple):
    """How one record is made again.

    Attributes:
        stand_in: What is left of it.
        reread_files: The raw files to read again.
        gone_files: The raw files that would be needed too, but have left inbox/.
        is_uncertain: Whether it may have had rows of further files, which nothing names any more.
    """

    stand_in: Record
    reread_files: set[str]
    gone_files: set[str]
    is_uncertain: bool = False


def plan_salvage(site: Site, findings: Findings) -> dict[StepAndDay, Salvage]:
    """Plan the repair of each day whose newest result is lost or has a damaged file. Nothing is written."""
    planner = _SalvagePlanner(site, findings)
    salvages = {}
    record_ids = findings.lost | {record.id for record in findings.broken}
    for step, day in {(record_id.step, record_id.day) for record_id in record_ids}:
        if step in INGEST_STEPS and (salvage := planner.plan(step, day)):
            salvages[step, day] = salvage
    return salvages


def rebuild(site: Site, salvages: Collection[Salvage], run_id: str) -> Summary:
    """Publish a new version in place of each stand-in. The caller holds the site's lock."""
    lake = _LakeWithStandIns(site.lake, [salvage.stand_in for salvage in salvages])
    salvaged_site = replace(site, lake=lake)
    reread_files = {name for salvage in salvages for name in salvage.reread_files}
    gone_files = {name for salvage in salvages if salvage.stand_in.step != REJECTED.step for name in salvage.gone_files}
    _mark_as_unread(salvaged_site, reread_files, gone_files, run_id)
    summary = ingest(salvaged_site, run_id, reread=None, runner=LOCAL)
    for stand_in in list(lake.stand_ins.values()):  # nothing is left of these, so `ingest` had nothing to publish
        lake.publish(Draft(stand_in.step, stand_in.day), None, run_id)
    return summary


class _SalvagePlanner:
    def __init__(self, site: Site, findings: Findings) -> None:
        self._lake = site.lake
        self._findings = findings
        self._versions = findings.versions()
        self._present_files = set(list_files(site))

    def plan(self, step: str, day: date | None) -> Salvage | None:
        results = self._results(step, day)
        newest_number = results[-1].number if results else 0
        if any(lost.step == step and lost.day == day and lost.number > newest_number for lost in self._findings.lost):
            return self._plan_for_lost_record(step, day, results)
        if not self._damaged_keys(results[-1] if results else None):
            return None
        if step == SOURCE_FILES.step:
            return self._plan_for_manifest(results)
        return self._plan_for_damaged_files(results)

    def _plan_for_damaged_files(self, results: list[Record]) -> Salvage:
        """Keep the intact files. An earlier version serves instead if it has more of the raw files that are gone."""
        record = results[-1]
        parts = self._intact_parts(record)
        damaged_tables = {name for name in record.parts if parts.get(name) != record.parts[name]}
        files = set(record.facts.get(FILES_FACT, ()))
        if record.step == "inventory":
            parts = self._earlier_listings(results, files) | parts
        best = self._salvage(_stand_in(record, parts), files, files - self._files_not_affected(record, damaged_tables))
        for earlier in reversed(results[:-1]) if record.day else ():
            hashes = earlier.facts.get(FILES_FACT, {})
            same_files = {name for name in files if name in hashes and hashes[name] == record.facts[FILES_FACT][name]}
            is_usable = earlier.settings == record.settings and set(hashes) - same_files <= self._present_files
            is_better = files - same_files - self._present_files < best.gone_files
            if is_usable and is_better and self._intact_parts(earlier) == earlier.parts:
                stand_in = _stand_in(record, earlier.parts, {FILES_FACT: hashes})
                best = self._salvage(stand_in, files | set(hashes), files - same_files)
        return best

    def _earlier_listings(self, results: list[Record], files: set[str]) -> _Parts:
        """Return the listings of the previous inventory. They have the editions that a raw file has overwritten."""
        for earlier in results[-2:-1]:
            if set(earlier.facts.get(FILES_FACT, ())) <= files & self._present_files:
                listings = _tables_of_received_rows(earlier.step) & results[-1].parts.keys()
                return {table: kept for table, kept in self._intact_parts(earlier).items() if table in listings}
        return {}

    def _files_not_affected(self, record: Record, damaged_tables: set[str]) -> set[str]:
        """Return the raw files whose rows are still whole in other tables."""
        lost_tables = (damaged_tables & _tables_of_received_rows(record.step)) - {READING_COPIES.name}
        if not lost_tables:
            return set(record.facts.get(FILES_FACT, ()))
        if record.step != "ingest" or record.day is None:
            return set()
        intact = {name: record.parts.get(name, []) for name in {READINGS.name, PROBE_POINTS.name} - lost_tables}
        files = self._read_source_files(intact)
        for poll_day in (record.day, date.fromordinal(record.day.toordinal() + 1)):  # polls have their own records
            for polls in self._results(POLLS.step, poll_day)[-1:]:
                files.update(polls.facts.get(FILES_FACT, ()))
        return files

    def _plan_for_manifest(self, results: list[Record]) -> Salvage:
        """An older list of files is safe: it is what a crash leaves, and makes `ingest` read the newer files again."""
        record = results[-1]
        parts = self._intact_parts(record)
        if SOURCE_FILES.name in record.parts and SOURCE_FILES.name not in parts:
            older = next((one for one in reversed(results) if SOURCE_FILES.name in self._intact_parts(one)), None)
            if older:
                parts[SOURCE_FILES.name] = older.parts[SOURCE_FILES.name]
        entries = self._scan(SOURCE_FILES.name, parts.get(SOURCE_FILES.name, [])).collect()
        unaccounted = self._files_with_rows() - set(entries["source_file"])
        if REJECTED.name in record.parts and REJECTED.name not in parts:
            has_rejected_rows = (pl.col("rejected") > 0) | pl.col("error").is_not_null()
            unaccounted.update(entries.filter(has_rejected_rows)["source_file"])
        return self._salvage(_stand_in(record, parts), unaccounted, unaccounted)

    def _plan_for_lost_record(self, step: str, day: date | None, results: list[Record]) -> Salvage:
        """The Delta tables may still list the lost record's files. Otherwise any raw file may have had rows in it."""
        tables = {name for name, table in all_tables().items() if table.step == step}
        in_delta = {name: self._findings.in_delta.get(name, {}).get(day, []) for name in tables}
        lost = _empty_record(step, day).model_copy(update={"parts": {name: f for name, f in in_delta.items() if f}})
        if set(lost.draft.keys) - self._findings.listed_keys():
            parts = self._intact_parts(lost)
            is_whole = parts == lost.parts and tables <= self._findings.in_delta.keys()
        else:
            parts = self._intact_parts(results[-1]) if results else {}
            is_whole = False
        files = self._read_source_files({name: parts.get(name, []) for name in _tables_of_received_rows(step)})
        stand_in = _stand_in(lost, parts, {FILES_FACT: sorted(files)})
        if is_whole:
            return self._salvage(stand_in, files, needed_files=set())
        return self._salvage(stand_in, self._present_files, needed_files=set())._replace(is_uncertain=True)

    def _salvage(self, stand_in: Record, files: set[str], needed_files: set[str]) -> Salvage:
        site_tables = set() if stand_in.day else set(filter(site_table, self._present_files))
        return Salvage(stand_in, (files & self._present_files) | site_tables, needed_files - self._present_files)

    def _results(self, step: str, day: date | None) -> list[Record]:
        return [record for record in self._versions.get((step, day), ()) if record.kind != "rollback"]

    def _files_with_rows(self) -> set[str]:
        newest = (self._results(step, day)[-1:] for step, day in self._versions if step in INGEST_STEPS)
        return {name for records in newest for record in records for name in record.facts.get(FILES_FACT, ())}

    def _damaged_keys(self, record: Record | None) -> set[str]:
        return self._findings.damaged_files.keys() & record.draft.keys if record else set()

    def _intact_parts(self, record: Record) -> _Parts:
        parts: _Parts = {}
        for table, files in record.parts.items():
            for file in files:
                if not self._findings.find_fault(f"tables/{table}/{file.path}", file.size):
                    parts.setdefault(table, []).append(file)
        return parts

    def _read_source_files(self, parts: _Parts) -> set[str]:
        scans = [self._scan(table, files).select("source_file").unique() for table, files in parts.items()]
        return {name for scan in scans for name in scan.collect()["source_file"]}

    def _scan(self, table: str, files: list[DataFile]) -> pl.LazyFrame:
        return self._lake.scan_files(all_tables()[table], files)


def _tables_of_received_rows(step: str) -> set[str]:
    """Return the tables of a step that only raw files can fill again. Its other tables follow from these."""
    tables = (table for table in all_tables().values() if table.step == step and "source_file" in table.columns)
    return {table.name for table in tables} - {PROBES.name, SOURCE_FILES.name, REJECTED.name}


def _stand_in(record: Record, parts: _Parts, facts: dict[str, Any] | None = None) -> Record:
    """No rows have the state "", so whatever `ingest` writes counts as changed."""
    all_facts = record.facts | (facts or {}) | {REWRITE_FACT: True}
    if STATE_FACT in all_facts:
        all_facts[STATE_FACT] = ""
    return record.model_copy(update={"parts": parts, "blobs": {}, "facts": all_facts})


def _empty_record(step: str, day: date | None) -> Record:
    return Record(
        **asdict(Draft(step, day)),
        number=0,
        kind="result",
        fingerprint=None,
        written_at=datetime.now(UTC),
        run_id="",
        code_version=__version__,
        settings={},
        inputs=[],
        delta_versions={},
    )


def _mark_as_unread(site: Site, reread_files: set[str], gone_files: set[str], run_id: str) -> None:
    """Publish the manifest with these files unread. A file that is gone is then read if it ever comes back."""
    record = site.lake.record(SOURCE_FILES.step)
    if record is None:
        return
    entries = Manifest(site).entries
    for name in entries.keys() & (reread_files | gone_files):
        entries[name].settings_hash = ROWS_LOST if name in gone_files else ""
    output = site.lake.output(SOURCE_FILES.step, None)
    output.add(SOURCE_FILES, pl.DataFrame([asdict(entry) for entry in entries.values()], SOURCE_FILES.schema))
    output.facts = {name: value for name, value in record.facts.items() if name != REWRITE_FACT}
    draft = output.close()
    marked = replace(draft, parts=record.parts | draft.parts)
    site.lake.publish(marked, Fingerprint(day_inputs=run_id), run_id, settings=record.settings)


class _LakeWithStandIns(Lake):
    """The lake behind its rollbacks, with a stand-in as the current record of some days until they are published."""

    def __init__(self, lake: Lake, stand_ins: list[Record]) -> None:
        super().__init__(lake.storage)
        self._behind_rollbacks = True
        self.stand_ins = {(record.step, record.day): record for record in stand_ins}

    def record(self, step: str, day: date | None = None) -> Record | None:
        return self.stand_ins.get((step, day)) or super().record(step, day)

    def records(self, step: str, first: date = date.min, last: date = date.max) -> dict[date, Record]:
        records = super().records(step, first, last)
        for stand_in in self.stand_ins.values():
            if stand_in.step == step and stand_in.day and first <= stand_in.day <= last:
                records[stand_in.day] = stand_in
        return dict(sorted(records.items()))

    def publish(self, draft: Draft, *arguments: Any, **options: Any) -> Record:
        record = super().publish(draft, *arguments, **options)
        self.stand_ins.pop((draft.step, draft.day), None)
        return record
