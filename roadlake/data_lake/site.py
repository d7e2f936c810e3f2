"""A site: one folder with its settings, raw files, lake and database."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time
from pathlib import Path
from zoneinfo import ZoneInfo

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.settings import Settings
from roadlake.data_lake.settings.load import SETTINGS_FILE, load_settings
from roadlake.data_lake.store.lake import Lake
from roadlake.data_lake.store.storage import LocalStorage, Storage
from roadlake.data_lake.tables import all_tables
from roadlake.units import US_UNITS, DisplayUnits

PRIVATE_FOLDER = ".roadlake"


@dataclass(frozen=True)
class Site:
    path: Path
    settings: Settings
    lake: Lake

    @classmethod
    def open(cls, path: Path | str, settings: Settings | None = None) -> "Site":
        """`settings` stand in for the file's, so that all the workers of one run use the same."""
        path = Path(path).expanduser().resolve()
        settings = settings or load_settings(path / SETTINGS_FILE)
        _check_path(path, holds_the_lake=settings.lake.url is None)
        lake = Lake(_storage(path, settings))
        lake.check_format()
        return cls(path, settings, lake)

    @property
    def inbox(self) -> Path:
        return self.path / "inbox"

    @property
    def database(self) -> Path:
        return self.path / "traffic.duckdb"

    @property
    def reports(self) -> Path:
        return self.path / "reports"

    @property
    def private(self) -> Path:
        """Locks, logs and Prefect's state. No result depends on it."""
        return self.path / PRIVATE_FOLDER

    @property
    def zone(self) -> ZoneInfo:
        return ZoneInfo(self.settings.timezone)

    @property
    def units(self) -> DisplayUnits:
        """The units in which pages, notes and messages give lengths and speeds."""
        return US_UNITS

    def midnight(self, day: date) -> datetime:
        """When a local day begins."""
        return datetime.combine(day, time(), self.zone)


def _check_path(path: Path, holds_the_lake: bool) -> None:
    """The libraries take paths for URLs, and a folder named like `lane=1` for the value of that column."""
    patterns = [r"\?", r"[\ud800-\udfff]"]  # the second finds bytes that are not UTF-8
    if holds_the_lake:
        columns = {"day", *(name for table in all_tables().values() for name in table.columns)}
        patterns += [r"%[0-9a-f]{2}", r"[\\\x00-\x1f\x7f]", rf"(?<=/)({'|'.join(sorted(columns))})="]
    if misread := re.search("|".join(patterns), path.as_posix(), re.I):
        raise UsageError(f"{path}: DuckDB, Delta Lake or Prefect misread a path that holds {misread[0]!a}. Rename it.")


def _storage(path: Path, settings: Settings) -> Storage:
    if settings.lake.url is None:
        return LocalStorage(path / "lake")
    from roadlake.data_lake.store.s3 import S3Storage  # an optional extra

    return S3Storage(settings.lake.url, settings.lake.endpoint, settings.lake.region, path / PRIVATE_FOLDER)
