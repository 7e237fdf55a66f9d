"""The operator's console: a client for a running simulator."""

import math
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse

from asyncua import Client, ua
from asyncua.crypto import security_policies, uacrypto

from selfopt_sim.errors import BadInput, SimulatorError
from selfopt_sim.opcua import NAMESPACE, credentials
from selfopt_sim.opcua.node_ids import node_id
from selfopt_sim.tags import Value

TIMEOUT = 20.0  # s
_POLICIES = (
    security_policies.SecurityPolicyAes256Sha256RsaPss,
    security_policies.SecurityPolicyAes128Sha256RsaOaep,
    security_policies.SecurityPolicyBasic256Sha256,
)


@dataclass(frozen=True)
class Connection:
    endpoint: str
    server_certificate: Path | None = None
    certificate: Path | None = None
    private_key: Path | None = None
    user: str | None = None
    password_file: Path | None = None


class Console:
    def __init__(self, client: Client, namespace: int) -> None:
        self._client, self._namespace = client, namespace

    async def call(self, method: str, *arguments: Value) -> None:
        operator = self._client.get_node(node_id("Operator", self._namespace))
        name = node_id(f"Operator.{method}", self._namespace)
        if refusal := await operator.call_method(name, *arguments):
            raise BadInput(refusal)

    async def names_in(self, folder: str) -> list[str]:
        node = self._client.get_node(node_id(f"/{folder}", self._namespace))
        return [child.BrowseName.Name for child in await node.get_children_descriptions()]

    async def read(self, names: list[str]) -> dict[str, Value | None]:
        """None stands for a value that is not Good or not finite."""
        nodes = [self._client.get_node(node_id(name, self._namespace)) for name in names]
        values: dict[str, Value | None] = {}
        for name, data in zip(names, await self._client.read_attributes(nodes), strict=True):
            good = data.StatusCode is None or data.StatusCode.is_good()
            value = data.Value.Value if good and data.Value else None
            values[name] = None if isinstance(value, float) and not math.isfinite(value) else value
        return values


@asynccontextmanager
async def open_console(connection: Connection) -> AsyncIterator[Console]:
    endpoint = connection.endpoint
    client = Client(_checked(endpoint), timeout=TIMEOUT, watchdog_intervall=TIMEOUT)
    try:
        await _secure(client, connection)
        await client.connect()
        try:
            namespaces = await client.get_namespace_array()
            if NAMESPACE not in namespaces:
                raise BadInput(f"{endpoint} is not a selfopt simulator; nothing was written.")
            yield Console(client, namespaces.index(NAMESPACE))
        finally:
            with suppress(OSError, ua.UaError):
                await client.disconnect()
    except OSError as error:
        raise SimulatorError(
            f"no simulator answers at {endpoint}. Start one with `selfopt-sim serve`, or check "
            "--port or --endpoint."
        ) from error
    except ua.UaError as error:
        raise SimulatorError(
            f"{endpoint} refused: {error}. Check that it trusts --certificate, and the login."
        ) from error


def _checked(endpoint: str) -> str:
    with suppress(ValueError):
        url = urlparse(endpoint)
        if url.scheme == "opc.tcp" and url.hostname and url.port and "@" not in url.netloc:
            return endpoint
    raise BadInput("--endpoint: write opc.tcp://HOST:PORT, with no user name or password in it.")


async def _secure(client: Client, connection: Connection) -> None:
    if not (connection.server_certificate and connection.certificate):
        if connection != Connection(connection.endpoint):
            raise BadInput("a secure connection needs both --server-certificate and --certificate.")
        offered = await client.connect_and_get_server_endpoints()
        if all(offer.SecurityMode != ua.MessageSecurityMode.None_ for offer in offered):
            raise BadInput(
                f"{connection.endpoint} is secured: give --server-certificate and --certificate."
            )
        return
    pinned = credentials.der(credentials.load_certificate(connection.server_certificate))
    if connection.user:
        client.set_user(connection.user)
        client.set_password(credentials.load_password(connection.password_file))
    own = credentials.load_identity(
        connection.certificate, connection.private_key, "urn:selfopt:sim:operator", "localhost"
    )
    offers = {
        offer.SecurityPolicyUri: offer
        for offer in await client.connect_and_get_server_endpoints()
        if offer.ServerCertificate == pinned
    }
    policy = next((policy for policy in _POLICIES if policy.URI in offers), None)
    if policy is None:
        raise BadInput(
            f"{connection.endpoint} does not present {connection.server_certificate}; give the "
            "file that it was started with."
        )
    client.application_uri = own.application_uri
    secured: Any = policy(
        uacrypto.x509_from_der(pinned),
        own.certificate,
        own.key,
        ua.MessageSecurityMode.SignAndEncrypt,
    )
    client.security_policy = client.uaclient.security_policy = secured
    logins = {token.TokenType for token in offers[policy.URI].UserIdentityTokens}
    if not connection.user and ua.UserTokenType.Certificate in logins:
        client.user_certificate, client.user_private_key = own.certificate, own.key
