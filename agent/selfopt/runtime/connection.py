"""The life of one connection: watch for another agent, cycle, and hand back."""

import asyncio
import math
import secrets
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from selfopt.control import ownership
from selfopt.control.law import Event
from selfopt.control.modes import Mode
from selfopt.control.number_types import INTEGER_RANGES, next_beat
from selfopt.control.ownership import RIVAL_PERIODS, STOPPED_CLOCK_WATCHES, Owner, Ownership
from selfopt.control.reading import Reading
from selfopt.control.sample import Sample, shed_if_stopped
from selfopt.control.sensors import usable, why_unusable
from selfopt.errors import SelfoptError
from selfopt.files.quantities import format_duration
from selfopt.host import console
from selfopt.host.link import Link, LinkError, Result
from selfopt.runtime.console import Console
from selfopt.runtime.cycle import Cycle
from selfopt.runtime.status import Status
from selfopt.runtime.write_watch import PATIENCE

LOOKS_PER_WATCH = 20
# Wall seconds between two looks at the heartbeat.
SHORTEST_LOOK, LONGEST_LOOK = 0.01, 0.5
# Wall seconds. A shorter watch is over before anyone wonders why nothing happens.
NOTICEABLE_WATCH = 2.0
# Wall seconds between beats while plant time waits for one to land.
REBEAT_INTERVAL = 0.25
# Wall seconds for which a plant clock may stand still before the agent says so.
STOPPED_CLOCK = 30.0


class AnotherAgent(SelfoptError):
    """The loops are taken, and this agent is no standby."""


