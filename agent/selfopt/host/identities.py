"""The name and type that each node had when it was first seen, or last accepted.

They are kept in a file beside the journal, so they outlive a restart and a new journal.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

from pydantic import Field

from selfopt.core.notices import some
from selfopt.errors import BadInput, SelfoptError
from selfopt.files.schema import Format, Section, parse_json, validate
from selfopt.files.text import read_text, write_atomically
from selfopt.host.link import Identity
from selfopt.host.setup import Setup

NODES_SUFFIX = ".nodes.json"
_REALS = {"Float", "Double"}
_MAX_BYTES = 100_000_000


class Change(NamedTuple):
    node: str
    was: Identity
    now: Identity

    def __str__(self) -> str:
        was, now = (f"{name!r} ({data_type})" for name, data_type in (self.was, self.now))
        return f"{self.node} was {was} and is now {now}"


class _Stored(Section):
    format: Format = 1
    nodes: dict[str, Identity] = Field(default_factory=dict)
    # Only where a person has accepted that the backup server differs.
    backup_nodes: dict[str, Identity] = Field(default_factory=dict)


class KnownNodes:
    """For one of the agent's servers. The file is read each time: a person may have accepted."""

    def __init__(self, setup: Setup, endpoint: str) -> None:
        self.path = Path(f"{setup.file.journal.path.resolve()}{NODES_SUFFIX}")
        self._agent_file = setup.path
        self._is_backup = endpoint == setup.file.plant.backup_endpoint

    def changes(self, found: Mapping[str, Identity]) -> list[Change]:
        stored = self._load()
        known = stored.nodes | (stored.backup_nodes if self._is_backup else {})
        return [
            Change(node, known[node], now)
            for node, now in found.items()
            if node in known and not _is_same(known[node], now)
        ]

    def doubt(self, found: Mapping[str, Identity]) -> str:
        """Why these nodes must not be used. Empty if they are the known ones."""
        if not (changes := self.changes(found)):
            return ""
        return (
            f"a node's identity has changed, so nothing is written: {some(list(map(str, changes)))}"
            f". Correct the ids, or see and accept the change: selfopt accept {self._agent_file}"
        )

    def verify(self, found: Mapping[str, Identity]) -> str:
        """As `doubt`, and if there is none, remembers the nodes that are new."""
        try:
            if doubt := self.doubt(found):
                return doubt
            stored = self._load()
            if found.keys() - stored.nodes.keys():
                self._save(stored.model_copy(update={"nodes": {**found, **stored.nodes}}))
        except SelfoptError as error:
            return f"the nodes' identities cannot be checked: {error}".removesuffix(".")
        return ""

    def accept(self, changes: list[Change]) -> None:
        stored, table = self._load(), "backup_nodes" if self._is_backup else "nodes"
        accepted = getattr(stored, table) | {change.node: change.now for change in changes}
        self._save(stored.model_copy(update={table: accepted}))

    def _load(self) -> _Stored:
        if not self.path.exists():
            return _Stored()
        try:
            return validate(
                parse_json(read_text(self.path, _MAX_BYTES), self.path), _Stored, self.path
            )
        except BadInput as error:
            raise BadInput(
                f"{str(error).removesuffix('.')}. Restore that file; or move it aside and verify "
                "every tag, since the agent then trusts the nodes that it finds."
            ) from error

    def _save(self, stored: _Stored) -> None:
        write_atomically(self.path, stored.model_dump_json())


def _is_same(was: Identity, now: Identity) -> bool:
    """A REAL that becomes an LREAL, or the reverse, means what it meant."""
    types = {was.data_type, now.data_type}
    return was.name == now.name and (len(types) == 1 or types == _REALS)
