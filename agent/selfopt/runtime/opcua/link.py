"""The cycle's connection to a plant over OPC UA."""

import asyncio
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Self

from asyncua import ua
from asyncua.client.ua_client import UaClientState

from selfopt.control.reading import Reading
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion
from selfopt.host.link import LinkError, NodeInfo, Outcome, Result
from selfopt.host.node_ids import NodeName, parse_node_id
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.closing import close_client
from selfopt.runtime.opcua.describe import describe_nodes
from selfopt.runtime.opcua.failures import explain
from selfopt.runtime.opcua.internals import abort_client
from selfopt.runtime.opcua.server import (
    NAMESPACES,
    SERVICE_LEVEL,
    STATE,
    Miscount,
    ServerView,
    good_value,
    item_to_read,
    unfitness,
)
from selfopt.runtime.opcua.session import connect_client
from selfopt.runtime.opcua.values import to_outcome, to_reading, to_variant

_HEALTH = (STATE, SERVICE_LEVEL, NAMESPACES)
_NO_NAMESPACE = Reading(math.nan, "BadNodeIdUnknown")


class OpcUaLink:
    """One session. After any doubt about it, it reads and writes nothing more."""

    def __init__(
        self,
        settings: PlantSettings,
        endpoint: str,
        server: ServerView,
        names: Mapping[str, NodeName],
        writes: Sequence[str],
    ) -> None:
        self.endpoint = endpoint
        self.nodes: dict[str, NodeInfo] = {}
        self._settings = settings
        self._server = server
        self._names = names
        self._ids = {text: node for text, name in names.items() if (node := server.resolve(name))}
        self._unresolved = {text: _NO_NAMESPACE for text in names if text not in self._ids}
        # Health goes last, so that it is no older than any value that it vouches for.
        self._items = [item_to_read(node) for node in (*self._ids.values(), *_HEALTH)]
        self._may_write = frozenset(writes)
        self._failure = ""

    @classmethod
    async def connect(
        cls,
        settings: PlantSettings,
        reads: Sequence[str],
        writes: Sequence[str],
        endpoint: str | None = None,
        on_progress: Callable[[], None] = lambda: None,
    ) -> Self:
        """`read` returns the nodes of both lists; `write` takes only those of `writes`.

        While it connects, at most six requests go by between two calls of `on_progress`.
        """
        endpoint = endpoint or settings.endpoint
        try:
            names = {text: parse_node_id(text, settings.namespace) for text in (*reads, *writes)}
        except ValueError as error:
            raise BadInput(str(error)) from None
        client = await connect_client(settings, endpoint, on_progress)
        try:
            server = await ServerView.survey(client, settings, on_progress)
            link = cls(settings, endpoint, server, names, writes)
            link._check_health(await link._server.read(link._items[-len(_HEALTH) :]))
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
        if self._failure:
            raise self._fail(self._failure)
        settings = self._settings
        try:
            # One deadline for all batches, or the first values could be stale by the last.
            results = await self._server.read(self._items, settings.max_age, settings.timeout)
        except Exception as error:
            raise self._fail(f"reading failed: {explain(error, settings.timeout)}") from error
        self._check_health(results[-len(_HEALTH) :])
        return self._unresolved | {
            text: to_reading(result, settings.accept_local_override)
            for text, result in zip(self._ids, results, strict=False)
        }

    async def write(self, values: Mapping[str, float]) -> Mapping[str, Outcome]:
        outcomes: dict[str, Outcome] = {}
        items: dict[str, ua.WriteValue] = {}
        for text, value in values.items():
            try:
                items[text] = self._item_to_write(text, value)
            except ValueError as error:
                outcomes[text] = Outcome(Result.REFUSED, f"not sent: {error}")
        waiting = list(items)
        while batch := waiting[: self._server.limit("Write")]:
            if answers := await self._send([items[text] for text in batch]):
                outcomes.update(zip(batch, answers, strict=True))
                del waiting[: len(batch)]
        return outcomes

    async def close(self) -> None:
        self._failure = self._failure or "the connection is closed"
        await close_client(self._server.client)

    async def _describe(self) -> None:
        described = await describe_nodes(self._server, list(self._ids.values()))
        found = dict(zip(self._ids, described, strict=True))
        for text, (namespace, _) in self._names.items():
            self.nodes[text] = found.get(text) or NodeInfo(
                problem=f"the server has no namespace {namespace!r}: "
                + suggestion(namespace, filter(None, self._server.namespaces))
            )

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

    def _item_to_write(self, text: str, value: float) -> ua.WriteValue:
        if text not in self._may_write:
            raise ValueError("it is not among the nodes that the agent may write")
        node = self.nodes[text]
        if node.problem:
            raise ValueError(node.problem)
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
            if isinstance(error, ua.uaerrors.BadTooManyOperations) and self._server.lower_limit(
                "Write", error, len(items)
            ):
                return None
            # Even a fault of the whole request may come after some of it was applied.
            cause = explain(error, self._settings.timeout)
            self._failure = f"the outcome of a write is unknown: {cause}"
            if not isinstance(error, ua.UaError):
                abort_client(client)
            return [Outcome(Result.UNKNOWN, cause)] * len(items)
        return [to_outcome(status.value) for status in statuses]
