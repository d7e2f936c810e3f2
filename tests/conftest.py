import os
import socket

from roadlake.flows.server import NO_TELEMETRY

# No test may reach the developer's own Prefect server, site or cloud account.
for name in [name for name in os.environ if name.startswith(("PREFECT_", "AWS_", "ROADLAKE_SITE"))]:
    del os.environ[name]
os.environ.update(NO_TELEMETRY, AWS_EC2_METADATA_DISABLED="true")

# A library that is not told where the bucket is would ask Amazon. It gets a port of ours that refuses all callers.
_refusing = socket.socket()
_refusing.bind(("127.0.0.1", 0))
os.environ.update(
    AWS_ENDPOINT_URL=f"http://127.0.0.1:{_refusing.getsockname()[1]}", AWS_ALLOW_HTTP="true", AWS_REGION="us-east-1"
)
