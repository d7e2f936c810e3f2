"""Files that are slow to make and the same for every site, cached like the compiled kernels.

They lie beside the package's bytecode, or else in a spare folder. A file's name has its version and the hash of its own
bytes, so that neither an old nor a damaged file is used.
"""

import shutil
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from uuid import uuid4

from roadlake.data_lake.store.record import content_hash

SHARED_FOLDER = Path(__file__).with_name("__pycache__")


def fetch_cached(
    kind: str, version: str, make: Callable[[Path], None], target: Path, spare: Path | None = None
) -> None:
    """Write a file to `target`: from the cache, or else newly made.

    Args:
        kind: A word. The cache keeps one file of each kind.
        version: A digest of all that the file depends on.
        make: Writes the file to a path that does not exist.
        target: Where it is wanted.
        spare: The cache's folder if the installation is read-only.
    """

    def cached_name() -> str:
        return f"{kind}-{version}-{content_hash(target)[:16]}"

    folders = [SHARED_FOLDER, spare] if spare else [SHARED_FOLDER]
    for folder in folders:
        with suppress(OSError):  # another process may have replaced it, or another user may own it
            for cached in folder.glob(f"{kind}-{version}-*"):
                shutil.copyfile(cached, target)
                if cached.name == cached_name():
                    return
    target.unlink(missing_ok=True)
    make(target)
    for folder in folders:
        with suppress(OSError):  # a read-only install
            _keep(target, folder / cached_name(), kind)
            return


def _keep(source: Path, cached: Path, kind: str) -> None:
    """Put the file into the cache, in place of any other of its kind. Other processes may be doing the same."""
    cached.parent.mkdir(exist_ok=True)
    for old in cached.parent.glob(f"{kind}-*"):
        old.unlink(missing_ok=True)
    unfinished = cached.with_name(f"{uuid4().hex}.unfinished")
    try:
        shutil.copyfile(source, unfinished)
        unfinished.replace(cached)
    finally:
        unfinished.unlink(missing_ok=True)
