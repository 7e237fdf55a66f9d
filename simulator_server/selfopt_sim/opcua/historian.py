"""The DCS's history. Like many real ones, it stores a value only when it has changed."""

import time
from bisect import bisect_left, bisect_right
from collections import deque
from collections.abc import Callable
from datetime import UTC, datetime
from typing import NamedTuple

from asyncua import ua

from selfopt_sim.dcs import Dcs
from selfopt_sim.tags import TagInfo, Value

# Wall seconds between samples; the changes kept of each tag; and the values in one answer.
INTERVAL, KEPT, PAGE = 1.0, 3600, 1000
_NO_TIME = ua.get_win_epoch()


class _Sample(NamedTuple):
    at: datetime
    value: Value
    status: str


def is_stored(tag: TagInfo) -> bool:
    return tag.data_type != "String"


class Historian:
    """`encode` gives the OPC UA form of a tag's value, status and time."""

    def __init__(
        self, dcs: Dcs, encode: Callable[[str, Value, str, datetime], ua.DataValue]
    ) -> None:
        self._dcs, self._encode = dcs, encode
        self._samples: dict[str, deque[_Sample]] = {
            name: deque(maxlen=KEPT) for name, tag in dcs.tags.items() if is_stored(tag)
        }
        self._due = 0.0

    def sample_if_due(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due, now = time.monotonic() + INTERVAL, datetime.now(UTC)
        shown = self._dcs.read(self._samples, seen=False)
        for samples, (value, status) in zip(self._samples.values(), shown, strict=True):
            if not samples or (samples[-1][1:] != (value, status) and samples[-1].at < now):
                samples.append(_Sample(now, value, status))

    def read(self, name: str | None, details: object, point: bytes | None) -> ua.HistoryReadResult:
        """Raw values, forward in time. A continuation point is the time of the next value."""
        raw = isinstance(details, ua.ReadRawModifiedDetails) and not details.IsReadModified
        if not raw or name not in self._samples:
            return _refusal(ua.StatusCodes.BadHistoryOperationUnsupported)
        assert name is not None and isinstance(details, ua.ReadRawModifiedDetails)
        samples = list(self._samples[name])
        start = details.StartTime
        end = datetime.now(UTC) if details.EndTime == _NO_TIME else details.EndTime
        if end < start:
            return _refusal(ua.StatusCodes.BadHistoryOperationUnsupported)
        times = [sample.at for sample in samples]
        first, last = bisect_left(times, start), bisect_right(times, end)
        if point:
            try:
                first = bisect_left(times, datetime.fromisoformat(point.decode()))
            except (ValueError, TypeError):
                return _refusal(ua.StatusCodes.BadContinuationPointInvalid)
        elif details.ReturnBounds:
            first = max(bisect_right(times, start) - 1, 0)
        stop = min(last, first + min(details.NumValuesPerNode or PAGE, PAGE))
        values = [
            self._encode(name, value, status, at) for at, value, status in samples[first:stop]
        ]
        return ua.HistoryReadResult(
            ContinuationPoint=times[stop].isoformat().encode() if stop < last else None,
            HistoryData=ua.HistoryData(values),
        )


def _refusal(code: int) -> ua.HistoryReadResult:
    return ua.HistoryReadResult(ua.StatusCode(ua.UInt32(code)))
