"""Finding the nodes whose identity has changed, for a person to accept."""

from collections.abc import Iterator
from typing import NamedTuple

from selfopt.control.tags import parse_tag
from selfopt.host.identities import Change
from selfopt.host.link import LinkError
from selfopt.host.node_ids import identity_key, parse_node_id
from selfopt.host.setup import Setup
from selfopt.runtime.opcua.plant_link import link_to_inspect


class Findings(NamedTuple):
    # By endpoint.
    changes: dict[str, list[Change]]
    unreachable: list[str]


async def find_changes(setup: Setup) -> Findings:
    found = Findings({}, [])
    for endpoint in setup.file.plant.endpoints:
        try:
            link, found.changes[endpoint] = await link_to_inspect(setup, endpoint)
            await link.close()
        except LinkError as error:
            found.unreachable.append(str(error))
    if not found.changes:
        raise LinkError("; ".join(found.unreachable))
    return found


def keys_of(setup: Setup, change: Change) -> Iterator[str]:
    """The agent file's keys that name the changed node."""
    file = setup.file
    for key, text in (*file.named_nodes(), *file.console.nodes().items()):
        tag = parse_tag(text)
        if identity_key(parse_node_id(tag.node, file.plant.namespace), tag.field) == change.node:
            yield key
