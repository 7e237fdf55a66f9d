"""Messages that carry a code, so that no program depends on their wording."""

from collections.abc import Sequence
from typing import Self


class Notice(str):
    """A text for people with a `code` for programs, such as "cautious_gains".

    It is a `str`, so it prints, compares and goes into JSON as its text. `about` names the tags or
    keys concerned. Decide by `code` and `about`, never by the words.

    >>> Notice("no_value", "no good value for T1", "T1").about
    ('T1',)
    """

    code: str
    about: tuple[str, ...]

    def __new__(cls, code: str, text: str, *about: str) -> Self:
        notice = super().__new__(cls, text)
        notice.code, notice.about = code, about
        return notice

    def __getnewargs__(self) -> tuple[str, ...]:  # type: ignore[override]
        return (self.code, str(self), *self.about)

    def reworded(self, text: str) -> "Notice":
        return Notice(self.code, text, *self.about)


# Nothing to say. It is false, like any empty text.
NO_NOTICE = Notice("", "")


def some(items: Sequence[str], most: int = 3) -> str:
    """The first few of a list, for a message."""
    more = f"; and {len(items) - most} more" if len(items) > most else ""
    return "; ".join(items[:most]) + more
