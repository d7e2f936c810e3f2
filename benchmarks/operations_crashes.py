"""Killed commands.

`run`, `rollback`, `vacuum` and `check --repair` each get `kill -9` 50 times. A command is started again after each
kill, up to seven times, and then left to end. Its site must then pass `check`, and every view must equal that of a site
on which the command ran undisturbed. After each kill, traffic.duckdb and the lake must open and show only whole days,
unless they were damaged on purpose.

The site is tiny: an hour of five stations on two days, with plain methods. `run` meets a corrected day and a new one,
which `rollback` then undoes and `vacuum` frees. The repair meets seven kinds of damage at once.

To save time, most processes are forked from a parent that has imported the libraries, and there `run` is the
pipeline's own code without Prefect. They are killed at a random write to the lake, or up to 30 ms after it. Two kills
of each command hit the real `roadlake`, soon after it begins to change the lake.
"""

import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import duckdb

from benchmarks.harness import Section
from roadlake.data_lake.catalog.query import query
from roadlake.data_lake.site import Site
from roadlake.data_lake.store.inspection import find_corrupt_files, inspect
from roadlake.tasks.orchestration.sites import open_site
from tests.support.crashes import DAILY_VIEWS
from tests.support.forked import Kill, run_forked
from tests.support.generated import day
from tests.support.tiny import deliver_day, tiny_site, view_digests

KILLS_PER_COMMAND = 50
REAL_KILLS_PER_COMMAND = 2
MAX_KILLS_PER_SITE = 7
MAX_DELAY_S = 0.03  # longer than a Delta commit takes
REPEATED_WRITES = 4  # about this many are done again after a kill
_DAY_DIGESTS_SQL = " UNION ALL ".join(
    f"SELECT '{v}', day, sum(hash(v))::TEXT FROM {v} v GROUP BY day" for v in DAILY_VIEWS
)


@dataclass
class Tally:
    kills: int = 0
    real_kills: int = 0
    while_publishing: int = 0
    sites: int = 0
    partial_days: int = 0
    differing_views: int = 0
    unsound_sites: int = 0


def run(section: Section) -> None:
    rng = random.Random(0)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary).resolve() / "site"
        site = tiny_site(folder, 0)
        run_forked(folder, ["run"])
        deliver_day(site, 0, seed=1)
        deliver_day(site, 1)
        tallies = {"run": kill_many(folder, ["run"], rng)}
        restore_complete_site = snapshot(folder, "complete")
        tallies["rollback"] = kill_many(folder, ["rollback"], rng)
        restore_complete_site()
        tallies["vacuum"] = kill_many(folder, ["vacuum", "--keep-days", "0"], rng)
        undamaged = view_digests(site)
        damage(open_site(folder))
        tallies["check --repair"] = kill_many(folder, ["check", "--repair"], rng, is_damaged=True)
        unrepaired_views = count_differences(undamaged, view_digests(site))

    section.table(
        ("command", "kills", "of the real command", "in the middle of publishing a day", "sites"),
        [(f"`{name}`", t.kills, t.real_kills, t.while_publishing, t.sites) for name, t in tallies.items()],
    )
    totals = list(tallies.values())
    section.target("kills", sum(tally.kills for tally in totals), at_least=200)
    section.target("days shown in part", sum(tally.partial_days for tally in totals), at_most=0)
    section.target("views that differ from an undisturbed site's", sum(t.differing_views for t in totals), at_most=0)
    section.target("repaired views that differ from those before the damage", unrepaired_views, at_most=0)
    section.target("sites that fail `check` in the end", sum(tally.unsound_sites for tally in totals), at_most=0)


