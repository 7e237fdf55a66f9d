"""Reading raw history from an OPC UA server, page by page. Nothing is written."""

import contextlib
import math
from array import array
from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from functools import partial

import numpy as np
from asyncua import Client, ua

from selfopt.control.reading import Reading
from selfopt.control.tags import parse_tag
from selfopt.core.notices import Notice
from selfopt.errors import BadInput, SelfoptError
from selfopt.history.limits import MAX_SERVER_SAMPLES, too_large
from selfopt.history.options import ReadOptions
from selfopt.history.read.gathering import Series, Timeline
from selfopt.history.read.merging import merge
from selfopt.history.record import History
from selfopt.history.spacing import longest_usual_step
from selfopt.host.node_ids import parse_node_id
from selfopt.host.plant_settings import PlantSettings
from selfopt.runtime.opcua.describe import describe_nodes
from selfopt.runtime.opcua.failures import status_name
from selfopt.runtime.opcua.server import Miscount, ServerView
from selfopt.runtime.opcua.session import open_session
from selfopt.runtime.opcua.values import to_reading

# A server may answer with an empty page while it searches, but not for ever.
MAX_PAGES_WITHOUT_PROGRESS = 50
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_TICK = timedelta(microseconds=1)
_NO_BOUND = ("BadBoundNotFound", "BadBoundNotSupported")


class _NoTime(SelfoptError):
    """The server has not stored the kind of timestamp that was asked for."""


class _NoBounds(SelfoptError):
    """The server cannot give the values just outside the span."""


_REFUSALS: dict[str, type[SelfoptError]] = {
    "BadTimestampNotSupported": _NoTime,
    "BadTimestampsToReturnInvalid": _NoTime,
    "BadBoundNotSupported": _NoBounds,
}


async def read_server_history(
    settings: PlantSettings,
    nodes: Mapping[str, str],
    start: datetime,
    end: datetime,
    progress: Callable[[str, float, float], None] | None = None,
    options: ReadOptions | None = None,
) -> History:
    """The stored samples from `start` to `end`, in UTC. `nodes` gives each tag's node id.

    A sample that is not Good is missing, and is counted under the name of its status.
    """
    if start.tzinfo is None or end.tzinfo is None or not _EPOCH <= start < end:
        raise BadInput("the start must come before the end, and both need an offset from UTC")
    if not nodes:
        raise BadInput("there are no tags to read. Name some, with their nodes.")
    try:
        names = {
            tag: parse_node_id(parse_tag(node).node, settings.namespace)
            for tag, node in nodes.items()
        }
    except ValueError as error:
        raise BadInput(str(error)) from error
    every: list[Series] = []
    async with open_session(settings) as client:
        view = await ServerView.survey(client, settings)
        for tag, name in names.items():
            if (node := view.resolve(name)) is None:
                raise BadInput(
                    f"{tag}: the server has no namespace {name.namespace!r}. "
                    f"It has {', '.join(view.namespaces)}."
                )
            room = MAX_SERVER_SAMPLES - sum(len(series.values) for series in every)
            read = partial(to_reading, accept_local_override=settings.accept_local_override)
            if (spec := parse_tag(nodes[tag])).text != spec.node:
                (facts,) = await describe_nodes(view, [node])
                read = partial(read, tag=spec, layout=facts.layout)
            samples = _Samples(tag, start, end, room, read)
            await _read_node(client, node, samples)
            every.append(samples.series())
            if progress:
                progress("Reading history", len(every), len(names))
    if not any(len(series.values) for series in every):
        raise SelfoptError(
            f"{settings.endpoint} has no history of these tags from {start} to {end}. "
            "Check the times, and that the server stores these nodes."
        )
    notices = [text for series in every if (text := _shortfall(series, start, end))]
    # A server lists a corrected value after the one that it replaces.
    options = (options or ReadOptions()).model_copy(update={"duplicates": "last"})
    return merge(every, options, settings.endpoint, notices)


