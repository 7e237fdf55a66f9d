"""Writing the journal. A cycle and its intended writes are committed before any is sent."""

import json
import sqlite3
import struct
from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import cast

from selfopt.control.law import Event
from selfopt.control.modes import ModeState
from selfopt.control.sample import Decision, Sample, shed_if_stopped
from selfopt.errors import BadInput, SelfoptError
from selfopt.files.text import SQLITE_HEADER
from selfopt.host.agent_file import JournalSettings
from selfopt.host.setup import Setup
from selfopt.journal import schema
from selfopt.journal.reader import JournalReader, connect_read_only
from selfopt.journal.retention import trim

CYCLES_BETWEEN_TRIMS = 50
_encode = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class JournalFault(SelfoptError):
    """The journal cannot be written."""


class Journal:
    def __init__(self, settings: JournalSettings) -> None:
        self._settings = settings
        self._path = path = settings.path
        try:
            with ExitStack() as opened:
                path.parent.mkdir(parents=True, exist_ok=True)
                opened.enter_context(closing(_lock(path)))
                _verify(path)
                if not path.exists():
                    path.touch(0o644)
                # Closed after the database: closing any descriptor drops SQLite's locks.
                self._file = opened.enter_context(path.open("rb", buffering=0))
                self._database = opened.enter_context(closing(_open(settings)))
                files = (path, schema.beside(path, "-wal"))
                self._inodes = {file: file.stat().st_ino for file in files}
                self._opened = opened.pop_all()
        except (sqlite3.Error, OSError) as error:
            raise JournalFault(
                f"{path}: the journal cannot be opened: {error}. "
                "Check journal.path, its permissions and the free space."
            ) from error
        self._span = 0
        self._span_cause = ""
        self._data_types: Mapping[str, str] = {}
        self._recorded = 0

    def close(self) -> None:
        self._opened.close()

    @contextmanager
    def reading(self) -> Iterator[JournalReader]:
        try:
            yield JournalReader(self._database)
        except schema.SIGNS_OF_DAMAGE as error:
            raise schema.damaged(self._path, error) from error

    def configure(self, setup: Setup, cause: str, shed_for: str) -> None:
        """The cycles that follow run under this setup."""
        self._setup, self._nodes = setup, setup.reads
        self._pack = struct.Struct(f"<{len(self._nodes)}d").pack
        self._stamped = [tag.node for tag in setup.file.measurements.values() if tag.max_age]
        self._span_cause, self._shed_for = self._span_cause or cause, shed_for

    def record(
        self, wall: float, sample: Sample, decision: Decision, modes: ModeState, cost: float | None
    ) -> int:
        """Commit one cycle with its events and intended writes. Returns the cycle's number."""
        packed, detail = self._describe(sample, decision)
        if shed_for := shed_if_stopped(modes, decision):
            detail["shed_for"] = shed_for
        if cost is not None:
            detail["cost"] = cost
        retyped = sample.readings is not None and sample.data_types != self._data_types
        cause = self._span_cause or ("connect" if retyped else "")
        self._span_cause = "gap"  # stands if this cycle is lost
        with self._transaction() as database:
            span = self._begin_span(cause, sample.data_types) if cause else self._span
            number = database.execute(
                "INSERT INTO cycles VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                (span, wall, sample.time, decision.mode.value, decision.reason, packed,
                 _encode(detail)),
            ).lastrowid  # fmt: skip
            assert number is not None
            database.executemany(
                "INSERT INTO writes VALUES (?, ?, ?, ?, ?, ?, 'intended', '')",
                [(number, *write) for write in self._intents(decision)],
            )
            self._insert_events(wall, decision.events)
            if self._recorded % CYCLES_BETWEEN_TRIMS == 0:
                trim(database, self._settings, wall)
        self._span, self._span_cause, self._recorded = span, "", self._recorded + 1
        if cause:
            self._data_types = sample.data_types
        return number

    def confirm(self, cycle: int, results: Mapping[str, tuple[str, str]]) -> None:
        """Note what became of a cycle's writes: node → result and its detail."""
        with self._transaction() as database:
            database.executemany(
                "UPDATE writes SET result = ?, detail = ? WHERE cycle = ? AND node = ?",
                [(str(result), why, cycle, node) for node, (result, why) in results.items()],
            )

    def note(self, wall: float, event: Event) -> None:
        with self._transaction():
            self._insert_events(wall, [event])

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        try:
            self._check_files()
            with self._database:
                self._database.execute("BEGIN IMMEDIATE")
                yield self._database
        except (sqlite3.Error, OSError) as error:
            raise JournalFault(f"the journal {self._path} cannot be written: {error}") from error

    def _check_files(self) -> None:
        """SQLite would go on writing, to no avail, after its files were deleted or overwritten."""
        for file, inode in self._inodes.items():
            try:
                same = file.stat().st_ino == inode
            except FileNotFoundError:
                same = False
            if not same:
                raise OSError(f"{file.name} was deleted or replaced; restart the agent")
        self._file.seek(0)
        if self._file.read(len(SQLITE_HEADER)) != SQLITE_HEADER:
            raise OSError("it was emptied or overwritten; move it aside and restart the agent")

    def _begin_span(self, cause: str, data_types: Mapping[str, str]) -> int:
        setup = self._setup
        hashes = (setup.configuration_hash, setup.design_hash)
        self._database.execute(
            "INSERT OR IGNORE INTO configurations VALUES (NULL, ?, ?, ?, ?, ?)",
            (*hashes, setup.strategy_json, setup.design_json, _encode(self._nodes)),
        )
        span = self._database.execute(
            "INSERT INTO spans SELECT NULL, ?, id, ?, ?, "
            "1 + coalesce((SELECT seq FROM sqlite_sequence WHERE name = 'cycles'), 0) "
            "FROM configurations WHERE configuration_hash = ? AND design_hash = ?",
            (cause, _encode(dict(data_types)), self._shed_for, *hashes),
        ).lastrowid
        assert span is not None
        return span

    def _describe(self, sample: Sample, decision: Decision) -> tuple[bytes | None, schema.Detail]:
        proposal, readings = decision.proposal, sample.readings
        detail: schema.Detail = {
            "fault": sample.fault,
            "standby": sample.standby,
            "unsent": sample.unsent,
            "under_way": sample.under_way,
            "revision": sample.revision,
            "bad": decision.faults,
            "prices": {name: quote.used for name, quote in decision.prices.items()},
            "bad_prices": {name: x.fault for name, x in decision.prices.items() if x.is_bad},
            "c": dict(proposal.errors),
            "setpoints": {
                name: loop.setpoint
                for name, loop in decision.loops.items()
                if loop.setpoint is not None
            },
            "moves": decision.moves,
            "advice": {} if decision.moves else decision.advice,
            "pace": round(decision.review.pace, 3) if decision.review.pace < 0.99 else 0.0,
            "findings": [x.code for x in decision.review.findings if x.code != "unsupervised"],
            "fallback": proposal.fallback,
            "region": proposal.region,
            "trial": decision.trial._asdict() if decision.trial else {},
        }
        packed = None
        if readings is not None:
            values, faults, _ = zip(*map(readings.__getitem__, self._nodes), strict=True)
            packed = self._pack(*values)
            if any(faults):
                detail["status"] = {n: f for n, f in zip(self._nodes, faults, strict=True) if f}
            detail["stamps"] = {node: readings[node].stamp for node in self._stamped}
        kept = {key: part for key, part in detail.items() if part}
        optional = {"solved": sample.solved, "beat": decision.beat, "active": decision.active}
        kept |= {key: part for key, part in optional.items() if part is not None}
        return packed, cast(schema.Detail, kept)

    def _intents(self, decision: Decision) -> Iterator[tuple[object, ...]]:
        file = self._setup.file
        for name, value in decision.moves.items():
            previous = decision.loops[name].setpoint
            yield file.setpoints[name].node, name, previous, value, decision.causes[name]
        if decision.active is not None:
            yield file.handshake.active, "", None, decision.active, decision.reason

    def _insert_events(self, wall: float, events: Iterable[Event]) -> None:
        for kind, text, alarm in events:
            self._database.execute(
                "INSERT INTO events VALUES (NULL, ?, ?, ?, ?)", (wall, kind, alarm, text)
            )


