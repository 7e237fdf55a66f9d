"""The owner tag, a standby's take-over, and handing over at a planned stop."""

import asyncio
from contextlib import AsyncExitStack
from itertools import pairwise

import pytest

from selfopt.runtime import pacing
from selfopt.runtime.connection import Connection
from tests.support.mock_dcs import LIMITS, MockDcs, running_agent
from tests.support.mock_server import Tag

PAIR = {"standby": True, "watch": "1s", "owner": "s=owner", "standby_heartbeat": "s=standby"}


@pytest.fixture
async def dcs():
    async with MockDcs() as mock:
        mock.tags |= {name: Tag(0, "Int32", writable=True) for name in ("owner", "standby")}
        yield mock


@pytest.fixture
async def start(dcs, tmp_path):
    async with AsyncExitStack() as stack:

        async def started(name, handshake=PAIR, **tables):
            (folder := tmp_path / name).mkdir()
            agent = running_agent(folder, dcs.endpoint, handshake=handshake, **tables)
            return await stack.enter_async_context(agent)

        yield started


async def test_two_that_start_in_the_same_instant_never_both_move(dcs, start, monkeypatch):
    monkeypatch.setattr(pacing, "STAGGER", 0.0)
    # Each finds the heartbeat free before either has written.
    both, run_cycle = asyncio.Barrier(2), Connection._run_cycle

    async def together(self, *arguments):
        if not dcs.writes:
            await both.wait()
        await run_cycle(self, *arguments)

    monkeypatch.setattr(Connection, "_run_cycle", together)
    one, other = await start("one"), await start("other")
    await one.until(lambda: len(dcs.written("u")) >= 6)
    assert len(dcs.written("owner")) == 2 and dcs.written("heartbeat")[:2] == [1, 1]
    assert sorted(bool(run.journalled_moves()) for run in (one, other)) == [False, True]
    one.agent.stop(), other.agent.stop()


async def test_a_planned_stop_hands_over_without_the_operator(dcs, start):
    first = await start("first")
    await first.moves(1)
    second = await start("second")
    await second.until(lambda: dcs.tags["standby"].value >= 3)
    await first.cycles(2)
    first.agent.stop()
    await second.moves(1)
    await first.task
    assert dcs.written("active") == [True] and "the standby has taken over" in first.events()


async def test_a_retreat_is_not_handed_over_to_a_standby_that_knows_nothing_of_it(dcs, start):
    dcs.tags["y"].status = "BadSensorFailure"
    slow = {"retreat": LIMITS[0], "max_rate": "1/h"}
    first = await start("first", PAIR | {"watch": "200ms"}, control={"shed_after": "50ms"}, u=slow)
    await first.reaches("holding", "retreat")

    def beat_as_standby(_seconds):
        dcs.tags["standby"].value += 1

    first.status.on_cycle.append(beat_as_standby)
    await first.cycles(3)
    first.agent.stop()
    await first.task
    assert dcs.written("active") == [True, False]
    assert not any("standby" in text for text in first.events() if "agent.toml" not in text)


@pytest.mark.parametrize("standby", ["none", "gone", "not opted in"])
async def test_otherwise_a_stop_clears_active(dcs, start, standby):
    keys = {"standby": True, "watch": "1s"} if standby == "not opted in" else PAIR
    first = await start("first", keys | {"watch": "200ms" if standby == "none" else "1s"})
    await first.moves(1)
    if standby != "none":
        second = await start("second", keys)
        await second.reaches("tracking", "standby")
        await second.cycles(3)
        if standby == "gone":  # so lately that it still looks alive
            second.agent.stop()
    first.agent.stop()
    await first.task
    assert dcs.written("active")[:2] == [True, False]


@pytest.mark.slow
async def test_a_standby_looks_between_its_cycles(dcs, start):
    """Counted in the standby's cycles, which would each have had to wait for the next."""
    dcs.tags["heartbeat"].value = 1

    async def rival():
        while True:
            dcs.tags["heartbeat"].value += 1
            await asyncio.sleep(0.01)

    beating = asyncio.create_task(rival())
    standby = await start("standby", {"standby": True, "watch": "4s"}, cycle={"period": "2s"})
    times = []
    standby.status.on_cycle.append(lambda _: times.append(asyncio.get_running_loop().time()))
    await standby.cycles(1)
    await asyncio.sleep(0.3)
    beating.cancel()  # just after a cycle, which is the worst moment
    await standby.until(lambda: dcs.written("heartbeat"))
    await standby.until(lambda: len(times) >= 4)
    gaps = [later - earlier for earlier, later in pairwise(times)]
    assert len(dcs.written("heartbeat")) == 1 and gaps[2] < gaps[1] * 0.75


async def test_nothing_moves_until_the_claim_shows(dcs, start):
    def apply_late(items):
        if len(dcs.written("owner")) < 3:
            dcs.tags["owner"].value = 0

    dcs.after_write = apply_late
    run = await start("one", PAIR | {"watch": "200ms"})
    await run.moves(1)
    (first, *again) = dcs.written("owner")
    assert again == [first, first] and not any("standby" in text for text in run.events())
    names = [write.name for write in dcs.writes]
    assert "owner" not in names[names.index("u") :]
