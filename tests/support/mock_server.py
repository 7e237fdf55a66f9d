"""An OPC UA server on loopback whose tags are a dict, with the quirks of real ones to switch on."""

import time
import uuid
from dataclasses import dataclass
from datetime import datetime
from typing import Any, NamedTuple

from asyncua import Server, ua
from asyncua.common.utils import ServiceError
from asyncua.crypto.permission_rules import User, UserRole
from asyncua.server.address_space import AttributeService
from asyncua.server.binary_server_asyncio import BinaryServer
from asyncua.server.internal_server import InternalServer

from selfopt.host.plant_settings import PlantSettings

NAMESPACE = "urn:example:dcs"
Attribute = ua.AttributeIds


@dataclass
class Tag:
    value: Any
    type: str = "Double"
    writable: bool = False
    status: str | int = "Good"
    stamp: datetime | None = None
    # The DataType attribute, if it is not the value's own built-in type.
    declared: int | None = None
    readable: bool = True
    # The answer to a write, which is applied only if this is Good.
    write_status: str = "Good"
    # Its browse name, if that is not its identifier.
    name: str | None = None


class Write(NamedTuple):
    time: float  # monotonic
    name: Any
    value: Any


class _SharedStandardNodes(InternalServer):
    """Building the standard nodes takes seconds, so all mocks of a process share one set."""

    nodes = None

    async def load_standard_address_space(self, shelf_file=None):
        if _SharedStandardNodes.nodes is None:
            await super().load_standard_address_space()
            await super()._address_space_fixes()
            _SharedStandardNodes.nodes = dict(self.aspace._nodes)
        self.aspace._nodes.update(_SharedStandardNodes.nodes)

    async def _address_space_fixes(self):
        pass

    def register_external_session(self, session):
        session.auth_token = ua.NodeId(uuid.uuid4())  # as real servers do; asyncua just counts
        super().register_external_session(session)


