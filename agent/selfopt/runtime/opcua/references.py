"""Following a server's references: down to a node's children, and up to its place in the tree."""

from collections.abc import Sequence
from typing import NamedTuple

from asyncua import ua

from selfopt.runtime.opcua.server import PAGE, ServerView, standard_node

# A server may answer with an empty page while it searches, but not for ever.
MAX_EMPTY_PAGES = 50
MAX_DEPTH = 16
_CLASSES = ua.NodeClass.Object | ua.NodeClass.Variable
_HIERARCHICAL, _ORGANIZES = standard_node("HierarchicalReferences"), standard_node("Organizes")
Family = list[ua.ReferenceDescription] | None


class Place(NamedTuple):
    """The browse names that lead from `top` down to a node's parent."""

    top: ua.NodeId
    names: tuple[ua.QualifiedName, ...] = ()


async def relatives(
    server: ServerView, nodes: Sequence[ua.NodeId], direction: ua.BrowseDirection, most: int
) -> list[Family]:
    """Each node's children or parents, up to about `most`. None where the server will not say."""

    async def ask(batch: Sequence[ua.NodeId]) -> list[Family]:
        while True:
            try:
                parameters = _parameters(batch, direction, size := server.page_size(len(batch)))
                results = await server.client.uaclient.browse(parameters)
                break
            except ua.UaStatusCodeError as error:
                # One node's page may be more than fits into a message.
                if len(batch) > 1 or not server.lower_limit("References", error, size):
                    raise
        families = [await _all_pages(server, result, most) for result in results]
        if len(batch) > 1:
            # A controller has only a few continuation points. They are free again by now.
            for index, (node, family) in enumerate(zip(batch, families, strict=False)):
                if family is None and results[index].StatusCode.name != "BadNodeIdUnknown":
                    server.on_request()
                    families[index : index + 1] = await ask([node])
        return families

    return await server.in_batches("Browse", nodes, ask)


async def places(server: ServerView, nodes: Sequence[ua.NodeId]) -> dict[ua.NodeId, Place]:
    """Climbs from each node to one of the standard's, such as Objects, or as far as it can."""
    parents: dict[ua.NodeId, tuple[ua.NodeId, ua.QualifiedName] | None] = {}
    level = list(nodes)
    for _ in range(MAX_DEPTH):
        try:
            families = await relatives(server, level, ua.BrowseDirection.Inverse, PAGE)
        except ua.uaerrors.BadServiceUnsupported:
            break
        found = [_main_parent(server, family) for family in families]
        parents |= zip(level, found, strict=True)
        above = dict.fromkeys(parent[0] for parent in found if parent)
        level = [node for node in above if node.NamespaceIndex and node not in parents]

    def place(node: ua.NodeId) -> Place:
        names: list[ua.QualifiedName] = []
        while len(names) < MAX_DEPTH and (parent := parents.get(node)):
            node = parent[0]
            names.insert(0, parent[1])
        return Place(node, tuple(names))

    return {node: place(node) for node in nodes}


def path_from(top: ua.NodeId, names: Sequence[ua.QualifiedName]) -> ua.BrowsePath:
    steps = [
        ua.RelativePathElement(_HIERARCHICAL, False, True, name)  # type: ignore[arg-type]
        for name in names
    ]
    return ua.BrowsePath(top, ua.RelativePath(steps))


async def follow(server: ServerView, paths: Sequence[ua.BrowsePath]) -> list[list[ua.NodeId]]:
    """The nodes at the end of each path."""
    translate = server.client.uaclient.translate_browsepaths_to_nodeids
    results = await server.in_batches(
        "TranslateBrowsePathsToNodeIds", paths, lambda batch: translate(list(batch))
    )
    return [
        [node for target in result.Targets or [] if (node := server.local(target.TargetId))]
        for result in results
    ]


def _main_parent(server: ServerView, family: Family) -> tuple[ua.NodeId, ua.QualifiedName] | None:
    """The same one in any order of the answer: an owner before a folder, and then by name."""
    for parent in sorted(
        family or [], key=lambda ref: (ref.ReferenceTypeId == _ORGANIZES, ref.BrowseName.Name or "")
    ):
        if node := server.local(parent.NodeId):
            return node, parent.BrowseName
    return None


def _parameters(
    nodes: Sequence[ua.NodeId], direction: ua.BrowseDirection, page: int
) -> ua.BrowseParameters:
    parameters = ua.BrowseParameters(RequestedMaxReferencesPerNode=ua.UInt32(page))
    parameters.View.Timestamp = ua.get_win_epoch()  # "no time"; some servers refuse any other
    parameters.NodesToBrowse = [
        ua.BrowseDescription(
            NodeId=node,
            BrowseDirection=direction,
            ReferenceTypeId=_HIERARCHICAL,
            IncludeSubtypes=True,
            NodeClassMask=ua.UInt32(_CLASSES),
            ResultMask=ua.UInt32(ua.BrowseResultMask.All),
        )
        for node in nodes
    ]
    return parameters


async def _all_pages(server: ServerView, page: ua.BrowseResult, most: int) -> Family:
    references: list[ua.ReferenceDescription] = []
    empty = 0
    while page.StatusCode.is_good():
        references += page.References or []
        if not page.ContinuationPoint:
            return references
        empty = 0 if page.References else empty + 1
        enough = len(references) > most or empty > MAX_EMPTY_PAGES
        parameters = ua.BrowseNextParameters(enough, [page.ContinuationPoint])
        server.on_request()
        pages = await server.client.uaclient.browse_next(parameters)
        if enough or not pages:
            return references if len(references) > most else None
        page = pages[0]
    return None
