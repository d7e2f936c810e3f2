"""Replaces traffic.duckdb without blocking an analyst or losing their work.

Any reader of a DuckDB file blocks a writer, so a new file is built and renamed over the old one.
"""

import hashlib
import os
import shutil
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Literal

from roadlake import __version__
from roadlake.data_lake.catalog.views import definitions
from roadlake.data_lake.lock import write_lock
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.record import digest
from roadlake.data_lake.tables import storing_steps

ANALYST_FOLDER = "analyst-work"
OLDEST_READER = "v1.4.0"  # the first DuckDB that notices when a write-ahead log belongs to another file


def refresh(site: Site) -> Path | None:
    """Bring the views up to date; the caller holds the site's lock. Returns where an analyst's work was set aside."""
    if _is_current(site):
        return None
    import duckdb  # a run with nothing to do never pays for it

    from roadlake.data_lake.catalog.build import OFFLINE, comment_views, create_views

    building = site.private / "building"
    shutil.rmtree(building, ignore_errors=True)
    building.mkdir(parents=True)
    new = building / site.database.name  # the file's name is the catalog's name
    try:
        with duckdb.connect(new, config=OFFLINE | {"storage_compatibility_version": OLDEST_READER}) as db:
            db.begin()
            create_views(db, site)
            comment_views(db)
            db.commit()
    except (duckdb.OperationalError, duckdb.FatalException, duckdb.InvalidInputException) as error:
        # A full disk, or a file of the lake that is lost or damaged. Commands that only read go on without it.
        raise OSError(f"{site.database} could not be rebuilt: {str(error).splitlines()[0]}") from error
    aside = _set_work_aside(site)
    mark = _ours(site) / _content_hash(new)
    mark.write_text(_wanted(site))
    new.replace(site.database)
    for older in set(_ours(site).iterdir()) - {mark}:
        older.unlink()
    return aside


def refresh_if_idle(site: Site) -> Path | None:
    """For commands that only read: never waits for a run, and leaves alone a site that it may not write to."""

    def give_up() -> None:
        raise BlockingIOError

    with suppress(OSError):
        if site.lake.exists() and not _is_current(site):
            with write_lock(site, give_up):
                return refresh(site)
    return None


def set_aside_note(aside: Path) -> str:
    return f"Someone changed traffic.duckdb, or has it open for writing. Their copy is now {aside}."


def _wanted(site: Site) -> str:
    """A digest of all that the views are made from."""
    records = [sorted(site.lake.storage.names(f"records/{step}")) for step in storing_steps()]
    records.append([failure.model_dump_json() for failure in site.lake.failures()])
    views = [(one.sql, one.doc) for one in definitions().values()]
    return digest(site.lake.storage.uri(""), site.settings.timezone, site.settings.step_s, records, views, __version__)


def _is_current(site: Site) -> bool:
    """An analyst's own tables in the file are no reason to replace it while the views in it are right."""
    if not site.database.exists() or [mark.read_text() for mark in _ours(site).iterdir()] != [_wanted(site)]:
        return False
    return _is_untouched(site) or _condition(site.database) in ("sound", "open for writing")


def _is_untouched(site: Site) -> bool:
    """Whether the file is byte for byte one that we wrote."""
    return not _wal(site.database).exists() and (_ours(site) / _content_hash(site.database)).exists()


def _condition(database: Path) -> Literal["sound", "open for writing", "another's log", "damaged"]:
    import duckdb

    try:
        with duckdb.connect(database, read_only=True) as db:
            views = {name for (name,) in db.execute("SELECT view_name FROM duckdb_views()").fetchall()}
    except duckdb.Error as error:
        if "WAL does not match" in str(error):
            return "another's log"
        return "open for writing" if "lock" in str(error) else "damaged"
    return "sound" if all(name in views for name, one in definitions().items() if one.kind == "view") else "damaged"


def _set_work_aside(site: Site) -> Path | None:
    """Keep the old file under another name if someone wrote to it, or has it open and still may."""
    folder = site.path / ANALYST_FOLDER
    aside = folder / f"traffic-{datetime.now(UTC):%Y%m%dT%H%M%S%f}.duckdb"
    log = _wal(site.database)
    if log.exists() and (not site.database.exists() or _condition(site.database) == "another's log"):
        folder.mkdir(exist_ok=True)
        _return_to_owner(log.replace(aside.with_suffix(".stray.wal")))
    if not site.database.exists() or (_is_untouched(site) and _condition(site.database) != "open for writing"):
        return None
    folder.mkdir(exist_ok=True)
    try:
        os.link(site.database, aside)  # so that there is never a moment without a traffic.duckdb
    except OSError:
        site.database.replace(aside)
    with suppress(FileNotFoundError):
        log.replace(_wal(aside))
    return aside


def _return_to_owner(stray: Path) -> None:
    """Someone whose file was set aside while open still logs their first write under the old name."""
    for owner in sorted(stray.parent.glob("*.duckdb"), reverse=True):
        if not _wal(owner).exists():
            stray.replace(_wal(owner))
            if _condition(owner) != "another's log":
                return
            _wal(owner).replace(stray)


def _ours(site: Site) -> Path:
    """Holds a mark for the file that we wrote, named by its hash: a crash between two writes then confuses nothing."""
    folder = site.private / "catalog"
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _content_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _wal(database: Path) -> Path:
    return database.with_name(f"{database.name}.wal")
