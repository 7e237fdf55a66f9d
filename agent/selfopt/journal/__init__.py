"""The journal: every cycle, write and event, in SQLite."""
