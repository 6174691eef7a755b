"""Reaching a Prefect server: the configured one, or else one that lives as long as the run."""

import logging
import os
import secrets
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

import httpx
from filelock import FileLock
from prefect.client.orchestration import get_client
from prefect.events.worker import EventsWorker
from prefect.logging.handlers import APILogWorker, PrefectConsoleHandler
from prefect.settings import get_current_settings, temporary_settings

from surveyfill.errors import ResourceError

_DIRECT = "or pass --direct to run the same stages without Prefect."


@contextmanager
def connection(note: Callable[[str], None]) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(_quiet())
        if url := get_current_settings().api.url:
            _require_answer(url)
        else:
            note("Starting Prefect's embedded server (--direct runs without it)")
            url, password = stack.enter_context(_embedded())
            stack.enter_context(temporary_settings({"api.url": url, "api.auth_string": password}))
        try:
            yield
        finally:
            # Logs and events are sent in the background, and must arrive before the server stops.
            APILogWorker.drain_all(timeout=20)
            EventsWorker.drain_all(timeout=20)


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep Prefect's log off the terminal. It still goes to the server."""
    loggers = [logging.getLogger(name) for name in (None, "prefect")]
    handlers = {
        h: h.level for logger in loggers for h in logger.handlers if isinstance(h, PrefectConsoleHandler)
    }
    for handler in handlers:
        handler.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for handler, level in handlers.items():
            handler.setLevel(level)


def _require_answer(url: str) -> None:
    try:
        with (
            temporary_settings({"client.max_retries": 0}),
            get_client(sync_client=True, httpx_settings={"timeout": 5}) as client,
        ):
            client.read_flow_runs(limit=1)
    except (httpx.HTTPError, httpx.InvalidURL, RuntimeError, ValueError) as error:
        status = error.response.status_code if isinstance(error, httpx.HTTPStatusError) else None
        cause = f"the Prefect server at {url} " + (
            f"answers with status {status}" if status else "does not answer"
        )
        remedy = (
            "Set PREFECT_API_AUTH_STRING or PREFECT_API_KEY"
            if status in (401, 403)
            else "Start it, correct the address"
        )
        raise ResourceError.at("PREFECT_API_URL", cause, f"{remedy}, {_DIRECT}") from None


@contextmanager
def _embedded() -> Iterator[tuple[str, str]]:
    """The server's address and password. It stops when its standard input closes, so it cannot outlive us."""
    settings, password = get_current_settings(), f"surveyfill:{secrets.token_urlsafe(24)}"
    log = settings.home / "surveyfill-server.log"
    environment = {
        **os.environ,
        **settings.to_environment_variables(exclude_unset=True),
        "PREFECT_SERVER_API_AUTH_STRING": password,
        "PREFECT_SERVER_API_CORS_ALLOWED_ORIGINS": "http://127.0.0.1",
        "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
    }
    with ExitStack() as stack:
        try:
            settings.home.mkdir(mode=0o700, parents=True, exist_ok=True)
            # Two servers that start at once would both migrate the database.
            with FileLock(settings.home / "surveyfill-server.lock"), log.open("w") as errors:
                server = subprocess.Popen(
                    [sys.executable, "-P", "-m", "surveyfill.flows.server_process"],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=errors,
                    env=environment,
                    start_new_session=True,
                )
                stack.callback(_stop, server)
                port = server.stdout.readline().strip() if server.stdout else b""
        except OSError as error:
            cause = f"Prefect's folder cannot be written: {error.strerror}"
            raise ResourceError.at(
                str(settings.home), cause, f"Set PREFECT_HOME to another, {_DIRECT}"
            ) from None
        if not port.isdigit():
            raise ResourceError.at("Prefect", "the embedded server did not start", f"See {log}, {_DIRECT}")
        yield f"http://127.0.0.1:{int(port)}/api", password


def _stop(server: "subprocess.Popen[bytes]") -> None:
    try:
        server.communicate(timeout=20)
    except subprocess.TimeoutExpired:
        server.kill()
        server.wait()
