"""All that reaches below asyncua's public API. Check each when its pinned version changes."""

import math
import socket
import struct
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from asyncua import Client, ua
from asyncua.common.connection import MessageChunk, SecureConnection, TransportLimits
from asyncua.ua.ua_binary import Primitives, struct_from_binary, struct_to_binary

# Bytes. Some servers send a larger chunk than the 65,535 that the library's Hello offers.
_LARGEST_CHUNK = 1 << 20

_READ_REQUEST = ua.ReadRequest().TypeId


class Encoded(bytes):
    """A part of a request that goes onto the wire as it is."""

    pack = bytes


# The library finds the encoder of a field here, by the name of its type.
Primitives.Encoded = Encoded  # type: ignore[attr-defined]


@dataclass
class _ReadRequest:
    """The fields of `ua.ReadRequest`, with the array of nodes as its length and its content."""

    TypeId: ua.NodeId
    RequestHeader: ua.RequestHeader
    MaxAge: ua.Double
    TimestampsToReturn: ua.TimestampsToReturn
    NoOfNodesToRead: ua.Int32
    NodesToRead: Encoded


def item_to_read(node: ua.NodeId, attribute: int = ua.AttributeIds.Value) -> bytes:
    """Encoded once, and not in every cycle, of which that would take a fifth."""
    return struct_to_binary(ua.ReadValueId(NodeId=node, AttributeId=ua.UInt32(attribute)))


async def read_items(
    client: Client, items: Sequence[bytes], max_age: float, timeout: float | None
) -> list[ua.DataValue]:
    """One request. Times are in seconds; without a `timeout` the client's own applies."""
    request = _ReadRequest(
        _READ_REQUEST,
        ua.RequestHeader(),
        ua.Double(1000 * max_age),
        ua.TimestampsToReturn.Source,
        ua.Int32(len(items)),
        Encoded(b"".join(items)),
    )
    answer = await client.uaclient._send_request(request, timeout)
    response = struct_from_binary(ua.ReadResponse, answer)
    response.ResponseHeader.ServiceResult.check()
    return response.Results


class PlantClient(Client):
    """asyncua's client, mended where it trips over real servers."""

    # What discovery has shown, for a server that repeats none of it when the session is made.
    discovered: ua.EndpointDescription | None = None
    # Bytes. What a server will not take in one message, it mostly cannot send either.
    largest_message: float = math.inf

    @property
    def _connection(self) -> SecureConnection:
        if self.uaclient.protocol is None:
            raise ConnectionError
        return self.uaclient.protocol._connection

    async def send_hello(self) -> None:
        """The Acknowledge limits what we send. The library applies it to what we receive."""
        granted = await self.uaclient.send_hello(self.server_url.geturl())
        limits = (granted.MaxMessageSize, granted.MaxChunkCount * granted.SendBufferSize)
        self.largest_message = min(filter(None, limits), default=math.inf)
        connection = self._connection
        connection._limits = TransportLimits(_LARGEST_CHUNK, granted.ReceiveBufferSize)
        encode = connection.message_to_binary

        def encode_if_it_fits(
            message: bytes,
            message_type: Any = ua.MessageType.SecureMessage,
            request_id: int = 0,
        ) -> bytes:
            most = [int(granted.MaxMessageSize)]
            if granted.MaxChunkCount and message_type == ua.MessageType.SecureMessage:
                cipher = connection.security_policy.symmetric_cryptography
                chunk = MessageChunk.max_body_size(cipher, granted.ReceiveBufferSize)
                most.append(granted.MaxChunkCount * chunk)
            if any(0 < size < len(message) for size in most):
                raise ua.uaerrors.BadRequestTooLarge  # the server would just hang up
            return encode(message, message_type, request_id)

        connection.message_to_binary = encode_if_it_fits  # type: ignore[method-assign]

    async def open_secure_channel(self, renew: bool = False) -> None:
        """The library compares the old token's date, which the server gave, with our clock."""
        self._connection.security_token.CreatedAt = datetime.now(UTC)
        await super().open_secure_channel(renew)

    async def create_session(self) -> ua.CreateSessionResult:
        create = self.uaclient.create_session

        async def with_endpoints(parameters: ua.CreateSessionParameters) -> ua.CreateSessionResult:
            result = await create(parameters)
            if not result.ServerEndpoints and self.discovered:
                result.ServerEndpoints = [self.discovered]
            return result

        self.uaclient.create_session = with_endpoints  # type: ignore[method-assign]
        return await super().create_session()

    async def _wait_for_health_signal(self) -> None:
        """Keeps the session alive, by the time-out that the server granted."""
        interval = min(self._watchdog_intervall, self.session_timeout / 1000 / 3)
        async with self.uaclient.subscribe_state() as changes:
            with suppress(TimeoutError):
                await changes.next_change(max(interval, 0.05))
        with suppress(ua.UaStatusCodeError):  # a refusal is the cycle's to judge
            await self.nodes.server_state.read_value()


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
