"""Keeps tests and benchmarks away from the developer's own Prefect server, site and cloud account."""

import os
import socket
from functools import cache

from roadlake.flows.server import NO_TELEMETRY

_FOREIGN_VARIABLES = ("PREFECT_", "AWS_", "ROADLAKE_SITE")


def isolate_environment() -> None:
    """Change the environment of this process, which its children inherit."""
    for name in [name for name in os.environ if name.startswith(_FOREIGN_VARIABLES)]:
        del os.environ[name]
    os.environ.update(
        NO_TELEMETRY,
        # A library that is not told where the bucket is would ask Amazon.
        AWS_ENDPOINT_URL=f"http://127.0.0.1:{_refusing_socket().getsockname()[1]}",
        AWS_ALLOW_HTTP="true",
        AWS_REGION="us-east-1",
        AWS_EC2_METADATA_DISABLED="true",
        # A profile may have keys and endpoints of its own.
        AWS_CONFIG_FILE=os.devnull,
        AWS_SHARED_CREDENTIALS_FILE=os.devnull,
    )


@cache
def _refusing_socket() -> socket.socket:
    """A port that stays ours while this process lives. It never listens, so it refuses all callers."""
    refusing = socket.socket()
    refusing.bind(("127.0.0.1", 0))
    return refusing