class _Samples:
    """One node's samples so far, packed: a DataValue takes some fifty times the room."""

    def __init__(
        self,
        tag: str,
        start: datetime,
        end: datetime,
        room: int,
        read: Callable[[ua.DataValue], Reading],
    ) -> None:
        self.tag, self.start, self.end = tag, start, end
        self.latest: datetime | None = None
        # The value in force at the start. Stored on change, it may be a setpoint's only one.
        self._before: ua.DataValue | None = None
        self._room, self._read = room, read
        self._instants, self._values, self._codes = array("q"), array("d"), array("h")
        self._words: dict[str, int] = {}

    def add(self, page: list[ua.DataValue]) -> bool:
        """Whether the page goes beyond what was known."""
        known = self.latest
        for result in page:
            stamp = result.SourceTimestamp or result.ServerTimestamp
            if result.StatusCode and status_name(result.StatusCode.value) in _NO_BOUND:
                continue
            if stamp is None:
                raise _NoTime(f"{self.tag}: the server's history has a value with no time.")
            if stamp < self.start and self.latest is None:
                self._before = result
            if not self.start <= stamp <= self.end or (known and stamp == known):
                continue
            if stamp == self.start:
                self._before = None
            self._insert(len(self._values), stamp, result)
            self.latest = max(self.latest or stamp, stamp)
        if len(self._values) > self._room:
            raise too_large(f"more than the limit of {MAX_SERVER_SAMPLES:,} samples")
        return self.latest != known

    def _insert(self, place: int, stamp: datetime, result: ua.DataValue) -> None:
        reading = self._read(result)
        fault = reading.fault or ("" if math.isfinite(reading.value) else str(reading.value))
        self._instants.insert(place, round(stamp.timestamp() * 1e6))
        self._values.insert(place, math.nan if fault else reading.value)
        self._codes.insert(place, self._words.setdefault(fault, len(self._words)) if fault else -1)

    def series(self) -> Series:
        if self._before is not None:
            self._insert(0, self.start, self._before)
        instants = np.array(self._instants, dtype=np.int64)
        timeline = Timeline(instants, np.zeros_like(instants), np.arange(len(instants)) + 1)
        values, codes = np.array(self._values), np.array(self._codes)
        return Series(self.tag, None, timeline, values, codes, list(self._words))


async def _read_node(client: Client, node: ua.NodeId, samples: _Samples) -> None:
    start, stamps, bounds = samples.start, ua.TimestampsToReturn.Source, True
    while True:
        try:
            await _read_pages(client, node, start, samples, stamps, bounds)
        except _NoTime:
            if stamps == ua.TimestampsToReturn.Server:
                raise
            stamps = ua.TimestampsToReturn.Server
            continue
        except _NoBounds:
            if not bounds:
                raise
            bounds = False
            continue
        # Some servers stop at their page size and offer no continuation, so ask for the rest.
        if samples.latest is None or not start < samples.latest < samples.end:
            return
        start = samples.latest


async def _read_pages(
    client: Client,
    node: ua.NodeId,
    start: datetime,
    samples: _Samples,
    stamps: ua.TimestampsToReturn,
    bounds: bool,
) -> None:
    # No count is given: some servers take it for the total, and not the size of a page.
    details = ua.ReadRawModifiedDetails(StartTime=start, EndTime=samples.end, ReturnBounds=bounds)
    details.IsReadModified = False

    async def ask(point: bytes | None, release: bool = False) -> ua.HistoryReadResult:
        parameters = ua.HistoryReadParameters(
            HistoryReadDetails=details,
            TimestampsToReturn=stamps,
            ReleaseContinuationPoints=release,
            NodesToRead=[ua.HistoryReadValueId(NodeId=node, ContinuationPoint=point)],
        )
        try:
            results = await client.uaclient.history_read(parameters) or []
        except ua.UaStatusCodeError as error:
            if status_name(error.code) not in _REFUSALS:
                raise
            results = [ua.HistoryReadResult(ua.StatusCode(ua.UInt32(error.code)))]
        if len(results) != 1:
            raise Miscount(1, len(results))
        return results[0]

    point, idle = None, 0
    try:
        while True:
            result = await ask(point)
            point = result.ContinuationPoint or None
            status = status_name(result.StatusCode.value)
            if result.StatusCode.is_bad() and status != "BadNoData":
                raise _REFUSALS.get(status, SelfoptError)(
                    f"{samples.tag}: the server answered {status}. "
                    "Check the node id, that its history is stored, and that this user may read it."
                )
            # Progress is judged by the times, since a server may use one point for every page.
            page = getattr(result.HistoryData, "DataValues", None) or []
            idle = 0 if samples.add(page) else idle + 1
            if point is None:
                return
            if idle > MAX_PAGES_WITHOUT_PROGRESS:
                raise SelfoptError(
                    f"{samples.tag}: the server promises more history but gets no further than "
                    f"{samples.latest or start}. Ask for a shorter time, or export a file."
                )
    finally:
        if point is not None:  # a server has room for only a few
            with contextlib.suppress(ua.UaError, OSError):
                await ask(point, release=True)


def _shortfall(series: Series, start: datetime, end: datetime) -> Notice | None:
    instants = np.unique(series.timeline.instants)
    if not len(instants):
        return Notice("no_history", f"the server has no history of {series.tag!r} in that time")
    first, last = (_EPOCH + int(instant) * _TICK for instant in instants[[0, -1]])
    slack = longest_usual_step(instants.astype(float)) * _TICK
    if first - start > slack or end - last > slack:
        return Notice(
            "short_history", f"the history of {series.tag!r} covers only {first} to {last}"
        )
    return None
