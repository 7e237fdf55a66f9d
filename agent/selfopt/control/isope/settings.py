"""The [isope] table of an agent file."""

from selfopt.files.schema import Section


class IsopeSettings(Section):
    cost: str
    model: str | None = None
