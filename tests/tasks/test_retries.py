"""Which errors of a step are worth a retry."""

import errno

import polars as pl
import pytest
from prefect.states import Failed

from roadlake.data_lake.errors import StepRefused
from roadlake.tasks.orchestration import retries
from roadlake.tasks.orchestration.prefect_tasks import is_transient
from tests.support import generated, make_site, run_steps


def raised_by(work):
    with pytest.raises(OSError) as caught:
        work()
    return caught.value


def test_only_transient_faults_are_retried(tmp_path):
    file = tmp_path / "file"
    file.touch()
    transient = [ConnectionResetError(errno.ECONNRESET, "reset"), OSError(errno.EIO, "I/O"), OSError("s3://a/b: 503")]
    permanent = [
        StepRefused("the gate failed"),
        ZeroDivisionError(),
        OSError(errno.ENOSPC, "full"),
        OSError("The operation lacked the necessary privileges to complete for path a/b: 403 Forbidden"),
        FileNotFoundError("s3://a/b: NoSuchKey"),
        raised_by(lambda: pl.DataFrame({"a": [1]}).write_ipc(file / "below a file")),
        raised_by(lambda: pl.read_parquet(tmp_path / "absent")),
    ]
    assert [error for error in transient + permanent if is_transient(None, None, Failed(data=error))] == transient


@pytest.mark.parametrize(("method", "folder"), [("write", "records/prepare"), ("delete", "publishing")])
def test_a_day_is_published_once_although_the_storage_drops_out(tmp_path, monkeypatch, method, folder):
    site = make_site(tmp_path, generated.files(0, hours=(7, 7.5)))
    run_steps(site, "ingest")
    faults = [ConnectionResetError(errno.ECONNRESET, "reset") for _ in retries.RETRY_DELAYS_S]
    real_method = getattr(site.lake.storage, method)

    def unreliable(key, *content):
        if faults and key.startswith(folder):
            raise faults.pop()
        real_method(key, *content)

    monkeypatch.setattr(site.lake.storage, method, unreliable)
    monkeypatch.setattr(retries, "RETRY_DELAYS_S", [0, 0])
    (record,) = run_steps(site, "prepare").published
    assert len(faults) < 2
    assert site.lake.history("prepare") == [record]
    assert pl.read_delta(site.lake.storage.uri("tables/observed")).height == record.rows("observed") > 0
