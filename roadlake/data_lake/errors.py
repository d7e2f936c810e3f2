"""Errors whose message tells the user all that is needed: what went wrong, where, and how to fix it.

They are shown without a traceback, and they are never retried.
"""

from collections.abc import Iterable
from difflib import get_close_matches


class RoadlakeError(Exception):
    """A problem that the user can fix."""


class UsageError(RoadlakeError):
    """Wrong arguments or settings, found before any work was done."""


class StepRefused(RoadlakeError):
    """A step will not publish a day from these inputs, for example because the quality gate failed."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """Find the valid spelling to suggest in a "Did you mean" hint.

    Args:
        word: What the user wrote.
        choices: The valid words. There must be at least one.

    Returns:
        The most similar of the choices, however different it is.
    """
    return get_close_matches(word, list(choices), n=1, cutoff=0)[0]
