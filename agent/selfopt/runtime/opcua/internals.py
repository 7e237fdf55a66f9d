"""All that reaches below asyncua's public API. Check each when its pinned version changes."""

import socket
import struct
from contextlib import suppress

from asyncua import Client, ua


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


async def say_goodbye(client: Client) -> bool:
    """Closes the session and the connection. Returns whether the server has answered."""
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


def session_token(client: Client) -> ua.NodeId:
    return client.uaclient.session.authentication_token


async def take_over(client: Client, old: Client) -> None:
    """Connects `client` to the session that `old` has left behind."""
    await client.connect_sessionless()
    client.uaclient.session.restore_authentication_token(session_token(old))
    client._server_nonce, client._policy_ids = old._server_nonce, old._policy_ids
    if not client.security_policy.peer_certificate:
        client.security_policy.peer_certificate = old.security_policy.peer_certificate
    await client._activate_with_credentials()
