"""The interface to the lake's files, and its implementation for a local folder.

A key is the path of a file relative to the lake, with forward slashes.
"""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol
from uuid import uuid4

SCRATCH_FOLDER = "scratch"
MAX_PARALLEL_REQUESTS = 10  # the size of boto3's connection pool


class StoredFile(NamedTuple):
    key: str
    size: int  # in bytes


class Storage(Protocol):
    """A folder or a bucket that holds a lake."""

    @property
    def options(self) -> dict[str, str] | None:
        """The `storage_options` for Polars and deltalake. None for a local folder."""

    @property
    def scratch_folder(self) -> Path:
        """A local folder for files that are still being written."""

    def uri(self, key: str) -> str:
        """Return the path or URL under which Polars, deltalake and DuckDB find this key."""

    def names(self, folder: str, prefix: str = "") -> list[str]:
        """List the files directly in a folder whose names start with `prefix`. The folder need not exist."""

    def walk(self, folder: str) -> Iterator[StoredFile]:
        """Yield every file below a folder, at any depth."""

    def read(self, key: str) -> bytes:
        """Return a file's content. Raise FileNotFoundError if it is missing."""

    def size(self, key: str) -> int | None:
        """Return a file's size in bytes, or None if it is missing."""

    def write(self, key: str, content: bytes) -> None:
        """Write a file atomically. It is durable when this returns."""

    def take(self, scratch: Path, key: str) -> None:
        """Like `write`, but move a local file into the lake. Its path must come from `new_scratch`."""

    def sync(self, key: str) -> None:
        """Make a file durable that a library has written. A missing file is not an error."""

    def delete(self, key: str) -> None:
        """Delete a file. A missing file is not an error."""


class LocalStorage:
    """`Storage` in a local folder. A file is written under a scratch name, flushed to disk, and then renamed."""

    options = None

    def __init__(self, root: Path) -> None:
        self.root = root
        self.scratch_folder = root / SCRATCH_FOLDER

    def uri(self, key: str) -> str:
        return str(self.root / key)

    def names(self, folder: str, prefix: str = "") -> list[str]:
        try:
            entries = os.scandir(self.root / folder)
            return [entry.name for entry in entries if entry.name.startswith(prefix) and entry.is_file()]
        except FileNotFoundError:
            return []

    def walk(self, folder: str) -> Iterator[StoredFile]:
        for path in (self.root / folder).rglob("*"):
            with suppress(FileNotFoundError):  # a writer has just deleted it
                if path.is_file():
                    yield StoredFile(path.relative_to(self.root).as_posix(), path.stat().st_size)

    def read(self, key: str) -> bytes:
        with open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123  (making a Path doubles the time)
            return file.read()

    def size(self, key: str) -> int | None:
        try:
            return (self.root / key).stat().st_size
        except FileNotFoundError:
            return None

    def write(self, key: str, content: bytes) -> None:
        scratch = new_scratch(self)
        try:
            scratch.write_bytes(content)
            self.take(scratch, key)
        finally:
            scratch.unlink(missing_ok=True)

    def take(self, scratch: Path, key: str) -> None:
        target = self.root / key
        target.parent.mkdir(parents=True, exist_ok=True)
        _flush_to_disk(scratch)
        scratch.replace(target)
        _flush_to_disk(target.parent)

    def sync(self, key: str) -> None:
        with suppress(FileNotFoundError):
            _flush_to_disk(self.root / key)
            _flush_to_disk((self.root / key).parent)

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)


def _flush_to_disk(path: Path) -> None:
    """Flush a file's content, or the list of names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network drives cannot flush a folder
            raise
    finally:
        os.close(descriptor)


def new_scratch(storage: Storage) -> Path:
    """Return an unused path in the scratch folder, without creating the file.

    `tempfile` would create a file that only its owner can read, but analysts must be able to read the lake.
    """
    storage.scratch_folder.mkdir(parents=True, exist_ok=True)
    return storage.scratch_folder / uuid4().hex
