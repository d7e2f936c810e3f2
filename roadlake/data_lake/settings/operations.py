"""`[run]`, `[schedule]` and `[lake]`: where and when the work is done. None of them changes a result."""

import re
from typing import Literal

from pydantic import Field, field_validator

from roadlake.data_lake.settings.section import Section


class Run(Section):
    workers: int | None = Field(
        default=None,
        ge=1,
        description="Days and branches computed at once. By default 2; `prepare` takes large days one at a time.",
    )
    dask: str | None = Field(
        default=None, description='`"local"` for worker processes on this machine, or the address of a Dask scheduler.'
    )
    refresh_days: int = Field(
        default=7,
        ge=0,
        description="A plain run refreshes days that are stale only through their history, a setting or an upgrade "
        "within this many days of the site's newest.",
    )
    notify: str | None = Field(
        default=None,
        description="Where scheduled runs report a failure or a night with no data: an Apprise URL, for mail, Slack, "
        "Teams, a webhook and so on. `${NAME}` in it stands for an environment variable.",
    )

    @field_validator("dask")
    @classmethod
    def _local_or_address(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(r"local|\w+://.+", value):
            raise ValueError('use "local", or a scheduler\'s address such as "tcp://scheduler:8786"')
        return value


Branch = Literal["reconstruct", "estimate", "impute", "forecast"]


class Schedule(Section):
    nightly: str = Field(
        default="0 3 * * *", description="When `roadlake serve` runs `nightly`: cron, in the site's zone."
    )
    branches: dict[Branch, str] = Field(
        default={}, description="A branch's own cron schedule. The nightly run then leaves that branch to it."
    )


class LakeLocation(Section):
    url: str | None = Field(default=None, description="`s3://bucket/folder` puts the lake on S3-compatible storage.")
    endpoint: str | None = Field(default=None, description="The storage's address, unless it is Amazon's.")
    region: str = Field(default="us-east-1", description="The bucket's region.")

    @field_validator("url")
    @classmethod
    def _is_s3(cls, value: str | None) -> str | None:
        if value is not None and not re.fullmatch(r"s3://[^/]+(/.*)?", value):
            raise ValueError('use the form "s3://bucket/folder", or leave it out to keep the lake in the site')
        return value
