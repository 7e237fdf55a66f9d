"""Bounding the journal's age and size. The oldest cycles go first, a few at a time."""

import sqlite3
from itertools import pairwise

from selfopt.host.agent_file import JournalSettings

# Many more than are added between two trims, yet few enough not to delay a cycle.
MOST_CYCLES_AT_ONCE = 500
CYCLES_PER_STEP = 25
# Missed cycles make the true spacing a little longer than the usual one.
SPACING_ALLOWANCE = 1.1


def trim(database: sqlite3.Connection, settings: JournalSettings, wall: float) -> None:
    """Runs inside the caller's transaction. The newest cycle always stays."""
    first, last = database.execute(
        "SELECT (SELECT min(id) FROM cycles), (SELECT max(id) FROM cycles)"
    ).fetchone()
    spacing = _usual_spacing(database, last)
    for keep_from in range(
        first + CYCLES_PER_STEP, min(last, first + MOST_CYCLES_AT_ONCE) + 1, CYCLES_PER_STEP
    ):
        span, since = database.execute(
            "SELECT span, wall FROM cycles WHERE id >= ? ORDER BY id LIMIT 1", (keep_from,)
        ).fetchone()
        # The clock may have stepped, so enough newer cycles must bear the age out.
        age = min(wall - since, SPACING_ALLOWANCE * spacing * (last - keep_from))
        if age <= settings.keep and _megabytes_used(database) <= settings.max_megabytes:
            return
        database.execute("DELETE FROM writes WHERE cycle < ?", (keep_from,))
        database.execute("DELETE FROM cycles WHERE id < ?", (keep_from,))
        # After the clock was set back, newer events look older than these cycles.
        if since <= wall:
            database.execute(
                "DELETE FROM events WHERE id < coalesce("
                "(SELECT id FROM events WHERE wall >= ? ORDER BY id LIMIT 1), "
                "(SELECT max(id) FROM events))",
                (since,),
            )
        if database.execute("DELETE FROM spans WHERE id < ?", (span,)).rowcount:
            database.execute(
                "DELETE FROM configurations WHERE id NOT IN (SELECT configuration FROM spans)"
            )


def _usual_spacing(database: sqlite3.Connection, last: int) -> float:
    """Wall seconds between the latest cycles. A median, which one step of the clock cannot move."""
    query = "SELECT wall FROM cycles WHERE id >= ? ORDER BY id"
    walls = [wall for (wall,) in database.execute(query, (last - CYCLES_PER_STEP,))]
    gaps = sorted(later - earlier for earlier, later in pairwise(walls))
    return float(gaps[(len(gaps) - 1) // 2]) if gaps else 0.0


def _megabytes_used(database: sqlite3.Connection) -> float:
    """Freed pages are used again, so the file stops growing at the limit."""
    pages, free, size = (
        database.execute(f"PRAGMA {name}").fetchone()[0]
        for name in ("page_count", "freelist_count", "page_size")
    )
    return float((pages - free) * size) / 1e6