class _Claim(NamedTuple):
    number: int
    # What the owner tag held before, and for how many more cycles it may go on showing that.
    before: float | None
    patience: int = PATIENCE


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
        self._written = tuple(status.setup.file.written_nodes().values())
        self._console = Console(link, cycle.announce)
        # What this agent has put into the owner tag, since it last found the heartbeat free.
        self._claim: _Claim | None = None
        # The standby's counter, and the step's time when another agent last moved it.
        self._standby_count: float | None = None
        self._standby_moved = -math.inf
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
            self.ownership = ownership.after_reconnect(self.ownership, beat)
            self._first_read = False
        if beat is not None:
            self.ownership = ownership.observe(self.ownership, beat, time.monotonic(), now, file)
        self._heed_other_agents(readings, now)
        self._status.mark_alive()
        return readings, now

    def _heed_other_agents(self, readings: Mapping[str, Reading], now: float) -> None:
        tags = self._status.setup.file.handshake
        if tags.owner and (claim := self._claim):
            shown = usable(readings[tags.owner])
            if shown == claim.number:
                self._claim = claim._replace(patience=0)
            elif shown is not None and not (claim.patience and shown == claim.before):
                self.ownership = ownership.given_up(self.ownership, time.monotonic(), now)
        if self.ownership.owner is not Owner.SELF:
            self._claim, self._standby_count, self._standby_moved = None, None, -math.inf
        elif tags.standby_heartbeat:
            last, self._standby_count = (
                self._standby_count,
                usable(readings[tags.standby_heartbeat]),
            )
            if None not in (last, self._standby_count) and last != self._standby_count:
                self._standby_moved = now

    @property
    def standing_by(self) -> bool:
        return self._may_write and self.ownership.owner is Owner.OTHER

    def until_next_look(self) -> float:
        """Wall seconds. No later than the moment at which the heartbeat would count as free."""
        watch = self._status.setup.file.watch
        look = min(max(watch / LOOKS_PER_WATCH, SHORTEST_LOOK), LONGEST_LOOK)
        free_in = self.ownership.moved + self.ownership.watches * watch - time.monotonic()
        return min(look, free_in) if free_in > 0 else look

    async def look(self) -> None:
        """At the heartbeat alone, so that a standby need not wait for its next cycle."""
        file = self._status.setup.file
        if (beat := usable(await self.link.peek(file.handshake.heartbeat))) is not None:
            now = self._steady_clock()
            self.ownership = ownership.observe(self.ownership, beat, time.monotonic(), now, file)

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
            await asyncio.sleep(self.until_next_look())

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

    def _why_standby(self, readings: Mapping[str, Reading]) -> str:
        """Why this agent may not even beat. Empty if it may, or if it only advises."""
        tags = self._status.setup.file.handshake
        if not self._may_write:
            return ""
        if self.ownership.owner is Owner.OTHER:
            return "standby: another agent has the loops"
        if self.ownership.owner is Owner.UNKNOWN:
            if usable(beat := readings[tags.heartbeat]) is None:
                return f"the heartbeat tag is bad ({why_unusable(beat)}), and may be another's"
            return "the heartbeat has not yet been seen to be free"
        if tags.owner and usable(owner := readings[tags.owner]) is None:
            return f"the owner tag is bad ({why_unusable(owner)}), and may be another's"
        return ""

    async def _run_cycle(self, readings: Mapping[str, Reading], now: float, began: float) -> None:
        file, standby = self._status.setup.file, self._why_standby(readings)
        data_types = {node: self.link.nodes[node].data_type for node in self._written}
        claim = None if standby else self._claim_to_write(readings)
        sample = Sample(now, readings, data_types, standby=standby)
        decision, result = await self._cycle.run(
            self.link, sample, began, claim.number if claim else None
        )
        self._beat_landed = result is Result.GOOD
        self.beats_in_a_row = 0 if decision.beat is None else self.beats_in_a_row + 1
        # A beat that never left must not pass for this agent's when another sends the same.
        if result in (Result.GOOD, Result.UNKNOWN):
            self.ownership = self.ownership._replace(sent=decision.beat)
        troubled = self._cycle.state.troubled
        if standby:
            self._console.leave()
        else:
            shown = console.after_cycle(file.console, file, decision, troubled, self._status.cycles)
            self._console.show(shown, file.console.text_length)
        if self.standing_by and decision.mode is Mode.TRACKING and not troubled:
            await self._beat_as_standby(readings, data_types)
        if claim is not None and result is not None:
            if self._claim is None:
                self._cycle.announce(Event("link", f"claiming the loops as owner {claim.number}"))
            self._claim = claim
            # OPC UA has no compare-and-swap. A rival that found the heartbeat free at the same time
            # writes its claim within this wait, and the next read shows whose was the last.
            await asyncio.sleep(min(file.cycle.period, file.watch / RIVAL_PERIODS) / 2)
        self._cycled_at = time.monotonic()

    def _claim_to_write(self, readings: Mapping[str, Reading]) -> _Claim | None:
        """A new claim, or the last one again while the server has yet to show it."""
        node = self._status.setup.file.handshake.owner
        if not (self._may_write and node):
            return None
        shown = usable(readings[node])
        if claim := self._claim:
            return None if shown == claim.number else claim._replace(patience=claim.patience - 1)
        most = INTEGER_RANGES.get(self.link.nodes[node].data_type, (0, 2**24))[1]
        return _Claim(1 + secrets.randbelow(min(most, 2**31 - 1)), shown)

    async def _beat_as_standby(
        self, readings: Mapping[str, Reading], data_types: Mapping[str, str]
    ) -> None:
        node = self._status.setup.file.handshake.standby_heartbeat
        if node and (count := usable(readings[node])) is not None:
            outcomes = await self.link.write({node: next_beat(count, data_types[node])})
            self._cycle.report_refusals(outcomes)

    async def hand_back(self, planned: bool) -> None:
        """Clear `active`, if it is this agent's and no standby takes over. The setpoints stay."""
        file = self._status.setup.file
        active = file.handshake.active
        if self._may_write and self.ownership.owner is not Owner.SELF:
            return
        if self._may_write and (active or file.handshake.standby_heartbeat or file.console.nodes()):
            readings, now = await self._read()
            alive = now - self._standby_moved <= RIVAL_PERIODS * file.cycle.period
            modes = self._cycle.state.modes
            sound = modes.has_loops and not shed_if_stopped(modes, self._status.decision)
            if planned and alive and sound:
                readings = await self._hand_over()
            if self.ownership.owner is not Owner.SELF:
                return
            # Anything but 0 or 1 is a word that others share.
            shown = usable(readings[active]) if active else 0
            if active and (shown is None or shown == 1):
                self._cycle.announce(Event("stop", f"handing the loops back: clearing {active}"))
                outcome = (await self.link.write({active: False}))[active]
                if outcome.result is not Result.GOOD:
                    raise LinkError(f"the write to {active}: {outcome.result} ({outcome.detail})")
        self._console.show(console.after_stop(file.console), file.console.text_length)

    async def _hand_over(self) -> Mapping[str, Reading]:
        """Falls silent until the standby beats, or should have. Returns the last readings."""
        file = self._status.setup.file
        self._cycle.announce(Event("stop", "handing the loops over to the standby"))
        watches = 1 + (STOPPED_CLOCK_WATCHES if file.cycle.clock else 1)
        give_up = time.monotonic() + watches * file.watch
        while True:
            await asyncio.sleep(self.until_next_look())
            readings, _ = await self._read()
            if self.standing_by:
                self._cycle.announce(Event("stop", "the standby has taken over"))
                return readings
            if time.monotonic() > give_up:
                self._cycle.announce(Event("stop", "the standby did not take over", alarm=True))
                return readings

    async def close(self) -> None:
        await self._console.close()
        await self.link.close()
