"""The journal's tables, and telling a journal from any other file."""

import json
import sqlite3
import struct
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypedDict

from pydantic import ValidationError

from selfopt.errors import BadInput
from selfopt.files.text import SQLITE_HEADER
from selfopt.host.identities import NODES_SUFFIX

FORMAT = 1
APPLICATION_ID = int.from_bytes(b"SOPT")
# What reading a damaged journal raises.
SIGNS_OF_DAMAGE = (
    sqlite3.Error,
    json.JSONDecodeError,
    UnicodeDecodeError,
    struct.error,
    ValidationError,
)

# `wall` is seconds since 1970. `time` is the control step's: the plant's clock, or a steady one.
TABLES = f"""
BEGIN;
CREATE TABLE configurations (
    id INTEGER PRIMARY KEY,
    configuration_hash TEXT NOT NULL,
    design_hash TEXT NOT NULL,
    strategy TEXT NOT NULL,       -- JSON: the agent file's control tables
    design TEXT NOT NULL,         -- JSON, or empty
    nodes TEXT NOT NULL,          -- JSON: the order of cycles.readings
    UNIQUE (configuration_hash, design_hash)
);
CREATE TABLE spans (              -- cycles that share a configuration and node types
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    cause TEXT NOT NULL,          -- start, reload, connect, or gap after a journal fault
    configuration INTEGER NOT NULL REFERENCES configurations,
    data_types TEXT NOT NULL,     -- JSON
    shed_for TEXT NOT NULL,       -- a shed that stood when the span began
    first_cycle INTEGER NOT NULL
);
CREATE TABLE cycles (
    id INTEGER PRIMARY KEY AUTOINCREMENT,
    span INTEGER NOT NULL REFERENCES spans,
    wall REAL NOT NULL,
    time REAL NOT NULL,
    mode TEXT NOT NULL,
    reason TEXT NOT NULL,
    readings BLOB,                -- little-endian doubles; NULL while disconnected
    detail TEXT NOT NULL          -- JSON: qualities, c, setpoints, advice; empty parts left out
);
CREATE TABLE writes (
    cycle INTEGER NOT NULL REFERENCES cycles,
    node TEXT NOT NULL,
    setpoint TEXT NOT NULL,       -- empty for the handshake's active flag
    previous REAL,
    value REAL NOT NULL,
    cause TEXT NOT NULL,
    result TEXT NOT NULL,         -- intended, then good, refused, unknown or unsent
    detail TEXT NOT NULL,
    PRIMARY KEY (cycle, node)
) WITHOUT ROWID;
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    wall REAL NOT NULL,
    kind TEXT NOT NULL,
    alarm INTEGER NOT NULL,
    text TEXT NOT NULL
);
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {FORMAT};
COMMIT;
"""


class Detail(TypedDict, total=False):
    """The JSON in `cycles.detail`. Empty parts are left out, so a new part needs no migration."""

    # What the step was given: the fields of `Sample`, and by node those of `Reading`.
    fault: str
    standby: str
    unsent: bool
    solved: Mapping[str, Any]
    under_way: Sequence[str]
    revision: int  # 1 if absent
    status: Mapping[str, str]
    stamps: Mapping[str, float | None]
    # What it decided. The mappings are by measurement or by setpoint.
    bad: Mapping[str, str]
    prices: Mapping[str, float]  # as used
    bad_prices: Mapping[str, str]
    c: Mapping[str, float]
    setpoints: Mapping[str, float]
    moves: Mapping[str, float]
    advice: Mapping[str, float]
    # Supervision's pace while it is under 0.99, and the codes of its standing findings.
    pace: float
    findings: Sequence[str]
    fallback: str
    region: str
    shed_for: str  # the shed in which an agent would start after this cycle
    beat: float
    active: bool
    cost: float
    # The fields of `Block`.
    trial: Mapping[str, Any]


def is_sqlite(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(len(SQLITE_HEADER)) == SQLITE_HEADER
    except OSError:
        return False


def is_part_of_a_database(path: Path) -> bool:
    """Whether it is an SQLite file, or one of those that lie beside a journal."""
    name = str(path.resolve())
    return any(
        is_sqlite(Path(name.removesuffix(end))) for end in ("-wal", "-shm", ".lock", NODES_SUFFIX)
    )


def beside(path: Path, suffix: str) -> Path:
    """A file that goes with the journal. As for SQLite, it lies beside a link's target."""
    return Path(f"{path.resolve()}{suffix}")


def is_blank(database: sqlite3.Connection) -> bool:
    return not database.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]


def check_identity(database: sqlite3.Connection, path: Path) -> None:
    if database.execute("PRAGMA application_id").fetchone()[0] != APPLICATION_ID:
        raise BadInput(f"{path}: is not a selfopt journal, and was left as it is. Check the path.")
    if (found := database.execute("PRAGMA user_version").fetchone()[0]) != FORMAT:
        raise BadInput(
            f"{path}: is a journal of format {found}, and this selfopt reads format {FORMAT}. "
            "Upgrade selfopt."
        )


def damaged(path: Path, cause: object) -> BadInput:
    return BadInput(
        f"{path}: is damaged, or not a journal ({cause}). It was left as it is. "
        "Move it aside, with its -wal file if there is one, and the agent starts a new journal."
    )