def _lock(path: Path) -> sqlite3.Connection:
    """One agent per journal. SQLite's lock works on every system, and dies with its process."""
    lock = sqlite3.connect(schema.beside(path, ".lock"), timeout=0, isolation_level=None)
    try:
        lock.execute("PRAGMA journal_mode = OFF")
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.Error as error:
        lock.close()
        if error.sqlite_errorcode == sqlite3.SQLITE_BUSY:
            raise JournalFault(
                f"{path}: another agent is using this journal. "
                "Stop it, or give a standby its own journal.path."
            ) from error
        raise
    return lock


def _verify(path: Path) -> None:
    """Read-only, so that a file that is not ours, or is damaged, stays exactly as it is."""
    if not path.exists():
        return
    if not path.is_file():
        raise BadInput(f"{path}: is not a file. Correct journal.path.")
    log = schema.beside(path, "-wal")
    # SQLite would delete the log of an empty file, and with it the last cycles.
    if path.stat().st_size == 0 and not (log.exists() and log.stat().st_size):
        return
    if not schema.is_sqlite(path):
        raise schema.damaged(path, "it has no SQLite header")
    try:
        with closing(connect_read_only(path)) as database:
            if not schema.is_blank(database):
                schema.check_identity(database, path)
            (verdict,) = database.execute("PRAGMA quick_check(1)").fetchone()
    except sqlite3.OperationalError:
        raise  # a full disk or a missing permission is no damage
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        raise schema.damaged(path, error) from error
    if verdict != "ok":
        raise schema.damaged(path, " ".join(verdict.split()))


def _open(settings: JournalSettings) -> sqlite3.Connection:
    # A short wait for a lock: a cycle holds rather than hangs.
    database = sqlite3.connect(settings.path, timeout=0.1, isolation_level=None)
    try:
        database.execute("PRAGMA journal_mode = WAL")
        # NORMAL survives any kill of the process; FULL waits for the disk in every cycle.
        database.execute(f"PRAGMA synchronous = {'FULL' if settings.survive_power_loss else 1}")
        database.execute("PRAGMA journal_size_limit = 8000000")
        if schema.is_blank(database):
            database.executescript(schema.TABLES)
    except sqlite3.Error:
        database.close()
        raise
    return database
