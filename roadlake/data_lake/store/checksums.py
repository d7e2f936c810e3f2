"""Names the lake's data files, and verifies their content.

A name begins with a random part and the CRC-32 of the content, as in `3f2a9c01d7be_0c41e2aa.parquet`. So a file can be
verified without its record. Files of format 1 have no checksum, and are verified by decoding them.
"""

import io
import json
import re
import zipfile
import zlib
from pathlib import Path
from uuid import uuid4

_CHECKSUM_IN_KEY = re.compile(r"/[0-9a-f]{12}_(?P<checksum>[0-9a-f]{8})(\.parquet|-[^/]+)$")
_CHUNK_BYTES = 1 << 20


def new_stem(content: bytes | Path) -> str:
    """Return the start of an unused name for this content, or for the content of this local file."""
    checksum = 0
    with content.open("rb") if isinstance(content, Path) else io.BytesIO(content) as file:
        while chunk := file.read(_CHUNK_BYTES):
            checksum = zlib.crc32(chunk, checksum)
    return f"{uuid4().hex[:12]}_{checksum:08x}"


def has_checksum(key: str) -> bool:
    """Return whether the file has a name from `new_stem`."""
    return _CHECKSUM_IN_KEY.search(key) is not None


def is_intact(key: str, content: bytes) -> bool:
    """Return whether this can be the content that was written under the key."""
    if match := _CHECKSUM_IN_KEY.search(key):
        return int(match["checksum"], 16) == zlib.crc32(content)
    try:
        return _decodes(key, content)
    except MemoryError:
        raise
    except Exception:  # each library has errors of its own
        return False


def _decodes(key: str, content: bytes) -> bool:
    if key.endswith(".parquet"):
        import pyarrow.parquet as pq  # slow to import

        file = pq.ParquetFile(io.BytesIO(content))
        return sum(batch.num_rows for batch in file.iter_batches()) == int(file.metadata.num_rows)
    if key.endswith(".npz"):
        return zipfile.ZipFile(io.BytesIO(content)).testzip() is None
    if key.endswith(".html"):
        return content.rstrip().endswith(b"</html>")
    if key.endswith(".json"):
        json.loads(content)
    return True
