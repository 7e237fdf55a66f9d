"""The cycle's connection to a plant over OPC UA."""

import asyncio
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import NamedTuple, Self

from asyncua import ua
from asyncua.client.ua_client import UaClientState

from selfopt.control.number_types import raw_for
from selfopt.control.reading import Reading
from selfopt.control.tags import Tag, parse_tag
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.host.link import Identity, LinkError, NodeInfo, Outcome, Result, Usage
from selfopt.host.node_ids import NodeName, identity_key, parse_node_id
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.closing import close_client
from selfopt.runtime.opcua.describe import Facts, describe_nodes
from selfopt.runtime.opcua.failures import explain
from selfopt.runtime.opcua.internals import abort_client, item_to_read
from selfopt.runtime.opcua.naming import Naming
from selfopt.runtime.opcua.server import (
    NAMESPACES,
    SERVICE_LEVEL,
    STATE,
    Miscount,
    ServerView,
    good_value,
    unfitness,
)
from selfopt.runtime.opcua.session import connect_client
from selfopt.runtime.opcua.structures import Layout
from selfopt.runtime.opcua.subscription import Subscription
from selfopt.runtime.opcua.values import to_outcome, to_reading, to_variant

_HEALTH = [item_to_read(node) for node in (STATE, SERVICE_LEVEL, NAMESPACES)]
_NO_NAMESPACE = Reading(math.nan, "BadNodeIdUnknown")
SILENT = "the subscription is silent, so the value may be stale"
# With these, the server has turned a write away untouched.
_TOO_MANY = (ua.uaerrors.BadTooManyOperations, ua.uaerrors.BadRequestTooLarge)


class _Source(NamedTuple):
    """Where a tag's value is among the results, and the arguments that make a reading of it."""

    text: str
    place: int
    tag: Tag | None  # None if the node's value is used as it is
    layout: Layout | None
    is_sensor: bool


