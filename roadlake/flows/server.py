"""Finds or starts a Prefect server that keeps its state inside the site. Nothing here imports Prefect."""

import os
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http.client import HTTPConnection, HTTPException
from pathlib import Path
from urllib.parse import urlsplit

from filelock import FileLock, Timeout

from roadlake.data_lake.errors import RoadlakeError, UsageError
from roadlake.data_lake.site import PRIVATE_FOLDER, Site

LOOPBACK = "127.0.0.1"
START_TIMEOUT_S = 300  # it takes under 10 s, but half a minute without compiled bytecode and more on a busy machine
POLL_INTERVAL_S = 0.1
AUTH_VARIABLE = "PREFECT_SERVER_API_AUTH_STRING"
SERVED_VARIABLE = "ROADLAKE_SERVED"  # set in the processes of the runs that `serve` starts
SERVER_LOG = "prefect-server.log"
SERVE_LOCK_FILE = "serve.lock"
SERVE_URL_FILE = "serve.url"

NO_TELEMETRY = {
    "DO_NOT_TRACK": "1",
    "GX_ANALYTICS_ENABLED": "false",
    "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
    "PREFECT_SERVER_UI_SHOW_PROMOTIONAL_CONTENT": "false",
}


def configure_prefect(site: Site) -> None:
    """Keep Prefect's state inside the site, and turn telemetry off. Call this before Prefect is imported."""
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
def find_or_start_server(site: Site) -> Iterator[Callable[[], None]]:
    """Use the server at PREFECT_API_URL, else that of a running `roadlake serve`, else start a temporary one.

    Yields a function that waits until the server is ready.
    """
    url = os.environ.get("PREFECT_API_URL") or _url_of_running_serve(site)
    if url:
        os.environ["PREFECT_API_URL"] = url
        yield lambda: None
    else:
        with start_server(site, LOOPBACK, 0, temporary=True) as wait_until_ready:
            yield wait_until_ready


@contextmanager
def start_server(site: Site, host: str, port: int, temporary: bool) -> Iterator[Callable[[], None]]:
    """Start a server in a child process, and point Prefect at it. A temporary one has no UI.

    Yields a function that waits until the server is ready, so that the caller can do other work first.
    """
    server_socket = _listen(host, port)
    url = _api_url(host, port=server_socket.getsockname()[1])
    os.environ["PREFECT_API_URL"] = url
    log_path = site.private / SERVER_LOG
    arguments = [str(server_socket.fileno()), "temporary" if temporary else "full", host, *site.settings.serve.hosts]
    # Only the server's own UI may call the API. Prefect's default would allow any web page in a local browser.
    environment = os.environ | {"PREFECT_SERVER_UI_API_URL": "/api", "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": url}
    with server_socket, log_path.open("wb") as log_file:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "roadlake.flows.server_process", *arguments],
            stdin=subprocess.PIPE,
            stdout=log_file,
            stderr=log_file,
            env=environment,
            cwd=site.private,
            pass_fds=[server_socket.fileno()],
            start_new_session=True,  # Ctrl-C must not reach the server while a run still reports to it
        )

    def wait_until_ready() -> None:
        deadline = time.monotonic() + START_TIMEOUT_S
        while not _is_healthy(url):
            if process.poll() is not None or time.monotonic() > deadline:
                raise RoadlakeError(
                    f"Prefect's server did not start. Its log is {log_path}. If its database is damaged, or from a "
                    f"newer Prefect, remove {os.environ['PREFECT_HOME']}: only what the UI shows is lost."
                )
            time.sleep(POLL_INTERVAL_S)

    with process:  # on exit this closes the server's input, and waits for it to stop
        yield wait_until_ready


@contextmanager
def serve_lock(site: Site) -> Iterator[Callable[[], object]]:
    """Allow only one `roadlake serve` per site. Yields a function that publishes its URL, for other runs to use."""
    lock = FileLock(site.private / SERVE_LOCK_FILE)
    url_file = site.private / SERVE_URL_FILE
    try:
        lock.acquire(timeout=1)
    except Timeout:
        raise UsageError(f"`roadlake serve` is already running for {site.path}.") from None
    try:
        url_file.unlink(missing_ok=True)
        yield lambda: url_file.write_text(os.environ["PREFECT_API_URL"])
    finally:
        url_file.unlink(missing_ok=True)
        lock.release()


def is_served(site_path: Path) -> bool:
    """Whether `roadlake serve` is running for the site in this folder."""
    try:
        with FileLock(site_path / PRIVATE_FOLDER / SERVE_LOCK_FILE, blocking=False):
            return False
    except Timeout:
        return True


def _url_of_running_serve(site: Site) -> str | None:
    url_file = site.private / SERVE_URL_FILE
    return url_file.read_text() if is_served(site.path) and url_file.exists() else None


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"cannot listen on {host}, port {port}: {cause}.") from None


def _api_url(host: str, port: int) -> str:
    """The URL at which this machine reaches a server that listens on `host`."""
    address = {"0.0.0.0": LOOPBACK, "::": "::1"}.get(host, host)
    if ":" in address:
        address = f"[{address}]"
    return f"http://{address}:{port}/api"


def _is_healthy(url: str) -> bool:
    connection = HTTPConnection(urlsplit(url).netloc, timeout=2)
    try:
        connection.request("GET", "/api/health")
        return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False
    finally:
        connection.close()
