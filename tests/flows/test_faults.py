"""Each fault is met by real processes."""

import os
import random
import shutil
import subprocess
import sys

import pytest

from tests.flows.processes import running
from tests.support import query, roadlake, run_steps
from tests.support.crashes import broken_days, kill_run
from tests.support.generated import all_rows, day, differing_views

FAULTY_STEPS = """
import roadlake.tasks.estimate as estimate, roadlake.tasks.reconstruct as reconstruct
from roadlake.flows.cli import main

attempts = []
real_run = reconstruct.run

def flaky(site, day):
    attempts.append("reconstruct")
    if attempts.count("reconstruct") == 1:
        raise ConnectionResetError("a transient fault")
    return real_run(site, day)

def broken(site, day):
    attempts.append("estimate")
    raise ZeroDivisionError(f"attempt {attempts.count('estimate')}")

reconstruct.run = flaky
estimate.run = broken
main()
"""


def test_killed_runs_show_whole_days_and_two_runs_at_once_finish_the_work(new_site, expected_rows, tmp_path):
    rng = random.Random(0)
    kills = []
    for longest_s in (1, 4, 4):
        kills.append(kill_run(new_site, rng.uniform(0, longest_s)))
        assert broken_days(new_site, expected_rows) == []
    assert kills[0]

    run = ("roadlake", "run", "--site", new_site.path)
    with running(*run, log=tmp_path / "first") as first, running(*run, log=tmp_path / "second") as second:
        assert (first.wait(600), second.wait(600)) == (0, 0)
    assert differing_views(expected_rows, all_rows(new_site)) == []
    assert query(new_site, "SELECT count(*) FROM versions WHERE table_name = 'traffic'").item() == 2


def test_a_branch_that_raises_fails_alone_and_only_transient_faults_are_retried(done_site, expected_rows):
    last_good = done_site.lake.record("estimate", day(1))
    options = ["run", "--force", "--date", str(day(1)), "--only", "reconstruct,estimate,impute"]
    command = [sys.executable, "-c", FAULTY_STEPS, *options, "--site", done_site.path]
    result = subprocess.run(command, capture_output=True, text=True, check=False)

    assert result.returncode == 1
    assert "estimate: ZeroDivisionError: attempt 1" in result.stdout
    assert "Traceback" not in result.stdout + result.stderr
    assert "Traceback" in (done_site.private / "roadlake.log").read_text()
    assert [done_site.lake.record(step, day(1)).number for step in ("reconstruct", "impute")] == [2, 2]
    assert done_site.lake.record("estimate", day(1)) == last_good
    assert all_rows(done_site)["corridor_state"].equals(expected_rows["corridor_state"])
    assert "ZeroDivisionError" in roadlake("status", site=done_site.path).stdout


@pytest.fixture
def small_disk(new_site):
    """The lake on a real file system of its own."""
    lake = new_site.path / "lake"
    lake.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=300k", "roadlake-test", lake]
    if os.geteuid() or not shutil.which("mount") or subprocess.run(mount, capture_output=True, check=False).returncode:
        pytest.skip("needs the right to mount a small tmpfs")
    yield lake
    subprocess.run(["umount", "--lazy", lake], check=True)


def test_a_full_disk_fails_clearly_and_loses_nothing(new_site, small_disk, expected_rows):
    result = roadlake("run", site=new_site.path)
    assert result.returncode == 1
    assert "No space left" in result.stdout + result.stderr
    assert "Traceback" not in result.stdout + result.stderr
    assert broken_days(new_site, expected_rows) == []

    subprocess.run(["mount", "-o", "remount,size=100m", small_disk], check=True)
    run_steps(new_site)
    assert differing_views(expected_rows, all_rows(new_site)) == []
