"""Splits a large day into parts by corridor. The parts bound the memory, and can run on other workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from roadlake.data_lake.site import Site
from roadlake.models.threads import in_threads

PART_ROWS = 4_500_000  # readings in one part: about 1,500 detectors at 30 s
LARGE_DAY_ROWS = 3_000_000  # two steps of a larger day in one process could need more than 4 GB
PARTS_AT_ONCE = 2  # in one process; each part starts its own threads to use any further cores

PartT = TypeVar("PartT")
ResultT = TypeVar("ResultT")


class PartitionRunner(Protocol):
    """Runs the parts of one step's day: `LOCAL` on threads, and the executor's runner on Dask."""

    @property
    def is_remote(self) -> bool:
        """Whether the parts run in other processes, which share only the lake with this one."""

    def __call__(
        self, function: Callable[[Site, PartT], ResultT], site: Site, parts: Sequence[PartT], name: str
    ) -> list[ResultT]:
        """Return `function(site, part)` for each part, in order. All parts have ended when this returns or raises.

        `name` labels the parts in Prefect's UI.
        """


class _ThreadRunner:
    is_remote = False

    def __call__(
        self, function: Callable[[Site, PartT], ResultT], site: Site, parts: Sequence[PartT], name: str
    ) -> list[ResultT]:
        return in_threads(partial(function, site), parts, PARTS_AT_ONCE)


LOCAL: PartitionRunner = _ThreadRunner()


def is_large(rows: int) -> bool:
    """Whether a step that holds this many rows needs a process to itself."""
    return rows > LARGE_DAY_ROWS


def part_count(rows: int) -> int:
    """The number of parts for a day with this many readings."""
    return max(1, (rows + PART_ROWS - 1) // PART_ROWS)
