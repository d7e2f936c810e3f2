"""Which errors of a step are worth a retry."""

import errno

import polars as pl
import pytest
from prefect.states import Failed

from roadlake.data_lake.errors import StepRefused
from roadlake.tasks.orchestration.prefect_tasks import is_transient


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
        FileNotFoundError("s3://a/b: NoSuchKey"),
        raised_by(lambda: pl.DataFrame({"a": [1]}).write_ipc(file / "below a file")),
        raised_by(lambda: pl.read_parquet(tmp_path / "absent")),
    ]
    assert [error for error in transient + permanent if is_transient(None, None, Failed(data=error))] == transient
