"""Where the lake's bytes live. Keys are paths relative to the lake, with forward slashes."""

import errno
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol
from uuid import uuid4


class StoredFile(NamedTuple):
    key: str
    size: int


class Storage(Protocol):
    @property
    def options(self) -> dict[str, str] | None:
        """What Polars and deltalake need to reach it."""

    @property
    def scratch_folder(self) -> Path:
        """A local folder for files that are still being written."""

    def uri(self, key: str) -> str:
        """What Polars, deltalake and DuckDB call this key."""

    def names(self, folder: str, prefix: str = "") -> list[str]:
        """The files directly in a folder, which need not exist, whose names start with `prefix`."""

    def walk(self, folder: str) -> Iterator[StoredFile]:
        """Every file below a folder."""

    def read(self, key: str) -> bytes:
        """Raises FileNotFoundError for a missing key."""

    def write(self, key: str, content: bytes) -> None:
        """All or nothing, and durable on return."""

    def take(self, scratch: Path, key: str) -> None:
        """Like `write`, from a file named by `new_scratch`, which is used up."""

    def sync(self, key: str) -> None:
        """Makes durable what a library wrote there, if it did."""

    def delete(self, key: str) -> None:
        """A missing key is no error."""


SCRATCH_FOLDER = "scratch"


class LocalStorage:
    options = None

    def __init__(self, root: Path) -> None:
        self.root = root
        self.scratch_folder = root / SCRATCH_FOLDER

    def uri(self, key: str) -> str:
        return str(self.root / key)

    def names(self, folder: str, prefix: str = "") -> list[str]:
        try:
            return [one.name for one in os.scandir(self.root / folder) if one.name.startswith(prefix) and one.is_file()]
        except FileNotFoundError:
            return []

    def walk(self, folder: str) -> Iterator[StoredFile]:
        for path in (self.root / folder).rglob("*"):
            if path.is_file():
                yield StoredFile(path.relative_to(self.root).as_posix(), path.stat().st_size)

    def read(self, key: str) -> bytes:
        with open(f"{self.root}/{key}", "rb", buffering=0) as file:  # noqa: PTH123  (a Path costs as much as the read)
            return file.read()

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
        _flush(scratch)
        scratch.replace(target)
        _flush(target.parent)

    def sync(self, key: str) -> None:
        with suppress(FileNotFoundError):
            _flush(self.root / key)
            _flush((self.root / key).parent)

    def delete(self, key: str) -> None:
        (self.root / key).unlink(missing_ok=True)


def _flush(path: Path) -> None:
    """A file's content, or the names in a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno != errno.EINVAL:  # some network drives cannot do it for a folder
            raise
    finally:
        os.close(descriptor)


def new_scratch(storage: Storage) -> Path:
    """A fresh name, not a file: `tempfile` would make one that only its owner can read, and analysts must."""
    storage.scratch_folder.mkdir(parents=True, exist_ok=True)
    return storage.scratch_folder / uuid4().hex
