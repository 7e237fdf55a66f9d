"""A connected server: its health, its namespaces and how much it takes in one request."""

import math
import time
from collections import defaultdict
from collections.abc import Awaitable, Callable, Sequence
from typing import Any, Self, TypeVar

from asyncua import Client, ua

from selfopt.host.node_ids import NodeName
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.batch_size import BatchSize
from selfopt.runtime.opcua.internals import PlantClient, item_to_read, read_items

Item = TypeVar("Item")
Answer = TypeVar("Answer")

# For a server that states no limit. The smallest controllers take about this many.
DEFAULT_BATCH = 100
PAGE = 1000  # references in the answer for one node
_BYTES_PER_RESULT, _BYTES_PER_REFERENCE = 200, 1000  # generous guesses
TOO_LARGE = frozenset(
    getattr(ua.StatusCodes, name)
    for name in (
        "BadTooManyOperations",
        "BadRequestTooLarge",
        "BadResponseTooLarge",
        "BadEncodingLimitsExceeded",
    )
)


def standard_node(name: str) -> ua.NodeId:
    return ua.NodeId(getattr(ua.ObjectIds, name))


STATE = standard_node("Server_ServerStatus_State")
SERVICE_LEVEL = standard_node("Server_ServiceLevel")
NAMESPACES = standard_node("Server_NamespaceArray")
_LIMIT = "Server_ServerCapabilities_OperationLimits_MaxNodesPer"


class Miscount(ua.UaError):
    """Results are matched to nodes by position, so none of them can be believed."""

    def __init__(self, asked: int, answered: int) -> None:
        super().__init__(
            f"the server gave {answered} results for {asked} nodes; "
            "set plant.max_nodes_per_request to what it can take"
        )


def good_value(result: ua.DataValue) -> Any:
    """None unless the status is Good."""
    good = result.StatusCode is None or result.StatusCode.is_good()
    return result.Value.Value if good and result.Value else None


class ServerView:
    """Valid for one session only: namespace indexes may differ in the next."""

    def __init__(self, client: Client, settings: PlantSettings) -> None:
        self.client = client
        self.namespaces: list[str] = []
        # Some servers hang up rather than refuse when an answer is too large, so keep well below.
        self._room = client.largest_message if isinstance(client, PlantClient) else math.inf
        unstated = settings.max_nodes_per_request or DEFAULT_BATCH
        self.sizes: dict[str, BatchSize] = defaultdict(lambda: self._fitting(unstated))
        self.sizes["References"] = BatchSize(PAGE)
        self.on_request: Callable[[], None] = lambda: None

    @classmethod
    async def survey(
        cls, client: Client, settings: PlantSettings, on_request: Callable[[], None] = lambda: None
    ) -> Self:
        view = cls(client, settings)
        view.on_request = on_request
        services = ("Read", "Write", "Browse", "TranslateBrowsePathsToNodeIds")
        nodes = [NAMESPACES, *(standard_node(_LIMIT + service) for service in services)]
        namespaces, *limits = map(good_value, await view.read(list(map(item_to_read, nodes))))
        view.namespaces = list(namespaces or [])
        for service, limit in zip(services, limits, strict=True):
            if isinstance(limit, int) and limit > 0:
                view.sizes[service] = view._fitting(
                    min(limit, settings.max_nodes_per_request or limit)
                )
        return view

    def _fitting(self, nodes: int) -> BatchSize:
        return BatchSize(max(int(min(nodes, self._room / _BYTES_PER_RESULT)), 1))

    def page_size(self, nodes: int) -> int:
        """How many references to ask for, of each of so many nodes."""
        fitting = self._room / _BYTES_PER_REFERENCE / nodes
        return max(int(min(self.sizes["References"].now(), fitting)), 1)

    def resolve(self, name: NodeName) -> ua.NodeId | None:
        """None if the server has no such namespace."""
        if name.namespace not in self.namespaces:
            return None
        identifier: Any = name.identifier
        return ua.NodeId(identifier, ua.Int16(self.namespaces.index(name.namespace)))

    def local(self, target: ua.NodeId) -> ua.NodeId | None:
        """The plain id of a reference's target. None for a node on another server."""
        if getattr(target, "ServerIndex", 0):
            return None
        if uri := getattr(target, "NamespaceUri", None):
            return self.resolve(NodeName(uri, target.Identifier))
        if target.NamespaceIndex >= len(self.namespaces):
            return None
        return ua.NodeId(target.Identifier, target.NamespaceIndex)

    def lower_limit(self, service: str, error: Exception, size: int) -> bool:
        """Whether `error` says that `size` nodes were too many, and fewer are worth trying."""
        if size > 1 and isinstance(error, ua.UaStatusCodeError) and error.code in TOO_LARGE:
            self.sizes[service].refused(size)
            return True
        return False

    async def in_batches(
        self,
        service: str,
        items: Sequence[Item],
        ask: Callable[[Sequence[Item]], Awaitable[Sequence[Answer] | None]],
    ) -> list[Answer]:
        """For requests that change nothing. One at a time: a limit may span all open requests."""
        answers: list[Answer] = []
        while batch := items[len(answers) : len(answers) + self.sizes[service].now()]:
            self.on_request()
            try:
                results = await ask(batch) or []
            except ua.UaStatusCodeError as error:
                if self.lower_limit(service, error, len(batch)):
                    continue
                raise
            if len(results) != len(batch):
                raise Miscount(len(batch), len(results))
            self.sizes[service].taken(len(batch))
            answers += results
        return answers

    async def read(
        self, items: Sequence[bytes], max_age: float = 0, within: float | None = None
    ) -> list[ua.DataValue]:
        """The items come from `item_to_read`. `within` bounds all batches together, in seconds."""
        began = time.monotonic()

        # Not asyncio.timeout: if it fires just as an answer comes, the library raises a subclass of
        # CancelledError, which Python 3.11 lets through.
        async def ask(batch: Sequence[bytes]) -> list[ua.DataValue]:
            left = None if within is None else within - (time.monotonic() - began)
            if left is not None and left <= 0:
                raise TimeoutError
            return await read_items(self.client, batch, max_age, left)

        return await self.in_batches("Read", items, ask)


def unfitness(state: ua.DataValue, level: ua.DataValue, min_service_level: int) -> str:
    """Why the server should not be relied on now. Empty if it is fit."""
    if (number := good_value(state)) != ua.ServerState.Running:
        name = next((known.name for known in ua.ServerState if known == number), "unreadable")
        return f"the server's state is {name}; wait until it is Running"
    found = good_value(level)
    if (found if isinstance(found, int) else 0) < min_service_level:
        return (
            f"the server's service level is {'unreadable' if found is None else found}, below "
            f"{min_service_level}: it is a standby, in maintenance or without data. "
            "If it always says so, lower plant.min_service_level"
        )
    return ""
