"""Writing the console's tags beside the cycle, so that nothing about them can hold up control."""

import asyncio
import time
from collections.abc import Callable, Mapping

from selfopt.control.law import Event
from selfopt.control.number_types import INTEGER_RANGES, TEXT_TYPES
from selfopt.control.tags import parse_tag
from selfopt.core.notices import Notice
from selfopt.host.console import Shown
from selfopt.host.link import Link, Result

# Wall seconds. All is written again this often, since a download resets the tags. A refused value
# is sent again no sooner, unless it changes.
REFRESH = 10.0
LAST_WORDS = 1.0


class Console:
    def __init__(self, link: Link, announce: Callable[[Event], None]) -> None:
        self._link, self._announce = link, announce
        self._sent: dict[str, float | str] = {}
        self._refreshed = time.monotonic()
        self._failing: set[str] = set()
        self._waiting: dict[str, float | str] = {}
        self._writing: asyncio.Task[None] | None = None

    def show(self, shown: Mapping[str, Shown], text_length: int) -> None:
        """Sends what has changed, once the last write has been answered."""
        if time.monotonic() - self._refreshed >= REFRESH:
            self._sent, self._refreshed = {}, time.monotonic()
        for node, (number, text) in shown.items():
            data_type = self._link.nodes[node].data_type
            value: float | str = number
            if data_type in TEXT_TYPES:
                value = text.encode(errors="replace")[:text_length].decode(errors="ignore")
            elif data_type in INTEGER_RANGES and not parse_tag(node).is_scaled:
                value = round(number)
            if self._sent.get(node) != value:
                self._waiting[node] = self._sent[node] = value
        if self._waiting and (self._writing is None or self._writing.done()):
            self._writing = asyncio.create_task(self._write())

    def leave(self) -> None:
        """Another agent writes the console now, so what this one has sent no longer stands."""
        self._sent, self._waiting = {}, {}

    async def close(self) -> None:
        if self._writing is not None:
            await asyncio.wait([self._writing], timeout=LAST_WORDS)
            self._writing.cancel()

    async def _write(self) -> None:
        while values := self._waiting:
            self._waiting = {}
            for node, (result, detail) in (await self._link.show(values)).items():
                if result is Result.GOOD:
                    self._failing.discard(node)
                elif node not in self._failing and not self._link.broken:
                    self._failing.add(node)
                    text = f"the console tag {node} is not written: {result} ({detail})"
                    self._announce(Event("write", Notice("console", text, node), alarm=True))
