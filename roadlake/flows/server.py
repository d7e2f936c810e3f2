"""Gives a command a Prefect server whose state lies inside the site. Nothing here imports Prefect."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPException
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.site import Site

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 300  # it takes under 10 s, but half a minute without compiled bytecode and more on a busy machine
AUTH_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
SERVER_LOG = "prefect-server.log"

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


def configure(site: Site) -> None:
    """Set the environment, which must happen before Prefect is imported."""
    home = site.private / "prefect"
    home.mkdir(parents=True, exist_ok=True)
    os.environ.update(
        NO_TELEMETRY,
        ROADLAKE_SITE=str(site.path),
        PREFECT_HOME=str(home),
        PREFECT_PROFILES_PATH=str(home / "profiles.toml"),
        PREFECT_SERVER_UI_STATIC_DIRECTORY=str(home / "ui"),
        PREFECT_SERVER_ALLOW_EPHEMERAL_MODE="false",
    )
    if AUTH_VARIABLE in os.environ:
        os.environ.setdefault("PREFECT_API_AUTH_STRING", os.environ[AUTH_VARIABLE])
    for name in ("NO_PROXY", "no_proxy"):
        os.environ[name] = ",".join(filter(None, [os.environ.get(name), LOOPBACK]))


@contextmanager
def any_server(site: Site) -> Iterator[Callable[[], None]]:
    """The server at PREFECT_API_URL, else that of a running `roadlake serve`, else a temporary one."""
    if url := os.environ.get("PREFECT_API_URL") or _served_url(site):
        os.environ["PREFECT_API_URL"] = url
        yield lambda: None
    else:
        with own_server(site, LOOPBACK, 0, temporary=True) as wait_until_ready:
            yield wait_until_ready


@contextmanager
def own_server(site: Site, host: str, port: int, temporary: bool) -> Iterator[Callable[[], None]]:
    """Start a server and point Prefect at it. Yields a function that waits for it, so the caller can work meanwhile."""
    try:
        listening = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"cannot listen on {host}, port {port}: {cause}.") from None
    reached_at = {"0.0.0.0": LOOPBACK, "::": "[::1]"}.get(host, f"[{host}]" if ":" in host else host)
    url = os.environ["PREFECT_API_URL"] = f"http://{reached_at}:{listening.getsockname()[1]}/api"
    log = site.private / SERVER_LOG
    arguments = [str(listening.fileno()), "temporary" if temporary else "full"]
    # The API is only for the UI that it serves. Prefect's default would let any web page in a local browser call it.
    environment = os.environ | {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": url}
    with listening, log.open("wb") as log_file:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "roadlake.flows.server_process", *arguments],
            stdin=subprocess.PIPE,
            stdout=log_file,
            stderr=log_file,
            env=environment,
            cwd=site.private,
            pass_fds=[listening.fileno()],
            start_new_session=True,  # Ctrl-C is for us: the server must outlast whatever still reports to it
        )

    def wait_until_ready() -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not _answers(url):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RoadlakeError(
                    f"Prefect's server did not start. Its log is {log}. If its database is damaged, or from a newer "
                    f"Prefect, remove {os.environ['PREFECT_HOME']}: only what the UI shows is lost."
                )
            time.sleep(0.1)

    with process:  # closes its input, and waits for it to stop
        yield wait_until_ready


@contextmanager
def sole_server(site: Site) -> Iterator[Callable[[], object]]:
    """For `roadlake serve`, of which a site has one. Yields a function that makes its address known to other runs."""
    lock, address = FileLock(site.private / "serve.lock"), site.private / "serve.url"
    try:
        lock.acquire(timeout=1)
    except Timeout:
        raise UsageError(f"`roadlake serve` is running for {site.path} already.") from None
    try:
        address.unlink(missing_ok=True)
        yield lambda: address.write_text(os.environ["PREFECT_API_URL"])
    finally:
        address.unlink(missing_ok=True)
        lock.release()


def _served_url(site: Site) -> str | None:
    try:
        with FileLock(site.private / "serve.lock", blocking=False):
            return None
    except Timeout:
        address = site.private / "serve.url"
        return address.read_text() if address.exists() else None


def _answers(url: str) -> bool:
    connection = HTTPConnection(urlsplit(url).netloc, timeout=2)
    try:
        connection.request("GET", "/api/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()
