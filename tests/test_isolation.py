"""Tests and benchmarks reach no bucket but their own."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

# Before any request is made, the child asserts that its client is aimed at its own port.
ASKS_FOR_A_BUCKET = """
import {module}
import json, os
import boto3
from botocore.config import Config
from botocore.exceptions import EndpointConnectionError
from tests.support.isolation import _refusing_socket

assert _refusing_socket.cache_info().currsize == 1, "the guard has not run"
assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"
has_keys = boto3.Session().get_credentials() is not None
config = Config(retries=dict(total_max_attempts=1), proxies=dict())
client = boto3.client("s3", aws_access_key_id="test", aws_secret_access_key="test", config=config)
assert client.meta.endpoint_url == "http://127.0.0.1:%d" % _refusing_socket().getsockname()[1]
try:
    client.list_objects_v2(Bucket="traffic")
except EndpointConnectionError:
    print(json.dumps(dict(has_keys=has_keys, prefect=os.environ.get("PREFECT_API_URL"))))
"""


@pytest.mark.parametrize("module", ["tests.conftest", "benchmarks"])
def test_a_developers_own_endpoint_and_keys_give_way_to_a_port_that_refuses(module, tmp_path):
    (tmp_path / ".aws").mkdir()
    (tmp_path / ".aws/credentials").write_text("[default]\naws_access_key_id = made\naws_secret_access_key = up\n")
    with socket.create_server(("127.0.0.1", 0)) as developers_server:
        url = f"http://127.0.0.1:{developers_server.getsockname()[1]}"
        own = dict.fromkeys(("AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3", "PREFECT_API_URL"), url)
        own |= {"AWS_ACCESS_KEY_ID": "made", "AWS_SECRET_ACCESS_KEY": "up", "HOME": str(tmp_path)}
        command = [sys.executable, "-c", ASKS_FOR_A_BUCKET.format(module=module)]
        root = Path(__file__).parents[1]
        result = subprocess.run(command, env=os.environ | own, cwd=root, capture_output=True, text=True, check=False)
        assert result.returncode == 0, result.stderr
        assert json.loads(result.stdout) == {"has_keys": False, "prefect": None}
        developers_server.setblocking(False)
        with pytest.raises(BlockingIOError):
            developers_server.accept()
