"""When cycles run: by the wall clock, or by the plant's."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from apscheduler.schedulers.asyncio import AsyncIOScheduler
from apscheduler.triggers.base import BaseTrigger

from selfopt.host.jobs import Worker
from selfopt.runtime.connection import Connection
from selfopt.runtime.status import Status

# Wall seconds. A lockstep plant waits this long for a solve, rather than race ahead of it.
SOLVE_WAIT = 1.0
SHORTEST_POLL, LONGEST_POLL = 0.002, 1.0
# Two agents that start in the same instant write the same beats, and would never notice each other.
# So each of the first cycles is late by a random part of a period, which soon parts them.
STAGGERED_BEATS, STAGGER = 8, 0.3
# Periods since the last cycle, after which the scheduler has lost the next one.
OVERDUE = 1.4


async def pause(seconds: float, unless: asyncio.Event) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await unless.wait()


class _SteadyTrigger(BaseTrigger):  # type: ignore[misc]
    """Fires on a grid of the steady clock. The scheduler's own interval trigger follows the wall
    clock, and after a step forward would list every run that it believes it has missed."""

    def __init__(self, period: float) -> None:
        self.period, self.start = period, time.monotonic()

    def get_next_fire_time(self, previous: datetime | None, now: datetime) -> datetime:
        wait = self.period - (time.monotonic() - self.start) % self.period
        # The two clocks differ by a hair, which must not make one point of the grid fire twice.
        wait += self.period * (wait < self.period / 10)
        return now + timedelta(seconds=wait)


async def by_wall_clock(connection: Connection, status: Status, interrupt: asyncio.Event) -> None:
    """Cycle until `interrupt` is set or a cycle fails. A running cycle is never cancelled."""
    period = status.setup.file.cycle.period
    running = asyncio.Lock()
    failures: list[Exception] = []
    trigger = _SteadyTrigger(period)
    last_tick = time.monotonic()

    async def alone(work: Callable[[], Awaitable[None]]) -> None:
        async with running:
            try:
                await work()
            except Exception as error:
                failures.append(error)
                interrupt.set()

    async def cycle() -> None:
        nonlocal last_tick
        if 0 < connection.beats_in_a_row <= STAGGERED_BEATS:
            await pause(random.uniform(0.0, STAGGER * period), interrupt)
        if interrupt.is_set():
            return
        began = time.monotonic()
        # Counted from the gap: the scheduler merges late runs without a word.
        status.missed_cycles += max(0, round((began - last_tick) / period) - 1)
        last_tick = began
        await connection.tick()

    async def take_over_if_free() -> None:
        await connection.look()
        if not connection.standing_by:
            trigger.start = time.monotonic()
            job.modify(next_run_time=datetime.now(UTC) + timedelta(seconds=period))
            await cycle()

    await alone(cycle)
    scheduler = AsyncIOScheduler(timezone=UTC)
    job = scheduler.add_job(
        alone, trigger, [cycle], coalesce=True, max_instances=1, misfire_grace_time=None
    )
    scheduler.start()
    try:
        while not interrupt.is_set():
            if connection.standing_by:
                await pause(min(connection.until_next_look(), period), interrupt)
                if connection.standing_by and not interrupt.is_set():
                    await alone(take_over_if_free)
            else:
                await pause(min(period / 2, LONGEST_POLL), interrupt)
            if connection.cycling:
                continue
            if time.monotonic() - last_tick > OVERDUE * period:
                job.modify(next_run_time=datetime.now(UTC))  # the wall clock was set back
            else:
                status.mark_alive()  # between cycles, and none is overdue
    finally:
        scheduler.pause()
        async with running:
            scheduler.shutdown(wait=False)
    if failures:
        raise failures[0]


async def by_plant_clock(connection: Connection, worker: Worker, interrupt: asyncio.Event) -> None:
    """Poll the plant's clock until `interrupt` is set, less often the longer a cycle is away."""
    while not interrupt.is_set():
        was_solving = worker.busy
        if idle := await connection.poll_clock():
            await pause(min(max(idle / 10, SHORTEST_POLL), LONGEST_POLL), interrupt)
        elif not was_solving:
            give_up = time.monotonic() + SOLVE_WAIT
            while worker.busy and time.monotonic() < give_up:
                await asyncio.sleep(SHORTEST_POLL)
