"""The lake in an S3-compatible bucket. Credentials come from the usual AWS variables, profile or role."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from pathlib import Path
from typing import Any

from roadlake.data_lake.errors import UsageError
from roadlake.data_lake.settings.operations import LakeSettings
from roadlake.data_lake.store.storage import SCRATCH_FOLDER, StoredFile

try:
    import boto3
    from boto3.exceptions import Boto3Error
    from botocore.exceptions import BotoCoreError, ClientError
except ImportError:
    raise UsageError("`lake.url` needs the s3 extra: install roadlake with `pip install '.[s3]'`.") from None


class S3Storage:
    """`Storage` in a bucket.

    Args:
        url: `s3://bucket` or `s3://bucket/prefix`.
        endpoint: The URL of the server, if it is not Amazon's.
        region: The bucket's region. By default it is that of the AWS variables or profile.
        local_folder: A local folder in which the scratch folder is made.
    """

    def __init__(self, url: str, endpoint: str | None, region: str | None, local_folder: Path) -> None:
        self._url = url.rstrip("/")
        self._bucket, _, self._prefix = f"{self._url}/".removeprefix("s3://").partition("/")
        self.scratch_folder = local_folder / SCRATCH_FOLDER
        session = boto3.Session()
        region = region or os.environ.get("AWS_REGION") or session.region_name or LakeSettings().region
        self._credentials = session.get_credentials()
        if self._credentials is None:
            raise UsageError(f"no keys for {url}. Set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or AWS_PROFILE.")
        self._client = session.client("s3", region_name=region, endpoint_url=endpoint)
        self._settings = {"aws_region": region}
        # boto3 also finds an endpoint in variables and profiles that Polars and deltalake do not read.
        resolved_endpoint = self._client.meta.endpoint_url
        if endpoint or os.environ.get("AWS_ENDPOINT_URL") or not resolved_endpoint.endswith(".amazonaws.com"):
            self._settings["aws_endpoint_url"] = resolved_endpoint
            self._settings["aws_allow_http"] = str(resolved_endpoint.startswith("http:")).lower()

    @property
    def options(self) -> dict[str, str]:
        keys = self._credentials.get_frozen_credentials()  # not cached, because a role's keys expire
        options = self._settings | {"aws_access_key_id": keys.access_key, "aws_secret_access_key": keys.secret_key}
        if keys.token:
            options["aws_session_token"] = keys.token
        return options

    def uri(self, key: str) -> str:
        return f"{self._url}/{key}"

    def names(self, folder: str, prefix: str = "") -> list[str]:
        return [item["Key"].rpartition("/")[2] for item in self._list(folder, prefix, Delimiter="/")]

    def walk(self, folder: str) -> Iterator[StoredFile]:
        for item in self._list(folder):
            yield StoredFile(item["Key"].removeprefix(self._prefix), item["Size"])

    def read(self, key: str) -> bytes:
        with self._as_os_errors(key):
            return bytes(self._client.get_object(Bucket=self._bucket, Key=self._prefix + key)["Body"].read())

    def size(self, key: str) -> int | None:
        folder, _, name = key.rpartition("/")
        return next((item["Size"] for item in self._list(folder, name) if item["Key"] == self._prefix + key), None)

    def write(self, key: str, content: bytes) -> None:
        with self._as_os_errors(key):
            self._client.put_object(Bucket=self._bucket, Key=self._prefix + key, Body=content)

    def take(self, scratch: Path, key: str) -> None:
        with self._as_os_errors(key):
            self._client.upload_file(str(scratch), self._bucket, self._prefix + key)
        scratch.unlink()

    def sync(self, key: str) -> None:
        """Do nothing: an object is durable as soon as it is written."""

    def delete(self, key: str) -> None:
        with self._as_os_errors(key):
            self._client.delete_object(Bucket=self._bucket, Key=self._prefix + key)

    def _list(self, folder: str, name_prefix: str = "", **arguments: str) -> list[dict[str, Any]]:
        prefix = self._prefix + (f"{folder}/" if folder else "") + name_prefix
        with self._as_os_errors(folder):
            pages = self._client.get_paginator("list_objects_v2").paginate(
                Bucket=self._bucket, Prefix=prefix, **arguments
            )
            return [item for page in pages for item in page.get("Contents", ())]

    @contextmanager
    def _as_os_errors(self, key: str) -> Iterator[None]:
        """Raise boto3's errors as those of a disk, so that callers can tell which are transient and worth a retry."""
        try:
            yield
        except (ClientError, BotoCoreError, Boto3Error) as error:
            # A failed upload wraps the error that has the response.
            response = getattr(error, "response", None) or getattr(error.__context__, "response", None) or {}
            code = response.get("Error", {}).get("Code")
            message = f"{self.uri(key)}: {error}"
            if code == "NoSuchBucket":
                raise UsageError(f'`lake.url`: there is no bucket "{self._bucket}". Create it first.') from error
            if response.get("ResponseMetadata", {}).get("HTTPStatusCode") == HTTPStatus.FORBIDDEN:
                raise PermissionError(errno.EACCES, message) from error
            if code == "NoSuchKey":
                raise FileNotFoundError(message) from error
            raise OSError(message) from error
