"""Ending a session, also after its connection has broken.

A server keeps a broken-off session until it times out. Meanwhile it takes one of a controller's few
places, and a write held up in the network could still be applied in its name. So the next connect
first takes that session over, as OPC 10000-4 allows, and closes it.
"""

import asyncio
import socket
import struct
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlparse

from asyncua.client.client import Client
from asyncua.ua.uaerrors._base import UaStatusCodeError

CLOSE_TIMEOUT = 1.0  # seconds


class _Abandoned(NamedTuple):
    client: Client
    # On `time.monotonic`: by then the server has dropped it unasked.
    expires: float


# Shared by all links of the process, because it has to outlive each of them.
_abandoned: list[_Abandoned] = []


async def close_client(client: Client) -> None:
    """Gives the session back if the server answers soon. Never raises."""
    closing = asyncio.create_task(_say_goodbye(client))
    try:
        # Not a time-out: the library swallows a cancellation while it stops its own tasks.
        await asyncio.wait([closing], timeout=CLOSE_TIMEOUT)
    finally:
        if not (closing.done() and closing.result()):
            abort_client(client)
            _remember(client)


def abort_client(client: Client) -> None:
    """Drops the connection and all that is unsent, so that no write is sent late."""
    protocol = client.uaclient.protocol
    if protocol is None or protocol.transport is None:
        return
    with suppress(OSError):
        no_lingering = struct.pack("ii", 1, 0)
        connection = protocol.transport.get_extra_info("socket")
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, no_lingering)
    protocol.transport.abort()


async def close_abandoned(endpoint: str, new_client: Callable[[], Client]) -> None:
    """A failure here stops nothing: it is tried again at the next connect."""
    _abandoned[:] = [entry for entry in _abandoned if entry.expires > time.monotonic()]
    for entry in [e for e in _abandoned if e.client.server_url == urlparse(endpoint)]:
        client = new_client()
        try:
            await _take_over_and_close(client, entry.client)
        except UaStatusCodeError:
            pass  # the server has forgotten it, or will not hand it over
        except Exception:
            return
        finally:
            abort_client(client)
        with suppress(ValueError):
            _abandoned.remove(entry)


async def _say_goodbye(client: Client) -> bool:
    """Whether the server has answered."""
    protocol = client.uaclient.protocol
    transport = protocol.transport if protocol else None
    is_open = transport is not None and not transport.is_closing()
    try:
        await client.close_session()  # also stops the library's tasks
        await client.close_secure_channel()
    except Exception:
        return False
    if transport:
        transport.close()
    return is_open


def _remember(client: Client) -> None:
    token = client.uaclient.session.authentication_token
    # A numbered token may, after a restart of the server, be another client's.
    unique = not isinstance(token.Identifier, int)
    if unique and all(entry.client is not client for entry in _abandoned):
        _abandoned.append(_Abandoned(client, time.monotonic() + client.session_timeout / 1000))


async def _take_over_and_close(client: Client, old: Client) -> None:
    await client.connect_sessionless()
    client.uaclient.session.restore_authentication_token(old.uaclient.session.authentication_token)
    client._server_nonce, client._policy_ids = old._server_nonce, old._policy_ids
    if not client.security_policy.peer_certificate:
        client.security_policy.peer_certificate = old.security_policy.peer_certificate
    await client._activate_with_credentials()
    await client.close_session()
