"""A real Dask scheduler with two workers, and a real S3 server, all on loopback."""

import json
from datetime import date, timedelta

import boto3
import polars as pl
import pytest
from deltalake import DeltaTable
from distributed import Client
from typer.testing import CliRunner

from roadlake.data_lake.catalog.database import refresh
from roadlake.data_lake.errors import LakeDamaged, UsageError
from roadlake.data_lake.store.history import vacuum
from roadlake.data_lake.tables.prepare import OBSERVED
from roadlake.flows.cli import app
from tests.flows.processes import free_port, is_listening, running, wait_for
from tests.support import generated, make_site, put, query, run_steps

KEYS = {"AWS_ACCESS_KEY_ID": "testing", "AWS_SECRET_ACCESS_KEY": "testing", "AWS_EC2_METADATA_DISABLED": "true"}


@pytest.fixture
def s3(tmp_path, monkeypatch):
    port = free_port()
    for name, value in KEYS.items():
        monkeypatch.setenv(name, value)
    with running("moto.server", "-H", "127.0.0.1", "-p", port, log=tmp_path / "s3.log"):
        wait_for(lambda: is_listening(port), "the S3 server")
        endpoint = f"http://127.0.0.1:{port}"
        boto3.client("s3", endpoint_url=endpoint, region_name="us-east-1").create_bucket(Bucket="traffic")
        yield endpoint


@pytest.fixture
def cluster(tmp_path, s3):
    port = free_port()
    address = f"tcp://127.0.0.1:{port}"
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    worker = ("distributed.cli.dask_worker", address, *local, "--nthreads", 1, "--no-nanny", "--name")
    with (
        running("distributed.cli.dask_scheduler", "--port", port, *local, log=tmp_path / "scheduler.log"),
        running(*worker, "doomed", log=tmp_path / "doomed.log") as doomed,
        running(*worker, "survivor", log=tmp_path / "survivor.log"),
        Client(address, timeout=120) as client,
    ):
        client.wait_for_workers(2, 120)
        yield client, doomed


def test_dask_and_s3_give_the_same_rows_though_a_worker_is_killed(tmp_path, s3, cluster, expected_rows):
    client, doomed = cluster
    settings = f'[run]\ndask = "{client.scheduler.address}"\n[lake]\nurl = "s3://traffic/lake"\nendpoint = "{s3}"'
    site = make_site(tmp_path / "site", generated.files(0, 1), settings)
    (address,) = [at for at, worker in client.scheduler_info()["workers"].items() if worker["name"] == "doomed"]

    with running("roadlake", "run", "--site", site.path, log=tmp_path / "run.log") as run:
        wait_for(lambda: run.poll() is not None or client.processing().get(address), "a task on the worker")
        assert run.poll() is None, (tmp_path / "run.log").read_text()
        doomed.kill()
        assert run.wait(600) == 0, (tmp_path / "run.log").read_text()

    assert not (site.path / "lake").exists()
    vacuum(site.lake, timedelta(0), dry_run=False)
    assert generated.differing_views(expected_rows, generated.all_rows(site)) == []
    delta = DeltaTable("s3://traffic/lake/tables/traffic", storage_options=site.lake.storage.options)
    assert len(delta.file_uris()) == 2


def test_all_libraries_use_the_endpoint_that_boto3_finds_and_permanent_faults_are_recognised(tmp_path, s3, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", s3)
    with pytest.raises(UsageError, match='no bucket "trafic"'):
        make_site(tmp_path, settings='[lake]\nurl = "s3://trafic/lake"')
    site = make_site(tmp_path, settings='[lake]\nurl = "s3://traffic/lake"')
    storage = site.lake.storage
    assert storage.options["aws_endpoint_url"] == s3
    put(site, date(2024, 7, 8), {OBSERVED: pl.DataFrame({"station_id": ["a"]})})
    refresh(site)
    assert query(site, "SELECT station_id FROM stored.observed").item() == "a"

    closed = {"Effect": "Deny", "Principal": "*", "Action": "s3:PutObject", "Resource": "arn:aws:s3:::traffic/*"}
    policy = json.dumps({"Version": "2012-10-17", "Statement": [closed]})
    boto3.client("s3", region_name="us-east-1").put_bucket_policy(Bucket="traffic", Policy=policy)
    scratch = tmp_path / "file"
    scratch.touch()
    for attempt in (lambda: storage.write("key", b""), lambda: storage.take(scratch, "key")):
        with pytest.raises(PermissionError, match="s3://traffic/lake/key"):
            attempt()


def test_a_lake_in_a_bucket_is_checked_and_repaired(tmp_path, s3):
    site = make_site(tmp_path, generated.files(0, hours=(7, 8)), f'[lake]\nurl = "s3://traffic/a"\nendpoint = "{s3}"')
    run_steps(site, "ingest")
    expected = query(site, "FROM readings ORDER BY ALL")
    storage = site.lake.storage
    record = site.lake.record("ingest", generated.day(0))
    readings_key = f"tables/readings/{record.parts['readings'][0].path}"
    truncated = [readings_key, f"tables/stations/_delta_log/{1:020}.json", record.id.key()]

    storage.write(readings_key, storage.read(readings_key)[:-20])
    with pytest.raises(LakeDamaged):
        query(site, "SELECT sum(volume) FROM readings")
    for key in truncated:
        storage.write(key, storage.read(key)[:-20])
    checked = CliRunner().invoke(app, ["check", "--site", str(tmp_path)], catch_exceptions=False)
    assert (checked.exit_code, checked.output.count("Damaged    s3://traffic/a/")) == (1, len(truncated))
    repaired = CliRunner().invoke(app, ["check", "--repair", "--site", str(tmp_path)], catch_exceptions=False)
    assert repaired.exit_code == 0, repaired.output
    assert query(site, "FROM readings ORDER BY ALL").equals(expected)