class MockServer(AttributeService):
    def __init__(self, tags, identity=None, password=None, policies=None):
        """With an `identity` it takes only secured clients; with a password, only "agent"."""
        self.tags = tags
        # Further identifiers, each with the key of its tag. A download may deal them anew.
        self.ids = {}
        self.namespaces = ["http://opcfoundation.org/UA/", "urn:mock", NAMESPACE, "urn:other"]
        self.state = ua.ServerState.Running
        self.service_level = 255
        # The operation limit that it states, and the one that it enforces.
        self.stated_limit, self.limit = 0, None
        self.truncates = False
        self.refuses_timestamps = False
        # Called with each request's items: before a read, and after a write is applied.
        self.before_read = self.after_write = lambda items: None
        self.writes: list[Write] = []
        self.stray_writes = []
        self.read_sizes, self.write_sizes, self.max_ages = [], [], set()
        self.has_room = True
        self.logins = []  # monotonic times of the attempts
        self.port = 0
        self._password = password
        self.server = Server(_SharedStandardNodes(user_manager=self))
        if identity:
            self.server.iserver.certificate = identity.certificate
            self.server.iserver.private_key = identity.key
            policies = policies or [kind for kind in ua.SecurityPolicyType if "Sha256" in kind.name]
        self.server.set_security_policy(policies or [ua.SecurityPolicyType.NoSecurity])
        self.server.set_identity_tokens(
            [ua.UserNameIdentityToken if password else ua.AnonymousIdentityToken]
        )

    async def __aenter__(self):
        super().__init__(self.server.iserver.aspace)
        await self.server.init()
        self.server.disable_clock()
        self.server.set_endpoint("opc.tcp://127.0.0.1:0")
        await self.server.start()
        self.server.iserver.attribute_service = self
        self.port = self.server.bserver.port
        return self

    async def __aexit__(self, *_):
        await self.server.stop()

    async def go_down(self):
        await self.server.bserver.stop()

    async def come_up(self):
        """On the same port, and with no session left."""
        server = self.server
        server.bserver = BinaryServer(server.iserver, "127.0.0.1", self.port, server.limits)
        server.bserver.set_policies(server._policies)
        await server.bserver.start()

    @property
    def endpoint(self):
        return f"opc.tcp://127.0.0.1:{self.port}"

    @property
    def sessions(self):
        return list(self.server.iserver._external_sessions.values())

    def settings(self, **keys):
        defaults = {"endpoint": self.endpoint, "namespace": NAMESPACE, "security": "none"}
        return PlantSettings(**defaults | {"timeout": "20s"} | keys)

    def swap_namespaces(self):
        self.namespaces = [*self.namespaces[:2], *reversed(self.namespaces[2:])]

    def written(self, name):
        return [write.value for write in self.writes if write.name == name]

    def get_user(self, iserver, username=None, password=None, certificate=None):
        self.logins.append(time.monotonic())
        if not self.has_room:
            raise ServiceError(ua.StatusCodes.BadTooManySessions)
        known = self._password is None or (username, password) == ("agent", self._password)
        return User(UserRole.User) if known else None

    def read(self, params):
        items = self._admit(params.NodesToRead, self.read_sizes)
        self.max_ages.add(params.MaxAge)
        self.before_read(items)
        return [self._read_one(item.NodeId, item.AttributeId) for item in items]

    async def write(self, params, user=None):
        items = self._admit(params.NodesToWrite, self.write_sizes)
        statuses = [ua.StatusCode(self._write_one(item.NodeId, item.Value)) for item in items]
        self.after_write(items)
        return statuses

    def _admit(self, items, sizes):
        sizes.append(len(items))
        if self.limit and len(items) > self.limit and not self.truncates:
            raise ServiceError(ua.StatusCodes.BadTooManyOperations)
        return items[: self.limit]

    def key(self, node):
        return self.ids.get(node.Identifier, node.Identifier)

    def _tag(self, node):
        ours = self.namespaces[node.NamespaceIndex] == NAMESPACE
        return self.tags.get(self.key(node)) if ours else None

    def _read_one(self, node, attribute):
        if node.NamespaceIndex == 0:
            return self._read_standard(node, attribute)
        if (tag := self._tag(node)) is None:
            return ua.DataValue(StatusCode=ua.StatusCode("BadNodeIdUnknown"))
        if attribute == Attribute.Value:
            value = None if tag.value is None else ua.Variant(tag.value, ua.VariantType[tag.type])
            return ua.DataValue(value, ua.StatusCode(tag.status), tag.stamp)
        return ua.DataValue(
            {
                Attribute.NodeClass: ua.Variant(ua.NodeClass.Variable, ua.VariantType.Int32),
                Attribute.BrowseName: ua.QualifiedName(tag.name or str(self.key(node)), 1),
                Attribute.DataType: ua.NodeId(tag.declared or ua.VariantType[tag.type].value),
                Attribute.ValueRank: ua.Int32(1 if isinstance(tag.value, list) else -1),
                Attribute.AccessLevel: ua.Byte(3),
                Attribute.UserAccessLevel: ua.Byte(tag.readable + 2 * tag.writable),
            }[attribute]
        )

    def _read_standard(self, node, attribute):
        name = ua.ObjectIdNames.get(node.Identifier, "") if attribute == Attribute.Value else ""
        if name == "Server_ServerStatus_State":
            return ua.DataValue(ua.Variant(self.state, ua.VariantType.Int32))
        if name == "Server_ServiceLevel":
            return ua.DataValue(ua.Variant(self.service_level, ua.VariantType.Byte))
        if name == "Server_NamespaceArray":
            return ua.DataValue(ua.Variant(list(self.namespaces), ua.VariantType.String))
        if "OperationLimits" in name:
            return ua.DataValue(ua.Variant(self.stated_limit, ua.VariantType.UInt32))
        return self._aspace.read_attribute_value(node, attribute)

    def _write_one(self, node, sent):
        if (tag := self._tag(node)) is None:
            self.stray_writes.append(node)
            return "BadNodeIdUnknown"
        self.writes.append(Write(time.monotonic(), self.key(node), sent.Value.Value))
        if not tag.writable:
            return "BadUserAccessDenied"
        if self.refuses_timestamps and (sent.SourceTimestamp or sent.ServerTimestamp):
            return "BadWriteNotSupported"
        if sent.Value.VariantType.name != tag.type:
            return "BadTypeMismatch"
        if tag.write_status.startswith("Good"):
            tag.value = sent.Value.Value
        return tag.write_status
