"""Whether the nodes that a server offers can serve as the agent file says."""

from collections.abc import Mapping

from selfopt.control.number_types import INTEGER_RANGES
from selfopt.host.agent_file import Strategy
from selfopt.host.link import NodeInfo


def node_faults(strategy: Strategy, nodes: Mapping[str, NodeInfo]) -> dict[str, str]:
    """What is wrong, by the key in the agent file."""
    written = strategy.written_nodes()
    faults = {}
    for key, node in strategy.named_nodes():
        info = nodes[node]
        if info.problem:
            faults[key] = info.problem
        elif key in written and strategy.control.mode == "active" and not info.writable:
            faults[key] = "this user may not write it; ask for write access, or run as advisory"
        elif key in written and key.startswith("setpoints.") and info.data_type == "Boolean":
            faults[key] = "is a Boolean, and a setpoint must be a number"
        elif _is_flag(key) and info.data_type not in INTEGER_RANGES:
            faults[key] = f"is a {info.data_type}, and must be a Boolean or an integer"
    return faults


def _is_flag(key: str) -> bool:
    return key in ("handshake.enable", "handshake.active") or (
        key.startswith("setpoints.") and key.endswith((".remote", ".windup_high", ".windup_low"))
    )


def describe_faults(strategy: Strategy, faults: Mapping[str, str]) -> list[str]:
    nodes = dict(strategy.named_nodes())
    return [f"{key}: {nodes[key]}: {fault}" for key, fault in faults.items()]
