"""Whether the nodes that a server offers can serve as the agent file says."""

from collections.abc import Mapping

from selfopt.control.number_types import INTEGER_RANGES, NUMBER_TYPES, TEXT_TYPES
from selfopt.control.tags import Tag, parse_tag
from selfopt.host.agent_file import AgentFile, Strategy
from selfopt.host.link import NodeInfo

_TOO_SMALL_TO_TELL_APART = ("Boolean", "Byte", "SByte")


def node_faults(strategy: Strategy, nodes: Mapping[str, NodeInfo]) -> dict[str, str]:
    """What is wrong, by the key in the agent file."""
    written, flags = strategy.written_nodes(), strategy.flags()
    faults = {}
    for key, node in strategy.named_nodes():
        info = nodes[node]
        if info.problem:
            faults[key] = info.problem
        elif key in written and strategy.control.mode == "active" and not info.writable:
            faults[key] = "this user may not write it; ask for write access, or run as advisory"
        elif key in written and key.startswith("setpoints.") and info.data_type == "Boolean":
            faults[key] = "is a Boolean, and a setpoint must be a number"
        elif key == "handshake.owner" and info.data_type in _TOO_SMALL_TO_TELL_APART:
            faults[key] = f"is a {info.data_type}, and needs at least 16 bits to tell agents apart"
        elif (
            key in flags
            and info.data_type not in INTEGER_RANGES
            and not parse_tag(node).is_decoded_flag
        ):
            faults[key] = f"is a {info.data_type}, and must be a Boolean or an integer"
    return faults


def type_misfit(tag: Tag, data_type: str) -> str:
    """Why a single value of this type cannot be made a number of. Empty if it can."""
    kinds = set(map(type, tag.one_of or ()))
    if data_type in TEXT_TYPES and (str not in kinds or tag.bit is not None):
        return f'it holds a {data_type}, not a number; for a flag, give its texts: is = ["..."]'
    if data_type not in NUMBER_TYPES | TEXT_TYPES:
        return f"it holds a {data_type}, not a number"
    if data_type in NUMBER_TYPES and kinds == {str}:
        return f"it holds a {data_type}, so is must list numbers, not texts"
    if tag.bit is not None:
        low, high = INTEGER_RANGES.get(data_type, (0, 0))
        if tag.bit >= (high - low).bit_length():
            return f"it holds a {data_type}, which has no bit {tag.bit}; the lowest bit is 0"
    return ""


def console_faults(file: AgentFile, nodes: Mapping[str, NodeInfo]) -> list[str]:
    """These cost the operators a display, and never stop control."""
    return [
        f"{key}: {node}: {nodes[node].problem or 'this user may not write it'}"
        for key, node in file.console.nodes().items()
        if nodes[node].problem or not nodes[node].writable
    ]


def describe_faults(strategy: Strategy, faults: Mapping[str, str]) -> list[str]:
    nodes = dict(strategy.named_nodes())
    return [f"{key}: {nodes[key]}: {fault}" for key, fault in faults.items()]
