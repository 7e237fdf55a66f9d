"""What the server says of each node: its type, its unit, and whether it can be used."""

from collections.abc import Sequence
from contextlib import suppress

from asyncua import ua

from selfopt.host.link import NodeInfo
from selfopt.runtime.opcua.failures import status_name
from selfopt.runtime.opcua.server import ServerView, good_value, item_to_read, standard_node
from selfopt.runtime.opcua.values import NUMBER_TYPES

_ATTRIBUTES = tuple(
    ua.AttributeIds[name]
    for name in ("NodeClass", "DataType", "ValueRank", "AccessLevel", "UserAccessLevel", "Value")
)
_READ, _WRITE = 1, 2  # bits of an access level
_MAX_TYPE_DEPTH = 10
# The standard's data types 1 to 23 are numbered as the built-in types are. These four leave the
# choice to the value, and an enumeration travels as Int32.
_ANY_TYPE = "Variant"
_BASE_TYPES = (
    {ua.NodeId(ua.Int32(number)): ua.VariantType(number).name for number in range(1, 24)}
    | {standard_node(name): _ANY_TYPE for name in ("BaseDataType", "Number", "Integer", "UInteger")}
    | {standard_node("Enumeration"): "Int32"}
)


async def describe_nodes(server: ServerView, nodes: Sequence[ua.NodeId]) -> list[NodeInfo]:
    results = await server.read([item_to_read(node, a) for node in nodes for a in _ATTRIBUTES])
    width = len(_ATTRIBUTES)
    rows = [results[start : start + width] for start in range(0, len(results), width)]
    declared = [good_value(row[1]) for row in rows]
    built_in = {kind: await _built_in_type(server, kind) for kind in set(declared)}
    units = await _units(server, nodes)
    return [
        _describe(row, built_in[kind], units.get(node, ""))
        for node, row, kind in zip(nodes, rows, declared, strict=True)
    ]


def _describe(row: Sequence[ua.DataValue], data_type: str, unit: str) -> NodeInfo:
    node_class, _, rank, access, user_access, _ = map(good_value, row)
    if node_class is None:
        status = status_name(row[0].StatusCode.value if row[0].StatusCode else 0)
        return NodeInfo(problem=f"the server has no such node ({status}); try selfopt browse")
    if node_class != ua.NodeClass.Variable:
        return NodeInfo(problem="it is not a variable; name one of the variables below it")
    rights = _READ | _WRITE
    for level in (access, user_access):
        rights &= level if isinstance(level, int) else rights
    value = row[-1].Value or ua.Variant()
    if data_type == _ANY_TYPE and value.Value is not None:
        data_type = value.VariantType.name
    problem = ""
    if value.is_array or (value.Value is None and isinstance(rank, int) and rank >= 0):
        problem = "it is an array; name a single value"
    elif not rights & _READ:
        problem = "this user may not read it; have the right granted"
    elif data_type == _ANY_TYPE:
        problem = "it states no type and has no value yet; give it a value"
    elif data_type not in NUMBER_TYPES:
        problem = f"it holds a {data_type}, not a number"
    return NodeInfo(data_type, bool(rights & _WRITE), problem, unit)


async def _built_in_type(server: ServerView, declared: ua.NodeId | None) -> str:
    """Vendors derive their own types, such as REAL from Float: climb to the built-in one."""
    for _ in range(_MAX_TYPE_DEPTH):
        if declared is None:
            break
        if declared in _BASE_TYPES:
            return _BASE_TYPES[declared]
        server.on_request()
        try:
            parents = await server.client.get_node(declared).get_references(
                ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
            )
        except ua.UaStatusCodeError:
            break
        declared = parents[0].NodeId if parents else None
    return _ANY_TYPE


async def _units(server: ServerView, nodes: Sequence[ua.NodeId]) -> dict[ua.NodeId, str]:
    """Only for display, so a server that will not say is no fault."""
    step = ua.RelativePathElement(
        standard_node("HasProperty"),
        IsInverse=False,  # type: ignore[arg-type]
        TargetName=ua.QualifiedName("EngineeringUnits"),
    )
    paths = [ua.BrowsePath(node, ua.RelativePath([step])) for node in nodes]
    with suppress(ua.UaError):
        found = await server.in_batches(
            "TranslateBrowsePathsToNodeIds",
            paths,
            lambda batch: server.client.uaclient.translate_browsepaths_to_nodeids(list(batch)),
        )
        properties = {
            node: ua.NodeId(
                path.Targets[0].TargetId.Identifier, path.Targets[0].TargetId.NamespaceIndex
            )
            for node, path in zip(nodes, found, strict=True)
            if path.Targets
        }
        units = map(good_value, await server.read(list(map(item_to_read, properties.values()))))
        return {
            node: unit.DisplayName.Text or ""
            for node, unit in zip(properties, units, strict=True)
            if isinstance(unit, ua.EUInformation)
        }
    return {}
