"""The `ingest` step: raw files into `readings`, `probes`, the inventory and `rejected`.

It alone keeps state: rows are held by source file, and only those of a changed file are replaced. Importing this
package loads no reader, since every command asks it whether anything is new.
"""

from collections.abc import Callable
from datetime import date

from roadlake.data_lake.site import Site
from roadlake.tasks.ingest.manifest import Manifest
from roadlake.tasks.ingest.summary import Summary
from roadlake.tasks.shared.partitions import LOCAL, PartitionRunner

__all__ = ["Summary", "pending", "read_inbox", "unreadable_files"]


def pending(site: Site) -> bool:
    """Whether `read_inbox` has anything to do."""
    return Manifest(site).is_out_of_date()


def unreadable_files(site: Site) -> dict[str, str]:
    """Each file that could not be read and has not changed since, with the reason."""
    return Manifest(site).unreadable()


def read_inbox(
    site: Site, run_id: str, reread: Callable[[date], bool] | None = None, runner: PartitionRunner = LOCAL
) -> Summary:
    """Read what is new or changed, and again the files of any day for which `reread` is true."""
    from roadlake.tasks.ingest.run import ingest

    return ingest(site, run_id, reread, runner)
