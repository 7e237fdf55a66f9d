"""What the server says of each node: its name, its type, its unit, and whether it can be used."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

from asyncua import ua

from selfopt.control.number_types import TEXT_TYPES
from selfopt.control.tags import Tag
from selfopt.host.fitness import type_misfit
from selfopt.host.link import NodeInfo
from selfopt.runtime.opcua.failures import status_name
from selfopt.runtime.opcua.internals import item_to_read
from selfopt.runtime.opcua.references import follow, path_from
from selfopt.runtime.opcua.server import ServerView, good_value, standard_node
from selfopt.runtime.opcua.structures import Layout, Member, member_type, plain

_ATTRIBUTES = tuple(
    ua.AttributeIds[name]
    for name in ("NodeClass", "DataType", "ValueRank", "AccessLevel", "UserAccessLevel", "Value")
)
_READ, _WRITE = 1, 2  # bits of an access level
_MAX_TYPE_DEPTH = 10
# The standard's data types 1 to 23 are numbered as the built-in types are. These four leave the
# choice to the value, and an enumeration travels as Int32.
ANY_TYPE, _STRUCTURE = "Variant", "ExtensionObject"
_BASE_TYPES = (
    {ua.NodeId(ua.Int32(number)): ua.VariantType(number).name for number in range(1, 24)}
    | {standard_node(name): ANY_TYPE for name in ("BaseDataType", "Number", "Integer", "UInteger")}
    | {standard_node("Enumeration"): "Int32"}
)
_TYPE_OF_VALUE: dict[type, str] = {bool: "Boolean", int: "Int64", float: "Double", str: "String"}
_PLAIN_STRUCTURES = (ua.StructureType.Structure, ua.StructureType.StructureWithOptionalFields)


@dataclass(frozen=True)
class Facts:
    """One node, as it was when it was described."""

    result: ua.DataValue
    # Why no part of it can be used.
    problem: str = ""
    # The built-in type that it declares.
    declared: str = ""
    layout: Layout | None = None
    is_array: bool = False
    writable: bool = False
    unit: str = ""

    def value(self) -> object:
        return plain(self.result.Value.Value if self.result.Value else None, self.layout)

    def declared_type(self, tag: Tag) -> str:
        of_field = self.layout and tag.field and member_type(self.layout, tag.field)
        return of_field or self.declared

    def info(self, tag: Tag, may_be_text: bool = False) -> NodeInfo:
        data_type, variant = self.declared_type(tag), self.result.Value
        if tag.field and data_type in (ANY_TYPE, _STRUCTURE):
            data_type = _TYPE_OF_VALUE.get(type(tag.part_of(self.value())), data_type)
        elif data_type == ANY_TYPE and variant and variant.Value is not None:
            data_type = variant.VariantType.name
        problem = self.problem or self._misfit(tag, data_type)
        if not problem and not (may_be_text and data_type in TEXT_TYPES):
            problem = type_misfit(tag, data_type)
        return NodeInfo(data_type, self.writable, problem, self.unit)

    def _misfit(self, tag: Tag, data_type: str) -> str:
        if self.is_array and tag.index is None:
            return "it is an array; name one element with index = N"
        if tag.field and self.declared not in (ANY_TYPE, _STRUCTURE):
            return f"it holds a {self.declared}, which has no fields; remove field"
        if tag.index is not None and not (self.is_array or tag.field):
            return "it is no array; remove index"
        if data_type == _STRUCTURE and not (self.layout or isinstance(self.value(), dict | list)):
            return (
                "it is a structure whose definition the server does not give; "
                "name the variable of one of its fields, which selfopt browse may find below it"
            )
        if data_type == _STRUCTURE:
            if tag.field:
                return f"it has no field {tag.field!r} that holds a value; try selfopt browse"
            return 'it is a structure; name one field with field = "NAME"'
        if data_type == ANY_TYPE:
            return "it states no type and has no value yet; give it a value"
        if tag.is_part and good_value(self.result) is not None:
            if isinstance(part := tag.part_of(self.value()), list):
                return "that part of it is an array; name one element with index = N"
            if part is None:
                return "it has no such element or field; try selfopt browse"
        return ""


async def describe_nodes(server: ServerView, nodes: Sequence[ua.NodeId]) -> list[Facts]:
    results = await server.read([item_to_read(node, a) for node in nodes for a in _ATTRIBUTES])
    width = len(_ATTRIBUTES)
    rows = [results[start : start + width] for start in range(0, len(results), width)]
    declared = [good_value(row[1]) for row in rows]
    types = _Types(server)
    kinds = {kind: await types.kind_of(kind) for kind in set(declared)}
    units = await _units(server, nodes)
    return [
        _facts(row, kinds[kind], units.get(node, ""))
        for node, row, kind in zip(nodes, rows, declared, strict=True)
    ]


def _facts(row: Sequence[ua.DataValue], kind: str | Layout, unit: str) -> Facts:
    node_class, _, rank, access, user_access, _ = map(good_value, row)
    if node_class is None:
        status = status_name(row[0].StatusCode.value if row[0].StatusCode else 0)
        return Facts(row[-1], f"the server has no such node ({status}); try selfopt browse")
    if node_class != ua.NodeClass.Variable:
        return Facts(row[-1], "it is not a variable; name one of the variables below it")
    rights = _READ | _WRITE
    for level in (access, user_access):
        rights &= level if isinstance(level, int) else rights
    value = row[-1].Value or ua.Variant()
    return Facts(
        row[-1],
        problem="" if rights & _READ else "this user may not read it; have the right granted",
        declared=kind if isinstance(kind, str) else _STRUCTURE,
        layout=None if isinstance(kind, str) else kind,
        is_array=bool(value.is_array)
        or (value.Value is None and isinstance(rank, int) and rank >= 0),
        writable=bool(rights & _WRITE),
        unit=unit,
    )


class _Types:
    """The data types of one server, each asked for once."""

    def __init__(self, server: ServerView) -> None:
        self._server = server
        self._known: dict[ua.NodeId | None, str | Layout] = {None: ANY_TYPE}
        self._known.update(_BASE_TYPES.items())

    async def kind_of(self, declared: ua.NodeId | None) -> str | Layout:
        """Its built-in type, or its layout if it is a structure that the server defines."""
        if declared is not None and declared not in self._known:
            self._known[declared] = kind = await self._built_in(declared)
            if kind == _STRUCTURE:
                self._known[declared] = await self._layout(declared) or kind
        return self._known[declared]

    async def _built_in(self, declared: ua.NodeId) -> str:
        """Vendors derive their own types, such as REAL from Float: climb to the built-in one."""
        for _ in range(_MAX_TYPE_DEPTH):
            self._server.on_request()
            try:
                parents = await self._server.client.get_node(declared).get_references(
                    ua.ObjectIds.HasSubtype, ua.BrowseDirection.Inverse
                )
            except ua.UaStatusCodeError:
                break
            if not parents:
                break
            if (declared := parents[0].NodeId) in _BASE_TYPES:
                return _BASE_TYPES[declared]
        return ANY_TYPE

    async def _layout(self, declared: ua.NodeId) -> Layout | None:
        item = item_to_read(declared, ua.AttributeIds.DataTypeDefinition)
        found = good_value((await self._server.read([item]))[0])
        if not (
            isinstance(found, ua.StructureDefinition) and found.StructureType in _PLAIN_STRUCTURES
        ):
            return None
        members = []
        for field in found.Fields or []:
            kind = await self.kind_of(field.DataType)
            undefined = kind == _STRUCTURE and field.DataType not in _BASE_TYPES
            if undefined or field.ValueRank > 1:
                return None
            members.append(Member(field.Name, kind, field.ValueRank >= 0, bool(field.IsOptional)))
        return tuple(members)


async def _units(server: ServerView, nodes: Sequence[ua.NodeId]) -> dict[ua.NodeId, str]:
    """Only for display, so a server that will not say is no fault."""
    name = ua.QualifiedName("EngineeringUnits")
    with suppress(ua.UaError):
        found = await follow(server, [path_from(node, [name]) for node in nodes])
        properties = {node: ends[0] for node, ends in zip(nodes, found, strict=True) if ends}
        units = map(good_value, await server.read(list(map(item_to_read, properties.values()))))
        return {
            node: unit.DisplayName.Text or ""
            for node, unit in zip(properties, units, strict=True)
            if isinstance(unit, ua.EUInformation)
        }
    return {}
