"""Writes a new version of a day, and publishes it only if it differs from the current version.

Other steps are fingerprinted by their inputs. `ingest` is fingerprinted by the rows that it writes, with two digests:

- The digest of the visible rows is the fingerprint, which later steps follow. It has the day's offsets from UTC
  too, since the same rows lie elsewhere on another clock.
- The digest of the internal state covers the rest: duplicate copies, listings, file names and flags. A change in it
  alone, such as a renamed file, is published without making later steps recompute the day.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date
from functools import partial
from typing import NamedTuple

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Draft, Fingerprint, Record, digest
from roadlake.data_lake.tables.table import TableSpec
from roadlake.data_lake.time_zones import day_rules, zone_names
from roadlake.tasks.ingest.summary import NoteCollector

# The keys of `facts` in the records of `ingest`. Existing sites have them stored.
FILES_FACT = "files"  # the source files that the record has rows of
TIMEZONE_FACT = "timezone"  # the time zone in which the rows were sorted into days
OFFSETS_FACT = "offsets"  # the digest of that zone's offsets on the day; format 1 lacks it
STATE_FACT = "state"  # the digest of the internal state
USES_PREVIOUS_DAY_FACT = "leans_on_yesterday"  # see PendingDay
UNMATCHED_PROBES_FACT = "probes_off_road"  # see PendingDay
REWRITE_FACT = "rewrite"  # only in the stand-in for a damaged record: it must be written again, see salvage.py
EPOCHS_FACT = "epochs"  # the periods in which the inventory is constant

# An upgrade that changes no row should change no fingerprint. So raise this only when a table gains a column: the
# views recognise older files by it.
_COLUMNS_REVISION = 1
_HASH_MODULUS = 2**64
_RECORDED_SETTINGS = {"timezone", "step_s", "source"}


def hash_rows(frame: pl.DataFrame) -> int:
    """Hash a set of rows. However the set is split, the hashes of its parts add up to this, modulo 2^64.

    The hash may change with the version of Polars. At worst, an unchanged day is then published once more.
    """
    return int(frame.hash_rows(0).to_numpy().sum()) if frame.height else 0


def offsets_digest(zone_name: str, day: date) -> str:
    """Return the value of `OFFSETS_FACT`."""
    return digest(day_rules(zone_name, day))


def has_other_offsets(site: Site, record: Record) -> bool:
    """Return whether a day was stored under other offsets from UTC than the site has for it now."""
    if record.day is None or TIMEZONE_FACT not in record.facts:
        return False
    stored_zone = record.facts[TIMEZONE_FACT]
    if stored_zone not in zone_names():  # format 1 accepted `localtime`
        return True
    stored_offsets = record.facts.get(OFFSETS_FACT) or offsets_digest(stored_zone, record.day)
    return stored_offsets != offsets_digest(site.settings.timezone, record.day)


class WrittenPartition(NamedTuple):
    """What the `VersionWriter` of one partition wrote, possibly on another worker."""

    draft: Draft
    source_files: set[str]
    visible_hashes: dict[str, int]
    state_hashes: dict[str, int]


class VersionWriter:
    """Writes the tables of one record in chunks, and hashes the rows as they pass."""

    def __init__(self, output: Output) -> None:
        # It loads NumPy, which a run with nothing to do can do without.
        from roadlake.tasks.ingest.fragments import BackgroundWriter

        self.output = output
        self.source_files: set[str] = set()
        self._writer = BackgroundWriter()
        self._visible_hashes: dict[str, int] = {}  # by table
        self._state_hashes: dict[str, int] = {}

    def add(self, table: TableSpec, frame: pl.DataFrame, *, visible: bool = True) -> None:
        """Append rows. Pass `visible=False` for a table that only `ingest` reads, or that follows from another."""
        if frame.is_empty():
            return
        frame = frame.select(table.columns.keys())
        self._writer.submit(partial(self.output.add, table, frame))
        content_hashes = frame.drop("source_file", "flags", strict=False).hash_rows(0).to_numpy()
        _add_hash(self._visible_hashes if visible else self._state_hashes, table.name, int(content_hashes.sum()))
        if "source_file" in frame.columns:
            file_runs = frame["source_file"].rle().struct.unnest()  # there are far fewer runs to hash than rows
            origin_hashes = file_runs["value"].hash(0).to_numpy().repeat(file_runs["len"].to_numpy())
            if "flags" in frame.columns:
                origin_hashes += frame["flags"].to_numpy().astype(origin_hashes.dtype)
            _add_hash(self._state_hashes, table.name, int((content_hashes * origin_hashes).sum()))
            self.source_files.update(file_runs["value"].unique())

    def close_partition(self) -> WrittenPartition:
        """Finish one partition of a day. The writer of the whole day then calls `adopt` with the result."""
        self._writer.wait()
        return WrittenPartition(self.output.close(), self.source_files, self._visible_hashes, self._state_hashes)

    def adopt(self, partition: WrittenPartition) -> None:
        self.output.adopt(partition.draft)
        self.source_files |= partition.source_files
        for table, value in partition.visible_hashes.items():
            _add_hash(self._visible_hashes, table, value)
        for table, value in partition.state_hashes.items():
            _add_hash(self._state_hashes, table, value)

    def close(self, facts: Mapping[str, object]) -> tuple[Draft, Fingerprint]:
        """Finish the whole version, with these facts for its record."""
        self._writer.wait()
        self.output.facts.update(facts)
        self.output.facts[STATE_FACT] = digest(self._state_hashes, facts.get(OFFSETS_FACT))
        offsets = str(facts.get(OFFSETS_FACT, ""))
        fingerprint = Fingerprint(day_inputs=digest(self._visible_hashes), settings=offsets, revision=_COLUMNS_REVISION)
        return self.output.close(), fingerprint


def _add_hash(hashes: dict[str, int], table: str, value: int) -> None:
    hashes[table] = (hashes.get(table, 0) + value) % _HASH_MODULUS


@dataclass
class PendingDay:
    """A day of `ingest` while it is being written.

    Attributes:
        site: The site.
        day: The local date.
        new_files: The files that were just read. Only duplicates that involve them are counted.
        version: Receives the day's tables.
        notes: Messages for the day's record and for the run's summary.
        duplicates: The number of duplicate readings and probe points.
        unmatched_probes: The number of probe points that lie on no corridor.
        uses_previous_day: Whether the interval of a detector was inferred with the help of the previous day.
    """

    site: Site
    day: date
    new_files: Collection[str]
    version: VersionWriter
    notes: NoteCollector = field(default_factory=NoteCollector)
    duplicates: int = 0
    unmatched_probes: int = 0
    uses_previous_day: bool = False


def publish_if_changed(
    site: Site, version: VersionWriter, facts: Mapping[str, object], run_id: str, *, force: bool = False
) -> bool:
    """Close the version. Publish it if either digest has changed, and otherwise delete its files.

    `force` publishes an unchanged version too. An empty first version is never published.

    Returns:
        Whether it was published.
    """
    draft, fingerprint = version.close(facts)
    current = site.lake.record(draft.step, draft.day)
    if current is None or current.fingerprint is None:
        should_publish = bool(draft.parts)
    else:
        if not has_other_offsets(site, current):  # a day of format 1 keeps its fingerprint, which names no offsets
            fingerprint = replace(fingerprint, settings=current.fingerprint.settings)
        state_changed = current.facts.get(STATE_FACT) != draft.facts[STATE_FACT]
        should_publish = force or current.fingerprint != fingerprint or state_changed
    if should_publish:
        settings = site.settings.model_dump(mode="json", include=_RECORDED_SETTINGS, exclude_defaults=True)
        site.lake.publish(draft, fingerprint, run_id, settings=settings)
    else:
        for key in draft.keys:
            site.lake.storage.delete(key)
    return should_publish
