"""Finding variables in a server's address space."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase

from asyncua import ua

from selfopt.control.reading import Reading
from selfopt.errors import BadInput
from selfopt.host.link import NodeInfo
from selfopt.host.node_ids import NodeName
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.describe import describe_nodes
from selfopt.runtime.opcua.server import DEFAULT_BATCH, ServerView, item_to_read, standard_node
from selfopt.runtime.opcua.session import open_session
from selfopt.runtime.opcua.values import to_reading

_PAGE = 1000  # references per answer
_CLASSES = ua.NodeClass.Object | ua.NodeClass.Variable


@dataclass(frozen=True)
class Match:
    name: NodeName
    path: str
    info: NodeInfo
    reading: Reading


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
        infos = await describe_nodes(server, list(found))
        values = await server.read(list(map(item_to_read, found)))
    for (node, path), info, value in zip(found.items(), infos, values, strict=True):
        name = NodeName(server.namespaces[node.NamespaceIndex], node.Identifier)
        reading = to_reading(value, settings.accept_local_override)
        search.matches.append(Match(name, path, info, reading))
    return search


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
        families = await _children(server, [node for node, _ in batch], max_nodes)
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
    target = child.NodeId
    is_property = child.ReferenceTypeId == standard_node("HasProperty")
    if getattr(target, "ServerIndex", 0) or (is_property and child.BrowseName.NamespaceIndex == 0):
        return None
    if uri := getattr(target, "NamespaceUri", None):
        return server.resolve(NodeName(uri, target.Identifier))
    if target.NamespaceIndex >= len(server.namespaces):
        return None
    return ua.NodeId(target.Identifier, target.NamespaceIndex)


async def _children(
    server: ServerView, nodes: Sequence[ua.NodeId], most: int
) -> list[list[ua.ReferenceDescription] | None]:
    async def ask(batch: Sequence[ua.NodeId]) -> list[list[ua.ReferenceDescription] | None]:
        results = await server.client.uaclient.browse(_parameters(batch))
        families = [await _all_pages(server, result, most) for result in results]
        if len(batch) > 1:
            # A controller has only a few continuation points. They are free again by now.
            for index, (node, family) in enumerate(zip(batch, families, strict=False)):
                if family is None:
                    families[index : index + 1] = await ask([node])
        return families

    return await server.in_batches("Browse", nodes, ask)


def _parameters(nodes: Sequence[ua.NodeId]) -> ua.BrowseParameters:
    parameters = ua.BrowseParameters(RequestedMaxReferencesPerNode=ua.UInt32(_PAGE))
    parameters.View.Timestamp = ua.get_win_epoch()  # "no time"; some servers refuse any other
    parameters.NodesToBrowse = [
        ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=ua.BrowseDirection.Forward,
            ReferenceTypeId=standard_node("HierarchicalReferences"),
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(_CLASSES),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        for node in nodes
    ]
    return parameters


async def _all_pages(
    server: ServerView, page: ua.BrowseResult, most: int
) -> list[ua.ReferenceDescription] | None:
    references: list[ua.ReferenceDescription] = []
    while page.StatusCode.is_good():
        references += page.References or []
        if not page.ContinuationPoint:
            return references
        enough = len(references) > most or not page.References
        parameters = ua.BrowseNextParameters(enough, [page.ContinuationPoint])
        pages = await server.client.uaclient.browse_next(parameters)
        if enough or not pages:
            return references if len(references) > most else None
        page = pages[0]
    return None
