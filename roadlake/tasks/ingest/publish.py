"""Publishing only what differs from the standing version."""

from functools import partial
from typing import NamedTuple

import polars as pl

from roadlake.data_lake.site import Site
from roadlake.data_lake.store.output import Output
from roadlake.data_lake.store.record import Draft, Fingerprint, digest
from roadlake.data_lake.tables.table import TableSpec
from roadlake.tasks.ingest.manifest import used_settings
from roadlake.tasks.ingest.relay import Relay

# These fingerprints are of the rows themselves, so an upgrade that changes no row changes none. Raise this only when a
# table gains a column: the views tell older files by it.
_COLUMNS_REVISION = 1


def rows_hash(frame: pl.DataFrame) -> int:
    """A hash of a set of rows. Those of its parts add up to it, modulo 2^64, however it is cut.

    It may change with Polars' version, which at worst publishes an unchanged day once more.
    """
    return int(frame.hash_rows(0).to_numpy().sum()) if frame.height else 0


class Written(NamedTuple):
    """A part of a `Version`, which may have been made elsewhere."""

    draft: Draft
    files: set[str]
    visible: dict[str, int]
    hidden: dict[str, int]


class Version:
    """One record's tables, written as they come, with two digests of them.

    Later steps follow the digest of what they can see. A change in the rest, such as one more losing copy or a
    renamed file, is published without making them redo the day.
    """

    def __init__(self, output: Output) -> None:
        self.output = output
        self.files: set[str] = set()
        self._writer = Relay()
        self._visible: dict[str, int] = {}
        self._hidden: dict[str, int] = {}

    def add(self, table: TableSpec, frame: pl.DataFrame, *, visible: bool = True) -> None:
        if frame.is_empty():
            return
        frame = frame.select(table.columns.keys())
        self._writer.hand_over(partial(self.output.add, table, frame))
        content = frame.drop("source_file", "flags", strict=False).hash_rows(0).to_numpy()
        _accumulate(self._visible if visible else self._hidden, table.name, int(content.sum()))
        if "source_file" in frame.columns:
            files = frame["source_file"].rle().struct.unnest()  # far fewer names to hash than rows
            origin = files["value"].hash(0).to_numpy().repeat(files["len"].to_numpy())
            if "flags" in frame.columns:
                origin += frame["flags"].to_numpy().astype(origin.dtype)
            _accumulate(self._hidden, table.name, int((content * origin).sum()))
            self.files.update(files["value"].unique())

    def close_part(self) -> Written:
        self._writer.wait()
        return Written(self.output.close(), self.files, self._visible, self._hidden)

    def adopt(self, part: Written) -> None:
        self.output.adopt(part.draft)
        self.files |= part.files
        for ours, theirs in ((self._visible, part.visible), (self._hidden, part.hidden)):
            for table, more in theirs.items():
                _accumulate(ours, table, more)

    def close(self, **facts: object) -> tuple[Draft, Fingerprint]:
        self._writer.wait()
        self.output.facts |= {**facts, "state": digest(self._hidden, facts.get("timezone"))}
        return self.output.close(), Fingerprint(day_inputs=digest(self._visible), revision=_COLUMNS_REVISION)


def publish_if_new(site: Site, draft: Draft, fingerprint: Fingerprint, run_id: str, *, force: bool = False) -> bool:
    standing = site.lake.record(draft.step, draft.day)
    if standing is None or standing.fingerprint is None:
        is_new = bool(draft.parts)
    else:
        is_new = force or (standing.fingerprint, standing.facts.get("state")) != (fingerprint, draft.facts["state"])
    if is_new:
        site.lake.publish(draft, fingerprint, run_id, settings=used_settings(site))
    else:
        for key in draft.keys:
            site.lake.storage.delete(key)
    return is_new


def _accumulate(hashes: dict[str, int], table: str, more: int) -> None:
    hashes[table] = (hashes.get(table, 0) + more) % 2**64
