"""Each node's name and place, and noticing in a live session that an id has gone to another."""

import time
from collections import deque
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Self

from asyncua import ua

from selfopt.runtime.opcua.internals import item_to_read
from selfopt.runtime.opcua.references import follow, path_from, places
from selfopt.runtime.opcua.server import ServerView, good_value

# How many of the nodes that are only read are looked at in one go.
NODES_PER_TURN = 100
# Seconds between turns for ids that are text. They carry their name, so they hardly ever move.
TEXT_ID_INTERVAL = 10.0


class Naming:
    """A download may give the numbers, GUIDs and bytes of old tags to others. Many tags share a
    browse name such as "SP", so those nodes are known by the names above them too."""

    def __init__(self, server: ServerView) -> None:
        self._server = server
        # By node: its browse name, after those above it unless its id is text.
        self.names: dict[ua.NodeId, str] = {}
        self._own_names: dict[ua.NodeId, ua.QualifiedName | None] = {}
        self._paths: dict[ua.NodeId, ua.BrowsePath] = {}
        self._always: list[ua.NodeId] = []
        self._numbered: deque[ua.NodeId] = deque()
        self._texts: deque[ua.NodeId] = deque()
        self._texts_seen = time.monotonic()

    @classmethod
    async def survey(
        cls, server: ServerView, nodes: Sequence[ua.NodeId], written: Collection[ua.NodeId]
    ) -> Self:
        naming = cls(server)
        naming._own_names = dict(zip(nodes, await naming._read_names(nodes), strict=True))
        numbered = [node for node in nodes if not isinstance(node.Identifier, str)]
        naming._always = [node for node in numbered if node in written]
        naming._numbered.extend(node for node in numbered if node not in written)
        naming._texts.extend(node for node in nodes if isinstance(node.Identifier, str))
        above = await places(server, numbered)
        paths = {}
        for node, name in naming._own_names.items():
            # The first name is that of the top, which is the same for all.
            names = [*(above[node].names[1:] if node in above else ()), *filter(None, [name])]
            naming.names[node] = "/".join(step.Name or "" for step in names)
            if name and node in above and above[node].names:
                paths[node] = path_from(above[node].top, names)
        with suppress(ua.uaerrors.BadServiceUnsupported):  # then the name alone must do
            ends = await follow(server, list(paths.values()))
            naming._paths = {n: paths[n] for n, end in zip(paths, ends, strict=True) if n in end}
        return naming

    async def has_changed(self) -> bool:
        """Looks at each numbered node that is written, and at the others in turns."""
        nodes = self._always + _next_turn(self._numbered)
        if time.monotonic() - self._texts_seen >= TEXT_ID_INTERVAL:
            self._texts_seen = time.monotonic()
            nodes += _next_turn(self._texts)
        if not nodes:
            return False
        placed = [node for node in nodes if node in self._paths]
        ends = await follow(self._server, [self._paths[node] for node in placed])
        if any(node not in end for node, end in zip(placed, ends, strict=True)):
            return True
        others = [node for node in nodes if node not in self._paths]
        return await self._read_names(others) != [self._own_names[node] for node in others]

    async def _read_names(self, nodes: Sequence[ua.NodeId]) -> list[ua.QualifiedName | None]:
        items = [item_to_read(node, ua.AttributeIds.BrowseName) for node in nodes]
        try:
            return list(map(good_value, await self._server.read(items)))
        except (ua.uaerrors.BadInternalError, ua.uaerrors.BadAttributeIdInvalid):
            return [None] * len(nodes)  # a name that was known is then missed, like a changed one


def _next_turn(queue: deque[ua.NodeId]) -> list[ua.NodeId]:
    turn = [queue.popleft() for _ in range(min(len(queue), NODES_PER_TURN))]
    queue.extend(turn)
    return turn
