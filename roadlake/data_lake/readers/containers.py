"""Compressed files and archives. They are recognised by their content, and unpacked within limits.

The limits keep a damaged or malicious file from filling the disk or the memory. docs/data.md lists them.
"""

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

MAX_NESTING = 3  # archives within archives
MAX_MEMBERS = 200_000
MAX_UNPACKED_BYTES = 16 << 30
# A file may unpack to BASE_UNPACKED_BYTES plus MAX_COMPRESSION_RATIO times its packed size.
BASE_UNPACKED_BYTES = 128 << 20
MAX_COMPRESSION_RATIO = 300

_IN_MEMORY_BYTES = 32 << 20  # a larger member is unpacked to a temporary file
_CHUNK_BYTES = 4 << 20

_MAGIC_BYTES = 10  # the length of the longest key below
_DECOMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    **{b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)},
}
_ZIP_MAGIC = (b"PK\x03\x04", b"PK\x05\x06")  # with members, and empty
# zipfile raises RuntimeError for a password, and its subclass NotImplementedError for an unknown compression method.
_DAMAGE_ERRORS = (EOFError, OSError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)


@dataclass(frozen=True)
class Member:
    """A file in inbox/, or a file inside an archive there.

    Attributes:
        name: Its path under inbox/, through any archives.
        data: Its content, open for reading and seeking.
    """

    name: str
    data: IO[bytes]

    def start(self, size: int) -> bytes:
        """Return the first `size` bytes, or all of them if `size` is -1."""
        self.data.seek(0)
        return self.data.read(size)

    @property
    def size(self) -> int:
        """The length in bytes."""
        return self.data.seek(0, io.SEEK_END)

    @property
    def is_zip(self) -> bool:
        return self.start(4) in _ZIP_MAGIC


class UnpackBudget:
    """Counts what one file in inbox/ unpacks to, over all levels of nesting, and raises `Unreadable` at a limit."""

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

    def spend_on_archive(self, archive: zipfile.ZipFile) -> None:
        """Count the sizes that an archive declares. zipfile never unpacks more than those."""
        entries = archive.infolist()
        self.spend(sum(entry.file_size for entry in entries), len(entries))

    def spend_on_text(self, text_bytes: int) -> None:
        """Count the text in the cells of a workbook or a Parquet file, which store a repeated text only once."""
        try:
            self.spend(text_bytes)
        except Unreadable:
            raise Unreadable(
                f"its cells hold text of more than {MAX_COMPRESSION_RATIO} times its size, the limit; "
                "remove the columns that repeat a long text, or save it as CSV"
            ) from None


def _check_size(unpacked_bytes: int, packed_bytes: int) -> None:
    if unpacked_bytes > MAX_UNPACKED_BYTES:
        raise Unreadable(f"it unpacks to more than {MAX_UNPACKED_BYTES >> 30} GiB, the limit; split it")
    if unpacked_bytes > BASE_UNPACKED_BYTES + MAX_COMPRESSION_RATIO * packed_bytes:
        raise Unreadable(
            f"it unpacks to more than {MAX_COMPRESSION_RATIO} times its size, the limit; if it is sound, unpack it"
        )


@contextmanager
def explain_damage() -> Iterator[None]:
    """Turn the errors of the decompressors into `Unreadable`."""
    try:
        yield
    except _DAMAGE_ERRORS as error:
        if "password" in str(error):
            raise Unreadable("the archive needs a password; unpack it") from error
        raise Unreadable(f"the archive is truncated or damaged ({error}); it is read again once it changes") from error


def is_compressed(member: Member) -> bool:
    """Whether the content is gz, xz or bz2."""
    return member.start(_MAGIC_BYTES).startswith(tuple(_DECOMPRESSORS))


@contextmanager
def decompress(member: Member, budget: UnpackBudget) -> Iterator[Member]:
    """Give the content of a gz, xz or bz2 file. It is unpacked fully first, so no part of a damaged file is used."""
    start = member.start(_MAGIC_BYTES)
    open_compressed = next(opener for magic, opener in _DECOMPRESSORS.items() if start.startswith(magic))
    member.data.seek(0)
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
        for chunk in _read_chunks(lambda: open_compressed(member.data)):
            copy.write(chunk)
            budget.spend(len(chunk))
            _check_size(copy.tell(), member.data.tell())  # against the packed bytes read so far, to refuse early
        yield Member(re.sub(r"(?i)\.(gz|xz|bz2)$", "", member.name), copy)


def open_zip(member: Member) -> zipfile.ZipFile:
    """Open an archive, and write its entries' names with `/` even where a Windows tool wrote `\\`.

    Open the members by their `ZipInfo` entries, because zipfile still looks names up as they were written.
    """
    with explain_damage():
        archive = zipfile.ZipFile(member.data)
    for entry in archive.infolist():
        entry.filename = entry.filename.replace("\\", "/")
    return archive


@contextmanager
def extract(archive: zipfile.ZipFile, entry: zipfile.ZipInfo, name: str) -> Iterator[Member]:
    """Give one member in an unnamed temporary file. No name in an archive ever becomes a path on disk."""
    with SpooledTemporaryFile(_IN_MEMORY_BYTES) as copy:
        for chunk in _read_chunks(lambda: archive.open(entry)):
            copy.write(chunk)
        yield Member(name, copy)


def _read_chunks(open_stream: Callable[[], IO[bytes]]) -> Iterator[bytes]:
    """The caller writes the chunks outside `explain_damage`, so a full disk is not reported as a damaged archive."""
    with explain_damage(), open_stream() as stream:
        while chunk := stream.read(_CHUNK_BYTES):
            yield chunk
