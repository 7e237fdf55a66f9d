"""What may change while the agent runs."""

from operator import attrgetter

from selfopt.errors import BadInput
from selfopt.host.setup import Setup

# These say who the agent is to the DCS, and whether it writes at all.
_NEED_A_RESTART = (
    "plant",
    "journal",
    "monitoring",
    "handshake",
    "cycle.clock",
    "control.mode",
    "control.method",
)


def check_reloadable(old: Setup, new: Setup) -> None:
    changed = [
        key for key in _NEED_A_RESTART if attrgetter(key)(old.file) != attrgetter(key)(new.file)
    ]
    if old.file.written_nodes() != new.file.written_nodes():
        changed.append("the nodes that the agent writes")
    if changed:
        raise BadInput(f"{new.path}: a change to {', '.join(changed)} needs a restart")
