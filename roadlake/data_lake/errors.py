"""Errors whose message tells the user all that is needed: what went wrong, where, and how to fix it.

They are shown without a traceback, and they are never retried.
"""

import errno
import re
from collections.abc import Iterable
from difflib import get_close_matches

_ABOUT_A_STORED_FILE = re.compile(r"parquet|thrift|TProtocol|zstd|corruption|/lake/records/", re.IGNORECASE)
_ABOUT_THE_MACHINE = re.compile(r"os error (?!2\))|no space|connect|timed? ?out|denied|forbidden|unavailable", re.I)


class RoadlakeError(Exception):
    """A problem that the user can fix."""


class UsageError(RoadlakeError):
    """Wrong arguments or settings, found before any work was done."""


class StepRefused(RoadlakeError):
    """A step will not publish a day from these inputs, for example because the quality gate failed."""


class LakeDamaged(RoadlakeError):
    """A file of the lake is missing or damaged. `cause` says which, and the message adds the remedy."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause.rstrip('. ')}. Run `roadlake check`: it lists the damage, and what `--repair` can mend."


def explain_damage(error: BaseException) -> BaseException:
    """Return a LakeDamaged in place of a library's error about a stored file, and any other error as it is.

    Polars and DuckDB open the lake's files by themselves, and have no type of error for a damaged one. The readers
    catch the errors of raw files, so any Parquet file that gets this far is the lake's.
    """
    first_line = str(error).partition("\n")[0]
    if isinstance(error, RoadlakeError) or not _ABOUT_A_STORED_FILE.search(first_line):
        return error
    has_other_number = isinstance(error, OSError) and error.errno not in (None, errno.ENOENT)
    if has_other_number or _ABOUT_THE_MACHINE.search(re.sub(r"\S*/\S*", "", first_line)):  # a path may have any word
        return error
    explained = LakeDamaged(f"a file of the lake cannot be read ({first_line})")
    explained.__cause__ = error
    return explained


def nearest(word: str, choices: Iterable[str]) -> str:
    """Find the valid spelling to suggest in a "Did you mean" hint.

    Args:
        word: What the user wrote.
        choices: The valid words. There must be at least one.

    Returns:
        The most similar of the choices, however different it is.
    """
    return get_close_matches(word, list(choices), n=1, cutoff=0)[0]
