"""The DCS's tags as OPC UA nodes. Values are never stored here: each read asks the DCS."""

import logging
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from typing import Any, cast

from asyncua import Node, Server, ua
from asyncua.crypto.permission_rules import User, UserRole

from selfopt_sim.dcs import Change, Dcs
from selfopt_sim.errors import BadInput
from selfopt_sim.faults import Fault
from selfopt_sim.opcua import NAMESPACE
from selfopt_sim.opcua.historian import Historian, is_stored
from selfopt_sim.opcua.internals import ReadWriteService, add_nodes, answer_history_with
from selfopt_sim.opcua.node_ids import node_id
from selfopt_sim.tags import TagInfo, Value

_VALUE = ua.AttributeIds.Value
_SERVER_ITSELF = User(role=UserRole.Admin)
_STRING, _DOUBLE, _BOOLEAN = ua.VariantType.String, ua.VariantType.Double, ua.VariantType.Boolean


def _status(name: str) -> ua.StatusCode:
    return ua.StatusCode(getattr(ua.StatusCodes, name or "Good"))


class TagService(ReadWriteService):
    """Answers a whole request without yielding, so no client sees half a step."""

    def __init__(self, server: Server, dcs: Dcs, namespace: int) -> None:
        super().__init__(server)
        self._dcs = dcs
        self._names = {node_id(name, namespace): name for name in dcs.tags}
        self._types = {name: ua.VariantType[tag.data_type] for name, tag in dcs.tags.items()}
        self._subscribers = {name: self.subscribers(node) for node, name in self._names.items()}
        self.historian = Historian(dcs, self._encode)
        answer_history_with(server, self._read_history)
        for node in self._names:
            # A new subscription takes its first value from the node, past this service.
            server.set_attribute_value_callback(node, self._first_value)

    def read(self, params: ua.ReadParameters) -> list[ua.DataValue]:
        items = params.NodesToRead
        names = [self._names.get(i.NodeId) if i.AttributeId == _VALUE else None for i in items]
        values = iter(self._values([name for name in names if name], params.TimestampsToReturn))
        return [
            next(values) if name else self.stored(item.NodeId, item.AttributeId)
            for item, name in zip(items, names, strict=True)
        ]

    async def write(
        self, params: ua.WriteParameters, user: User = _SERVER_ITSELF
    ) -> list[ua.StatusCode]:
        if user.role == UserRole.Admin:  # no client is: this is the server keeping its status
            return await super().write(params, user)
        results = [_status(self._write(item)) for item in params.NodesToWrite]
        await self.notify_subscribers()
        return results

    async def notify_subscribers(self) -> None:
        """Offer each monitored item its present value; it keeps those that have changed."""
        names = [name for name, callbacks in self._subscribers.items() if callbacks]
        for name, value in zip(names, self._values(names), strict=True):
            for handle, callback in list(self._subscribers[name].items()):
                await callback(handle, value)

    def _write(self, item: ua.WriteValue) -> str:
        name = self._names.get(item.NodeId)
        if name is None and not self.exists(item.NodeId):
            return "BadNodeIdUnknown"
        if name is None or item.AttributeId != _VALUE or not self._dcs.tags[name].writable:
            return "BadNotWritable"
        variant, quality = item.Value.Value, item.Value.StatusCode
        if item.IndexRange or (quality is not None and not quality.is_good()):
            return "BadWriteNotSupported"
        if variant is None or variant.VariantType != self._types[name]:
            return "BadTypeMismatch"
        try:
            return self._dcs.write(name, "" if variant.Value is None else variant.Value)
        except Exception:  # in lockstep the plant's equations run inside this call
            logging.getLogger(__name__).exception("the write to %s failed", name)
            return "BadInternalError"

    def _first_value(self, node: ua.NodeId, _: ua.AttributeIds) -> ua.DataValue:
        return self._values([self._names[node]])[0]

    def _values(
        self, names: list[str], stamps: ua.TimestampsToReturn = ua.TimestampsToReturn.Both
    ) -> list[ua.DataValue]:
        now, asked = datetime.now(UTC), ua.TimestampsToReturn
        source_time: Any = now if stamps in (asked.Source, asked.Both) else None
        server_time: Any = now if stamps in (asked.Server, asked.Both) else None
        return [
            self._encode(name, value, status, source_time, server_time)
            for name, (value, status) in zip(names, self._dcs.read(names), strict=True)
        ]

    def _encode(
        self, name: str, value: Value, status: str, source_time: Any, server_time: Any = None
    ) -> ua.DataValue:
        # The standard leaves no value beside a Bad status.
        variant = ua.Variant() if status.startswith("Bad") else ua.Variant(value, self._types[name])
        return ua.DataValue(variant, _status(status), source_time, server_time)

    async def _read_history(self, params: ua.HistoryReadParameters) -> list[ua.HistoryReadResult]:
        details = params.HistoryReadDetails
        return [
            self.historian.read(self._names.get(item.NodeId), details, item.ContinuationPoint)
            for item in params.NodesToRead
        ]


async def publish(server: Server, dcs: Dcs) -> TagService:
    namespace = await server.register_namespace(NAMESPACE)
    folders: dict[tuple[str, ...], Node] = {(): server.nodes.objects}
    for tag in dcs.tags.values():
        for path in (tag.folder[: depth + 1] for depth in range(len(tag.folder))):
            if path not in folders:
                folders[path] = await folders[path[:-1]].add_folder(
                    node_id("/" + "/".join(path), namespace),
                    ua.QualifiedName(path[-1], namespace),
                )
        await add_nodes(server, _nodes_of(tag, folders[tag.folder].nodeid, namespace))
    await _add_operator_methods(server, dcs, namespace)
    return TagService(server, dcs, namespace)


