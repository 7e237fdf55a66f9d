"""Finding variables in a server's address space."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from itertools import islice

from asyncua import ua

from selfopt.control.reading import Reading
from selfopt.control.tags import Tag
from selfopt.errors import BadInput
from selfopt.host.link import NodeInfo
from selfopt.host.node_ids import NodeName, format_node_id
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.describe import describe_nodes
from selfopt.runtime.opcua.internals import item_to_read
from selfopt.runtime.opcua.references import relatives
from selfopt.runtime.opcua.server import DEFAULT_BATCH, ServerView, standard_node
from selfopt.runtime.opcua.session import open_session
from selfopt.runtime.opcua.values import to_reading

MAX_PARTS = 12


@dataclass(frozen=True)
class Match:
    name: NodeName
    path: str
    info: NodeInfo
    reading: Reading
    # Tags for some of its elements, fields or bits, or for its present text, with their values.
    parts: list[tuple[Tag, object]]


@dataclass
class Search:
    namespaces: list[str]
    matches: list[Match] = field(default_factory=list)
    visited: int = 0
    # False if a bound ended the search early.
    complete: bool = True
    # The paths of the nodes whose children the server would not list.
    refused: list[str] = field(default_factory=list)


async def find_variables(
    settings: PlantSettings, pattern: str, under: NodeName | None, limit: int, max_nodes: int
) -> Search:
    """Breadth first, until `limit` variables match or `max_nodes` nodes have been seen."""
    async with open_session(settings) as client:
        server = await ServerView.survey(client, settings)
        search = Search(server.namespaces)
        start = await _start(server, under)
        found = await _walk(server, search, start, _matcher(pattern), limit, max_nodes)
        described = await describe_nodes(server, list(found))
    for (node, path), facts in zip(found.items(), described, strict=True):
        name = NodeName(server.namespaces[node.NamespaceIndex], node.Identifier)
        whole = Tag.model_validate({"node": format_node_id(name, settings.namespace)})
        reading = to_reading(facts.result, settings.accept_local_override)
        parts = list(islice(_parts(whole, facts.value()), MAX_PARTS))
        search.matches.append(Match(name, path, facts.info(whole), reading, parts))
    return search


def _parts(tag: Tag, value: object) -> Iterator[tuple[Tag, object]]:
    if isinstance(value, list) and tag.index is None:
        for index, element in enumerate(value):
            yield from _parts(tag.model_copy(update={"index": index}), element)
    elif isinstance(value, dict):
        for name, member in value.items():
            path = f"{tag.field}.{name}" if tag.field else name
            yield from _parts(tag.model_copy(update={"field": path}), member)
    elif isinstance(value, str):
        yield tag.model_copy(update={"one_of": (value,)}), value
    elif tag.is_part and isinstance(value, int | float):
        yield tag, value
    elif type(value) is int and value > 1:
        yield tag.model_copy(update={"one_of": (value,)}), value
        yield tag.model_copy(update={"bit": value.bit_length() - 1}), 1


def _matcher(pattern: str) -> Callable[[str], bool]:
    # Only * and ? are special: brackets are common in tag names.
    glob = pattern.casefold().replace("[", "[[]")
    if not {"*", "?"} & set(glob):
        glob = f"*{glob}*"
    return lambda text: fnmatchcase(text.casefold(), glob)


async def _start(server: ServerView, under: NodeName | None) -> ua.NodeId:
    if under is None:
        return standard_node("ObjectsFolder")
    if node := server.resolve(under):
        (result,) = await server.read([item_to_read(node, ua.AttributeIds.NodeClass)])
        if result.StatusCode is None or result.StatusCode.is_good():
            return node
    raise BadInput(
        f"--under: the server has no node {under.identifier!r} in the namespace "
        f"{under.namespace!r}. Its namespaces are {', '.join(server.namespaces)}."
    )


async def _walk(
    server: ServerView,
    search: Search,
    start: ua.NodeId,
    matches: Callable[[str], bool],
    limit: int,
    max_nodes: int,
) -> dict[ua.NodeId, str]:
    found: dict[ua.NodeId, str] = {}
    seen = {start, standard_node("Server")}  # the server's own diagnostics are no plant tags
    waiting = [(start, "")]
    while batch := waiting[:DEFAULT_BATCH]:
        del waiting[:DEFAULT_BATCH]
        families = await relatives(
            server, [node for node, _ in batch], ua.BrowseDirection.Forward, max_nodes
        )
        for (_, parent), children in zip(batch, families, strict=True):
            if children is None:
                search.refused.append(parent or "/")
            for child in children or []:
                node = _local_node(server, child)
                if node is None or node in seen:
                    continue
                name = child.BrowseName.Name or ""
                path = f"{parent}/{name}" if parent else name
                wanted = child.NodeClass == ua.NodeClass.Variable and any(
                    map(matches, (name, path, str(node.Identifier)))
                )
                if search.visited == max_nodes or (wanted and len(found) == limit):
                    search.complete = False
                    return found
                search.visited += 1
                seen.add(node)
                waiting.append((node, path))
                if wanted:
                    found[node] = path
    return found


def _local_node(server: ServerView, child: ua.ReferenceDescription) -> ua.NodeId | None:
    """None for a node on another server, and for standard properties such as EURange."""
    is_property = child.ReferenceTypeId == standard_node("HasProperty")
    if is_property and child.BrowseName.NamespaceIndex == 0:
        return None
    return server.local(child.NodeId)
