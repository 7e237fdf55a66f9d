"""Reading a journal, also while its agent runs. Nothing here changes it."""

import json
import os
import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pydantic import TypeAdapter

from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.trial import Block
from selfopt.errors import BadInput
from selfopt.journal import schema

_EFFECTIVE_IDS = os.access in os.supports_effective_ids
_NO_ACCESS = ("SQLITE_CANTOPEN", "SQLITE_READONLY", "SQLITE_PERM")


@dataclass(frozen=True)
class Span:
    id: int
    cause: str
    first_cycle: int
    shed_for: str
    configuration_hash: str
    design_hash: str
    strategy_json: str
    design_json: str
    nodes: list[str]
    data_types: dict[str, str]


class RecordedWrite(NamedTuple):
    cycle: int
    wall: float
    time: float
    node: str
    setpoint: str
    previous: float | None
    value: float
    cause: str
    result: str
    detail: str


class RecordedEvent(NamedTuple):
    wall: float
    kind: str
    alarm: bool
    text: str


@dataclass(frozen=True)
class RecordedCycle:
    id: int
    span: Span
    wall: float
    time: float
    mode: str
    reason: str
    packed: bytes | None
    detail: schema.Detail

    @property
    def trial(self) -> Block | None:
        recorded = self.detail.get("trial")
        return None if recorded is None else _block_reader().validate_python(recorded)

    def values(self) -> dict[str, float]:
        """Each node's value as read, whatever its quality."""
        if self.packed is None:
            return {}
        nodes = self.span.nodes
        return dict(zip(nodes, struct.unpack(f"<{len(nodes)}d", self.packed), strict=True))

    def sample(self) -> Sample:
        """Exactly what the control step was given."""
        status, stamps = self.detail.get("status", {}), self.detail.get("stamps", {})
        readings = {
            node: Reading(value, status.get(node, ""), stamps.get(node))
            for node, value in self.values().items()
        }
        return Sample(
            self.time,
            readings or None,
            self.span.data_types,
            self.detail.get("fault", ""),
            self.detail.get("standby", ""),
            self.detail.get("unsent", False),
            self.detail.get("solved"),
            tuple(self.detail.get("under_way", ())),
            self.detail.get("revision", 1),
        )


@cache
def _block_reader() -> TypeAdapter[Block]:
    return TypeAdapter(Block)


class JournalReader:
    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self._spans: dict[int, Span] = {}

    def span(self, span_id: int) -> Span:
        if span_id not in self._spans:
            row = self._database.execute(
                "SELECT s.id, cause, first_cycle, shed_for, configuration_hash, design_hash, "
                "strategy, design, nodes, data_types "
                "FROM spans s JOIN configurations c ON c.id = s.configuration WHERE s.id = ?",
                (span_id,),
            ).fetchone()
            if row is None:
                raise sqlite3.DatabaseError("the settings of some cycles are missing")
            *plain, nodes, types = row
            fields = (*plain, json.loads(nodes), json.loads(types))
            self._spans[span_id] = Span(*fields)
        return self._spans[span_id]

    def spans(self) -> list[Span]:
        rows = self._database.execute("SELECT id FROM spans ORDER BY id").fetchall()
        return [self.span(span_id) for (span_id,) in rows]

    def extent(self) -> tuple[int, int]:
        """The first and the last cycle's numbers, which run without gaps; (1, 0) if none."""
        first, last = self._database.execute(
            "SELECT (SELECT min(id) FROM cycles), (SELECT max(id) FROM cycles)"
        ).fetchone()
        return (1, 0) if first is None else (first, last)

    def cycle(self, number: int) -> RecordedCycle | None:
        return next(self._cycles("WHERE id = ?", number), None)

    def cycles(self) -> Iterator[RecordedCycle]:
        return self._cycles("ORDER BY id")

    def cycles_before(self, number: int) -> Iterator[RecordedCycle]:
        """Newest first."""
        return self._cycles("WHERE id < ? ORDER BY id DESC", number)

    def _cycles(self, clause: str, *parameters: int) -> Iterator[RecordedCycle]:
        query = f"SELECT id, span, wall, time, mode, reason, readings, detail FROM cycles {clause}"
        with closing(self._database.execute(query, parameters)) as rows:
            for number, span, wall, time, mode, reason, packed, detail in rows:
                yield RecordedCycle(
                    number, self.span(span), wall, time, mode, reason, packed, json.loads(detail)
                )

    def writes(self, newest: int | None = None) -> Iterator[RecordedWrite]:
        """All of them, oldest first; or so many of the newest, newest first."""
        rows = self._database.execute(
            "SELECT cycle, wall, time, node, setpoint, previous, value, cause, result, w.detail "
            f"FROM writes w CROSS JOIN cycles c ON c.id = w.cycle ORDER BY cycle {_order(newest)}"
        )
        return map(RecordedWrite._make, rows)

    def events(self, newest: int | None = None) -> Iterator[RecordedEvent]:
        """All of them, oldest first; or so many of the newest, newest first."""
        query = f"SELECT wall, kind, alarm, text FROM events ORDER BY id {_order(newest)}"
        for wall, kind, alarm, text in self._database.execute(query):
            yield RecordedEvent(wall, kind, bool(alarm), text)


def _order(newest: int | None) -> str:
    return "ASC" if newest is None else f"DESC LIMIT {newest:d}"


def connect_read_only(path: Path) -> sqlite3.Connection:
    # SQLite would create a log and its index. Without a log no agent runs, and neither is needed.
    at_rest = not schema.beside(path, "-wal").exists()
    options = "mode=ro"
    if at_rest and not os.access(path.resolve().parent, os.W_OK, effective_ids=_EFFECTIVE_IDS):
        options += "&immutable=1"
    return sqlite3.connect(f"{path.resolve().as_uri()}?{options}", uri=True, isolation_level=None)


@contextmanager
def read_journal(path: Path) -> Iterator[JournalReader]:
    """A consistent view of the journal, as it stands on entry."""
    if not path.is_file():
        raise BadInput(f"{path}: there is no such journal. Check the path.")
    try:
        with closing(connect_read_only(path)) as database:
            database.execute("BEGIN")
            schema.check_identity(database, path)
            yield JournalReader(database)
    except schema.SIGNS_OF_DAMAGE as error:
        if getattr(error, "sqlite_errorname", "").startswith(_NO_ACCESS):
            raise BadInput(
                f"{path}: cannot be opened ({error}). Check your permission to read it "
                "and its -wal and -shm files, or work on a copy of all three."
            ) from error
        raise schema.damaged(path, error) from error
