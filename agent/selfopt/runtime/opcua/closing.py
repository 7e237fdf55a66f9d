"""Ending a session, also after its connection has broken.

A server keeps a broken-off session until it times out. Meanwhile it takes one of a controller's few
places, and a write held up in the network could still be applied in its name. So the next connect
first takes that session over, as OPC 10000-4 allows, and closes it.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlparse

from asyncua import Client, ua

from selfopt.runtime.opcua.internals import abort_client, say_goodbye, session_token, take_over

CLOSE_TIMEOUT = 1.0  # seconds


class _Abandoned(NamedTuple):
    client: Client
    # On `time.monotonic`: by then the server has dropped it unasked.
    expires: float


# Shared by all links of the process, because it has to outlive each of them.
_abandoned: list[_Abandoned] = []


async def close_client(client: Client) -> None:
    """Gives the session back if the server answers soon. Never raises."""
    closing = asyncio.create_task(say_goodbye(client))
    try:
        # Not a time-out: the library swallows a cancellation while it stops its own tasks.
        await asyncio.wait([closing], timeout=CLOSE_TIMEOUT)
    finally:
        if not (closing.done() and closing.result()):
            abort_client(client)
            _remember(client)


async def close_abandoned(endpoint: str, new_client: Callable[[], Client]) -> None:
    """A failure here stops nothing: it is tried again at the next connect."""
    _abandoned[:] = [entry for entry in _abandoned if entry.expires > time.monotonic()]
    for entry in [e for e in _abandoned if e.client.server_url == urlparse(endpoint)]:
        client = new_client()
        try:
            await take_over(client, entry.client)
            await client.close_session()
        except ua.UaStatusCodeError:
            pass  # the server has forgotten it, or will not hand it over
        except Exception:
            return
        finally:
            abort_client(client)
        with suppress(ValueError):
            _abandoned.remove(entry)


def _remember(client: Client) -> None:
    # A numbered token may, after a restart of the server, be another client's.
    unique = not isinstance(session_token(client).Identifier, int)
    if unique and all(entry.client is not client for entry in _abandoned):
        _abandoned.append(_Abandoned(client, time.monotonic() + client.session_timeout / 1000))
