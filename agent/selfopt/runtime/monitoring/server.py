"""The HTTP server, on a thread and an event loop of its own."""

import asyncio
import errno
import logging
import socket
import threading
import time
from collections import defaultdict
from collections.abc import AsyncIterator, Callable
from concurrent.futures import Future
from contextlib import asynccontextmanager
from functools import partial

from aiohttp import web
from aiohttp.typedefs import Handler

from selfopt.errors import BadInput
from selfopt.host.agent_file import split_address
from selfopt.runtime.monitoring.metrics import CONTENT_TYPE, Metrics
from selfopt.runtime.monitoring.observer import Observer
from selfopt.runtime.monitoring.page import ASSETS, Page, asset
from selfopt.runtime.monitoring.recent import WINDOWS
from selfopt.runtime.monitoring.restraint import Budget, Reused
from selfopt.runtime.status import Status

log = logging.getLogger("selfopt")
# For aiohttp, which would log a traceback for each malformed request.
_SILENT = logging.Logger("selfopt.http", logging.CRITICAL)

# Readers must leave the agent the file descriptors that it needs to reconnect.
MAX_CONNECTIONS = 128
HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; form-action 'none'",
}


@asynccontextmanager
async def monitor(status: Status, listen: str) -> AsyncIterator[str]:
    """Serve an agent's status page, metrics and health probes during an `async with` block.

    Enter it before the agent runs. Raises `BadInput` if the address cannot be had.

    Parameters
    ----------
    status : Status
        The agent's `status`.
    listen : str
        HOST:PORT. Port 0 picks a free one.

    Yields
    ------
    str
        The URL that is served.

    Examples
    --------
    In a folder made by `selfopt init DIR --case starter`, after
    `selfopt design study.toml --out .` has been run there.

    >>> import asyncio
    >>> from pathlib import Path
    >>> from selfopt.runtime.agent import Agent
    >>> from selfopt.runtime.monitoring import monitor
    >>> from selfopt.runtime.setup import load_setup
    >>> async def main():
    ...     agent = Agent(load_setup(Path("agent.toml")))
    ...     async with monitor(agent.status, "127.0.0.1:0") as url:
    ...         print(url)  # a real program goes on with: await agent.run()
    >>> asyncio.run(main())  # doctest: +ELLIPSIS
    http://127.0.0.1:...
    """
    observer = Observer(status)
    with _bind(listen) as listener, observer.listening():
        url = _url(listener)
        started: Future[Callable[[], object]] = Future()
        thread = threading.Thread(
            target=lambda: asyncio.run(_serve(observer, listener, started)),
            name="monitoring",
            daemon=True,
        )
        thread.start()
        stop = started.result()  # blocks, so that a cancellation cannot orphan the thread
        try:
            yield url
        finally:
            stop()
            await asyncio.to_thread(thread.join, 5)


def _bind(listen: str) -> socket.socket:
    try:
        host, port = split_address(listen)
    except ValueError as error:
        raise BadInput(str(error)) from None
    try:
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        remedies: dict[object, str] = {
            errno.EADDRINUSE: "the port is in use. Stop what listens there, which may be another "
            "agent, or choose another port.",
            errno.EACCES: "permission is denied. Choose a port above 1023.",
        }
        other = 'give an address of this machine, such as "127.0.0.1:9464".'
        remedy = remedies.get(getattr(error, "errno", None), other)
        raise BadInput(f"cannot listen on {listen!r}: {remedy}") from None


def _url(listener: socket.socket) -> str:
    host, port, *_ = listener.getsockname()
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


async def _serve(
    observer: Observer, listener: socket.socket, started: Future[Callable[[], object]]
) -> None:
    loop, stopping = asyncio.get_running_loop(), asyncio.Event()

    def admit() -> web.RequestHandler:
        time.sleep(budget.owed())  # blocks on purpose: accepting is work too
        assert runner.server
        # The oldest goes rather than the newest, so that idle readers cannot lock out a probe.
        _drop(runner.server.connections[: -MAX_CONNECTIONS + 1])
        return runner.server()

    try:
        application = _application(observer, lambda: budget.owed())
        runner = web.AppRunner(
            application,
            access_log=None,
            logger=_SILENT,
            handler_cancellation=True,
            shutdown_timeout=1,
        )
        await runner.setup()
        budget = Budget()
        server = await loop.create_server(admit, sock=listener)
    except Exception as error:
        started.set_exception(error)
        return
    started.set_result(lambda: loop.call_soon_threadsafe(stopping.set))
    await stopping.wait()
    server.close()
    assert runner.server
    _drop(runner.server.connections)
    await runner.cleanup()


def _drop(connections: list[web.RequestHandler]) -> None:
    for connection in connections:
        if connection.transport:
            connection.transport.abort()


def _application(observer: Observer, owed: Callable[[], float]) -> web.Application:
    reported: set[str] = set()
    # A queue for each path, so that a crowd at the page cannot make a probe time out.
    queues: defaultdict[object, asyncio.Lock] = defaultdict(asyncio.Lock)

    @web.middleware
    async def guarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        try:
            async with queues[request.match_info.route.resource]:
                await asyncio.sleep(owed())
                response = await handler(request)
        except web.HTTPException:
            raise
        except Exception as error:
            if request.path not in reported:
                reported.add(request.path)
                log.error("%s failed: %r", request.path, error, extra={"kind": "monitoring"})
            raise
        response.headers.update(HEADERS)
        return response

    application = web.Application(middlewares=[guarded])
    application.add_routes(
        [
            web.get("/", _page(Page(observer))),
            *(
                web.get(f"/{name}", _document(Reused(partial(asset, name)), kind))
                for name, kind in ASSETS.items()
            ),
            web.get("/healthz", _probe(observer.stopped)),
            web.get("/readyz", _probe(observer.stale)),
            web.get("/metrics", _document(Reused(Metrics(observer).exposition), CONTENT_TYPE)),
        ]
    )
    return application


def _page(page: Page) -> Handler:
    by_window = {
        window: _document(Reused(partial(page.render, window)), "text/html; charset=utf-8")
        for window in ("", *WINDOWS)
    }

    async def answer(request: web.Request) -> web.StreamResponse:
        if (window := request.query.get("window", "")) not in by_window:
            raise web.HTTPBadRequest(text=f"window: choose from {', '.join(WINDOWS)}\n")
        return await by_window[window](request)

    return answer


def _probe(objection: Callable[[], str]) -> Handler:
    async def answer(_: web.Request) -> web.Response:
        why = objection()
        return web.Response(text=f"{why or 'ok'}\n", status=503 if why else 200)

    return answer


def _document(content: Callable[[], bytes], content_type: str) -> Handler:
    async def answer(_: web.Request) -> web.Response:
        return web.Response(body=content(), headers={"Content-Type": content_type})

    return answer
