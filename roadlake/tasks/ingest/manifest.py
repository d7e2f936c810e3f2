"""What is known of each raw file, and so which need reading. Published last: after a crash they are read again."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from roadlake.data_lake.settings.source import Source
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables.ingest import SOURCE_FILES
from roadlake.tasks.ingest.inbox import content_hashes, list_files, site_table

# Raise it when the same files give other rows. All of inbox/ is then read again, and days that differ are redone.
REVISION = 2


@dataclass
class Entry:
    """A row of `source_files`."""

    source_file: str
    sha256: str
    settings_hash: str
    format: str | None = None  # None: none of its content has ever been taken in
    rows: int = 0
    rejected: int = 0
    empty: int = 0
    error: str | None = None


class Manifest:
    def __init__(self, site: Site) -> None:
        self.site = site
        self.entries = {row["source_file"]: Entry(**row) for row in site.lake.read(SOURCE_FILES).iter_rows(named=True)}

    @cached_property
    def files(self) -> dict[str, Path]:
        return list_files(self.site)

    @cached_property
    def _hashes(self) -> dict[str, str]:
        return content_hashes(self.site, self.files)

    def new_entry(self, name: str) -> Entry:
        # A block may match a member of a zip, which only reading it would show.
        blocks = [s for s in self.site.settings.source if s.matches(name) or name.lower().endswith(".zip")]
        return Entry(name, self._hashes[name], digest(REVISION, self.site.settings.timezone, _as_written(blocks)))

    def changed(self) -> list[str]:
        """Files that are new, or whose content or settings differ from when they were read."""
        return [name for name in self.files if not self._is_current(name)]

    def withdrawn(self) -> list[str]:
        """Files whose absence matters: the site's own two tables, and those that stand accused of an error."""
        gone = (entry for name, entry in self.entries.items() if name not in self.files)
        return [entry.source_file for entry in gone if entry.error or site_table(entry.source_file)]

    def unreadable(self) -> dict[str, str]:
        faulty = {name: entry.error for name, entry in self.entries.items() if entry.error}
        return {name: error for name, error in faulty.items() if name in self.files and self._is_current(name)}

    def basis(self) -> dict[str, Any]:
        """What the stored days depend on besides their files."""
        inventory = self.site.lake.record("inventory")
        return {
            "timezone": self.site.settings.timezone,
            "step_s": self.site.settings.step_s,
            "inventory": inventory.fingerprint.day_inputs if inventory and inventory.fingerprint else None,
        }

    def changes_of_basis(self) -> set[str]:
        """The parts of `basis` that differ from when `ingest` last ended."""
        record = self.site.lake.record("files")
        last = record.facts if record else {}
        return {key for key, value in self.basis().items() if last.get(key) != value}

    def is_out_of_date(self) -> bool:
        return bool(self.changed() or self.withdrawn() or (self.entries and self.changes_of_basis()))

    def _is_current(self, name: str) -> bool:
        old, new = self.entries.get(name), self.new_entry(name)
        return old is not None and (old.sha256, old.settings_hash) == (new.sha256, new.settings_hash)


def used_settings(site: Site) -> dict[str, Any]:
    """For the records."""
    return site.settings.model_dump(mode="json", include={"timezone", "step_s", "source"}, exclude_defaults=True)


def _as_written(blocks: list[Source]) -> list[dict[str, Any]]:
    return [block.model_dump(mode="json", exclude_unset=True, exclude={"match"}) for block in blocks]