def kill_many(folder: Path, arguments: list[str], rng: random.Random, is_damaged: bool = False) -> Tally:
    """Kill the command on copies of the site. The folder is left as the undisturbed command leaves it."""
    restore_start = snapshot(folder, "start")
    whole_days = set() if is_damaged else shown_days(folder)
    all_writes = run_forked(folder, arguments).writes
    whole_days |= shown_days(folder)
    expected = view_digests(open_site(folder))
    restore_end = snapshot(folder, "end")

    tally = Tally()
    while tally.kills < KILLS_PER_COMMAND:
        restore_start()
        tally.sites += 1
        writes_left = all_writes
        for attempt in range(min(MAX_KILLS_PER_SITE, KILLS_PER_COMMAND - tally.kills)):
            if attempt == 0 and tally.real_kills < REAL_KILLS_PER_COMMAND:
                was_killed = kill_real_command(folder, arguments, rng.uniform(0, MAX_DELAY_S))
                tally.real_kills += was_killed
            else:
                # On average, the kills of one site are spread evenly over the command's writes.
                last_write = max(min(2 * writes_left // (MAX_KILLS_PER_SITE - attempt), writes_left), 1)
                kill = Kill(rng.randint(1, last_write), rng.choice([0, rng.uniform(0, MAX_DELAY_S)]))
                was_killed, writes = run_forked(folder, arguments, kill)
                writes_left = min(writes_left - writes + REPEATED_WRITES, all_writes)
            if not was_killed:
                break
            tally.kills += 1
            tally.while_publishing += any(folder.glob("lake/publishing/*"))
            tally.partial_days += 0 if is_damaged else len(shown_days(folder) - whole_days)
        else:
            run_forked(folder, arguments)
        site = open_site(folder)
        tally.differing_views += count_differences(expected, view_digests(site))
        tally.unsound_sites += not inspect(site.lake, find_corrupt_files(site.lake.storage)).is_sound
    restore_end()
    return tally


def kill_real_command(folder: Path, arguments: list[str], delay_s: float) -> bool:
    """Return False if it ended first."""

    def last_change(name: str) -> int | None:
        try:
            return (folder / "lake" / name).stat().st_mtime_ns
        except FileNotFoundError:
            return None

    def last_changes() -> list[int | None]:
        return [last_change("publishing"), last_change("vacuumed.json")]

    before = last_changes()
    command = [sys.executable, "-m", "roadlake", *arguments, "--site", str(folder)]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None and last_changes() == before:
            time.sleep(0.005)
        time.sleep(delay_s)
        process.kill()
    if process.returncode > 0:
        raise RuntimeError(f"`roadlake {' '.join(arguments)}` ended with status {process.returncode}")
    return process.returncode < 0


def damage(site: Site) -> None:
    lake = site.path / "lake"
    lost_record = site.lake.record("ingest", day(1)).id
    truncated = [
        *site.lake.record("ingest", day(0)).draft.keys,
        *site.lake.record("impute", day(1)).draft.keys,
        *site.lake.record("report", day(0)).blobs.values(),
        site.lake.record("prepare", day(0)).id.key(),
        max(lake.glob("tables/observed/_delta_log/*.json")),
        "vacuumed.json",
    ]
    for key in truncated:
        (lake / key).write_bytes((lake / key).read_bytes()[:-20])
    for record_folder in ("records", "record_copies"):
        (lake / lost_record.key(record_folder)).unlink()


def snapshot(folder: Path, name: str) -> Callable[[], None]:
    """Copy the site, and return a function that puts the copy in its place. The views hold absolute paths."""
    copy = folder.with_name(name)

    def replace_folder(source: Path, target: Path) -> None:
        shutil.rmtree(target, ignore_errors=True)
        shutil.copytree(source, target)

    replace_folder(folder, copy)
    return lambda: replace_folder(copy, folder)


def shown_days(folder: Path) -> set[tuple[object, ...]]:
    """A digest of each day of the daily views: in traffic.duckdb as it is, and in the lake."""
    site = open_site(folder)
    with duckdb.connect(site.database, read_only=True) as db:
        return {*db.execute(_DAY_DIGESTS_SQL).fetchall(), *query(site, _DAY_DIGESTS_SQL).rows()}


def count_differences(expected: dict[str, tuple[int, int]], found: dict[str, tuple[int, int]]) -> int:
    return sum(found[view] != digest for view, digest in expected.items())
