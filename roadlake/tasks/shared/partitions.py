"""A large day splits by corridor into parts, which bound the memory and can run on other workers."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

from roadlake.data_lake.site import Site
from roadlake.models.threads import in_threads

PART_ROWS = 4_500_000  # readings; about 1,500 detectors at 30 s
LARGE_DAY_ROWS = 3_000_000  # two steps of such a day in one process could pass 4 GB
PARTS_AT_ONCE = 2  # in one process, however many cores it has: a part has threads of its own for the rest

Work = TypeVar("Work")
Result = TypeVar("Result")


class PartitionRunner(Protocol):
    """Runs the parts of one step's day."""

    @property
    def is_remote(self) -> bool:
        """Whether parts run in other processes, which share only the lake with this one."""

    def __call__(
        self, do: Callable[[Site, Work], Result], site: Site, parts: Sequence[Work], name: str
    ) -> list[Result]:
        """`do(site, part)` of each part, in order. All have ended when this returns or raises."""


class _InThisProcess:
    is_remote = False

    def __call__(
        self, do: Callable[[Site, Work], Result], site: Site, parts: Sequence[Work], name: str
    ) -> list[Result]:
        return in_threads(partial(do, site), parts, PARTS_AT_ONCE)


LOCAL: PartitionRunner = _InThisProcess()


def is_large(rows: int) -> bool:
    return rows > LARGE_DAY_ROWS


def part_count(rows: int) -> int:
    return max(1, -(-rows // PART_ROWS))
