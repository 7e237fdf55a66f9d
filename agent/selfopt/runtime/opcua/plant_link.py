"""Opening the link that an agent file describes."""

from collections.abc import Callable, Mapping
from dataclasses import replace

from selfopt.host.identities import Change, KnownNodes
from selfopt.host.link import Identity, Usage
from selfopt.host.setup import Setup
from selfopt.runtime.opcua.link import OpcUaLink

# Seconds. A subscription sends several times in a period, so that a cycle's values are recent.
SENDS_PER_PERIOD, SHORTEST_INTERVAL, LONGEST_INTERVAL, INTERVAL_WITHOUT_PERIOD = 4, 0.01, 1.0, 0.1


def _usage(setup: Setup) -> Usage:
    file = setup.file
    measured = {tag.node for tag in file.measurements.values()}
    # A setpoint at its limit is no failed sensor, and the read-back of a write must be fresh.
    of_loops = {node for tag in file.setpoints.values() for node in tag.nodes().values()}
    # A subscription does not send a value of which only the timestamp has moved.
    aged = {tag.node for tag in file.measurements.values() if tag.max_age}
    interval = min(max(file.cycle.period / SENDS_PER_PERIOD, SHORTEST_INTERVAL), LONGEST_INTERVAL)
    if file.cycle.clock or file.plant.read == "poll":
        interval = INTERVAL_WITHOUT_PERIOD
    return Usage(
        sensors=frozenset(measured - of_loops),
        streamed=frozenset(measured - of_loops - aged - {file.cycle.clock}),
        interval=interval,
        console=tuple(file.console.nodes().values()),
    )


def reads_alike(old: Setup, new: Setup) -> bool:
    """Whether a link that was opened for the one will do for the other."""
    same_nodes = (old.reads, old.writes) == (new.reads, new.writes)
    return same_nodes and _usage(old) == _usage(new)


async def link_to_run(setup: Setup, endpoint: str, on_progress: Callable[[], None]) -> OpcUaLink:
    """It fails if a node is not the one that the agent knows, now or later."""
    usage = replace(_usage(setup), verify=KnownNodes(setup, endpoint).verify)
    return await OpcUaLink.connect(
        setup.file.plant, setup.reads, setup.writes, endpoint, on_progress, usage
    )


async def link_to_inspect(setup: Setup, endpoint: str) -> tuple[OpcUaLink, list[Change]]:
    """A link that can write no setpoint, and the nodes that have changed. Nothing is remembered."""
    found: dict[str, Identity] = {}

    def note(identities: Mapping[str, Identity]) -> str:
        found.update(identities)
        return ""

    known = KnownNodes(setup, endpoint)
    known.changes({})  # a damaged file is reported before there is a connection to close
    usage = replace(_usage(setup), verify=note)
    link = await OpcUaLink.connect(setup.file.plant, setup.reads, (), endpoint, usage=usage)
    return link, known.changes(found)