def _nodes_of(tag: TagInfo, folder: ua.NodeId, namespace: int) -> Iterable[ua.AddNodesItem]:
    """The variable, and the properties in which clients look for its range and unit."""
    ids, node = ua.ObjectIds, node_id(tag.name, namespace)
    kind = ids.BaseAnalogType if tag.unit else ids.BaseDataVariableType
    yield _variable(
        node,
        ua.QualifiedName(tag.name, namespace),
        folder,
        ids.AnalogItemType if tag.range else kind,
        tag.data_type,
        description=tag.description,
        writable=tag.writable,
        stored=is_stored(tag),
    )
    properties: dict[str, object] = {}
    if tag.range:
        properties["EURange"] = ua.Range(ua.Double(tag.range[0]), ua.Double(tag.range[1]))
    if tag.unit:
        unit = ua.LocalizedText(tag.unit)
        # -1 says that the unit has no UNECE code.
        properties["EngineeringUnits"] = ua.EUInformation(
            UnitId=ua.Int32(-1), DisplayName=unit, Description=unit
        )
    for name, value in properties.items():
        child, data_type = node_id(f"{tag.name}/{name}", namespace), type(value).__name__
        yield _variable(child, ua.QualifiedName(name), node, ids.PropertyType, data_type, value)


def _variable(
    node: ua.NodeId,
    name: ua.QualifiedName,
    parent: ua.NodeId,
    definition: int,
    data_type: str,
    value: object = None,
    description: str = "",
    writable: bool = False,
    stored: bool = False,
) -> ua.AddNodesItem:
    access = ua.AccessLevel.CurrentRead.mask | (ua.AccessLevel.CurrentWrite.mask if writable else 0)
    access |= ua.AccessLevel.HistoryRead.mask if stored else 0
    is_property = definition == ua.ObjectIds.PropertyType
    return ua.AddNodesItem(
        ParentNodeId=parent,
        ReferenceTypeId=node_id(
            ua.ObjectIds.HasProperty if is_property else ua.ObjectIds.Organizes
        ),
        RequestedNewNodeId=node,
        BrowseName=name,
        NodeClass=ua.NodeClass.Variable,
        TypeDefinition=node_id(definition),
        NodeAttributes=ua.VariableAttributes(
            DisplayName=ua.LocalizedText(name.Name),
            Description=ua.LocalizedText(description),
            Value=ua.Variant(value),
            DataType=node_id(getattr(ua.ObjectIds, data_type)),
            ValueRank=ua.ValueRank.Scalar,
            ArrayDimensions=cast(Any, None),  # a scalar has none, not an empty list
            AccessLevel=access,
            UserAccessLevel=access,
            Historizing=stored,
        ),
    )


async def _add_operator_methods(server: Server, dcs: Dcs, namespace: int) -> None:
    """What a plain write cannot say. Each method answers with the reason for a refusal, or ""."""
    operator = await server.nodes.objects.add_object(
        node_id("Operator", namespace), ua.QualifiedName("Operator", namespace)
    )

    async def add(name: str, action: Callable[..., None], **inputs: ua.VariantType) -> None:
        async def call(_: ua.NodeId, *given: ua.Variant) -> list[ua.Variant] | ua.StatusCode:
            if len(given) != len(inputs):
                too_few = len(given) < len(inputs)
                return _status("BadArgumentsMissing" if too_few else "BadTooManyArguments")
            for variant, wanted in zip(given, inputs.values(), strict=True):
                if variant.VariantType != wanted or variant.is_array:
                    return _status("BadInvalidArgument")
            try:
                action(*("" if variant.Value is None else variant.Value for variant in given))
            except BadInput as refusal:
                return [ua.Variant(str(refusal), _STRING)]
            return [ua.Variant("", _STRING)]

        await operator.add_method(
            node_id(f"Operator.{name}", namespace),
            ua.QualifiedName(name, namespace),
            call,
            [_argument(key, kind) for key, kind in inputs.items()],
            [_argument("Refusal", _STRING)],
        )

    def set_value(name: str, value: float | bool, seconds: float = 0.0) -> None:
        dcs.apply(Change(name, value, seconds))

    def start_fault(kind: str, tag: str, size: float, seconds: float) -> None:
        dcs.apply(Fault(kind, tag, size or None, seconds or None))

    def swap_tags(tag: str, other: str, seconds: float) -> None:
        dcs.apply(Fault("swap", tag, None, seconds or None, other or None))

    def wander(name: str, size: float, every: float, seconds: float) -> None:
        dcs.apply(Fault("wander", name, size or None, seconds or None, every=every or None))

    await add("Set", set_value, Name=_STRING, Value=_DOUBLE, RampSeconds=_DOUBLE)
    await add("Switch", set_value, Name=_STRING, On=_BOOLEAN)
    await add("StartFault", start_fault, Kind=_STRING, Tag=_STRING, Size=_DOUBLE, Seconds=_DOUBLE)
    await add("SwapTags", swap_tags, Tag=_STRING, Other=_STRING, Seconds=_DOUBLE)
    await add("Wander", wander, Name=_STRING, Size=_DOUBLE, EverySeconds=_DOUBLE, Seconds=_DOUBLE)
    await add("ClearFaults", lambda tag: dcs.clear_faults(tag or None), Tag=_STRING)


def _argument(name: str, kind: ua.VariantType) -> ua.Argument:
    return ua.Argument(Name=name, DataType=node_id(kind.value), ValueRank=ua.ValueRank.Scalar)
