"""Prefect's server as a child process: `python -m roadlake.flows.server_process SOCKET full|temporary HOST...`.

The first HOST is the one that it listens on, and the others are `serve.hosts`.
It stops when its standard input closes, so it never outlives its parent, even if the parent is killed.
"""

import asyncio
import gc
import os
import socket
import sqlite3
import sys
import threading
import time
from contextlib import closing, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

GRACE_S = 5  # how long a clean shutdown may take before the process exits anyway


def main() -> None:
    server_socket = socket.socket(fileno=int(sys.argv[1]))
    temporary = sys.argv[2] == "temporary"
    stopping = threading.Event()

    def watch_parent() -> None:
        os.read(0, 1)  # returns when the parent closes our standard input, or is killed
        stopping.set()
        time.sleep(GRACE_S)
        os._exit(1)

    threading.Thread(target=watch_parent, daemon=True).start()

    if temporary:  # a run uses no blocks and no UI, and preparing them takes seconds
        os.environ.update(
            PREFECT_SERVER_REGISTER_BLOCKS_ON_START="0",
            PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION="0",
            PREFECT_SERVER_UI_ENABLED="0",
        )
    gc.disable()  # start-up makes millions of objects that stay in use, so collecting would only cost time

    import uvicorn
    from prefect.server.api.server import create_app

    from roadlake.flows.host_guard import HostGuard

    class StoppableServer(uvicorn.Server):
        async def on_tick(self, counter: int) -> bool:
            return stopping.is_set() or await super().on_tick(counter)

    _seed_database()
    app = create_app(ephemeral=temporary, final=True)
    guarded_app = HostGuard(app, sys.argv[3], server_socket.getsockname()[1], other_hosts=sys.argv[4:])
    gc.freeze()
    gc.enable()
    config = uvicorn.Config(guarded_app, log_level="warning", lifespan="on", timeout_graceful_shutdown=2)
    StoppableServer(config).run([server_socket])
    os._exit(0)  # its services have stopped; unloading the interpreter would take seconds more


def _seed_database() -> None:
    """Give a new site a copy of an empty database, since Prefect's migrations take seconds to build one."""
    import prefect
    from prefect.server.database import provide_database_interface

    from roadlake.data_lake.install_cache import fetch_cached

    interface = provide_database_interface()
    path = Path(os.environ["PREFECT_HOME"]) / "prefect.db"
    if not interface.database_config.connection_url.endswith(str(path)) or any(path.parent.glob(f"{path.name}*")):
        return

    def migrate_and_copy(target: Path) -> None:
        asyncio.run(interface.create_db())
        with closing(sqlite3.connect(path)) as db:
            db.execute("VACUUM INTO ?", [str(target)])

    with TemporaryDirectory(dir=path.parent) as folder:
        empty = Path(folder) / "empty"
        fetch_cached("prefect", prefect.__version__, migrate_and_copy, empty)
        with suppress(OSError):  # it has just been made, or the disk has no hard links and Prefect will make it
            path.hardlink_to(empty)


if __name__ == "__main__":
    main()
