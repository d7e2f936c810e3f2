"""Compressed files and archives, recognised by content and unpacked within stated limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import IO, Any

from roadlake.data_lake.readers.base import Unreadable

MAX_NESTING = 3
MAX_MEMBERS = 200_000
MAX_UNPACKED_BYTES = 16 << 30
FREE_UNPACKED_BYTES = 128 << 20  # beyond this, a file may unpack to at most MAX_RATIO times its size
MAX_RATIO = 300
_IN_MEMORY_BYTES = 32 << 20
_COPY_BYTES = 4 << 20

_STREAMS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
# zipfile raises RuntimeError for a password, NotImplementedError (one too) for an unknown method.
_DAMAGE = (EOFError, OSError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Member:
    """A file, or one inside an archive. `name` is its path from inbox/ on, through any archives."""

    name: str
    data: IO[bytes]

    def start(self, size: int) -> bytes:
        self.data.seek(0)
        return self.data.read(size)

    @property
    def size(self) -> int:
        return self.data.seek(0, io.SEEK_END)

    @property
    def is_zip(self) -> bool:
        return self.start(4) in (b"PK\x03\x04", b"PK\x05\x06")


class Allowance:
    """How much one file in inbox/ may unpack to, over all its levels."""

    def __init__(self, packed_bytes: int) -> None:
        self._packed_bytes = packed_bytes
        self._unpacked_bytes = 0
        self._members = 0

    def spend(self, unpacked_bytes: int, members: int = 0) -> None:
        self._unpacked_bytes += unpacked_bytes
        self._members += members
        if self._members > MAX_MEMBERS:
            raise Unreadable(f"the archive holds more than {MAX_MEMBERS:,} files, the limit; split it")
        _check_size(self._unpacked_bytes, self._packed_bytes)


def _check_size(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise Unreadable(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB, the limit; split it")
    if unpacked_bytes > FREE_UNPACKED_BYTES + MAX_RATIO * packed_bytes:
        raise Unreadable(f"it unpacks to more than {MAX_RATIO} times its size, the limit; if it is sound, unpack it")


@contextmanager
def explain_damage() -> Iterator[None]:
    """Turns the errors of the decompressors into `Unreadable`."""
    try:
        yield
    except _DAMAGE as error:
        if "password" in str(error):
            raise Unreadable("the archive needs a password; unpack it") from error
        raise Unreadable(f"the archive is truncated or damaged ({error}); it is read again once it changes") from error


def is_compressed(member: Member) -> bool:
    return member.start(10).startswith(tuple(_STREAMS))


@contextmanager
def decompress(member: Member, allowance: Allowance) -> Iterator[Member]:
    """The content of a gz, xz or bz2 file, unpacked to its end first so that no part of a damaged file is used."""
    magic = member.start(10)
    opener = next(opener for mark, opener in _STREAMS.items() if magic.startswith(mark))
    member.data.seek(0)
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
        for piece in _pieces(lambda: opener(member.data)):
            copy.write(piece)
            allowance.spend(len(piece))
            _check_size(copy.tell(), member.data.tell())  # against the bytes used so far, to refuse early
        yield Member(re.sub(r"(?i)\.(gz|xz|bz2)$", "", member.name), copy)


def open_zip(member: Member) -> zipfile.ZipFile:
    """Its members are to be opened by their entries, whose names have `/` even where a Windows tool wrote `\\`."""
    with explain_damage():
        archive = zipfile.ZipFile(member.data)
    for entry in archive.infolist():
        entry.filename = entry.filename.replace("\\", "/")
    return archive


def charge(archive: zipfile.ZipFile, allowance: Allowance) -> None:
    """Counts the sizes that an archive declares; zipfile never unpacks more than those."""
    allowance.spend(sum(entry.file_size for entry in archive.infolist()), len(archive.infolist()))


@contextmanager
def extract(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> Iterator[Member]:
    """One member, in a nameless temporary file: no name in an archive ever becomes a path."""
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
        for piece in _pieces(lambda: archive.open(entry)):
            copy.write(piece)
        yield Member(name, copy)


def _pieces(open_stream: Callable[[], IO[bytes]]) -> Iterator[bytes]:
    """The caller writes them outside `explain_damage`, so that a full disk is not blamed on the archive."""
    with explain_damage(), open_stream() as stream:
        while piece := stream.read(_COPY_BYTES):
            yield piece
