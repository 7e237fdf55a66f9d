"""The life of one connection: watch for another agent, cycle, and hand back."""

import asyncio
import time
from collections.abc import Callable, Mapping

from selfopt.control import ownership
from selfopt.control.law import Event
from selfopt.control.ownership import Owner, Ownership
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample
from selfopt.control.sensors import usable, why_unusable
from selfopt.errors import SelfoptError
from selfopt.files.quantities import format_duration
from selfopt.host.link import Link, LinkError, Result
from selfopt.runtime.cycle import Cycle
from selfopt.runtime.status import Status

LOOKS_PER_WATCH = 10
# Wall seconds. A shorter watch is over before anyone wonders why nothing happens.
NOTICEABLE_WATCH = 2.0
# Wall seconds between beats while plant time waits for one to land.
REBEAT_INTERVAL = 0.25
# Wall seconds for which a plant clock may stand still before the agent says so.
STOPPED_CLOCK = 30.0


class AnotherAgent(SelfoptError):
    """The loops are taken, and this agent is no standby."""


class Connection:
    def __init__(
        self,
        link: Link,
        cycle: Cycle,
        status: Status,
        steady_clock: Callable[[], float],
        held: Ownership,
    ) -> None:
        self.link, self.ownership = link, held
        self._cycle, self._status, self._steady_clock = cycle, status, steady_clock
        written = status.setup.file.written_nodes().values()
        self._data_types = {node: link.nodes[node].data_type for node in written}
        self.cycling = False
        self.beats_in_a_row = 0
        self._first_read = True
        self._beat_landed = False
        self._cycled_at = time.monotonic()
        self._clock: float | None = None
        self._clock_moved, self._clock_alarm = self._cycled_at, False

    @property
    def _may_write(self) -> bool:
        return self._status.setup.file.control.mode == "active"

    async def _read(self) -> tuple[Mapping[str, Reading], float]:
        """Every node, and the control step's time."""
        file = self._status.setup.file
        readings = await self.link.read()
        now = self._steady_clock()
        if file.cycle.clock:
            clock = readings[file.cycle.clock]
            if usable(clock) is None:
                raise LinkError(f"the clock tag {file.cycle.clock} is bad ({why_unusable(clock)})")
            now = float(clock.value)
        beat = usable(readings[file.handshake.heartbeat])
        if self._first_read:
            self.ownership, self._first_read = (
                ownership.after_reconnect(self.ownership, beat),
                False,
            )
        if beat is not None:
            self.ownership = ownership.observe(self.ownership, beat, time.monotonic(), now, file)
        self._status.mark_alive()
        return readings, now

    async def watch(self, stopping: asyncio.Event, may_wait: bool) -> None:
        """Look at the heartbeat until it is clear whether another agent is beating."""
        file = self._status.setup.file
        announced = False
        while self._may_write and not stopping.is_set():
            readings, _ = await self._read()
            if self.ownership.owner is Owner.OTHER and not may_wait:
                raise AnotherAgent(
                    f"another agent has these loops: the heartbeat {file.handshake.heartbeat} is "
                    "moving. Stop it, or set handshake.standby = true to wait for it."
                )
            blind = usable(readings[file.handshake.heartbeat]) is None
            if self.ownership.owner is not Owner.UNKNOWN or blind:
                return
            if not announced and file.watch >= NOTICEABLE_WATCH:
                announced, span = True, format_duration(self.ownership.watches * file.watch)
                text = f"watching the heartbeat for {span}, in case another agent has the loops"
                self._cycle.announce(Event("link", text))
            await asyncio.sleep(min(file.watch / LOOKS_PER_WATCH, 0.5))

    async def tick(self) -> None:
        began = time.monotonic()
        self.cycling = True
        try:
            await self._run_cycle(*await self._read(), began)
        finally:
            self.cycling = False

    async def poll_clock(self) -> float:
        """Cycle if plant time asks for it. Returns the wall seconds since the last cycle."""
        began = time.monotonic()
        readings, now = await self._read()
        last, idle = self._cycle.state.time, began - self._cycled_at
        if now != self._clock:
            self._clock, self._clock_moved, self._clock_alarm = now, began, False
        # The margin forgives a clock that adds up its steps in floating point.
        due = last is None or not 0 <= now - last < self._status.setup.file.cycle.period * 0.999999
        owes_beat = self._may_write and self.ownership.owner is Owner.SELF and not self._beat_landed
        if due or (now == last and owes_beat and idle >= REBEAT_INTERVAL):
            await self._run_cycle(readings, now, began)
            return 0.0
        if not self._clock_alarm and began - self._clock_moved > STOPPED_CLOCK:
            self._clock_alarm = True
            self._cycle.announce(Event("clock", "the plant's clock stands still", alarm=True))
        # A beat that the server accepted but did not keep has not landed either.
        if self.ownership.sent is not None and idle >= REBEAT_INTERVAL:
            self._beat_landed = False
        return idle

    async def _run_cycle(self, readings: Mapping[str, Reading], now: float, began: float) -> None:
        standby = ""
        if self._may_write and self.ownership.owner is Owner.OTHER:
            standby = "standby: another agent has the loops"
        elif self._may_write and self.ownership.owner is Owner.UNKNOWN:
            standby = "the heartbeat has not yet been seen to be free"
            beat = readings[self._status.setup.file.handshake.heartbeat]
            if usable(beat) is None:
                standby = f"the heartbeat tag is bad ({why_unusable(beat)}), and may be another's"
        sample = Sample(now, readings, self._data_types, standby=standby)
        decision, result = await self._cycle.run(self.link, sample, began)
        self._beat_landed = result is Result.GOOD
        self.beats_in_a_row = 0 if decision.beat is None else self.beats_in_a_row + 1
        # A beat that never left must not pass for this agent's when another sends the same.
        if result in (Result.GOOD, Result.UNKNOWN):
            self.ownership = self.ownership._replace(sent=decision.beat)
        self._cycled_at = time.monotonic()

    async def hand_back(self) -> None:
        """Clear `active`, if it is this agent's to clear. The setpoints stay where they are."""
        active = self._status.setup.file.handshake.active
        if not (active and self._may_write and self.ownership.owner is Owner.SELF):
            return
        readings, _ = await self._read()
        if self.ownership.owner is Owner.SELF and usable(readings[active]) != 0:
            self._cycle.announce(Event("stop", f"handing the loops back: clearing {active}"))
            outcome = (await self.link.write({active: False}))[active]
            if outcome.result is not Result.GOOD:
                raise LinkError(f"the write to {active}: {outcome.result} ({outcome.detail})")
