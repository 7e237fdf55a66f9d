"""A server with real nodes, for what the mock's dict cannot do: browsing, subscriptions, types."""

import copy
from contextlib import asynccontextmanager

from asyncua import Server, ua

from tests.support.mock_server import NAMESPACE, _SharedStandardNodes

INDEX = 2


class Plc:
    """It has the tags of `write_agent_file`. Nothing moves y, which stays 1 above its target."""

    def __init__(self, server):
        self.server, self.objects = server, server.nodes.objects

    @property
    def endpoint(self):
        return f"opc.tcp://127.0.0.1:{self.server.bserver.port}"

    def node(self, identifier):
        return self.server.get_node(ua.NodeId(identifier, INDEX))

    async def add(self, identifier, value, name=None, parent=None, **options):
        name = ua.QualifiedName(name or identifier, INDEX)
        place = parent or self.objects
        node = await place.add_variable(ua.NodeId(identifier, INDEX), name, value, **options)
        await node.set_writable()
        return node

    async def get(self, identifier):
        return await self.node(identifier).read_value()


@asynccontextmanager
async def plc():
    server = Server(_SharedStandardNodes())
    await server.init()
    nodes = server.iserver.aspace._nodes
    for changed in (ua.ObjectIds.ObjectsFolder, ua.ObjectIds.Structure):  # the rest is shared
        nodes[ua.NodeId(changed)] = copy.deepcopy(nodes[ua.NodeId(changed)])
    server.disable_clock()
    server.set_security_policy([ua.SecurityPolicyType.NoSecurity])
    server.set_endpoint("opc.tcp://127.0.0.1:0")
    assert await server.register_namespace(NAMESPACE) == INDEX
    made = Plc(server)
    for name, value in {"y": 6.0, "u": 9.0, "enable": True, "active": False}.items():
        await made.add(name, value)
    await made.add("heartbeat", ua.UInt32(0))
    async with server:
        yield made
