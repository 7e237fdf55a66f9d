"""What the readers return."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone
from functools import cached_property
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from selfopt.core.notices import Notice
from selfopt.errors import BadInput
from selfopt.files.schema import suggestion

Floats = NDArray[np.float64]
Integers = NDArray[np.signedinteger[Any]]
Mask = NDArray[np.bool_]
Interpolation = Literal["hold", "linear"]

MICROSECONDS = 1_000_000  # in a second


class Notices(list[Notice]):
    """Gathers what the reader infers or leaves out."""

    def __init__(self, notices: Iterable[Notice] = ()) -> None:
        super().__init__(notices)
        self.used: set[str] = set()  # the options that applied to something

    def add(self, code: str, text: str, *about: str) -> None:
        self.append(Notice(code, text, *about))


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns:
    """Named columns of numbers. `values` is rows × tags, with NaN for what is bad or absent."""

    tags: tuple[str, ...]
    values: Floats
    units: dict[str, str] = field(default_factory=dict)
    # For each tag, how often each word stood in place of a good value.
    status_words: dict[str, dict[str, int]] = field(default_factory=dict)
    notices: tuple[Notice, ...] = ()
    source: str = "the data"

    def column(self, tag: str) -> Floats:
        return self.values[:, self._index(tag)]

    def columns(self, tags: Sequence[str]) -> Floats:
        """Rows × `tags`, in the order given."""
        return self.values[:, [self._index(tag) for tag in tags]]

    def _index(self, tag: str) -> int:
        if tag not in self.tags:
            raise BadInput(f"{self.source}: there is no {tag!r}: {suggestion(tag, self.tags)}")
        return self.tags.index(tag)


@dataclass(frozen=True, eq=False, kw_only=True)
class Table(Columns):
    r"""A table without times, in the file's order. `read_table` returns it.

    Attributes
    ----------
    tags, values, units, status_words, notices, source
        As in `History`. `column(tag)` gives one column of `values`.
    rows : (rows,) array
        The file's row numbers, from 1.
    texts : dict
        For each column that has words: every row's word as written, or "" for a number.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt.history import read_table
    >>> _ = Path("runs.csv").write_text("Split,Fuel\n0.5,590\n0.6,585")
    >>> table = read_table("runs.csv")
    >>> table.tags, table.rows.tolist()
    (('Split', 'Fuel'), [2, 3])
    """

    rows: Integers
    # For each column that has words: every row's word as written, or "" for a number.
    texts: dict[str, NDArray[np.object_]] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Storage:
    """How to read between the points of a tag that was stored by exception."""

    interpolation: Interpolation
    scan: float  # seconds; the tag was read at least this often
    deviation: float  # about how far the true signal may lie from the trend
    outages: Floats  # spells × (start, end), in order and apart, on the scale of `History.seconds`


@dataclass(frozen=True, eq=False, kw_only=True)
class History(Columns):
    r"""A record of the plant. `read_history` returns it, and `column(tag)` gives one tag's values.

    Attributes
    ----------
    tags : tuple of str
        The names of the columns.
    values : (rows, tags) array
        NaN stands for what is bad or absent.
    times : (rows,) array of datetime64[us]
        Strictly increasing. `seconds` has them as seconds since 1970.
    utc_offsets : (rows,) array or None
        Seconds east of Greenwich. With them the times are UTC. Without, they are as the file's
        clock showed them.
    units : dict
        The unit of each tag that has one.
    status_words : dict
        For each tag, how often each word stood in place of a good value.
    storage : dict
        For each compressed tag, how to read between its points.
    notices : tuple of str
        What the reader inferred or left out. Each has a `code`.
    source : str
        The file's name, for messages.

    Examples
    --------
    >>> from pathlib import Path
    >>> from selfopt import read_history
    >>> _ = Path("log.csv").write_text("Time,TI101\n2024-03-13 06:00,80\n2024-03-13 06:01,81")
    >>> history = read_history("log.csv")
    >>> history.tags, history.values.shape, history.period
    (('TI101',), (2, 1), 60.0)
    """

    times: NDArray[np.datetime64]
    utc_offsets: Integers | None = None
    storage: dict[str, Storage] = field(default_factory=dict)

    @cached_property
    def seconds(self) -> Floats:
        """The times as seconds since 1970."""
        return self.times.astype("datetime64[us]").astype(np.int64) / MICROSECONDS

    @cached_property
    def period(self) -> float:
        """The median time between rows, in seconds; 0 for a single row."""
        steps = np.diff(self.times) / np.timedelta64(1, "s")
        return float(np.median(steps)) if len(steps) else 0.0

    @property
    def start(self) -> datetime:
        return self.time_at(0)

    @property
    def end(self) -> datetime:
        return self.time_at(-1)

    def good_samples(self, tag: str) -> tuple[Floats, Floats]:
        """The seconds and the values at which a tag is good."""
        good = ~np.isnan(self.column(tag))
        return self.seconds[good], self.column(tag)[good]

    def select(self, tags: Mapping[str, str]) -> "History":
        """Some of the tags, under new names: `tags` maps each name to its tag."""
        return History(
            tags=tuple(tags),
            values=self.columns(list(tags.values())),
            times=self.times,
            utc_offsets=self.utc_offsets,
            storage={name: self.storage[tag] for name, tag in tags.items() if tag in self.storage},
            source=self.source,
        )

    def time_at(self, row: int) -> datetime:
        """The time of a row, in the file's own time."""
        moment: datetime = self.times[row].astype("datetime64[us]").item()
        if self.utc_offsets is None:
            return moment
        offset = timezone(timedelta(seconds=int(self.utc_offsets[row])))
        return moment.replace(tzinfo=UTC).astimezone(offset)
