"""Notes on files that have left inbox/. Their rows stay in the lake, but can no longer be read again.

So a correction may lose to rows that the operator cannot see, and new settings are not applied to them.
"""

from collections.abc import Collection
from datetime import date

from roadlake.data_lake.settings.source import Source
from roadlake.data_lake.store.record import Record
from roadlake.data_lake.tables.ingest import SOURCE_FILES
from roadlake.tasks.ingest.deduplicate import precedence
from roadlake.tasks.ingest.manifest import Manifest, source_settings
from roadlake.tasks.ingest.publish import FILES_FACT, has_other_offsets
from roadlake.tasks.shared.text import format_days, format_list

OUTRANKS_NOTE = (
    "no longer in inbox/, but its rows stay, and it sorts after a new file with other values. To withdraw it, "
    "put a file with only a header there under this name"
)

DepartedFiles = dict[str, dict[date, list[str]]]  # by the setting that has changed, and by day


def outranking_files(manifest: Manifest, day_files: Collection[str], overruled_files: Collection[str]) -> list[str]:
    """Return the departed files of a day that take precedence over one of the `overruled_files`."""
    lowest = min(map(precedence, overruled_files), default=None)
    return [name for name in day_files if lowest and name not in manifest.files and precedence(name) > lowest]


def find_unapplied_settings(manifest: Manifest) -> DepartedFiles:
    """Find the files that would be read differently now, but are gone. Call this before publishing any day."""
    site = manifest.site
    last_manifest = site.lake.record(SOURCE_FILES.step)
    if last_manifest is None or not manifest.changed_dependencies():
        return {}
    old_blocks = last_manifest.settings.get("source", [])
    new_blocks = source_settings(site)
    by_zone = {}
    by_block = {}
    for day, record in site.lake.records("ingest").items():
        departed = _departed_files(manifest, record)
        by_zone[day] = departed if has_other_offsets(site, record) else []
        by_block[day] = [name for name in departed if _blocks_of(name, old_blocks) != _blocks_of(name, new_blocks)]
    return {"`timezone`": by_zone, "[[source]] block": by_block}


def describe_unapplied_settings(manifest: Manifest, departed: DepartedFiles) -> list[str]:
    """Return a note for each setting. A file that has turned out to be renamed is left out."""
    notes = []
    for setting, files_by_day in departed.items():
        files = sorted({name for names in files_by_day.values() for name in names} & manifest.entries.keys())
        days = [day for day, names in files_by_day.items() if any(name in manifest.entries for name in names)]
        if files:
            notes.append(
                f"the changed {setting} is not applied to {format_list(files)}, which left inbox/. The rows of "
                f"{format_days(days)} keep the times and values that they were read with, until those files are back"
            )
    return notes


def _departed_files(manifest: Manifest, record: Record) -> list[str]:
    return [name for name in record.facts.get(FILES_FACT, ()) if name not in manifest.files]


def _blocks_of(name: str, blocks: list[dict[str, object]]) -> list[dict[str, object]]:
    """Return the blocks that may apply to a file, without their patterns. Any may apply to a member of an archive."""
    is_archive = name.lower().endswith(".zip")
    matching = (
        block for block in blocks if is_archive or Source.model_construct(match=str(block["match"])).matches(name)
    )
    return [{key: value for key, value in block.items() if key != "match"} for block in matching]
