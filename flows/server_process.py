"""Prefect's embedded server on a free loopback port, which is printed once the server is ready."""

import os
import socket
import sys
import threading

import uvicorn
from prefect.server.api.server import create_app


class _Server(uvicorn.Server):
    async def startup(self, sockets: list[socket.socket] | None = None) -> None:
        await super().startup(sockets)
        if self.started and sockets:
            os.write(_TO_PARENT, b"%d\n" % sockets[0].getsockname()[1])

    def stop_with_parent(self) -> None:
        os.read(sys.stdin.fileno(), 1)
        self.should_exit = True


if __name__ == "__main__":
    # Whatever the libraries print goes to the log, and not where the parent reads the port.
    _TO_PARENT = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    server = _Server(
        uvicorn.Config(
            create_app(ephemeral=True), log_level="warning", lifespan="on", timeout_graceful_shutdown=5
        )
    )
    threading.Thread(target=server.stop_with_parent, daemon=True).start()
    server.run([socket.create_server(("127.0.0.1", 0))])
