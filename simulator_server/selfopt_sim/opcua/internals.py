"""All that reaches below asyncua's public API. Check each when its pinned version changes."""

import secrets
from collections.abc import Awaitable, Callable, Iterable, Mapping

from asyncua import Server, ua
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.internal_server import InternalServer
from asyncua.server.internal_session import InternalSession
from asyncua.server.user_managers import UserManager

from selfopt_sim.opcua.credentials import Identity
from selfopt_sim.opcua.node_ids import node_id

# Given the login and the certificate that secures the channel. Raises ServiceError to refuse.
Admission = Callable[[ua.ActivateSessionParameters, bytes | None], None]
Subscribers = Mapping[int, Callable[[int, ua.DataValue], Awaitable[None]]]
_NOBODY = User(role=UserRole.Anonymous)


class _Session(InternalSession):
    admit: Admission

    def activate_session(
        self, params: ua.ActivateSessionParameters, peer_certificate: bytes | None
    ) -> ua.ActivateSessionResult:
        self.admit(params, peer_certificate)
        return super().activate_session(params, peer_certificate)


class GuardedServer(InternalServer):
    def __init__(self, users: UserManager, admit: Admission, identity: Identity | None) -> None:
        super().__init__(users)
        self._admit = admit
        if identity:
            self.certificate, self.private_key = identity.certificate, identity.key

    def create_session(
        self, name: str, user: User = _NOBODY, external: bool = False
    ) -> InternalSession:
        session = _Session(self, self.aspace, self.subscription_service, name, user, external)
        session.admit = self._admit
        return session

    def register_external_session(self, session: InternalSession) -> None:
        # asyncua counts its tokens up from 1000, and a token is enough to join a session.
        session.auth_token = node_id(secrets.token_bytes(32))
        super().register_external_session(session)


class ReadWriteService(AttributeService):
    """A subclass answers all of the server's reads and writes, in place of the stored values."""

    def __init__(self, server: Server) -> None:
        super().__init__(server.iserver.aspace)
        server.iserver.attribute_service = self
        self.stored = self._aspace.read_attribute_value

    def exists(self, node: ua.NodeId) -> bool:
        return node in self._aspace

    def subscribers(self, node: ua.NodeId) -> Subscribers:
        """A live view of the node's monitored items."""
        return self._aspace[node].attributes[ua.AttributeIds.Value].datachange_callbacks


def answer_history_with(
    server: Server,
    answer: Callable[[ua.HistoryReadParameters], Awaitable[list[ua.HistoryReadResult]]],
) -> None:
    """The library's own storage interface is not told whether bounds are wanted."""
    server.iserver.history_manager.read_history = answer  # type: ignore[method-assign, assignment]


async def add_nodes(server: Server, nodes: Iterable[ua.AddNodesItem]) -> None:
    for result in await server.iserver.isession.add_nodes(list(nodes)):
        result.StatusCode.check()


def announce_port(server: Server, endpoint_at: Callable[[int], str]) -> str:
    """Offers, and returns, the endpoint at which the server listens: port 0 is a number by now."""
    assert server.bserver is not None
    endpoint = endpoint_at(server.bserver.port)
    for offered in server.iserver.endpoints:
        offered.EndpointUrl, offered.Server.DiscoveryUrls = endpoint, [endpoint]
    return endpoint


async def stop_at_once(server: Server) -> None:
    if clock := server.iserver.time_task:  # asyncua would wait out its one-second sleep
        clock.cancel()
        server.iserver.time_task = None
    await server.stop()