class OpcUaLink:
    """One session. After any doubt about it, it reads and writes nothing more."""

    def __init__(
        self,
        settings: PlantSettings,
        endpoint: str,
        server: ServerView,
        names: Mapping[str, NodeName],
        writes: Sequence[str],
        usage: Usage,
    ) -> None:
        self.endpoint = endpoint
        self.nodes: dict[str, NodeInfo] = {}
        self._settings, self._server, self._names, self._usage = settings, server, names, usage
        self._ids = {text: node for text, name in names.items() if (node := server.resolve(name))}
        self._unresolved = {text: _NO_NAMESPACE for text in names if text not in self._ids}
        self._read_ids = {t: node for t, node in self._ids.items() if t not in usage.console}
        self._may_write = frozenset(writes)
        self._subscription: Subscription | None = None
        # The latest readings of the subscription, and whether the nodes must be described again.
        self._streamed: dict[str, Reading] = {}
        self._outdated = False
        self._failure = ""

    @classmethod
    async def connect(
        cls,
        settings: PlantSettings,
        reads: Sequence[str],
        writes: Sequence[str],
        endpoint: str | None = None,
        on_progress: Callable[[], None] = lambda: None,
        usage: Usage | None = None,
    ) -> Self:
        """`read` returns the nodes of both lists; `write` takes only those of `writes`.

        While it connects, at most six requests go by between two calls of `on_progress`.
        """
        endpoint, usage = endpoint or settings.endpoint, usage or Usage()
        try:
            names = {
                text: parse_node_id(parse_tag(text).node, settings.namespace)
                for text in (*reads, *writes, *usage.console)
            }
        except ValueError as error:
            raise BadInput(str(error)) from None
        client = await connect_client(settings, endpoint, on_progress)
        try:
            server = await ServerView.survey(client, settings, on_progress)
            link = cls(settings, endpoint, server, names, writes, usage)
            link._check_health(await server.read(_HEALTH))
            if settings.read == "subscription":
                # All of them: some servers poll a tag only while someone subscribes to it.
                nodes = list(dict.fromkeys(link._read_ids.values()))
                link._subscription = await Subscription.open(
                    server, nodes, usage.interval, settings.timeout
                )
            await link._describe()
        except BaseException as error:
            await close_client(client)
            if isinstance(error, LinkError) or not isinstance(error, Exception):
                raise
            raise LinkError(f"{endpoint}: {explain(error, settings.timeout)}.") from error
        server.on_request = lambda: None
        return link

    @property
    def broken(self) -> bool:
        return bool(self._failure)

    async def read(self) -> Mapping[str, Reading]:
        with self._reading():
            readings = await self._read_values()
            # After the values, so that it vouches for them and is fresh for the writes.
            moved = await self._naming.has_changed()
            if moved and self._subscription:  # which may go on sending the old node's last value
                raise self._fail("the server's tags have changed, so they must be found anew")
            if moved or self._outdated:
                await self._describe()
                readings = await self._read_values()
            return readings

    async def peek(self, node: str) -> Reading:
        with self._reading():
            (result,) = await self._server.read([item_to_read(self._ids[node])])
        return to_reading(result, self._settings.accept_local_override)

    async def write(self, values: Mapping[str, float]) -> Mapping[str, Outcome]:
        items, outcomes = self._items_to_write(values, self._may_write)
        waiting, size = list(items), self._server.sizes["Write"]
        while batch := waiting[: size.now()]:
            if answers := await self._send([items[text] for text in batch]):
                outcomes.update(zip(batch, answers, strict=True))
                size.taken(len(batch))
                del waiting[: len(batch)]
        return outcomes

    async def show(self, values: Mapping[str, float | str]) -> Mapping[str, Outcome]:
        items, outcomes = self._items_to_write(values, self._usage.console)

        async def send(batch: Sequence[ua.WriteValue]) -> list[ua.StatusCode]:
            if self._failure or self._outdated:
                raise ConnectionError
            return await self._server.client.uaclient.write(ua.WriteParameters(list(batch)))

        try:
            statuses = await self._server.in_batches("Show", list(items.values()), send)
        except Exception as error:
            lost = Outcome(Result.UNKNOWN, explain(error, self._settings.timeout))
            return outcomes | dict.fromkeys(items, lost)
        return outcomes | {t: to_outcome(s.value) for t, s in zip(items, statuses, strict=True)}

    async def close(self) -> None:
        self._failure = self._failure or "the connection is closed"
        await close_client(self._server.client)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        if self._failure:
            raise self._fail(self._failure)
        try:
            yield
        except LinkError:
            raise
        except Exception as error:
            raise self._fail(f"reading failed: {explain(error, self._settings.timeout)}") from error

    async def _read_values(self) -> dict[str, Reading]:
        settings = self._settings
        # One deadline for all batches, or the first values could be stale by the last.
        results = await self._server.read(self._items, settings.max_age, settings.timeout)
        self._check_health(results[-len(_HEALTH) :])
        readings = self._unresolved | self._to_readings(self._polled, results)
        if (subscription := self._subscription) is None:
            return readings
        if subscription.failure or subscription.overdue > settings.timeout:
            raise self._fail(subscription.failure or "the subscription has fallen silent")
        changed = [s for place in subscription.changed for s in self._pushed.get(place, ())]
        subscription.changed.clear()
        self._streamed |= self._to_readings(changed, subscription.latest)
        if subscription.overdue > 0:
            return readings | {t: r._replace(fault=SILENT) for t, r in self._streamed.items()}
        return readings | self._streamed

    def _to_readings(
        self, sources: Sequence[_Source], results: Sequence[ua.DataValue]
    ) -> dict[str, Reading]:
        """Also notes a value that comes in a new type."""
        forced, types, readings = self._settings.accept_local_override, self._types, {}
        for text, place, tag, layout, is_sensor in sources:
            result = results[place]
            readings[text] = to_reading(result, forced, tag, layout, is_sensor)
            variant = result.Value
            if variant and variant.VariantType is not types[text] and variant.Value is not None:
                types[text], self._outdated = variant.VariantType, True
        return readings

    async def _describe(self) -> None:
        """Finds out what each node is, at the connect and whenever one may have changed."""
        server, usage, self._outdated = self._server, self._usage, True
        nodes = list(dict.fromkeys(self._ids.values()))
        written = {self._ids[t] for t in (*self._may_write, *usage.console) if t in self._ids}
        self._naming = await Naming.survey(server, nodes, written)
        facts = dict(zip(nodes, await describe_nodes(server, nodes), strict=True))
        identities = {}
        for text, name in self._names.items():
            if (node := self._ids.get(text)) is None:
                self.nodes[text] = NodeInfo(
                    problem=f"the server has no namespace {name.namespace!r}: "
                    + suggestion(name.namespace, filter(None, server.namespaces))
                )
                continue
            tag = parse_tag(text)
            self.nodes[text] = facts[node].info(tag, may_be_text=text in usage.console)
            if data_type := facts[node].declared_type(tag):
                key = identity_key(name, tag.field)
                identities[key] = Identity(self._naming.names[node], data_type)
        if doubt := usage.verify(identities):
            raise self._fail(doubt)
        self._plan_reads(facts)
        self._outdated = False

    def _plan_reads(self, facts: Mapping[ua.NodeId, Facts]) -> None:
        usage, subscription = self._usage, self._subscription
        polled: dict[ua.NodeId, int] = {}
        self._polled: list[_Source] = []
        self._pushed: dict[int, list[_Source]] = {}
        self._types: dict[str, ua.VariantType | None] = {}
        for text, node in self._read_ids.items():
            tag, known = parse_tag(text), facts[node]
            how = (None if text == tag.node else tag, known.layout, text in usage.sensors)
            if subscription and text in usage.streamed and node in subscription.places:
                place = subscription.places[node]
                self._pushed.setdefault(place, []).append(_Source(text, place, *how))
                subscription.changed.add(place)
            else:
                self._polled.append(_Source(text, polled.setdefault(node, len(polled)), *how))
            variant = known.result.Value
            self._types[text] = ua.VariantType.__members__.get(known.declared)
            if variant and variant.Value is not None:
                self._types[text] = variant.VariantType
        # Health goes last, so that it is no older than any value that it vouches for.
        self._items = [*map(item_to_read, polled), *_HEALTH]

    def _check_health(self, results: Sequence[ua.DataValue]) -> None:
        state, level, namespaces = results
        if reason := unfitness(state, level, self._settings.min_service_level):
            raise self._fail(reason)
        known, found = self._server.namespaces, good_value(namespaces) or []
        # A namespace added at the end moves no other, but may hold a tag that was missing.
        if (found if self._unresolved else found[: len(known)]) != known:
            raise self._fail("the server's namespaces have changed, so the tags must be found anew")

    def _fail(self, reason: str) -> LinkError:
        self._failure = reason
        return LinkError(f"{self.endpoint}: {reason}.")

    def _items_to_write(
        self, values: Mapping[str, float | str], allowed: Collection[str]
    ) -> tuple[dict[str, ua.WriteValue], dict[str, Outcome]]:
        """Those that can be sent, and the refusals of the others."""
        items, refusals = {}, {}
        for text, value in values.items():
            try:
                if text not in allowed:
                    raise ValueError("it is not among the nodes that the agent may write")
                items[text] = self._item_to_write(text, value)
            except ValueError as error:
                refusals[text] = Outcome(Result.REFUSED, f"not sent: {error}")
        return items, refusals

    def _item_to_write(self, text: str, value: float | str) -> ua.WriteValue:
        node, tag = self.nodes[text], parse_tag(text)
        if node.problem:
            raise ValueError(node.problem)
        if not isinstance(value, str):
            value = raw_for(value, node.data_type, tag)
        # The value alone: many servers refuse a write that carries a status or a timestamp.
        content = ua.DataValue(to_variant(value, node.data_type), StatusCode=None)
        return ua.WriteValue(self._ids[text], ua.UInt32(ua.AttributeIds.Value), Value=content)

    async def _send(self, items: list[ua.WriteValue]) -> list[Outcome] | None:
        """None if the server turned the request away untouched, as too large."""
        client = self._server.client
        if client.state is not UaClientState.CONNECTED:
            self._failure = self._failure or "the connection was lost"
        if self._failure:
            return [Outcome(Result.REFUSED, f"not sent: {self._failure}")] * len(items)
        try:
            statuses = await client.uaclient.write(ua.WriteParameters(items)) or []
            if len(statuses) != len(items):
                raise Miscount(len(items), len(statuses))
        except asyncio.CancelledError:
            self._failure = "a write was abandoned before its answer came"
            abort_client(client)
            raise
        except Exception as error:
            if isinstance(error, _TOO_MANY) and self._server.lower_limit(
                "Write", error, len(items)
            ):
                return None
            # Even a fault of the whole request may come after some of it was applied.
            cause = explain(error, self._settings.timeout)
            self._failure = f"the outcome of a write is unknown: {cause}"
            if not isinstance(error, ua.UaError):
                abort_client(client)
            return [Outcome(Result.UNKNOWN, cause)] * len(items)
        self._outdated |= any(s.value == ua.StatusCodes.BadTypeMismatch for s in statuses)
        return [to_outcome(status.value) for status in statuses]
