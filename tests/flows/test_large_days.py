"""What a run does with a large day. The command is started with limits so low that a small day counts as one."""

from contextlib import suppress

import psutil
import pytest

from roadlake.data_lake.errors import StepRefused
from roadlake.tasks.orchestration.processes import WorkerPool
from tests.flows.processes import running, wait_for
from tests.flows.test_cluster import cluster, s3  # noqa: F401
from tests.support import make_site, query, run_steps
from tests.support.networks import DAY, differing, network

STEPS = ("ingest", "prepare", "estimate", "impute", "forecast")
AS_LARGE = """
from roadlake.flows.cli import main
from roadlake.tasks.shared import partitions
partitions.PART_ROWS = partitions.LARGE_DAY_ROWS = 1800
main()
"""


@pytest.fixture(scope="module")
def unsplit(tmp_path_factory):
    site = make_site(tmp_path_factory.mktemp("unsplit"), network(0))
    run_steps(site, "ingest", "prepare", "impute", "forecast")
    return site


def run_as_large(site, *steps):
    (site.path / "as_large.py").write_text(AS_LARGE)
    return running("as_large", "run", "--only", ",".join(steps), log=site.path / "run.log", cwd=site.path)


def step_processes(run):
    found = []
    for child in psutil.Process(run.pid).children():
        with suppress(psutil.NoSuchProcess):
            if "roadlake.tasks.orchestration.processes" in child.cmdline():
                found.append(child)
    return found


def test_a_branch_whose_process_is_killed_fails_alone(tmp_path, unsplit):
    site = make_site(tmp_path, network(0), "[run]\nworkers = 1")
    with run_as_large(site, *STEPS) as run:
        wait_for(lambda: step_processes(run), "a step in a child process")[0].kill()
        assert run.wait(600) == 1
    (failure,) = site.lake.failures()
    assert failure.step == "impute" and "memory" in failure.message
    assert query(site, "FROM traffic").is_empty()
    assert not query(site, "FROM corridor_state").is_empty()
    run_steps(site, "impute")
    assert differing(site, unsplit) == []


def test_a_steps_process_ends_with_a_killed_run(tmp_path):
    site = make_site(tmp_path, network(0))
    run_steps(site, "ingest", "prepare")
    with run_as_large(site, "estimate") as run:
        (child,) = wait_for(lambda: step_processes(run), "a step in a child process")
        run.kill()

        def has_ended():
            with suppress(psutil.NoSuchProcess):
                return child.status() == psutil.STATUS_ZOMBIE
            return True

        wait_for(has_ended, "the step's process to end")
    assert not (site.path / "lake" / "tables" / "corridor_state").exists()


def test_a_steps_error_comes_back_from_its_process_as_it_was(tmp_path):
    suite = '{"expectations": [{"type": "expect_table_row_count_to_equal", "kwargs": {"value": 1}}]}'
    site = make_site(tmp_path, network(0) | {"expectations/one.json": suite})
    run_steps(site, "ingest")
    with pytest.raises(StepRefused, match="quality gate failed"):
        WorkerPool(site).compute_alone("prepare", DAY)


def test_parts_run_on_dask_workers_that_share_only_the_bucket(tmp_path, s3, cluster, unsplit):  # noqa: F811
    client, _ = cluster
    settings = f'[run]\ndask = "{client.scheduler.address}"\n[lake]\nurl = "s3://traffic/lake"\nendpoint = "{s3}"'
    site = make_site(tmp_path / "site", network(0), settings)
    with run_as_large(site, "ingest", "prepare", "impute", "forecast") as run:
        assert run.wait(600) == 0, (site.path / "run.log").read_text()
    assert differing(site, unsplit) == []
    assert list(site.lake.storage.walk("scratch")) == []
    for step in ("ingest", "prepare"):
        logs = "".join((tmp_path / f"{worker}.log").read_text() for worker in ("doomed", "survivor"))
        assert f"{step} {DAY}, part 4" in logs
