"""The journal of a simulated run."""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

from selfopt.errors import BadInput
from selfopt.host.agent_file import JournalSettings
from selfopt.journal.schema import beside
from selfopt.journal.writer import Journal

# Plant time needs a date, if a record of it is to be read like any other.
START = datetime(2000, 1, 1, tzinfo=UTC)


@contextmanager
def new_journal(path: Path) -> Iterator[Journal]:
    """It keeps every cycle. A run that is refused before its first cycle leaves no file."""
    # Simulated cycles must never get into the journal of a real plant.
    if path.exists() or path.is_symlink():
        raise BadInput(f"{path}: exists already. Name a new file for the journal, or move it away.")
    endless = sys.float_info.max
    settings = JournalSettings.model_construct(path=path, keep=endless, max_megabytes=endless)
    try:
        with closing(Journal(settings)) as journal:
            yield journal
    except BadInput:
        path.unlink(missing_ok=True)
        raise
    finally:
        beside(path, ".lock").unlink(missing_ok=True)
